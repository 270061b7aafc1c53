"""A route under way: every robot's reference moves by one clock."""

from functools import cached_property

import numpy as np

from decomp_lqr_ros.formation.legs import paced
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths

_CRAWL = 0.03  # m/s, at least, so that every route ends
_THERE = 1e-6  # m
_FORESIGHT = 200  # rows, which is farther than any robot needs to brake


class Route:
    """Follows ``table (steps, N, dimensions)``. ``done`` and ``pace`` are the fastest robot's."""

    def __init__(self, table: Array, pace: float = 0.0) -> None:
        self.table = table
        self._step = max(float(lengths(np.diff(table, axis=0)).max()), 1e-9)
        self._slopes = np.gradient(table, self._step, axis=0)
        self._bends = lengths(np.gradient(self._slopes, self._step, axis=0)).max(1)
        self.done, self.pace, self.length = 0.0, pace, self._step * (len(table) - 1)

    @classmethod
    def braking(cls, states: Array, acceleration: float) -> "Route":
        """Straight on from ``states`` to a standstill."""
        positions, velocities = halves(states)
        speed = float(lengths(velocities).max())
        ends = positions + velocities * speed / (2 * acceleration)
        return cls(paced(np.array([positions, ends])), speed)

    @property
    def over(self) -> bool:
        """Whether the reference is at the end."""
        return self.left < _THERE

    @property
    def left(self) -> float:
        """The metres that are still to come."""
        return self.length - self.done

    @property
    def ahead(self) -> Array:
        """The rows that are still to come."""
        return self.table[int(self.done / self._step) :]

    @cached_property
    def _middle(self) -> int:
        return int(lengths(self.table - self.table.mean(1, keepdims=True)).sum(0).argmin())

    @property
    def middle_way(self) -> Array:
        """What is to come for the robot nearest the middle. The middle itself cuts corners."""
        return self.ahead[:, self._middle]

    def states(self) -> Array:
        """Each robot's reference state."""
        row = min(int(self.done / self._step), len(self.table) - 2)
        share = self.done / self._step - row
        position, slope = (
            v[row] + share * (v[row + 1] - v[row]) for v in (self.table, self._slopes)
        )
        return np.hstack([position, slope * self.pace])

    def advance(self, seconds: float, speed: float, acceleration: float) -> None:
        """Move on within the limits."""
        bends = self._bends[int(self.done / self._step) :][:_FORESIGHT]
        distances = self._step * np.arange(len(bends))
        turning = (2 * acceleration * (1 / np.maximum(bends, 1e-9) + distances / 2)).min()
        wanted = min(speed, np.sqrt(min(turning, 1.5 * acceleration * self.left)))
        wanted = max(wanted, _CRAWL)
        most = acceleration * seconds
        self.pace += min(max(wanted - self.pace, -2 * most), most)
        self.done = min(self.done + self.pace * seconds, self.length)
        self.pace *= not self.over
