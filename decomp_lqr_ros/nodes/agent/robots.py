"""The robots of a process of agents: simulated within the process, or reached by their topics."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from rclpy.node import Node

from decomp_lqr_ros.estimation.reports import POSE, SOURCE, Source, unframed
from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.fleet.agent.agents import Agents
from decomp_lqr_ros.fleet.messages import LEAP_SECONDS
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.messages.standard import stamp_at
from decomp_lqr_ros.nodes.robots.report_inbox import ReportInbox
from decomp_lqr_ros.nodes.robots.robot_topics import report_outlets
from decomp_lqr_ros.nodes.robots.scan_inbox import ScanInbox
from decomp_lqr_ros.nodes.robots.tf import TransformOutlet
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.robots import SimulatedRobots


class BuiltinRobots:
    """Simulates the robots of some ``agents``, and publishes their states as real ones would.

    ``own`` pairs each robot's index with its node.
    """

    def __init__(
        self, scenario: Scenario, setup: Setup, agents: Agents, own: Sequence[tuple[int, Node]]
    ) -> None:
        self._setup = setup
        self._agents = agents
        self._robots = SimulatedRobots(scenario, setup, agents.members)
        self._state_outlets = report_outlets(scenario, own)
        prefix = f"{scenario.namespace.strip('/')}/" if scenario.namespace else ""
        frames = [f"{prefix}{setup.names[robot]}/base_link" for robot, _ in own]
        _, first_node = own[0]
        self._transforms = TransformOutlet(first_node, scenario.frame, frames)
        self._last_time = 0.0

    def sense(self, now: float, commands: Array) -> tuple[Readings, list[Scan]]:
        """Move the robots by their last ``commands``, and return their reports and scans."""
        if self._agents.link.setpoint:
            seconds = now - self._last_time
            clock_jumped = not 0 < seconds < LEAP_SECONDS
            self._robots.advance(commands, self._setup.period if clock_jumped else seconds)
        self._last_time = now
        reports = self._robots.sense(now)
        self._publish_states(now, reports)
        return reports, list(self._robots.scans(now))

    def _publish_states(self, now: float, reports: Readings) -> None:
        states = reports.where(reports.values[:, SOURCE] == Source.STATE)
        states = replace(states, values=unframed(states.values, self._setup.robots.twist_frame))
        for outlets in self._state_outlets:
            outlets.send(states)
        rows = np.searchsorted(self._agents.members, states.agents)
        self._transforms.send(stamp_at(now), rows, states.values[:, POSE])


class ExternalRobots:
    """Subscribes to the states and scans of the robots of some ``agents``.

    ``own`` pairs each robot's index with its node.
    """

    def __init__(self, scenario: Scenario, agents: Agents, own: Sequence[tuple[int, Node]]) -> None:
        self._agents = agents
        warn = agents.link.problems.add
        self._reports = ReportInbox(scenario, own, warn)
        self._scans = ScanInbox(scenario, own, self._reports.transforms, warn)

    def sense(self, now: float, commands: Array) -> tuple[Readings, list[Scan]]:
        """Return the reports and scans since the last call. The arguments are for simulations."""
        reports = self._reports.take(self._agents.rare)
        scans = self._scans.take()
        self._agents.expect_scans(self._scans.robots)
        return reports, scans
