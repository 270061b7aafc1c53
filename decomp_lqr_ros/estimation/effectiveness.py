"""The share of its commands that a robot carries out, for one that is slow but not stalled."""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, dots, lengths

_ASKED, _NOISES = 0.12, 25.0  # m of commands, and times a pose's noise, for one estimate
_STALLED, _SLOW, _WELL = 0.15, 0.5, 0.8  # shares


class Effectiveness:
    """``share`` multiplies each robot's input in the filter. It is 1 until a test suspects less."""

    def __init__(self, count: int) -> None:
        self.share = np.ones(count)
        (self._asked, self._done) = np.zeros((2, count))

    @property
    def is_watching(self) -> bool:
        """Whether some robot is slow, or is being measured."""
        return bool(self.share.min() < 1 or self._asked.any())

    def update(
        self, rows: Array, impulse: Array, unexplained: Array, suspect: Array, noise: Array
    ) -> Array:
        """Take in the ``impulse`` that the filter counted on, and the one that it had to add.

        Return the robots whose share is new. One that stalls gets 1, so that its test fails.
        """
        share = self.share[rows]
        size = lengths(impulse)
        watched = suspect | (share < 1)
        along = dots(unexplained, impulse) / np.maximum(size, 1e-12)
        asked = np.where(watched, self._asked[rows] + size / share, 0)
        done = np.where(watched, self._done[rows] + size + along, 0)
        due = asked > np.maximum(_ASKED, _NOISES * noise)
        seen = done / np.maximum(asked, 1e-12)
        slow = due & (seen > _STALLED) & (seen < np.where(share < 1, _WELL, _SLOW))
        self.share[rows] = np.where(slow, seen, np.where(due, 1, share))
        self._asked[rows], self._done[rows] = np.where(due, 0, [asked, done])
        return slow
