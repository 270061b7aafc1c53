"""Finds out whether a drone whose height is not zero stands on the floor, or flies already.

It is told to sink, and then to climb. One that obeys only the second order was on the floor.
"""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.robots.kind import Spec

_CLEAR_HEIGHT = 0.12  # m of height, or of motion, that neither a marker's place nor noise explains
_ORDER_SECONDS = 2.5  # s of each order, which outlasts a delay of a second


class FloorTest:
    """The test of each drone, which runs during the first take-off.

    Attributes:
        testing: The mask of the drones whose test is not over.
        found: The height that each drone reported on the floor, in m, or 0.
    """

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        count = len(spec.members)
        self.testing = np.ones(count, bool)
        self.found = np.zeros(count)
        self._first_height = np.zeros(count)
        self._seconds = np.zeros(count)  # since the test began
        self._returning = np.zeros(count)  # s that are left to undo the test's motion
        self.findings: list[Finding] = []

    def step(self, height: Array, healthy: Array) -> Array:
        """Advance by a tick, and return each drone's order: 1 to climb, −1 to sink, or 0."""
        self._returning -= self._spec.period
        if not self.testing.any():
            return np.zeros_like(height)
        self._first_height = np.where(self._seconds > 0, self._first_height, height)
        climbing = self._seconds // _ORDER_SECONDS % 2 == 1
        sunk = height < self._first_height - _CLEAR_HEIGHT
        risen = height > self._first_height + _CLEAR_HEIGHT
        at_zero = np.abs(self._first_height) < _CLEAR_HEIGHT
        for row in np.flatnonzero(self.testing & healthy & risen & climbing & ~at_zero):
            self.found[row] = self._first_height[row]
            name = self._spec.names[row]
            text = (
                f"{name} rises from a height of {self.found[row]:.2f} m, and did not sink from "
                "there. That is taken for the floor"
            )
            self.findings.append(Finding(int(self._spec.members[row]), Cause.FLOOR, text))
        self._returning[self.testing & (sunk | risen)] = _ORDER_SECONDS
        self.testing &= ~(healthy & (at_zero | sunk | risen))
        self._seconds = np.where(healthy, self._seconds + self._spec.period, 0)
        direction = np.where(climbing, 1, -1)
        return np.where(self.testing, direction, 0)

    @property
    def busy(self) -> Array:
        """The mask of the drones that are under test, or on their way back from it."""
        return self.testing | (self._returning > 0)

    @property
    def overdue(self) -> Array:
        """The mask of the drones that have obeyed neither order."""
        return self.testing & (self._seconds > 2 * _ORDER_SECONDS)
