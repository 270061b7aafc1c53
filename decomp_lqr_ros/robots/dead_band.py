"""The inverse of a dead band: commands too small to act are met on average, by pulses."""

import numpy as np

from decomp_lqr_ros.learning.axis_response import ramped
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.profiles import Profiles

WIDEST_DEAD_BAND = 0.17
"""Share of the top speed below which a twist may do nothing, whatever was measured."""

_ABOVE = 1.02  # times the smallest command that was seen to act, against rounding


class DeadBand:
    """A command below ``least (R, dimensions + 1)`` does nothing. ``most`` is a tick's ramp."""

    def __init__(self, profiles: Profiles, most: Array) -> None:
        self.least = _ABOVE * profiles["dead_band"]
        self._pattern = profiles["pattern"]
        self._most = most
        self._owed = np.zeros_like(most)

    def inverse(self, target: Array, ramp: Array) -> Array:
        """Commands that amount to ``target``, for robots whose rate limiter is at ``ramp``."""
        small = (np.abs(target) < self.least) & (target != 0)
        aim = target + self._owed
        if not small.any():
            self._owed[:] = 0
            return target
        pulse = np.sign(aim) * self.least
        on, off = ramped(ramp, np.array([pulse, 0 * pulse]), self._most, self._pattern)[0]
        pulsed = np.abs(aim - on) < np.abs(aim - off)
        owed = self._owed + (target - np.where(pulsed, on, off)) / 2
        self._owed = np.where(small, owed.clip(-self.least, self.least), 0)
        return np.where(small, np.where(pulsed, pulse, 0), target)
