"""Tries whether a wheeled robot obeys, by turning it on the spot, which harms nobody."""

import numpy as np

from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.kind import Spec
from decomp_lqr_ros.robots.profiles import Profiles

_RATE, _TURNING = 0.3, 0.8  # of the top turn rate, and s
_SHOWING, _PAUSE = 0.5, 1.0  # s until the turn has shown in a usual sensor, and until the next
_MISSED = 0.5  # of the turn, by which the robot may miss it


class TurnTest:
    """A robot passes by turning one way and then back, as no chance would have it do.

    ``turn`` is the rate to command, and ``failed`` marks the robots that have just missed a turn.
    """

    def __init__(self, spec: Spec) -> None:
        self._period = spec.period
        count = len(spec.members)
        self._rate = np.full(count, _RATE * spec.max_turn_rate)
        self.turn, self._seconds, self._before, self._turns = np.zeros((4, count))
        self.failed = np.zeros(count, bool)

    def __call__(self, robots: Array, heading: Array, profiles: Profiles) -> Array:
        """Test the marked ``robots`` for a tick, by their sensors' ``heading``. Say who passed."""
        if not (robots.any() or self._seconds.any() or self._turns.any()):
            return robots
        self._before = np.where(self._seconds > 0, self._before, heading)
        self._seconds = np.where(robots, self._seconds + self._period, 0)
        self.turn = np.where((self._seconds > 0) & (self._seconds < _TURNING), self._rate, 0)
        over = self._seconds > _TURNING + profiles["delay"][:, 0] + _SHOWING * profiles.slowdown
        share = wrapped(heading - self._before) / (self._rate * _TURNING)
        self.failed = over & (np.abs(share - 1) > _MISSED)
        self._turns = np.where(self.failed | ~robots, 0, self._turns + over)
        self._seconds[over], self._rate[over] = -_PAUSE * self.failed[over], -self._rate[over]
        return self._turns > 1
