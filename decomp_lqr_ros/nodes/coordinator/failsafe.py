"""The coordinator's zero commands for robots whose agent has stalled or died."""

from collections.abc import Iterable

import numpy as np
from rclpy.node import Node

from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.messages import Telemetry
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.messages.cdr import COMMANDS
from decomp_lqr_ros.nodes.robots.robot_topics import Outlets, command_frame
from decomp_lqr_ros.nodes.runtime.inbox import NEWEST
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.watchdog import ZEROS

_LONGEST_STEP = 0.1  # s of silence that one late tick may add


class Outages:
    """Times the silence of ``count`` agents, which send tracks once a ``period``."""

    def __init__(self, count: int, period: float) -> None:
        self._longest_step = max(period, _LONGEST_STEP)
        self._silence = np.zeros(count)
        self._zeros_left = np.zeros(count, int)  # an agent that was never heard has no outage
        self._now: float | None = None

    def update(self, now: float, heard: Array) -> tuple[Array, Array]:
        """Take a tick at which the ``heard`` agents' tracks came, a mask ``(N,)``.

        Returns two such masks: the robots that are due a zero, and those whose outage is new.
        """
        elapsed = 0.0 if self._now is None else now - self._now
        self._now = now
        # A long step is the coordinator's own stall or a jump of the clock, not the agents' fault.
        step = min(max(elapsed, 0.0), self._longest_step)
        self._silence = np.where(heard, 0.0, self._silence + step)
        self._zeros_left[heard] = ZEROS
        due = (self._silence >= STALE_SECONDS) & (self._zeros_left > 0)
        new = due & (self._zeros_left == ZEROS)
        self._zeros_left[due] -= 1
        return due, new


class Failsafe:
    """Sends a few zeros to each member whose agent falls silent, once for each outage.

    It sends no more, because the agent may still drive its robot behind a network partition.
    Built-in robots stall with their agents, and drones are left to their autopilots' failsafe.
    """

    def __init__(self, node: Node, scenario: Scenario, setup: Setup, events: EventLog) -> None:
        self._setup = setup
        self._events = events
        self._outages = Outages(scenario.count, setup.period)
        self._outlets: dict[str, Outlets] = {}
        if scenario.robots.source == "builtin" or setup.takes_off:
            return
        # A publisher that was made only at the outage would not be discovered in time.
        for robot, name in enumerate(scenario.names):
            command = scenario.robots.of(name).command
            topic = topics.command_topic(scenario.robots, name)
            outlets = self._outlets.setdefault(command, Outlets(COMMANDS[command], NEWEST))
            outlets.add(robot, node, topic, command_frame(scenario, command))

    def tick(self, now: float, telemetry: Iterable[Telemetry], members: Array) -> None:
        """Take the ``telemetry`` since the last tick, and stop the marked ``members`` if due."""
        if not self._outlets:
            return
        heard = np.zeros(len(members), bool)
        for each in telemetry:
            heard[each.tracks["robot"].astype(int)] = True
        due, new = self._outages.update(now, heard)
        robots = np.flatnonzero(due & members)
        if not len(robots):
            return
        stamps = np.full(len(robots), now)
        for command, outlets in self._outlets.items():
            zeros = np.zeros((len(robots), len(COMMANDS[command].fields)))
            outlets.send(Readings(robots, stamps, zeros))
        if (new & members).any():
            names = self._setup.named(np.flatnonzero(new & members))
            text = f"Commanding zero to {names}: no agent is heard for {STALE_SECONDS:g} s"
            self._events.record("failsafe", text)
