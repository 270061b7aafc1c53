"""What every barrier takes and gives.

A barrier is a function from a ``Scene`` to ``Gaps``: how much room each robot has, in which
direction. The robot's kind turns gaps into ``Constraints`` on its input, since a force and a
velocity differ in relative degree. One rule holds for all: a robot can always stop within its gap.
"""

from dataclasses import dataclass, fields

import numpy as np

from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths

BRAKING_SHARE = 0.75
"""The share of a robot's braking that is counted on, which leaves room for its error."""


@dataclass(frozen=True, eq=False)
class Traffic:
    """What messages have told of the ``robots``, ``age`` seconds ago.

    Each takes up the way from its state ``x (K, 2·dimensions)`` to its ``stop``, and its
    ``radius`` and a ``margin`` around that. One that may be in two places is listed twice.

    Those that are not ``fit`` are silent or have a sensor fault. Each has been steered on for
    ``unheard`` seconds since its last message came. Of those that are ``lost`` no message comes,
    and their way is a guess.
    """

    robots: Array
    x: Array
    stop: Array
    radius: Array
    margin: Array
    age: Array
    fit: Array
    unheard: Array
    lost: Array


SECTORS = np.exp(2j * np.pi * np.arange(32) / 32)
"""Directions in the world, as complex numbers."""


@dataclass(frozen=True, eq=False)
class Sight:
    """What the lidars of the robots in ``rows`` show, but for other robots.

    ``points (R, k)`` are complex, or NaN. ``depths`` is how far each may go in the ``SECTORS``.
    A lidar that does not see all round is ``facing`` so far left of the heading, and else that is
    NaN.
    """

    rows: Array
    points: Array
    depths: Array
    facing: Array


@dataclass(frozen=True, eq=False)
class Scene:
    """The ``members`` at their ``points (R, dimensions)``, each known to within its ``margin``.

    A gap wider than ``horizon`` constrains none of them. Two robots keep the sum of their
    ``radii``, and ``downwash`` times that above and below each other. Those that are ``landing``
    may reach the floor, and only those that are ``steered`` are eased off a wall. Their neighbours
    are taken to be capable of this ``acceleration`` and ``speed``.
    """

    members: Array
    points: Array
    margin: Array
    horizon: float
    traffic: Traffic
    walls: Walls
    radii: Array
    downwash: float
    landing: Array
    steered: bool
    acceleration: float
    speed: float
    sight: Sight | None = None


@dataclass(frozen=True, eq=False)
class Gaps:
    """The robot in ``rows[j]`` has ``sizes[j]`` metres left against the unit ``normals[j]``.

    The obstacle comes nearer at the speed ``approach``, by news that is ``age`` seconds old.
    """

    rows: Array
    normals: Array
    sizes: Array
    approach: Array
    age: Array

    @classmethod
    def joined(cls, parts: list["Gaps"], dimensions: int) -> "Gaps":
        """All of ``parts``, of which there may be none."""
        if len(parts) == 1:
            return parts[0]
        if not parts:
            return cls(np.empty(0, int), np.empty((0, dimensions)), *np.empty((3, 0)))
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def where(self, chosen: Array) -> "Gaps":
        """Those that are marked."""
        return Gaps(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def speeds(self, braking: Array, reaction: float) -> tuple[Array, Array]:
        """The speeds from which robots with this ``braking (R,)`` stop in time, and their slopes.

        A speed α solves α·t + α²/(2·braking) = gap. The time t is the robots' own ``reaction``
        and twice the age of the news, since both of a pair may have sped up unseen.
        """
        seconds = reaction + 2 * self.age
        gap = np.maximum(self.sizes, 0)
        root = np.sqrt(seconds**2 + 2 * gap / (BRAKING_SHARE * braking[self.rows]))
        return 2 * gap / (seconds + root), 1 / root


@dataclass(frozen=True, eq=False)
class Constraints:
    """The input u of the robot in ``rows[j]`` must meet ``normals[j]``·u ≥ ``floors[j]``."""

    rows: Array
    normals: Array
    floors: Array

    @classmethod
    def none(cls, dimensions: int) -> "Constraints":
        """Those of robots that have nothing near."""
        return cls(np.empty(0, int), np.empty((0, dimensions)), np.empty(0))

    @classmethod
    def scaled(cls, rows: Array, slopes: Array, floors: Array) -> "Constraints":
        """From ``slopes``·u ≥ ``floors``, with normals of length 1."""
        size = np.maximum(lengths(slopes), 1e-12)
        return cls(rows, slopes / size[:, None], floors / size)

    def along(self, directions: Array) -> tuple[Array, Array]:
        """The least and the most that is allowed along unit vectors, with zero always between."""
        slopes = dots(self.normals, directions.take(self.rows, 0))
        bounds = np.full((2, len(directions)), np.inf)
        room = np.maximum(-self.floors, 0) / np.maximum(np.abs(slopes), 1e-9)
        counted = np.abs(slopes) > 1e-9
        np.minimum.at(bounds, (1 * (slopes < 0)[counted], self.rows[counted]), room[counted])
        return -bounds[0], bounds[1]
