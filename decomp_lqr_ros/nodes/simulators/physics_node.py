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


class PhysicsNode:
    """``mujoco``: takes ``<agent>/force`` and publishes ``<agent>/odom``."""

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        self._physics = Physics(scenario, setup)
        self._period = setup.period
        self._node = make_node("mujoco", scenario, services=True)
        sources = ((i, self._node, force_topic(name)) for i, name in enumerate(scenario.names))
        self._commands = Inboxes(COMMANDS["wrench"], sources)
        (self._odometry,) = report_outlets(
            scenario, [(i, self._node) for i in range(scenario.count)]
        )
        self._forces = np.zeros((scenario.count, 2))
        self._stamps = np.zeros(scenario.count)
        self._now = np.nan

    def run(self, interrupts: Interrupts) -> int:
        """Simulate until a signal ends the process."""
        keep_ticking(self._node, self._period, self._tick, interrupts, phase=0.3)
        return 0

    def _tick(self, now: float) -> bool:
        seconds = now - self._now if 0 < now - self._now < 1 else self._period
        commands = self._commands.take()[0]
        commands = commands.where(np.isfinite(commands.values.sum(1)))
        # A command acts from its stamp on, as it would on a robot that does not tick.
        since = min(max(now - commands.stamps.max(initial=0), 0), seconds)
        self._physics.advance(self._forces, seconds - since)
        self._forces[commands.agents] = commands.values[:, :2]
        self._stamps[commands.agents] = commands.stamps
        self._forces[np.abs(now - self._stamps) > STALE_SECONDS] = 0
        self._physics.advance(self._forces, since)
        self._odometry.send(self._physics.sense(now))
        self._now = now
        return False
