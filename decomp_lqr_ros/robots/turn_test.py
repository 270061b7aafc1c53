"""Tests whether a wheeled robot obeys, by turning it on the spot, which cannot hit anything."""

import numpy as np

from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.kind import Spec
from decomp_lqr_ros.robots.profiles import Profiles

_RATE_SHARE = 0.3  # of the top turn rate
_TURN_SECONDS = 0.8
_SENSOR_SECONDS = 0.5  # until the turn has shown in a usual sensor
_PAUSE_SECONDS = 1.0  # after a turn that failed
_TOLERANCE = 0.5  # of the turn, by which the robot may miss it
_TURNS_TO_PASS = 2


class TurnTest:
    """A robot passes by turning one way and then back, which chance would not make it do.

    Attributes:
        turn: The turn rate to add to each robot's command, ``(R,)`` in rad/s.
        failed: The mask of the robots that have just missed a turn.
    """

    def __init__(self, spec: Spec) -> None:
        count = len(spec.members)
        self.turn = np.zeros(count)
        self.failed = np.zeros(count, bool)
        self._period = spec.period
        self._rate = np.full(count, _RATE_SHARE * spec.max_turn_rate)
        self._seconds = np.zeros(count)  # into the present turn, and negative in a pause
        self._first_heading = np.zeros(count)
        self._turns_made = np.zeros(count)

    def step(self, robots: Array, heading: Array, profiles: Profiles) -> Array:
        """Test the marked ``robots`` for a tick, and return the mask of those that have passed.

        ``heading (R,)`` is as their sensors report it.
        """
        if not (robots.any() or self._seconds.any() or self._turns_made.any()):
            return np.zeros_like(robots)
        self._first_heading = np.where(self._seconds > 0, self._first_heading, heading)
        self._seconds = np.where(robots, self._seconds + self._period, 0)
        turning = (self._seconds > 0) & (self._seconds < _TURN_SECONDS)
        self.turn = np.where(turning, self._rate, 0)

        shown_after = _TURN_SECONDS + profiles["delay"][:, 0] + _SENSOR_SECONDS * profiles.slowdown
        over = self._seconds > shown_after
        share_made = wrapped(heading - self._first_heading) / (self._rate * _TURN_SECONDS)
        self.failed = over & (np.abs(share_made - 1) > _TOLERANCE)
        self._turns_made[over] += 1
        self._turns_made[self.failed | ~robots] = 0
        self._seconds[over] = 0
        self._seconds[self.failed] = -_PAUSE_SECONDS
        self._rate[over] *= -1
        return self._turns_made >= _TURNS_TO_PASS
