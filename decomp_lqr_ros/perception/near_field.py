"""The points that a robot keeps clear of: what its scan shows, and what it no longer can."""

import numpy as np

from decomp_lqr_ros.estimation.scan import View, bins_of
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.perception.known import PERSON

POINTS = 180
"""The number of points that are kept: the nearest for every 2°."""

_SLOWEST = 0.25  # m/s that a blob's noise amounts to
_FASTEST = 2.0  # m/s that nobody exceeds indoors
_FORESIGHT = np.linspace(0.25, 1, 4)  # s ahead, at which a moving blob's points count as well
_REMEMBERED = 0.6  # m beyond the radius or the least range, within which an unseen point stays
_NOISE = 0.03  # m of a range's error


class NearField:
    """The points that one robot with this ``radius`` keeps clear of.

    Attributes:
        points: ``(POINTS,)`` points by bearing, or NaN for none. They are in the world, less the
            corrections of the robot's frame.
    """

    def __init__(self, radius: float) -> None:
        self.points = np.full(POINTS, np.nan, complex)
        self._radius = radius
        self._standing = np.zeros(0, complex)

    def update(self, view: View, obstacles: Array, velocities: Array, shift: complex) -> None:
        """Take in those points of a ``view`` that the mask ``obstacles`` marks.

        The points move at complex ``velocities`` (m/s), and ``shift`` sums the frame's corrections.
        An earlier point that has come too close to be seen, or has left the field of view, is kept.
        """
        earlier = self._standing + shift
        ranges = np.abs(earlier - view.origin)
        too_close = (ranges < view.scan.nearest + _NOISE) & ~view.sees_through(earlier, _NOISE)
        too_close &= view.scan.nearest + _NOISE > self._radius  # or else it has come by itself
        near = ranges < max(self._radius, view.scan.nearest) + _REMEMBERED
        unseen = earlier[near & (too_close | ~view.covers(earlier))]

        walking = obstacles & (velocities != 0)
        standing = np.append(view.points[obstacles & ~walking], unseen)
        ahead = view.points[walking] + np.outer(_FORESIGHT, velocities[walking])
        points = np.concatenate([standing, view.points[walking], ahead.ravel()])
        self.points = _nearest_by_bearing(points, view.origin) - shift
        standing = _nearest_by_bearing(standing, view.origin)
        self._standing = standing[np.isfinite(standing)] - shift


def velocities_in(view: View, before: View | None) -> Array:
    """Return each point's complex velocity in m/s, from the nearest blob in the view ``before``.

    It is zero for surfaces, and where noise explains the motion.
    """
    blobs = view.blobs
    still = np.zeros(len(view.points), complex)
    if before is None or view.stamp <= before.stamp:
        return still
    seconds = view.stamp - before.stamp
    earlier = before.blobs.centre[before.blobs.width < PERSON]
    if not len(earlier):
        return still
    steps = blobs.centre[:, None] - earlier
    velocities = steps[np.arange(len(steps)), np.abs(steps).argmin(1)] / seconds
    blurred = (view.blur + before.blur) * np.abs(blobs.centre - view.origin) / seconds
    speeds = np.abs(velocities)
    moving = (blobs.width < PERSON) & (speeds > _SLOWEST + blurred) & (speeds < _FASTEST)
    return np.where(moving, velocities, 0)[blobs.label]


def _nearest_by_bearing(points: Array, origin: complex) -> Array:
    """Return the nearest point to ``origin`` in each of ``POINTS`` bins of bearing, or NaN."""
    points = points[np.argsort(-np.abs(points - origin))]  # the nearest is written last
    kept = np.full(POINTS, np.nan, complex)
    kept[bins_of(points - origin, POINTS)] = points
    return kept
