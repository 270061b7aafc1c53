"""A leader's track, and references that follow it in single file."""

from collections.abc import Callable

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.lqr.matrices import Array, lengths

_STEP = 0.05  # m between the points of a trail
_KEPT = 2000  # points
_APPROACH = 2.0  # 1/s, at which a robot's reference closes on its place in the file


class Trail:
    """The leader's path from ``start`` on. It shrinks when the leader goes back along it."""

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
            self._points = [*points[-_KEPT:], point]
            self._along = [*along[-_KEPT:], self.length]

    def at(self, along: Array) -> Array:
        """The points at these distances from its start."""
        known = [*self._along, self.length]
        points = np.array([*self._points, self._end])
        return np.column_stack([np.interp(along, known, axis) for axis in points.T])


class File:
    """References in single file on a ``trail``, a ``gap`` of metres apart.

    They start from ``states (N, 2·dimensions)``, and the attribute of that name has the present
    ones. The leader faces ``forward``. Robots that are ahead of it would meet it head-on, so they
    step aside and join as the file comes by. ``room`` gives the metres that points have to spare
    from the walls.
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
        self._gaps_to_leader = gap * (1.0 + ranks.argsort())
        self._last_length = trail.length
        self._along = trail.length - self._gaps_to_leader
        self.states = states
        self._off_trail = positions - trail.at(self._along)
        self._aside = positions + _sidesteps(positions, offsets, gap, forward, room)
        self._joins_at = trail.length + ahead + (self._aside - positions) @ forward - gap / 2

    def advance(self, seconds: float, speed: float) -> None:
        """Move on behind the leader, at no more than ``speed``."""
        trail = self._trail
        d = self._off_trail.shape[1]
        step = trail.length - self._last_length
        self._last_length = trail.length
        error = trail.length - self._gaps_to_leader - self._along - step
        # A robot keeps to the line that it joins by, until it is nearly on the track.
        joined = np.exp(-lengths(self._off_trail) / self._gaps_to_leader.min())
        longest_step = speed * seconds
        self._along += np.clip(
            step + _APPROACH * seconds * error, -longest_step * joined, longest_step * joined
        )
        self._off_trail -= limited(
            _APPROACH * seconds * self._off_trail, longest_step * (1.1 - joined)[:, None]
        )
        if self._waiting.any():
            self._wait_aside(seconds, longest_step)
        positions = trail.at(self._along) + self._off_trail
        velocities = self.states[:, d:]
        change = (positions - self.states[:, :d]) / seconds - velocities
        self.states = np.hstack([positions, velocities + min(4 * _APPROACH * seconds, 1) * change])

    def _wait_aside(self, seconds: float, longest_step: float) -> None:
        waiting = self._waiting
        here = self.states[:, : self._off_trail.shape[1]]
        positions = here + limited(_APPROACH * seconds * (self._aside - here), longest_step)
        self._along[waiting] = self._trail.length - self._gaps_to_leader[waiting]
        self._off_trail[waiting] = (positions - self._trail.at(self._along))[waiting]
        self._waiting = waiting & (self._along < self._joins_at)


def _sidesteps(
    positions: Array, offsets: Array, gap: float, forward: Array, room: Callable[[Array], Array]
) -> Array:
    """The displacements ``(N, dimensions)`` that take robots a ``gap`` off the leader's line.

    They point 45° forwards, so that the leader does not catch up. A robot keeps to its own side,
    unless that lacks room and the other has more.
    """
    across = turned(forward, np.pi / 2)
    lateral = offsets @ across
    sides = np.where(lateral > 0, 1.0, -1.0) * np.array([[1], [-1]])
    metres = (gap - sides * lateral).clip(0)[..., None]
    own, other = metres * (sides[..., None] * across + forward)
    here = room(positions + own)
    there = room(positions + other)
    return np.where(((here < 0) & (there > here))[:, None], other, own)
