"""The agent nodes of one process: one node for each robot, ticked together."""

import time
from dataclasses import replace
from typing import cast

import numpy as np

from decomp_lqr_ros.estimation.reports import POSE, SOURCE, Source, unframed
from decomp_lqr_ros.fleet.agent.agents import Agents
from decomp_lqr_ros.fleet.messages import LEAP_SECONDS
from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.agent.mail import AgentMail
from decomp_lqr_ros.nodes.agent.parameters import ParameterServices
from decomp_lqr_ros.nodes.messages.standard import stamp_at
from decomp_lqr_ros.nodes.robots.report_inbox import ReportInbox
from decomp_lqr_ros.nodes.robots.robot_topics import CommandOutlets, report_outlets
from decomp_lqr_ros.nodes.robots.scan_inbox import ScanInbox
from decomp_lqr_ros.nodes.robots.tf import TransformOutlet
from decomp_lqr_ros.nodes.runtime.claims import Claim
from decomp_lqr_ros.nodes.runtime.process import background_worker, keep_ticking, make_node
from decomp_lqr_ros.nodes.runtime.reporter import Reporter
from decomp_lqr_ros.robots.situation import Flight, Mode
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.robots import SimulatedRobots
from decomp_lqr_ros.terminal import say

_DISCOVERY_SECONDS = 10.0  # from the first state, after which a subscriber is not waited for
_OUTAGE = 2.0  # s without the coordinator, which is more than a glitch of the network
_LINGERING = 1.0  # s on the floor after Ctrl-C, in which the coordinator hears of the landing
_FAREWELLS, _FAREWELL_SECONDS = 5, 0.03  # last zero commands, as best-effort ones may be lost


class AgentNodes:
    """Each robot's node has its own topics."""

    def __init__(self, scenario: Scenario, setup: Setup, members: Array) -> None:
        self._setup = setup
        self._worker = background_worker()
        simulated = scenario.robots.source == "builtin"
        self._agents = agents = Agents(setup, members, self._worker, remember=not simulated)
        names = [setup.names[i] for i in members]
        self._nodes = nodes = [
            make_node(name, scenario, clocked=name == names[0]) for name in names
        ]
        self._claim = Claim(nodes[0], names)
        self._mail = AgentMail(setup, members, nodes, agents.link)
        own = list(zip(members.tolist(), nodes, strict=True))
        self._robots = SimulatedRobots(scenario, setup, members) if simulated else None
        self._reports_out = report_outlets(scenario, own if simulated else [])
        self._reports_in = (
            None if simulated else ReportInbox(scenario, own, agents.link.problems.add)
        )
        self._scans = self._reports_in and ScanInbox(
            scenario, own, self._reports_in.transforms, agents.link.problems.add
        )
        prefix = f"{scenario.namespace.strip('/')}/" if scenario.namespace else ""
        frames = [f"{prefix}{name}/base_link" for name in names if simulated]
        self._transforms = TransformOutlet(nodes[0], scenario.frame, frames)
        self._outlets = CommandOutlets(scenario, own)
        self._lingering = np.inf
        self._parameters = ParameterServices(nodes)
        self._commands = np.zeros((len(members), setup.dimensions + 1))
        self._reporter = Reporter(nodes[0], agents.link)
        self._now = 0.0
        self._coordinator_gone = False
        self._began = time.monotonic()

    def run(self, interrupts: Interrupts) -> int:
        """Drive the robots until the run ends, and leave them with a zero command."""
        try:
            land = self._land if self._setup.takes_off else None
            keep_ticking(self._nodes[0], self._setup.period, self._tick, interrupts, land=land)
        finally:
            for _ in range(bool(self._now) * (1 if self._robots else _FAREWELLS)):
                zero = 0 * self._commands
                self._command(self._now + self._setup.period, zero[:, :-1], zero)
                time.sleep(_FAREWELL_SECONDS)
            self._worker.shutdown(wait=False, cancel_futures=True)
        return 0

    def _land(self) -> None:
        self._agents.end()
        self._lingering = _LINGERING

    def _tick(self, now: float) -> bool:
        if not self._claim.holds():
            return False
        link = self._agents.link
        reports = (
            self._reports_in.take(self._agents.rare) if self._reports_in else self._simulate(now)
        )
        scans = (
            self._scans.take() if self._scans else cast(SimulatedRobots, self._robots).scans(now)
        )
        if self._scans:
            self._agents.expect_scans(self._scans.robots)
        output = self._agents.step(now, reports, self._mail, scans)
        self._now = now
        self._command(now, output.telemetry.tracks["u"], output.commands)
        self._mail.send(output.telemetry)
        if link.setpoint is None:
            # Commands that nobody hears would be learned from as if they had been applied.
            wall = time.monotonic()
            if not (heard := self._agents.heard).any():
                self._began = wall
            link.connected = (
                self._outlets.heard(wall, heard) or wall - self._began > _DISCOVERY_SECONDS
            )
        self._tell_of_outage(link.unled_seconds)
        self._parameters.serve()
        self._reporter.tick(at_work=link.setpoint is not None, urgent=link.has_news)
        self._lingering -= self._setup.period * (self._agents.flight == Flight.DOWN)
        return self._lingering < 0 or bool(link.setpoint and link.setpoint.mode == Mode.FINISH)

    def _tell_of_outage(self, seconds: float) -> None:
        """This may be the only console that the robots' people can see."""
        gone = seconds > _OUTAGE
        if gone != self._coordinator_gone and self._lingering == np.inf:
            names = self._setup.named(self._agents.members)
            if gone:
                say(f"The coordinator is gone: it is not heard. Holding {names} until it is back")
            else:
                say(f"The coordinator is back, and leads {names} again")
        self._coordinator_gone = gone

    def _simulate(self, now: float) -> Readings:
        robots = cast(SimulatedRobots, self._robots)
        if self._agents.link.setpoint:
            seconds = now - self._now
            robots.advance(
                self._commands, seconds if 0 < seconds < LEAP_SECONDS else self._setup.period
            )
        reports = robots.sense(now)
        states = reports.where(reports.values[:, SOURCE] == Source.STATE)
        states = replace(states, values=unframed(states.values, self._setup.robots.twist_frame))
        for outlets in self._reports_out:
            outlets.send(states)
        rows = np.searchsorted(self._agents.members, states.agents)
        self._transforms.send(stamp_at(now), rows, states.values[:, POSE])
        return reports

    def _command(self, now: float, u: Array, commands: Array) -> None:
        self._commands = commands
        self._outlets.send(now, u, commands, self._agents.commanded)
