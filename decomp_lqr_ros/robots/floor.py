"""Finds out whether a drone whose height is not zero stands on the floor, or flies already.

It is told to sink, and then to climb. One that obeys only the second order was on the floor.
"""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.robots.kind import Spec

_SHOWN = 0.12  # m of height, or of motion, that neither a marker's place nor noise explains
_TRYING = 2.5  # s of each order, which outlasts a delay of a second


class FloorTest:
    """``open`` marks the drones under test. ``found`` is a height to take off each one's poses."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        count = len(spec.members)
        self.open = np.ones(count, bool)
        self.found = np.zeros(count)
        self._mark, self._seconds, self._returning = np.zeros((3, count))
        self.findings: list[Finding] = []

    def __call__(self, height: Array, fit: Array) -> Array:
        """Go on by a tick, and return the way in which each drone is to go: up is 1."""
        self._returning -= self._spec.period
        if not self.open.any():
            return 0 * height
        self._mark = np.where(self._seconds > 0, self._mark, height)
        climbing = self._seconds // _TRYING % 2 == 1
        sunk = height < self._mark - _SHOWN
        risen = height > self._mark + _SHOWN
        level = np.abs(self._mark) < _SHOWN
        for row in np.flatnonzero(self.open & fit & risen & climbing & ~level):
            self.found[row], name = self._mark[row], self._spec.names[row]
            text = (
                f"{name} rises from a height of {self._mark[row]:.2f} m, and did not sink from "
                "there. That is taken for the floor"
            )
            self.findings.append(Finding(int(self._spec.members[row]), Cause.FLOOR, text))
        self._returning[self.open & (sunk | risen)] = _TRYING
        self.open &= ~(fit & (level | sunk | risen))
        self._seconds = np.where(fit, self._seconds + self._spec.period, 0)
        return np.where(climbing, 1, -1) * self.open

    @property
    def busy(self) -> Array:
        """Which drones are under test, or on their way back from it."""
        return self.open | (self._returning > 0)

    @property
    def overdue(self) -> Array:
        """Which drones have obeyed neither order."""
        return self.open & (self._seconds > 2 * _TRYING)
