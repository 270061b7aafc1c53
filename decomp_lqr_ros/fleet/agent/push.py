"""An estimate of the steady push on each robot: wind, friction, a slope."""

import numpy as np

from decomp_lqr_ros.formation.projection import limited
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.lqr.matrices import Array

_SECONDS = 1.5  # of averaging: slower than the loop, so that it does not take part in it
_LONGEST_GAP = 0.5  # s between readings that still tell of a steady push
_CANCELLED = 0.5  # of the input limit; the rest is kept for steering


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

    def update(self, robots: Array, stamps: Array, unexplained: Array, response: Response) -> None:
        """Take in the part of some robots' velocities that their inputs do not explain."""
        seconds = (stamps - self._stamps[robots])[:, None]
        before = self._velocity[robots]
        push = self.push[robots]
        usable = (seconds > 0) & (seconds < _LONGEST_GAP)
        seconds = np.where(usable, seconds, 0)
        shown = response.input_for((unexplained + before) / 2 * seconds, unexplained - before)
        push += usable * (shown - push * seconds) / _SECONDS
        large = (push**2).sum(1) > (0.98 * _CANCELLED * self._limit) ** 2
        self._at_limit[robots] = (self._at_limit[robots] + seconds[:, 0]) * large
        self.push[robots] = limited(push, _CANCELLED * self._limit)
        self._velocity[robots], self._stamps[robots] = unexplained, stamps
