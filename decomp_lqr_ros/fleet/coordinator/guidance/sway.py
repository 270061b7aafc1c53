"""Separates a leader's motion from its sway, such as that of a legged robot or a person."""

import math
from collections import deque

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, lengths

_WINDOW = 1.0  # s, which hold a whole step of any gait
_WINDOWS = 3  # of which most must show a sway, so that no single manoeuvre counts as one
_TO_AND_FRO = (0.1, 0.4)  # m/s² at which the filter sets in, and at which it is at its slowest
_SLOWEST = 0.35  # s, the time constant of each of its two lags


class SwayFilter:
    """A low-pass on a leader's ``pose`` and ``rate``, which delays only a leader that sways.

    Sway is the acceleration that goes to and fro within a second, and so changes no velocity. It is
    measured for the position and for the heading apart.
    """

    def __init__(self, pose: Array) -> None:
        self.pose = pose
        self.rate = np.zeros(4)
        self._first_stage = np.zeros(4)
        self._lag = np.zeros(4)
        self._rates: list[Array] = []
        self._seconds = 0.0
        self._sways: deque[Array] = deque([np.zeros(2)] * _WINDOWS, maxlen=_WINDOWS)

    def update(self, seconds: float, pose: Array, rate: Array, radius: float) -> None:
        """Take in the leader's own. A turn counts by how it moves a slot at this ``radius``."""
        self._measure(seconds, rate * [1, 1, 1, radius])
        share = -np.expm1(-seconds / self._lag.clip(1e-9))
        self._first_stage = self._first_stage + share * (rate - self._first_stage)
        self.rate = self.rate + share * (self._first_stage - self.rate)
        predicted = self.pose + seconds * self.rate
        gap = pose - predicted
        gap[3] = math.remainder(gap[3], math.tau)
        self.pose = predicted - np.expm1(-seconds / (2 * self._lag).clip(1e-9)) * gap

    def _measure(self, seconds: float, rate: Array) -> None:
        self._rates.append(rate)
        self._seconds += seconds
        if self._seconds < _WINDOW:
            return
        changes = np.diff(self._rates, axis=0)
        parts = (changes[:, :3], changes[:, 3:])
        to_and_fro = [lengths(part).sum() - lengths(part.sum(0)) for part in parts]
        self._sways.append(np.array(to_and_fro) / self._seconds)
        sway = np.median(self._sways, axis=0)
        self._lag = np.interp(sway, _TO_AND_FRO, [0, _SLOWEST]).repeat([3, 1])
        self._rates = [rate]
        self._seconds = 0.0
