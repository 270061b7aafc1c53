"""The shape's frame, driven by a velocity, as a keyboard, a joystick or twist_mux sends it."""

import numpy as np

from decomp_lqr_ros.fleet.coordinator.guidance.outline import Outline
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.trajectory import MotionLimits, travel_of
from decomp_lqr_ros.lqr.matrices import Array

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
        """Whether the frame stands still."""
        return bool(np.abs(self.rate).max() < _AT_REST)

    @property
    def detail(self) -> str:
        """A status message while a wall holds the frame back, or empty."""
        return "A wall is in the way" if self._share < _HINDERED else ""

    def rate_for(self, twist: Array) -> Array:
        """The rate of the pose that a ``twist`` in its own frame asks for."""
        return turned(twist, self.pose[3])

    def advance(self, seconds: float, twist: Array, limits: MotionLimits, outline: Outline) -> None:
        """Accelerate towards ``twist``, but so that the ``outline`` can stop short of the walls."""
        wanted = self.rate_for(twist)
        wanted *= limits.speed / max(travel_of(wanted, outline.radius), limits.speed, _AT_REST)
        self._share = outline.allowed_share(self.pose, wanted, limits)
        change = self._share * wanted - self.rate
        most = limits.acceleration * seconds
        rate = self.rate + change * (most / max(travel_of(change, outline.radius), most))
        rate *= outline.allowed_share(self.pose, rate, limits)
        self.pose = self.pose + (self.rate + rate) * (seconds / 2)
        self.rate = rate
