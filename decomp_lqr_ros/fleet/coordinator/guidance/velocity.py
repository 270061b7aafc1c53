"""The shape's frame, driven by a velocity, as a keyboard, a joystick or twist_mux sends it."""

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.trajectory import Pace, in_world, radius_of, travel_of
from decomp_lqr_ros.formation.world import ROOMY, World
from decomp_lqr_ros.lqr.matrices import Array, dots

_HINDERED = 0.5  # of the velocity that was asked for, below which people are told of the wall
_AT_REST = 1e-9  # m/s


class DrivenFrame:
    """``pose`` changes at ``rate``, within the robots' limits and short of the walls."""

    def __init__(self, pose: Array, rate: Array) -> None:
        self.pose = pose
        self.rate = rate
        self._share = 1.0

    @property
    def at_rest(self) -> bool:
        """Whether it stands still."""
        return bool(np.abs(self.rate).max() < _AT_REST)

    @property
    def detail(self) -> str:
        """What people should know, if anything."""
        return "A wall is in the way" if self._share < _HINDERED else ""

    def advance(
        self, seconds: float, twist: Array, offsets: Array, pace: Pace, world: World
    ) -> None:
        """Move on towards ``twist``, in its own frame, with robots at these ``offsets``."""
        radius = radius_of(offsets)
        wanted = turned(twist, self.pose[3])
        wanted *= pace.speed / max(travel_of(wanted, radius), pace.speed)
        self._share = self._within_walls(wanted, offsets, pace, world)
        change = self._share * wanted - self.rate
        most = pace.acceleration * seconds
        rate = self.rate + change * (most / max(travel_of(change, radius), most))
        rate *= self._within_walls(rate, offsets, pace, world)
        self.pose = self.pose + (self.rate + rate) * (seconds / 2)
        self.rate = rate

    def _within_walls(self, rate: Array, offsets: Array, pace: Pace, world: World) -> float:
        """The share of a ``rate`` from which every robot can stop short of the walls."""
        if not world.walls:
            return 1.0
        states = in_world(np.hstack([offsets, np.zeros_like(offsets)]), self.pose, rate)
        positions, velocities = np.hsplit(states, 2)
        normals, distances = world.walls.planes(positions)
        gaps = (distances - world.keep[:, None] - ROOMY).clip(0)
        allowed = np.minimum(np.sqrt(pace.acceleration * gaps), 2 * gaps)
        approach = -dots(normals, velocities[:, None])
        return float(np.min(allowed / approach.clip(1e-9), where=approach > 1e-9, initial=1))
