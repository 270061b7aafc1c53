"""Rare poses in the map, as corrections of a robot's odometry frame.

A Kalman filter of one state for each axis follows the offset between the two. Its process noise
is the odometry's drift, and its measurement noise is what the poses show of their own scatter.
"""

from collections import deque

import numpy as np

from decomp_lqr_ros.estimation.frames import HEADING, POSITION, apart
from decomp_lqr_ros.estimation.jumps import GATE, outside_gate
from decomp_lqr_ros.lqr.matrices import Array, lengths

_KEPT = 3.0  # s of odometry, for poses that come late
_DRIFT = 0.05  # share of the distance and turn since the last pose, by which odometry may be off
_CREEP = 0.005  # m/√s and rad/√s, so that the offset can still change at rest
_NOISE_SHARE = 0.1  # of each pose in the estimate of the noise


class Localiser:
    """Compares one robot's poses with its odometry. Places are ``(4,)``: x, y, z and heading."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[float, Array]] = deque(maxlen=64)  # poses newer than odometry
        self._times: deque[float] = deque()
        self._path: deque[Array] = deque()  # odometry's places then, with the heading unwrapped
        self._variance = np.zeros(4)  # of the offset
        self._noise = np.zeros(4)  # the variance of a pose
        self._last_step = np.zeros(4)
        self._residual = np.zeros(4)
        self._distance = 0.0  # m since the last pose
        self._turn = 0.0  # rad since then
        self._seconds = 0.0

    @property
    def error(self) -> float:
        """The estimated standard deviation of the position, in m."""
        return float(np.sqrt(self._variance[0] + self._noise[0] + (_DRIFT * self._distance) ** 2))

    def forget(self) -> None:
        """Drop all that has a stamp, since the clock has jumped."""
        self._times.clear()
        self._path.clear()
        self._waiting.clear()

    def add_pose(self, stamp: float, place: Array) -> None:
        """Take in a pose from the localiser."""
        self._waiting.append((stamp, place))

    def correction(self, stamps: Array, smooth: Array, shift: Array) -> Array:
        """Return what to add to the frame's ``shift (4,)``, by the poses that odometry has reached.

        ``smooth (k, 4)`` are the odometry's new places at ``stamps (k,)``, without that shift.
        """
        self._extend_path(stamps, smooth)
        total = np.zeros(4)
        while self._waiting and self._waiting[0][0] <= self._times[-1]:
            stamp, place = self._waiting.popleft()
            if stamp < self._times[0]:  # a latched pose, from before the odometry began
                continue
            times = np.array(self._times)
            then = np.array([np.interp(stamp, times, axis) for axis in np.array(self._path).T])
            total += self._kalman_update(apart(place, then + shift + total))
        return total

    def _extend_path(self, stamps: Array, places: Array) -> None:
        for stamp, place in zip(stamps, places, strict=True):
            if self._path:
                step = apart(place, self._path[-1])
                self._distance += float(lengths(step[POSITION]))
                self._turn += abs(step[HEADING])
                self._seconds = self._seconds + stamp - self._times[-1]
                place = self._path[-1] + step
            self._times.append(stamp)
            self._path.append(place)
        while self._times[-1] - self._times[0] > _KEPT:
            self._times.popleft()
            self._path.popleft()

    def _kalman_update(self, innovation: Array) -> Array:
        """Return the change of the offset for one pose's ``innovation (4,)``."""
        drift = np.full(4, _DRIFT * self._distance)
        drift[HEADING] = _DRIFT * (self._turn + self._distance)  # wheels also veer as they drive
        P = self._variance + drift**2 + _CREEP**2 * self._seconds
        gate = GATE * np.sqrt(P + self._noise)
        surprising = outside_gate(innovation, P + self._noise).any()

        # White noise makes each step of the offset take back part of the one before.
        step = (innovation - self._residual).clip(-gate, gate)
        sample = -step * self._last_step
        self._noise = np.maximum(self._noise + _NOISE_SHARE * (sample - self._noise), 0)

        # A pose outside the gate is followed at once, so that the tests see it whole.
        gain = np.ones(4) if surprising else P / np.maximum(P + self._noise, 1e-12)
        self._variance = gain * self._noise
        self._last_step = step
        self._residual = (1 - gain) * innovation
        self._distance = 0.0
        self._turn = 0.0
        self._seconds = 0.0
        return gain * innovation
