"""Chooses the simulated body of each kind of robot, and makes one of several."""

from functools import partial
from typing import Any

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.sim.drones import Drones
from decomp_lqr_ros.sim.plant import PointMasses
from decomp_lqr_ros.sim.wheels import WheeledRobots

BODIES: dict[str, Any] = {
    "point mass": PointMasses,
    "omni wheels": partial(WheeledRobots, sideways=True),
    "two wheels": partial(WheeledRobots, sideways=False),
    "multicopter": Drones,
}
"""By a kind's ``body``."""


def body_for(
    scenario: Scenario, kinds: list[Kind], members: Array, x: Array, heading: Array
) -> Any:
    """The robots ``members``, which are of these ``kinds``, in their first states."""
    parts = []
    for kind in kinds:
        rows = np.searchsorted(members, kind.spec.members)
        parts.append((rows, BODIES[kind.body](scenario, members[rows], x[rows], heading[rows])))
    return parts[0][1] if len(parts) == 1 else MixedBodies(parts)


class MixedBodies:
    """Bodies of several kinds, each with its rows, that behave as one."""

    def __init__(self, parts: list[tuple[Array, Any]]) -> None:
        self._parts = parts
        self._order = np.argsort(np.concatenate([rows for rows, _ in parts]))
        self._gather()

    def move(self, commands: Array, time: float, seconds: float, gust: Array) -> None:
        """Apply ``commands`` for ``seconds``."""
        for rows, body in self._parts:
            body.move(commands[rows], time, seconds, gust[rows])
        self._gather()

    def halt(self, robots: Array, positions: Array) -> None:
        """Keep ``robots`` at ``positions``."""
        for rows, body in self._parts:
            body.halt(robots[rows], positions[rows])
        self._gather()

    def _gather(self) -> None:
        self.x, self.heading, self.turn_rate = (
            np.concatenate([getattr(body, name) for _, body in self._parts])[self._order]
            for name in ("x", "heading", "turn_rate")
        )
