"""How far a robot may go in each direction, by what its lidar watches now and has seen lately.

It may go at any speed where it looks. Where it has only lately seen free space it may creep, as
Nav2's back-up behaviour does by its costmap. Anywhere else it may not go.
"""

import math
from collections import deque

import numpy as np
from scipy import ndimage

from decomp_lqr_ros.estimation.scan import View
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.safety.barrier import SECTORS

CREEP = 0.03
"""Metres within which a robot must be able to stop where it does not look."""
CLEAR_FLOOR = 0.15
"""Metres around its start that users keep clear, in which a robot may learn without looking."""

_RECENT = 3.0  # s for which space stays known to be free
_KEPT_EVERY = 0.5  # s between the views that are kept for that
_AHEAD = 0.1  # m beyond the robot's edge that must have been free


class FreeSpace:
    """The space that is known to be free, for a robot that keeps ``clearance`` m from all else."""

    def __init__(self, clearance: float) -> None:
        self._clearance = clearance
        self._recent: deque[View] = deque(maxlen=math.ceil(_RECENT / _KEPT_EVERY) + 1)

    def remember(self, view: View) -> None:
        """Take in a valid view."""
        if not self._recent or abs(view.stamp - self._recent[-1].stamp) >= _KEPT_EVERY:
            self._recent.append(view)

    def depths(self, view: View | None, now: float, position: complex) -> Array:
        """Return the metres ``(32,)`` that the robot may go in each of the ``SECTORS``.

        ``view`` is the present one, or None if none is up to date.
        """
        far = max(view.scan.reach - self._clearance, CREEP) if view else 0.0
        if view and view.coverage.all():
            return np.full(len(SECTORS), far)
        watched = view.covers(view.origin + SECTORS) if view else np.zeros(len(SECTORS), bool)
        watched &= np.roll(watched, 1) & np.roll(watched, -1)
        ahead = position + (self._clearance + _AHEAD) * SECTORS
        was_free = np.zeros(len(SECTORS), bool)
        for earlier in self._recent:
            if now - earlier.stamp < _RECENT:
                was_free |= earlier.sees_through(ahead, _AHEAD / 2)
        return np.select([watched, was_free], [far, CREEP], 0)


def line_of_sight(view: View | None) -> float:
    """Return the angle from the robot's heading to the middle of the widest watched arc, in rad.

    It is NaN where turning would show nothing more.
    """
    if view is None or view.coverage.all() or not view.coverage.any():
        return math.nan
    count = len(view.coverage)
    # Three turns in a row, so that an arc may cross the seam.
    to_edge = ndimage.distance_transform_edt(np.tile(view.coverage, 3))[count : 2 * count]
    return math.tau * (int(to_edge.argmax()) + 0.5) / count - math.pi
