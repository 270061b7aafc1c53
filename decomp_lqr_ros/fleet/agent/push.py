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
        self._limit, self._at_limit = limit, np.zeros(count)
        self._velocity = np.zeros((count, dimensions))
        self._stamps = np.full(count, np.nan)

    @property
    def saturated(self) -> bool:
        """Whether some push has stayed larger than what is cancelled."""
        return bool(self._at_limit.max() > 2 * _SECONDS)

    def update(self, stamps: Array, velocity: Array, applied: Array, response: Response) -> None:
        """Take in the robots' latest velocities, reached under the input ``applied``."""
        stamps = np.where(np.isfinite(stamps), stamps, np.nan)
        seconds = (stamps - self._stamps)[:, None]
        mean, change = (velocity + self._velocity) / 2, velocity - self._velocity
        surprise = response.input_for(mean * seconds, change) - (applied + self.push) * seconds
        usable = (seconds > 0) & (seconds < 0.5)
        self.push += np.where(usable, surprise / _SECONDS, 0)
        large = (self.push**2).sum(1) > (0.49 * self._limit) ** 2
        self._at_limit = (self._at_limit + np.where(usable, seconds, 0)[:, 0]) * large
        self.push = limited(self.push, self._limit / 2)
        self._velocity, self._stamps = velocity, stamps
