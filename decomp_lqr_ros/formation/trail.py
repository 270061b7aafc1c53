"""A leader's track, and a file of robots on it."""

import numpy as np

from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.lqr.matrices import Array, lengths

_STEP, _KEPT = 0.05, 2000  # m between its points, and how many are kept
_APPROACH = 2.0  # 1/s, at which a robot's reference closes on its place in the file


class Trail:
    """The way from ``start`` on. It shrinks when the leader goes back along it."""

    def __init__(self, start: Array) -> None:
        self._points, self._along, self.length = [start], [0.0], 0.0
        self._end = start

    def extend(self, point: Array) -> None:
        """Go on to where the leader is now."""
        points, along = self._points, self._along
        while len(points) > 1 and lengths(point - points[-2]) < along[-1] - along[-2]:
            del points[-1], along[-1]
        self._end, self.length = point, along[-1] + float(lengths(point - points[-1]))
        if self.length > along[-1] + _STEP:
            self._points, self._along = [*points[-_KEPT:], point], [*along[-_KEPT:], self.length]

    def at(self, along: Array) -> Array:
        """The points at these distances from its start."""
        known, points = [*self._along, self.length], np.array([*self._points, self._end])
        return np.column_stack([np.interp(along, known, axis) for axis in points.T])


class File:
    """References on a ``trail``, a ``gap`` apart, that set out from ``states`` in their order."""

    def __init__(self, trail: Trail, states: Array, gap: float) -> None:
        self._trail, d = trail, states.shape[1] // 2
        ranks = lengths(states[:, :d] - trail.at(np.array([trail.length]))).argsort().argsort()
        self._behind, self._lead = gap * (1.0 + ranks), trail.length
        self._along, self.states = trail.length - self._behind, states
        self._rest = states[:, :d] - trail.at(self._along)

    def advance(self, seconds: float, speed: float) -> None:
        """Move on behind the leader, at no more than ``speed``."""
        trail, d = self._trail, self._rest.shape[1]
        step, self._lead = trail.length - self._lead, trail.length
        left = trail.length - self._behind - self._along - step
        # A robot keeps to the way that it joins by, until it is nearly on the track.
        joined = np.exp(-lengths(self._rest) / self._behind.min())
        most = speed * seconds
        self._along += np.clip(step + _APPROACH * seconds * left, -most * joined, most * joined)
        self._rest -= limited(_APPROACH * seconds * self._rest, most * (1.1 - joined)[:, None])
        positions = trail.at(self._along) + self._rest
        velocities = self.states[:, d:]
        change = (positions - self.states[:, :d]) / seconds - velocities
        self.states = np.hstack([positions, velocities + min(4 * _APPROACH * seconds, 1) * change])
