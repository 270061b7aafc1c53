"""Put robots' stamped states and inputs on one time grid, whenever and however they arrived."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array

BRIDGE_SECONDS = 0.25
"""The gap between readings that is still interpolated, unless the period is long."""

_SIMULTANEOUS = 1e-3  # of a period, within which a stamp counts as on the grid
_NO_ROBOT = -1


def bridge_for(period: float) -> float:
    """Return the longest gap to interpolate, in seconds. It always covers one lost reading."""
    return max(BRIDGE_SECONDS, 2.5 * period)


@dataclass(frozen=True, eq=False)
class Readings:
    """Stamped values of some robots: ``agents (k,)``, ``stamps (k,)`` and ``values (k, ·)``."""

    agents: Array
    stamps: Array
    values: Array

    @classmethod
    def none(cls, width: int) -> "Readings":
        """Return an empty set of readings with ``width`` values each."""
        return cls.of_rows([], width)

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[float]] | Array, width: int) -> "Readings":
        """Return the readings in rows of an agent, a stamp and ``width`` values."""
        table = np.array(rows, dtype=float).reshape(-1, 2 + width)
        return cls(table[:, 0].astype(int), table[:, 1], table[:, 2:])

    @classmethod
    def joined(cls, parts: Sequence["Readings"]) -> "Readings":
        """Return the readings of all ``parts`` together."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            agents=np.concatenate([part.agents for part in parts]),
            stamps=np.concatenate([part.stamps for part in parts]),
            values=np.concatenate([part.values for part in parts]),
        )

    def where(self, chosen: Array) -> "Readings":
        """Return the readings that are ``chosen``, by a mask or by their indices."""
        if np.count_nonzero(chosen) == len(self.agents) and chosen.dtype == bool:
            return self
        return Readings(self.agents[chosen], self.stamps[chosen], self.values[chosen])

    def shifted(self, seconds: float) -> "Readings":
        """Return the same readings with ``seconds`` added to their stamps."""
        return Readings(self.agents, self.stamps + seconds, self.values)


@dataclass(frozen=True, eq=False)
class _Brackets:
    """Readings in the order of robots and stamps, and those around each time of a grid.

    ``before`` and ``after``, both ``(times, robots)``, index ``stamps`` and ``values``. They are
    valid only where the mask ``known`` is set.
    """

    stamps: Array
    values: Array
    before: Array
    after: Array
    known: Array


class Aligner:
    """Makes samples at ``start`` + k·``period``, from readings in any order.

    States are interpolated, and inputs are averaged over each step as they were held. Where a
    robot's readings are more than ``bridge`` seconds apart, its samples are NaN. ``sizes`` holds
    the numbers of robots, of states and of inputs.
    """

    def __init__(
        self, sizes: tuple[int, int, int], start: float, period: float, bridge: float
    ) -> None:
        self._count, n, m = sizes
        self._start = start
        self._period = period
        self.bridge = bridge
        self._states = [Readings.none(n)]
        self._inputs = [Readings.none(m)]
        self._next = 0

    def add(self, states: Readings, inputs: Readings) -> None:
        """Take in readings. Those for times already made are of no use, and are dropped."""
        self._states.append(states)
        self._inputs.append(inputs)

    def take(self, until: float, at_least: int = 1) -> Trajectory | None:
        """Return the new samples whose steps end by ``until``, or None if they are too few."""
        stop = int(np.floor((until - self._start) / self._period + 1e-6))
        if stop - self._next < at_least:
            return None
        grid = self._start + self._period * np.arange(self._next, stop + 1)
        self._next = stop
        states = Readings.joined(self._states)
        inputs = Readings.joined(self._inputs)
        oldest_needed = grid[-1] - self.bridge
        self._states = [states.where(states.stamps >= oldest_needed)]
        self._inputs = [inputs.where(inputs.stamps >= oldest_needed)]
        times = grid[:-1]
        return Trajectory(times, self._interpolated(states, times), self._averaged(inputs, grid))

    def _interpolated(self, readings: Readings, grid: Array) -> Array:
        """Return the states at the grid's times, ``(times, robots, n)``."""
        around = self._brackets(readings, grid)
        earlier = around.stamps[around.before]
        later = around.stamps[around.after]
        share = (grid[:, None] - earlier) / np.maximum(later - earlier, 1e-9)
        start = around.values[around.before]
        x = start + share.clip(0, 1)[..., None] * (around.values[around.after] - start)
        return np.where(around.known[..., None], x, np.nan)

    def _averaged(self, readings: Readings, grid: Array) -> Array:
        """Return the inputs' means over the grid's steps, ``(times − 1, robots, m)``."""
        around = self._brackets(readings, grid)
        first = around.before[:-1]
        last = around.before[1:]
        u = around.values[first]
        # Add each change of input for the part of the step that is left after it.
        for k in range(1, int((last - first).max()) + 1):
            at = np.minimum(first + k, last)
            left = (grid[1:, None] - around.stamps[at]) / self._period
            left = np.where((first + k <= last) & (left > _SIMULTANEOUS), left, 0)
            u = u + left[..., None] * (around.values[at] - around.values[at - 1])
        known = around.known[:-1] & around.known[1:]
        return np.where(known[..., None], u, np.nan)

    def _brackets(self, readings: Readings, grid: Array) -> _Brackets:
        """Return each robot's readings around each of the grid's times."""
        low = grid[0] - self.bridge
        span = grid[-1] - grid[0] + 2 * self.bridge
        times = readings.stamps - low
        near = readings.where((times >= 0) & (times <= span) & np.isfinite(readings.values).all(1))
        # Each robot gets its own stretch of one axis, so that one search serves them all.
        keys, order = np.unique(near.agents * 2 * span + (near.stamps - low), return_index=True)
        # A reading of nobody at each end saves the checks for running off the arrays.
        agents = np.concatenate([[_NO_ROBOT], near.agents[order], [_NO_ROBOT]])
        stamps = np.concatenate([[low], near.stamps[order], [low]])
        values = np.zeros((len(stamps), near.values.shape[1]))
        values[1:-1] = near.values[order]
        everyone = np.arange(self._count)
        slack = _SIMULTANEOUS * self._period
        before = np.searchsorted(keys, everyone * 2 * span + (grid[:, None] - low + slack))
        after = np.where(grid[:, None] - stamps[before] <= slack, before, before + 1)
        known = (agents[before] == everyone) & (agents[after] == everyone)
        known &= stamps[after] - stamps[before] <= self.bridge
        return _Brackets(stamps, values, before, after, known)
