"""The slots and the reference of the last moments, for the status and the log."""

from collections import deque

import numpy as np

from decomp_lqr_ros.fleet.messages import carried
from decomp_lqr_ros.lqr.matrices import Array

_KEPT = 8.0  # s, which outlast the wait for the coarsest sensor's samples


class Targets:
    """Both are for when inputs act, so the robots are on them a delay later."""

    def __init__(self) -> None:
        self._history: deque[tuple[float, Array, Array]] = deque()

    def add(self, due: float, slots: Array, reference: Array) -> None:
        """Take in a tick's, which the robots are to meet at the time ``due``."""
        self._history.append((due, slots, reference))
        self.forget(due - _KEPT)

    def forget(self, time: float) -> None:
        """Drop those that no later question needs."""
        while len(self._history) > 1 and self._history[1][0] < time:
            self._history.popleft()

    def slots(self, ticks: int) -> Array:
        """Those that were added so many ``ticks`` ago."""
        return self._history[-1 - min(ticks, len(self._history) - 1)][1]

    def at(self, times: Array) -> Array:
        """The slots and the reference side by side, ``(times, N, 2·n)``."""
        found = np.searchsorted([each[0] for each in self._history], times, "right") - 1
        entries = zip(times, (self._history[max(k, 0)] for k in found), strict=True)
        return np.array(
            [np.hstack([carried(x, t - due) for x in both]) for t, (due, *both) in entries]
        )
