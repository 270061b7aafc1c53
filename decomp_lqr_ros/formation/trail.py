"""A leader's track, and a file of robots on it."""

from collections.abc import Callable

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.lqr.matrices import Array, lengths

_STEP, _KEPT = 0.05, 2000  # m between its points, and how many are kept
_APPROACH = 2.0  # 1/s, at which a robot's reference closes on its place in the file


class Trail:
    """The way from ``start`` on. It shrinks when the leader goes back along it."""

    def __init__(self, start: Array) -> None:
        self._points = [start]
        self._along = [0.0]
        self.length = 0.0
        self._end = start

    def extend(self, point: Array) -> None:
        """Go on to where the leader is now."""
        points = self._points
        along = self._along
        while len(points) > 1 and lengths(point - points[-2]) < along[-1] - along[-2]:
            del points[-1], along[-1]
        self._end = point
        self.length = along[-1] + float(lengths(point - points[-1]))
        if self.length > along[-1] + _STEP:
            self._points, self._along = [*points[-_KEPT:], point], [*along[-_KEPT:], self.length]

    def at(self, along: Array) -> Array:
        """The points at these distances from its start."""
        known = [*self._along, self.length]
        points = np.array([*self._points, self._end])
        return np.column_stack([np.interp(along, known, axis) for axis in points.T])


class File:
    """References on a ``trail``, a ``gap`` apart, that set out from ``states`` in their order.

    The leader faces ``forward``. Robots that are ahead of it would meet it head-on, so they step
    aside, to where the walls leave more ``room`` than they need, and join as the file comes by.
    """

    def __init__(
        self,
        trail: Trail,
        states: Array,
        gap: float,
        forward: Array,
        room: Callable[[Array], Array],
    ) -> None:
        self._trail = trail
        positions = states[:, : len(forward)]
        offsets = positions - trail.at(np.array([trail.length]))
        ahead = offsets @ forward
        self._waiting = ahead > 0
        ranks = np.lexsort((np.where(self._waiting, ahead, lengths(offsets)), self._waiting))
        self._behind = gap * (1.0 + ranks.argsort())
        self._lead = trail.length
        self._along = trail.length - self._behind
        self.states = states
        self._rest = positions - trail.at(self._along)
        self._aside = positions + _sidesteps(positions, offsets, gap, forward, room)
        self._joins_at = trail.length + ahead + (self._aside - positions) @ forward - gap / 2

    def advance(self, seconds: float, speed: float) -> None:
        """Move on behind the leader, at no more than ``speed``."""
        trail = self._trail
        d = self._rest.shape[1]
        step = trail.length - self._lead
        self._lead = trail.length
        left = trail.length - self._behind - self._along - step
        # A robot keeps to the way that it joins by, until it is nearly on the track.
        joined = np.exp(-lengths(self._rest) / self._behind.min())
        most = speed * seconds
        self._along += np.clip(step + _APPROACH * seconds * left, -most * joined, most * joined)
        self._rest -= limited(_APPROACH * seconds * self._rest, most * (1.1 - joined)[:, None])
        if self._waiting.any():
            self._wait_aside(seconds, most)
        positions = trail.at(self._along) + self._rest
        velocities = self.states[:, d:]
        change = (positions - self.states[:, :d]) / seconds - velocities
        self.states = np.hstack([positions, velocities + min(4 * _APPROACH * seconds, 1) * change])

    def _wait_aside(self, seconds: float, most: float) -> None:
        waiting = self._waiting
        here = self.states[:, : self._rest.shape[1]]
        positions = here + limited(_APPROACH * seconds * (self._aside - here), most)
        self._along[waiting] = self._trail.length - self._behind[waiting]
        self._rest[waiting] = (positions - self._trail.at(self._along))[waiting]
        self._waiting = waiting & (self._along < self._joins_at)


def _sidesteps(
    positions: Array, offsets: Array, gap: float, forward: Array, room: Callable[[Array], Array]
) -> Array:
    """To a ``gap`` from the leader's line, at 45° forwards, so that the leader does not catch up.

    A robot keeps to its own side, unless that lacks room and the other has more.
    """
    across = turned(forward, np.pi / 2)
    lateral = offsets @ across
    sides = np.where(lateral > 0, 1.0, -1.0) * np.array([[1], [-1]])
    metres = (gap - sides * lateral).clip(0)[..., None]
    own, other = metres * (sides[..., None] * across + forward)
    here = room(positions + own)
    there = room(positions + other)
    return np.where(((here < 0) & (there > here))[:, None], other, own)
