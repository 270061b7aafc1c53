"""The inverse of a dead band: commands too small to act are met on average, by pulses."""

import numpy as np

from decomp_lqr_ros.learning.axis_response import ramped
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.profiles import Profiles

WIDEST_DEAD_BAND = 0.17
"""Share of the top speed below which a twist may do nothing, whatever was measured."""

_MARGIN = 1.02  # times the smallest command that was seen to act, against rounding


class DeadBand:
    """Pulse-density modulation of the commands that lie within a dead band.

    A command below ``least (R, d + 1)`` does nothing. ``max_change`` is the rate limit for a tick.
    """

    def __init__(self, profiles: Profiles, max_change: Array) -> None:
        self.least = _MARGIN * profiles["dead_band"]
        self._pattern = profiles["pattern"]
        self._max_change = max_change
        self._shortfall = np.zeros_like(max_change)

    def inverse(self, target: Array, ramp: Array) -> Array:
        """Return commands whose mean effect is ``target``, for rate limiters now at ``ramp``."""
        small = (np.abs(target) < self.least) & (target != 0)
        aim = target + self._shortfall
        if not small.any():
            self._shortfall[:] = 0
            return target
        pulse = np.sign(aim) * self.least
        choices = np.array([pulse, np.zeros_like(pulse)])
        mean_effects, _ = ramped(ramp, choices, self._max_change, self._pattern)
        with_pulse, without_pulse = mean_effects
        pulsed = np.abs(aim - with_pulse) < np.abs(aim - without_pulse)
        shortfall = self._shortfall + (target - np.where(pulsed, with_pulse, without_pulse)) / 2
        self._shortfall = np.where(small, shortfall.clip(-self.least, self.least), 0)
        return np.where(small, np.where(pulsed, pulse, 0), target)
