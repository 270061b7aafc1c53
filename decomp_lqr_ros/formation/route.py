"""A route under way: every robot's reference moves by one clock, which waits for the slowest."""

import numpy as np

from decomp_lqr_ros.formation.legs import paced
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths

_BEHIND = (0.1, 0.35)  # m that a robot lags when the clock begins to slow, and when it crawls
_CRAWL = 0.03  # m/s, which takes the reference past an obstacle that the robot goes round
_FORESIGHT = 200  # rows, which is farther than any robot needs to brake


class Route:
    """Follows ``table (steps, N, dimensions)``. ``done`` and ``pace`` are the fastest robot's."""

    def __init__(self, table: Array, pace: float = 0.0) -> None:
        self.table = table = np.concatenate([table, table[-1:]]) if len(table) < 2 else table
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
        return self.done >= self.length

    @property
    def ahead(self) -> Array:
        """The rows that are still to come."""
        return self.table[int(self.done / self._step) :]

    def states(self) -> Array:
        """Each robot's reference state."""
        row = min(int(self.done / self._step), len(self.table) - 2)
        share = self.done / self._step - row
        position, slope = (
            v[row] + share * (v[row + 1] - v[row]) for v in (self.table, self._slopes)
        )
        return np.hstack([position, slope * self.pace])

    def advance(self, seconds: float, speed: float, acceleration: float, lag: float) -> None:
        """Move on within the limits, given how far the last robot is behind."""
        bends = self._bends[int(self.done / self._step) :][:_FORESIGHT]
        distances = self._step * np.arange(len(bends))
        turning = (2 * acceleration * (1 / np.maximum(bends, 1e-9) + distances / 2)).min()
        wanted = min(speed, np.sqrt(min(turning, 1.5 * acceleration * (self.length - self.done))))
        wanted = max(wanted * np.interp(lag, _BEHIND, (1, 0)), _CRAWL)
        most = acceleration * seconds
        self.pace += min(max(wanted - self.pace, -2 * most), most)
        self.done = min(self.done + self.pace * seconds, self.length)
        self.pace *= not self.over
