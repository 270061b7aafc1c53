"""Put robots' stamped states and inputs on one time grid, whenever and however they arrived."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array

BRIDGE_SECONDS = 0.25
"""The gap between readings that is still interpolated, unless the period is long."""


def bridge_for(period: float) -> float:
    """The longest gap to interpolate: at any rate, one lost reading is bridged."""
    return max(BRIDGE_SECONDS, 2.5 * period)


@dataclass(frozen=True, eq=False)
class Readings:
    """Stamped values of some robots: ``agents (k,)``, ``stamps (k,)`` and ``values (k, ·)``."""

    agents: Array
    stamps: Array
    values: Array

    @classmethod
    def none(cls, width: int) -> "Readings":
        """No readings."""
        return cls.of_rows([], width)

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[float]] | Array, width: int) -> "Readings":
        """Readings from rows of an agent, a stamp and ``width`` values."""
        table = np.array(rows, dtype=float).reshape(-1, 2 + width)
        return cls(table[:, 0].astype(int), table[:, 1], table[:, 2:])

    @classmethod
    def joined(cls, parts: Sequence["Readings"]) -> "Readings":
        """All of ``parts`` together."""
        if len(parts) == 1:
            return parts[0]
        columns = zip(*((part.agents, part.stamps, part.values) for part in parts), strict=True)
        return cls(*(np.concatenate(column) for column in columns))

    def where(self, chosen: Array) -> "Readings":
        """Those of the readings that are marked."""
        if np.count_nonzero(chosen) == len(self.agents) and chosen.dtype == bool:
            return self
        return Readings(self.agents[chosen], self.stamps[chosen], self.values[chosen])

    def shifted(self, seconds: float) -> "Readings":
        """The same readings on another clock."""
        return Readings(self.agents, self.stamps + seconds, self.values)


class Aligner:
    """Makes samples at ``start`` + k·``period``, from readings in any order.

    States are interpolated, and inputs are averaged over each step as they were held. Where a
    robot's readings are more than ``bridge`` seconds apart, its samples are NaN.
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
        """The samples whose steps end by ``until``, once there are ``at_least`` that many."""
        stop = int(np.floor((until - self._start) / self._period + 1e-6))
        if stop - self._next < at_least:
            return None
        grid = self._start + self._period * np.arange(self._next, stop + 1)
        self._next = stop
        states = Readings.joined(self._states)
        inputs = Readings.joined(self._inputs)
        self._states, self._inputs = (
            [each.where(each.stamps >= grid[-1] - self.bridge)] for each in (states, inputs)
        )
        return Trajectory(
            grid[:-1], self._interpolated(states, grid[:-1]), self._held(inputs, grid)
        )

    def _interpolated(self, readings: Readings, grid: Array) -> Array:
        stamps, values, before, after, known = self._brackets(readings, grid)
        share = (grid[:, None] - stamps[before]) / np.maximum(stamps[after] - stamps[before], 1e-9)
        x = values[before] + share.clip(0, 1)[..., None] * (values[after] - values[before])
        return np.where(known[..., None], x, np.nan)

    def _held(self, readings: Readings, grid: Array) -> Array:
        stamps, values, before, _, known = self._brackets(readings, grid)
        u = values[before[:-1]]
        # Add each change of input for the part of the step that is left after it.
        first = before[:-1]
        last = before[1:]
        for k in range(1, int((last - first).max()) + 1):
            at = np.minimum(first + k, last)
            left = (grid[1:, None] - stamps[at]) / self._period
            left = np.where((first + k <= last) & (left > 1e-3), left, 0)
            u = u + left[..., None] * (values[at] - values[at - 1])
        return np.where((known[:-1] & known[1:])[..., None], u, np.nan)

    def _brackets(
        self, readings: Readings, grid: Array
    ) -> tuple[Array, Array, Array, Array, Array]:
        """Sorted stamps and values, and each robot's readings around each grid time."""
        low = grid[0] - self.bridge
        span = grid[-1] - grid[0] + 2 * self.bridge
        times = readings.stamps - low
        near = readings.where((times >= 0) & (times <= span) & np.isfinite(readings.values).all(1))
        keys, order = np.unique(near.agents * 2 * span + (near.stamps - low), return_index=True)
        # A reading of nobody at each end saves the checks for running off the arrays.
        agents = np.concatenate([[-1], near.agents[order], [-1]])
        stamps = np.concatenate([[low], near.stamps[order], [low]])
        values = np.zeros((len(stamps), near.values.shape[1]))
        values[1:-1] = near.values[order]
        everyone = np.arange(self._count)
        slack = 1e-3 * self._period
        before = np.searchsorted(keys, everyone * 2 * span + (grid[:, None] - low + slack))
        after = np.where(grid[:, None] - stamps[before] <= slack, before, before + 1)
        known = (agents[before] == everyone) & (agents[after] == everyone)
        known &= stamps[after] - stamps[before] <= self.bridge
        return stamps, values, before, after, known
