"""Cuts back the force on a robot that runs away. It needs no model."""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, lengths

_OVER, _MARGIN = 1.25, 0.1  # times the speed limit, plus m/s for noise
_GROWTH = 1.03  # times the last speed that counted; less may be noise
_RECENT = 0.5  # seconds in which a second fast reading confirms the first
_RECOVERY = 10.0  # seconds of calm in which the force doubles again
_LEAST = 2.0**-10  # of the limit, which suits a robot a thousand times too light


class RunawayLimiter:
    """``caps`` holds the largest force for each robot.

    The safety filter keeps a robot that obeys below the speed limit. One that gains speed well
    past it is wired backwards, or is far lighter than its force and rate allow for. Less force
    is the remedy for both, so the cap halves whenever such a robot gets faster still. One that
    was merely shoved slows down, and keeps its brakes.
    """

    def __init__(self, count: int, limit: float, max_speed: float) -> None:
        self.caps, self._limit = np.full(count, limit), limit
        self._threshold = _OVER * max_speed + _MARGIN
        self._stamps, self._last_fast = np.full((2, count), -np.inf)
        self._to_beat = np.zeros(count)

    def update(self, stamps: Array, velocity: Array, resting_seconds: float) -> Array:
        """Take in the latest readings, and return which robots were cut back.

        ``resting_seconds`` is the time since the last call, or 0 while the robots probe.
        """
        speed = lengths(velocity)
        new, fast = stamps != self._stamps, speed > self._threshold
        self._stamps = stamps.copy()
        cut = new & fast & (speed > self._to_beat) & (stamps < self._last_fast + _RECENT)
        self._last_fast[fast] = stamps[fast]
        record = cut | (self._to_beat == 0)
        self._to_beat = np.where(record, _GROWTH * speed, self._to_beat) * fast
        factor = np.where(cut, 0.5, 2 ** (resting_seconds / _RECOVERY))
        self.caps = (factor * self.caps).clip(_LEAST * self._limit, self._limit)
        return cut
