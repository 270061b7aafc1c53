"""What a robot that stands still sees: the median of its scans, split into landmarks and walls.

Points are complex numbers in the robot's frame.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.estimation.scan import Scan, View, planar
from decomp_lqr_ros.lqr.matrices import Array

_FEWEST_SCANS = 3  # for a median to remove an outlier
_MOST_RAYS = 720
_OWN_BODY = 0.15  # m from the lidar, within which a return is a part of the robot
_LEAST_REACH = 3.0  # m that any lidar sees, unless its driver states less
_MOST_REACH = 6.0  # m, beyond which rays are too far apart to be of use
_FRINGE = 0.15  # m at the end of the range, where a piece of a wall looks like a small object
_LEVEL = 0.98  # the cosine of the largest tilt of the scan plane
_WIDEST_LANDMARK = 0.6  # m
_PATCH = 0.15  # m around a point, over which a wall's normal is fitted
_STRAIGHT = 0.8  # (λ1 − λ2) / (λ1 + λ2) of a patch's covariance, from which it is a line


@dataclass(frozen=True, eq=False)
class RawScan:
    """A ``LaserScan``: its first angle and step, its ranges, and its least and largest range."""

    angles: tuple[float, float]
    ranges: Array
    limits: tuple[float, float]


@dataclass(frozen=True, eq=False)
class StillScan:
    """The median of a standing robot's scans, and what is in it. Lengths are in m.

    Attributes:
        view: The median scan, in the robot's frame.
        extents: The least size of the object that each point of the view belongs to.
        landmarks: The centres of small objects that stand free, teammates among them.
        landmark_widths: Their widths.
        walls: Points on straight surfaces.
        normals: Those surfaces' unit normals, one for each point.
        wall_tree: A tree to search the ``walls`` with.
    """

    view: View
    extents: Array
    landmarks: Array
    landmark_widths: Array
    walls: Array
    normals: Array
    wall_tree: cKDTree

    @classmethod
    def of(cls, scans: Sequence[RawScan], mount: Array) -> "StillScan | None":
        """Combine ``scans`` from a ``mount (7,)``. Return None if it is tilted or saw little."""
        read = [_read(raw, mount) for raw in scans]
        usable = [scan for scan in read if scan is not None]
        if len(usable) < _FEWEST_SCANS:
            return None
        scan = _median(usable)
        if not scan.hit.any():
            return None
        view = View(scan)
        blobs = view.blobs
        is_landmark = _stands_free(view) & (blobs.width < _WIDEST_LANDMARK)
        walls, normals = _straight_parts(view.points[~is_landmark[blobs.label]])
        return cls(
            view=view,
            extents=_extents(view),
            landmarks=blobs.centre[is_landmark],
            landmark_widths=blobs.width[is_landmark],
            walls=walls,
            normals=normals,
            wall_tree=cKDTree(planar(walls)),
        )


def _read(raw: RawScan, mount: Array) -> Scan | None:
    """A scan whose range is infinite for no return, and NaN for a ray that says nothing."""
    scan = Scan.of(
        robot=0,
        stamp=0.0,
        angles=raw.angles,
        ranges=raw.ranges,
        limits=raw.limits,
        interval=0.0,
        mount=mount,
    )
    if scan is None or not np.abs(scan.directions).min() > _LEVEL:
        return None
    too_close = (raw.ranges != 0) & (raw.ranges < max(scan.nearest, _OWN_BODY))
    return replace(scan, ranges=np.where(np.isnan(raw.ranges) | too_close, np.nan, scan.ranges))


def _median(scans: list[Scan]) -> Scan:
    """The median range along each ray of a typical scan, without the rays that seldom have one."""
    typical = sorted(scans, key=lambda scan: len(scan.ranges))[len(scans) // 2]
    stride = math.ceil(len(typical.ranges) / _MOST_RAYS)
    directions = typical.directions[::stride]
    table = np.sort([_ranges_along(scan, directions) for scan in scans], axis=0)  # NaN comes last
    counts = (~np.isnan(table)).sum(0)
    ranges = table[(counts - 1) // 2, np.arange(len(directions))]
    known = 3 * counts >= len(scans)  # a ray must have a range in a third of the scans
    # Some drivers state a range_max of 100 m, so the returns must bear it out.
    farthest = ranges[np.isfinite(ranges)].max(initial=0.0)
    reach = min(typical.reach, _MOST_REACH, max(farthest + 2 * _FRINGE, _LEAST_REACH))
    return replace(
        typical,
        directions=directions[known],
        ranges=np.where(ranges[known] <= reach, ranges[known], np.inf),
        step=typical.step * stride,
        reach=reach,
    )


def _ranges_along(scan: Scan, directions: Array) -> Array:
    """The range of the scan's nearest ray to each direction, or NaN if no ray is near."""
    gaps, nearest = cKDTree(planar(scan.directions)).query(planar(directions))
    return np.where(gaps <= scan.step, scan.ranges[nearest], np.nan)


def _stands_free(view: View) -> Array:
    """For each blob, whether it is seen whole: the rays on both sides of it pass behind it."""
    ranges = view.scan.ranges
    hit = np.isfinite(ranges)
    labels = np.full(len(ranges), -1)
    labels[hit] = view.blobs.label
    cut_off = ranges > view.scan.reach - _FRINGE
    for side in (-1, 1):
        cut_off |= (np.roll(labels, side) != labels) & (np.roll(ranges, side) < ranges)
    return np.bincount(view.blobs.label, cut_off[hit]) == 0


def _extents(view: View) -> Array:
    """For each point, the distance from the first to the last ray that hit its blob, in m."""
    label = view.blobs.label
    rays = np.bincount(label)[label]
    return (rays - 1) * view.scan.step * np.abs(view.points - view.origin)


def _straight_parts(points: Array) -> tuple[Array, Array]:
    """Those of the points whose neighbours lie on a line, and that line's unit normals."""
    near = np.abs(points[:, None] - points) < _PATCH
    counts = near.sum(1)
    means = np.where(near, points, 0).sum(1) / counts
    offsets = np.where(near, points - means[:, None], 0)
    # Squaring doubles an offset's angle, so both ends of a line add up.
    moments = (offsets**2).sum(1)
    straight = (counts >= 3) & (np.abs(moments) > _STRAIGHT * (np.abs(offsets) ** 2).sum(1))
    return points[straight], 1j * np.exp(0.5j * np.angle(moments[straight]))
