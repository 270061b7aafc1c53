"""The MuJoCo node. It plays external robots, and knows the agents by their topics alone."""

import numpy as np

from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.nodes.messages.cdr import COMMANDS
from decomp_lqr_ros.nodes.robots.robot_topics import Inboxes, report_outlets
from decomp_lqr_ros.nodes.runtime.process import keep_ticking, make_node
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.scenario.topics import force_topic
from decomp_lqr_ros.sim.physics import Physics

_PHASE = 0.3  # of a period after the agents, by when their commands have come
_LONGEST_STEP = 1.0  # s; a longer one is a jump of the clock


class PhysicsNode:
    """The node ``mujoco``, which takes ``<agent>/force`` and publishes ``<agent>/odom``."""

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        self._physics = Physics(scenario, setup)
        self._period = setup.period
        self._node = make_node("mujoco", scenario, services=True)
        self._commands = Inboxes(COMMANDS["wrench"])
        for robot, name in enumerate(scenario.names):
            self._commands.add(robot, self._node, force_topic(name))
        own = [(robot, self._node) for robot in range(scenario.count)]
        (self._odometry,) = report_outlets(scenario, own)
        self._forces = np.zeros((scenario.count, 2))
        self._stamps = np.zeros(scenario.count)
        self._last_tick = np.nan

    def run(self, interrupts: Interrupts) -> int:
        """Simulate until a signal ends the process."""
        keep_ticking(self._node, self._period, self._tick, interrupts, phase=_PHASE)
        return 0

    def _tick(self, now: float) -> bool:
        elapsed = now - self._last_tick
        seconds = elapsed if 0 < elapsed < _LONGEST_STEP else self._period
        commands, _ = self._commands.take()
        commands = commands.where(np.isfinite(commands.values.sum(1)))
        # A command acts from its stamp on, as it would on a robot that does not tick.
        seconds_of_new = min(max(now - commands.stamps.max(initial=0), 0), seconds)
        self._physics.advance(self._forces, seconds - seconds_of_new)
        self._forces[commands.agents] = commands.values[:, :2]
        self._stamps[commands.agents] = commands.stamps
        self._forces[np.abs(now - self._stamps) > STALE_SECONDS] = 0
        self._physics.advance(self._forces, seconds_of_new)
        self._odometry.send(self._physics.sense(now))
        self._last_tick = now
        return False
