"""The agent nodes of one process: one node for each robot, ticked together."""

import time
from itertools import chain
from typing import Any

import numpy as np
from std_msgs.msg import Float64MultiArray

from decomp_lqr_ros.fleet.agent.agents import Agents
from decomp_lqr_ros.fleet.agent.drive import SmoothedDrive
from decomp_lqr_ros.fleet.agent.frames import drive_of
from decomp_lqr_ros.fleet.messages import Mode
from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes import codec
from decomp_lqr_ros.nodes.inbox import BEST_EFFORT, LATCHED, Inbox, Mailbox
from decomp_lqr_ros.nodes.process import keep_ticking, make_node
from decomp_lqr_ros.nodes.reporter import Reporter
from decomp_lqr_ros.nodes.robot_topics import CommandOutlet, OdometryOutlets, StateInbox, stamp_at
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.plant import SimulatedRobots

_DISCOVERY_SECONDS = 10.0


class AgentNodes:
    """Each robot's node has its own topics. What all of them need, the first subscribes to."""

    def __init__(self, scenario: Scenario, setup: Setup, members: Array) -> None:
        self._setup, self._agents = setup, Agents(setup, members)
        drive, lag = drive_of(scenario), scenario.robots.smoothing
        self._drive = SmoothedDrive(drive, lag, setup.period) if lag else drive
        names = [setup.names[i] for i in members]
        self._nodes = nodes = [
            make_node(name, scenario, clocked=name == names[0]) for name in names
        ]
        heard = [
            (topics.ORDERS, codec.read_orders, BEST_EFFORT),
            (topics.GAIN, codec.read_broadcast, LATCHED),
        ]
        if setup.control.hops is None:
            heard.append((topics.STATE, codec.read_state, BEST_EFFORT))
        self._mail: list[Mailbox[Any]] = [
            Mailbox(
                Inbox(nodes[0], Float64MultiArray, topic, qos),
                read,
                setup,
                self._agents.problems.add,
            )
            for topic, read, qos in heard
        ]
        subscribers = [(i, nodes[0]) for i in self._agents.listens_to()]
        self._robots: SimulatedRobots | None = None
        if scenario.robots.source == "builtin":
            self._robots = SimulatedRobots(scenario, setup, members)
            self._odometry = OdometryOutlets(zip(names, nodes, strict=True))
        else:
            subscribers += zip(members, nodes, strict=True)
        self._began = time.monotonic()
        self._states = StateInbox(scenario, subscribers)
        self._commands = [CommandOutlet(scenario, *pair) for pair in zip(names, nodes, strict=True)]
        self._reporter, self._now = Reporter(nodes[0], self._agents.link), 0.0

    def run(self, interrupts: Interrupts) -> int:
        """Drive the robots until the run ends, and leave them with a zero command."""
        try:
            keep_ticking(self._nodes[0], self._setup.period, self._tick, interrupts)
        finally:
            for _ in range(1 if self._robots else 5):  # repeated for best-effort subscribers
                self._command(self._now + self._setup.period, 0 * self._agents.applied)
                time.sleep(0.03)
        return 0

    def _tick(self, now: float) -> bool:
        agents, states = self._agents, self._states.take()
        if self._robots:
            states = Readings.joined([states, self._simulate(self._robots, now)])
        self._now = now
        self._command(now, agents.step(now, states, chain(*self._mail)))
        if agents.link.orders is None:
            # Commands that nobody hears would be learned from as if they had been applied.
            patient = time.monotonic() - self._began < _DISCOVERY_SECONDS
            agents.link.connected = not patient or all(outlet.heard for outlet in self._commands)
        self._reporter.tick(at_work=agents.link.orders is not None)
        return bool(agents.link.orders and agents.link.orders.mode == Mode.FINISH)

    def _simulate(self, robots: SimulatedRobots, now: float) -> Readings:
        period = self._setup.period
        if self._agents.link.orders:
            seconds = now - self._now
            robots.advance(
                self._agents.applied,
                period * round(seconds / period) if 0 < seconds < 5 else period,
            )
        states = robots.sense(now)
        level = np.zeros(len(states.agents))
        self._odometry.send(stamp_at(now), states.values, level, level)
        return states

    def _command(self, now: float, u: Array) -> None:
        agents, stamp = self._agents, stamp_at(now)
        body, turn_rate, agents.applied = self._drive.command(
            u, self._states.sensors.heading[agents.members]
        )
        rows = zip(agents.applied.tolist(), body.tolist(), turn_rate.tolist(), strict=True)
        for outlet, row in zip(self._commands, rows, strict=True):
            outlet.send(stamp, *row)
