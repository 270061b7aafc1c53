"""The share of its commands that a robot carries out, for one that is slow but not stalled."""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, dots, lengths

_LEAST_DISTANCE = 0.12  # m that must have been commanded, for one estimate
_LEAST_NOISES = 25.0  # standard deviations of a pose that this distance must also exceed
_STALLED_BELOW = 0.15  # share of the commands that is carried out
_SLOW_BELOW = 0.5  # the share at which a robot becomes slow
_RECOVERED_ABOVE = 0.8  # the share at which it ceases to be


class Effectiveness:
    """``share (R,)`` scales each robot's input in the filter. It is 1 unless the robot is slow."""

    def __init__(self, count: int) -> None:
        self.share = np.ones(count)
        self._commanded = np.zeros(count)  # m since the measurement began
        self._achieved = np.zeros(count)  # m of those that the robot has gone

    @property
    def is_watching(self) -> bool:
        """Whether some robot is slow, or is being measured."""
        return bool(self.share.min() < 1 or self._commanded.any())

    def update(
        self, rows: Array, impulse: Array, unexplained: Array, suspect: Array, noise: Array
    ) -> Array:
        """Take in one step of some ``rows``. Return the mask ``(k,)`` of those just found slow.

        A robot that stalls gets the share 1, so that its test fails.

        Args:
            impulse: ``(k, dimensions)`` integrals of the inputs that the filter counted on, in m.
            unexplained: ``(k, dimensions)`` impulses that it had to add to follow the poses.
            suspect: ``(k,)`` mask of the robots that a test suspects of lagging.
            noise: ``(k,)`` standard deviations of the poses, in m.
        """
        share = self.share[rows]
        size = lengths(impulse)
        watched = suspect | (share < 1)
        along = dots(unexplained, impulse) / np.maximum(size, 1e-12)
        commanded = np.where(watched, self._commanded[rows] + size / share, 0)
        achieved = np.where(watched, self._achieved[rows] + size + along, 0)
        due = commanded > np.maximum(_LEAST_DISTANCE, _LEAST_NOISES * noise)
        measured = achieved / np.maximum(commanded, 1e-12)
        threshold = np.where(share < 1, _RECOVERED_ABOVE, _SLOW_BELOW)
        slow = due & (measured > _STALLED_BELOW) & (measured < threshold)
        self.share[rows[due]] = 1
        self.share[rows[slow]] = measured[slow]
        self._commanded[rows] = np.where(due, 0, commanded)
        self._achieved[rows] = np.where(due, 0, achieved)
        return slow
