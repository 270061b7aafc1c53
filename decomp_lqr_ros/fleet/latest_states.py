"""Each robot's latest state, and whether it is recent enough to act on."""

import numpy as np

from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

STALE_SECONDS = 0.5
"""The age at which a state, or an order, is no longer acted on."""

LARGEST = 1e9
"""No real position, velocity or force is larger."""


class LatestStates:
    """``x (N, n)`` and ``stamps (N,)``. What is wrong with a reading goes into ``problems``."""

    def __init__(self, setup: Setup, problems: set[str]) -> None:
        self._setup, self._problems = setup, problems
        self.x = np.zeros((setup.problem.N, setup.problem.n))
        self.stamps = np.full(setup.problem.N, -np.inf)

    def sound(self, readings: Readings, now: float, what: str) -> Readings:
        """The readings that are finite and stamped near the present."""
        finite = (np.abs(readings.values) < LARGEST).all(1)
        timely = (readings.stamps < now + STALE_SECONDS) & (readings.stamps > now - 10)
        if finite.all() and timely.all():
            return readings
        clocks = "is stamped far from this clock: synchronise the clocks, and check use_sim_time"
        unstamped = ~timely & (readings.stamps == 0)
        for good, fault in (
            (finite, "is not finite, and is ignored"),
            (~unstamped, "has no time: fill in its header.stamp"),
            (timely | unstamped, clocks),
        ):
            faulty = (self._setup.names[i] for i in np.unique(readings.agents[~good]))
            self._problems.update(f"A {what} of {name} {fault}" for name in faulty)
        return readings.where(finite & timely)

    def observe(self, readings: Readings, now: float) -> Readings:
        """Take in states, keep each robot's newest, and return the sound ones."""
        readings = self.sound(readings, now, "state")
        np.maximum.at(self.stamps, readings.agents, readings.stamps)
        newest = readings.stamps == self.stamps[readings.agents]
        self.x[readings.agents[newest]] = readings.values[newest]
        return readings

    def shift(self, seconds: float) -> None:
        """Follow a clock that jumped."""
        self.stamps += seconds

    def fresh(self, now: float) -> Array:
        """Which robots' states are recent."""
        return now - self.stamps < STALE_SECONDS

    def at(self, time: float, fresh: Array) -> Array:
        """The states carried on to ``time``. The others stand where they were last seen."""
        x = carried(self.x, np.where(fresh, time - self.stamps, 0)[:, None])
        x[~fresh, self._setup.dimensions :] = 0
        return x


def carried(x: Array, seconds: float | Array) -> Array:
    """States ``(N, n)`` after ``seconds`` at constant velocity."""
    dimensions, later = x.shape[1] // 2, x.copy()
    later[:, :dimensions] += seconds * x[:, dimensions:]
    return later
