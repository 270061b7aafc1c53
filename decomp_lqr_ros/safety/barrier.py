"""What every barrier takes and gives.

A barrier is a function from a ``Scene`` to ``Gaps``: how much room each robot has, in which
direction. The robot's kind turns gaps into ``Constraints`` on its input, since a force and a
velocity differ in relative degree. One rule holds for all: a robot can always stop within its gap.
The docstring of this package shows how to add a barrier.
"""

from dataclasses import dataclass, fields

import numpy as np

from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths

BRAKING_SHARE = 0.75
"""The share of a robot's braking that is counted on, which leaves room for its error."""

_PARALLEL = 1e-9  # the slope below which a direction runs along a constraint's boundary


@dataclass(frozen=True, eq=False)
class Traffic:
    """What the last messages say of K robots, which the others must keep clear of.

    A robot occupies the line from its position to its stopping point, widened by its radius and its
    margin. A robot that may be in either of two places is listed twice.

    Attributes:
        robots: ``(K,)`` indices in the fleet.
        x: ``(K, 2·dimensions)`` positions (m) and velocities (m/s).
        stop: ``(K, dimensions)`` points at which they would come to rest, in m.
        radius: ``(K,)`` radii, in m.
        margin: ``(K,)`` uncertainties of the positions, in m.
        age: ``(K,)`` ages of the states, in s.
        healthy: ``(K,)`` mask of the healthy robots. The others are silent or have a sensor fault.
        unheard: ``(K,)`` seconds for which each has been steered since its last message came.
        lost: ``(K,)`` mask of the robots of which no message comes, so that their line is a guess.
    """

    robots: Array
    x: Array
    stop: Array
    radius: Array
    margin: Array
    age: Array
    healthy: Array
    unheard: Array
    lost: Array


SECTORS = np.exp(2j * np.pi * np.arange(32) / 32)
"""32 evenly spaced directions in the world frame, as unit complex numbers."""


@dataclass(frozen=True, eq=False)
class Sight:
    """What the lidars of L robots show, without the other robots.

    Attributes:
        rows: ``(L,)`` indices of the robots that have lidars, within their group.
        points: ``(L, k)`` obstacle points in the world, as complex numbers in m, or NaN for none.
        depths: ``(L, 32)`` metres that each robot may go in each of the ``SECTORS``.
        facing: ``(L,)`` angles from the heading to the middle of the field of view, anticlockwise
            in rad. It is NaN for a lidar that sees all round.
    """

    rows: Array
    points: Array
    depths: Array
    facing: Array


@dataclass(frozen=True, eq=False)
class Scene:
    """All that a barrier is given, for a group of R robots. Positions are in the world frame.

    Attributes:
        members: ``(R,)`` indices of the robots in the fleet.
        points: ``(R, dimensions)`` positions, in m, predicted over each robot's delay and lag.
        margin: ``(R,)`` uncertainties of those positions, in m.
        horizon: The gap, in m, beyond which no robot is constrained. Wider gaps may be left out.
        traffic: The fleet's robots, among which these may be.
        walls: The map's walls and obstacles, and the arena's sides.
        radii: ``(R,)`` radii, in m. Two robots keep the sum of their radii apart.
        downwash: The factor on that distance for robots above each other.
        landing: ``(R,)`` mask of the robots that may reach the floor.
        steered: Whether the robots follow the coordinator's reference at present.
        acceleration: The largest acceleration that a neighbour is taken to have, in m/s².
        speed: The largest speed that a neighbour is taken to have, in m/s.
        sight: What the robots' lidars show, or None if they have none.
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
    """k gaps, each between one robot and one obstacle.

    Attributes:
        rows: ``(k,)`` indices of the robots, into the scene's ``points``.
        normals: ``(k, dimensions)`` unit vectors from the obstacle towards the robot.
        sizes: ``(k,)`` distances left along the normals, in m. Negative ones are violations.
        approach: ``(k,)`` speeds of the obstacles along the normals, in m/s.
        age: ``(k,)`` ages of what is known of the obstacles, in s.
    """

    rows: Array
    normals: Array
    sizes: Array
    approach: Array
    age: Array

    @classmethod
    def to_static_obstacles(cls, rows: Array, normals: Array, sizes: Array) -> "Gaps":
        """Return gaps to obstacles that do not move."""
        return cls(rows, normals, sizes, approach=np.zeros(len(rows)), age=np.zeros(len(rows)))

    @classmethod
    def joined(cls, parts: list["Gaps"], dimensions: int) -> "Gaps":
        """Return the gaps of all ``parts``, of which there may be none."""
        if len(parts) == 1:
            return parts[0]
        if not parts:
            return cls.to_static_obstacles(np.empty(0, int), np.empty((0, dimensions)), np.empty(0))
        return cls(
            rows=np.concatenate([part.rows for part in parts]),
            normals=np.concatenate([part.normals for part in parts]),
            sizes=np.concatenate([part.sizes for part in parts]),
            approach=np.concatenate([part.approach for part in parts]),
            age=np.concatenate([part.age for part in parts]),
        )

    def where(self, chosen: Array) -> "Gaps":
        """Return the gaps that the mask ``chosen (k,)`` marks."""
        return Gaps(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def speeds(self, braking: Array, reaction: float) -> tuple[Array, Array]:
        """Return the speeds ``(k,)`` that stop within the gaps, and their derivatives by the gap.

        A speed α (m/s) solves α·t + α²/(2·a) = gap, where a is the ``BRAKING_SHARE`` of the robot's
        ``braking (R,)`` in m/s². The time t is the robots' own ``reaction`` (s) and twice the gap's
        age, since both robots of a pair may have sped up unseen.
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
        """Return no constraints, as for robots that have nothing near."""
        return cls(np.empty(0, int), np.empty((0, dimensions)), np.empty(0))

    @classmethod
    def scaled(cls, rows: Array, slopes: Array, floors: Array) -> "Constraints":
        """Return the constraints ``slopes``·u ≥ ``floors``, scaled to normals of length 1."""
        size = np.maximum(lengths(slopes), 1e-12)
        return cls(rows, slopes / size[:, None], floors / size)

    def along(self, directions: Array) -> tuple[Array, Array]:
        """Return the least and the largest input ``(R,)`` allowed along unit ``directions``.

        Each robot has one direction. Zero always lies between its two bounds.
        """
        slopes = dots(self.normals, directions.take(self.rows, 0))
        room = np.maximum(-self.floors, 0) / np.maximum(np.abs(slopes), _PARALLEL)
        behind = slopes > _PARALLEL
        ahead = slopes < -_PARALLEL
        backwards = np.full(len(directions), np.inf)
        forwards = np.full(len(directions), np.inf)
        np.minimum.at(backwards, self.rows[behind], room[behind])
        np.minimum.at(forwards, self.rows[ahead], room[ahead])
        return -backwards, forwards
