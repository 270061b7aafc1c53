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
_DRIFT = 0.05  # of the way and of the turn since the last pose, by which odometry may be off
_CREEP = 0.005  # m and rad in a second's root, so that the offset can still change at rest
_SHARE = 0.1  # of each pose in the estimate of the noise


class Localiser:
    """Sets one robot's poses beside the path of its odometry."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[float, Array]] = deque(maxlen=64)
        self._path: deque[Array] = deque()
        self._variance, self._noise, self._step, self._residual, self._way = np.zeros((5, 4))
        self._seconds = 0.0

    @property
    def error(self) -> float:
        """The standard deviation of the position, as far as it can be told."""
        return float(np.sqrt(self._variance[0] + self._noise[0] + (_DRIFT * self._way[0]) ** 2))

    def forget(self) -> None:
        """Drop what has stamps, since the clock has jumped."""
        self._path.clear()
        self._waiting.clear()

    def hear(self, stamp: float, place: Array) -> None:
        """Take in a pose."""
        self._waiting.append((stamp, place))

    def correction(self, stamps: Array, smooth: Array, shift: Array) -> Array:
        """What to add to the ``shift``, given the odometry's new places less that shift."""
        path = self._path
        total = np.zeros(4)
        for stamp, place in zip(stamps, smooth, strict=True):
            if path:
                step = apart(place, path[-1][1:])
                self._way += [*[lengths(step[POSITION])] * 3, abs(step[HEADING])]
                self._seconds = self._seconds + stamp - path[-1][0]
                place = path[-1][1:] + step
            path.append(np.append(stamp, place))
        while path[-1][0] - path[0][0] > _KEPT:
            path.popleft()
        while self._waiting and self._waiting[0][0] <= path[-1][0]:
            (stamp, place) = self._waiting.popleft()
            (times, *axes) = np.transpose(path)
            if stamp < times[0]:  # a latched pose, from before the odometry was heard
                continue
            then = np.array([np.interp(stamp, times, axis) for axis in axes])
            total += self._corrected(apart(place, then + shift + total))
        return total

    def _corrected(self, innovation: Array) -> Array:
        drift = _DRIFT * (self._way + np.append([0, 0, 0], self._way[0]))
        P = self._variance + drift**2 + _CREEP**2 * self._seconds
        # White noise makes each step of the offset take back part of the one before.
        step = innovation - self._residual
        gate = GATE * np.sqrt(P + self._noise)
        surprising = outside_gate(innovation, P + self._noise).any()
        sample = -step.clip(-gate, gate) * self._step
        self._noise = np.maximum(self._noise + _SHARE * (sample - self._noise), 0)
        # A pose outside the gate is followed at once, so that the tests see it whole.
        gain = np.ones(4) if surprising else P / np.maximum(P + self._noise, 1e-12)
        self._variance = gain * self._noise
        self._step = step.clip(-gate, gate)
        self._residual = (1 - gain) * innovation
        self._way = np.zeros(4)
        self._seconds = 0.0
        return gain * innovation
