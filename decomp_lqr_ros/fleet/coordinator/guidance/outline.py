"""What a frame that a velocity or a leader carries must keep off the walls."""

import math
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.formation.hull import Hull
from decomp_lqr_ros.formation.trajectory import MotionLimits, in_world, radius_of, travel_of
from decomp_lqr_ros.formation.world import ROOMY, World
from decomp_lqr_ros.lqr.matrices import Array, dots

_RIGID_MARGIN = 0.01  # m; a rigid shape is slow, and cannot give way in a door


@dataclass(frozen=True, eq=False)
class Outline:
    """The points of a shape that must stop short of the walls.

    Attributes:
        world: The walls.
        offsets: The points in the frame, without robots that are stepping round something.
        keep: The metres that each point keeps from the walls.
        radius: The metres that a radian of turn moves the outermost robot.
        metres_left: How far the frame may go before those robots' sidesteps end.
    """

    world: World
    offsets: Array
    keep: Array
    radius: float
    metres_left: float = math.inf

    @classmethod
    def of_robots(cls, world: World, offsets: Array, passing: Array, metres: float) -> "Outline":
        """The outline of robots at ``offsets``. Those ``passing`` have sidesteps for ``metres``."""
        keep = world.keep + ROOMY
        metres = max(metres, 0) if passing.any() else math.inf
        return cls(world, offsets[~passing], keep[~passing], radius_of(offsets), metres)

    @classmethod
    def of_hull(cls, world: World, offsets: Array) -> "Outline":
        """The outline of a rigid shape, which is its convex hull."""
        hull = Hull.of(offsets, world.keep)
        return cls(world, hull.points(offsets), hull.keep + _RIGID_MARGIN, radius_of(offsets))

    def allowed_share(self, pose: Array, rate: Array, limits: MotionLimits) -> float:
        """The share of a ``rate`` from which every point can stop short of the walls."""
        speed = max(travel_of(rate, self.radius), 1e-9)
        share = min(math.sqrt(limits.acceleration * self.metres_left) / speed, 1)
        if not (self.world.walls and len(self.offsets)):
            return share
        states = in_world(np.hstack([self.offsets, np.zeros_like(self.offsets)]), pose, rate)
        positions, velocities = np.hsplit(states, 2)
        normals, distances = self.world.walls.planes(positions)
        gaps = (distances - self.keep[:, None]).clip(0)
        allowed = np.minimum(np.sqrt(limits.acceleration * gaps), 2 * gaps)
        approach = -dots(normals, velocities[:, None])
        return float(np.min(allowed / approach.clip(1e-9), where=approach > 1e-9, initial=share))
