"""An estimate of the steady push on each robot: wind, friction, a slope."""

import numpy as np

from decomp_lqr_ros.formation.projection import limited
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.lqr.matrices import Array

_SECONDS = 1.5


class PushObserver:
    """Low-passes the input that the motion shows, less the input that was applied.

    Unlike an integrator it leaves the optimal loop alone while the model is right, and it does
    not wind up when a limit or the safety filter holds a robot back.
    """

    def __init__(self, count: int, dimensions: int, limit: float) -> None:
        self.push = np.zeros((count, dimensions))
        self._limit = limit
        self._velocity = np.zeros((count, dimensions))
        self._stamps = np.full(count, np.nan)

    def update(self, stamps: Array, velocity: Array, applied: Array, response: Response) -> None:
        """Take in the robots' latest velocities, reached under the input ``applied``."""
        stamps = np.where(np.isfinite(stamps), stamps, np.nan)
        seconds = (stamps - self._stamps)[:, None]
        mean, change = (velocity + self._velocity) / 2, velocity - self._velocity
        surprise = response.input_for(mean * seconds, change) - (applied + self.push) * seconds
        self.push += np.where((seconds > 0) & (seconds < 0.5), surprise / _SECONDS, 0)
        self.push = limited(self.push, self._limit / 2)
        self._velocity, self._stamps = velocity, stamps
