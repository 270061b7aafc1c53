"""Chooses the simulated dynamics of each kind of robot, and joins those of a mixed fleet."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.sim.drones import Drones
from decomp_lqr_ros.sim.plant import PointMasses
from decomp_lqr_ros.sim.wheels import WheeledRobots


class Body(Protocol):
    """The true dynamics of R robots.

    Attributes:
        x: Their positions and velocities, ``(R, 2·dimensions)``.
        heading: Shape ``(R,)``, in rad.
        turn_rate: Shape ``(R,)``, in rad/s.
    """

    x: Array
    heading: Array
    turn_rate: Array

    def move(self, commands: Array, time: float, seconds: float, gust: Array) -> None:
        """Apply ``commands (R, dimensions + 1)`` and a ``gust`` for ``seconds`` from ``time``."""

    def halt(self, robots: Array, positions: Array) -> None:
        """Put the marked ``robots`` at rest at their rows of ``positions``."""


BODIES: dict[str, Callable[[Scenario, Array, Array, Array], Body]] = {
    "point mass": PointMasses,
    "omni wheels": partial(WheeledRobots, sideways=True),
    "two wheels": partial(WheeledRobots, sideways=False),
    "multicopter": Drones,
}
"""The constructors by ``Kind.body``. Each takes the scenario, members, states and headings."""


def body_for(
    scenario: Scenario, kinds: list[Kind], members: Array, x: Array, heading: Array
) -> Body:
    """Return the dynamics of the robots ``members``, which begin at ``x`` and ``heading``."""
    parts = []
    for kind in kinds:
        rows = np.searchsorted(members, kind.spec.members)
        parts.append((rows, BODIES[kind.body](scenario, members[rows], x[rows], heading[rows])))
    return parts[0][1] if len(parts) == 1 else MixedBodies(parts)


class MixedBodies:
    """A ``Body`` made of several, each with the rows that it simulates."""

    def __init__(self, parts: list[tuple[Array, Body]]) -> None:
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
        bodies = [body for _, body in self._parts]
        self.x = np.concatenate([body.x for body in bodies])[self._order]
        self.heading = np.concatenate([body.heading for body in bodies])[self._order]
        self.turn_rate = np.concatenate([body.turn_rate for body in bodies])[self._order]
