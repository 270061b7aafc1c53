"""A lidar's scan: from its driver, and placed in the world. Points are complex numbers.

A ray shows an obstacle, free space, or nothing. Its range is then finite, infinite, or NaN.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from decomp_lqr_ros.formation.transforms import rotated
from decomp_lqr_ros.lqr.matrices import Array

_BINS = 360  # of bearing, at most
_BREAK = 0.06  # m between neighbouring points of one object, beyond what its distance explains
_GRAZING = 3.0  # times the space between two rays, which a surface at 20° to them gives
_DEPTH = math.pi / 8  # of its width, by which a round object's centre lies behind its points
_WIDEST_LOOK = 8  # bins to either side
_FARTHEST = 100.0  # m, for a driver that states no largest range
_ERROR_CODES = 0.02  # m, up to which a range is a driver's code for no return
_NARROW = math.radians(15)  # a gap in the view this narrow is uncovered by the least motion
_AT_LEAST_RANGE = 0.03  # m within which a return counts as being at the sensor's least range
_SURFACE = 8  # rays beyond a gap's edge at which there must be a return too, to show a surface
_STAMP_ERROR = 0.03  # s by which a scan's stamp may be off
_LONGEST_SWEEP = 1.0  # s; a driver that states more has filled in its time increment wrongly
_FEW_PAIRS = 10_000  # up to which trying all pairs is quicker than a tree


@dataclass(frozen=True, eq=False)
class Scan:
    """One sweep of a lidar, in the frame of its robot.

    Attributes:
        robot: The robot's index in the fleet.
        stamp: The message's time, in s.
        mount: The sensor's position, in m.
        forward: The sensor's own x axis.
        directions: ``(rays,)`` unit directions of the rays.
        ranges: ``(rays,)`` distances in m, which are infinite for free space and NaN for unknown.
        step: The angle between two rays, in rad.
        sweep: The seconds that all rays take, or 0 if that is not known.
        nearest: The sensor's least range, in m.
        reach: Its largest range, in m.
    """

    robot: int
    stamp: float
    mount: complex
    forward: complex
    directions: Array
    ranges: Array
    step: float
    sweep: float
    nearest: float
    reach: float

    @classmethod
    def of(
        cls,
        robot: int,
        stamp: float,
        angles: tuple[float, float],
        ranges: Array,
        limits: tuple[float, float],
        interval: float,
        mount: Array,
    ) -> "Scan | None":
        """Return the scan in a ``LaserScan``'s fields, or None if they make no scan.

        Args:
            angles: ``angle_min`` and ``angle_increment``, in rad.
            limits: ``range_min`` and ``range_max``, in m.
            interval: ``time_increment``, in s.
            mount: ``(7,)`` position and quaternion of the sensor on the robot. It may hang upside
                down.
        """
        first, step = angles
        nearest, reach = limits
        count = len(ranges)
        if not (count > 1 and math.isfinite(first + step + stamp) and step):
            return None
        if not reach > nearest >= 0:
            return None
        reach = min(reach, _FARTHEST)
        sensor_axes = rotated(np.eye(3)[:2], np.tile(mount[3:], (2, 1)))
        x_axis, y_axis = sensor_axes[:, :2] @ [1, 1j]
        turns = first + step * np.arange(count)
        sweep = abs(interval) * count
        return cls(
            robot=robot,
            stamp=stamp,
            mount=complex(*mount[:2]),
            forward=complex(x_axis),
            directions=x_axis * np.cos(turns) + y_axis * np.sin(turns),
            ranges=_interpreted(ranges.astype(float), nearest, reach, abs(step)),
            step=abs(step),
            sweep=sweep if sweep < _LONGEST_SWEEP else 0.0,
            nearest=nearest,
            reach=reach,
        )

    def remounted(self, x: float, y: float, yaw: float) -> "Scan":
        """Return this scan with its mount moved by ``x`` and ``y`` (m), and turned by ``yaw``."""
        turn = complex(np.exp(1j * yaw))
        mount = self.mount + complex(x, y)
        return replace(
            self, mount=mount, forward=self.forward * turn, directions=self.directions * turn
        )

    @cached_property
    def hit(self) -> Array:
        """The mask ``(rays,)`` of the rays that show an obstacle."""
        return np.isfinite(self.ranges)

    @cached_property
    def returns(self) -> Array:
        """The ends of the rays that ``hit``, from the sensor and along the robot's axes, in m."""
        return self.directions[self.hit] * self.ranges[self.hit]


def _interpreted(raw: Array, nearest: float, reach: float, step: float) -> Array:
    """Return the ranges that a driver's ``raw`` ones stand for.

    By REP 117, −inf is an object at the least range, +inf is no return, and NaN is invalid. Many
    drivers write zero for no return, and also for what is too close.
    """
    no_return = (raw > reach) | (np.isfinite(raw) & (raw <= _ERROR_CODES))
    ranges = np.where(no_return, np.inf, np.where(raw >= nearest, raw, np.nan))
    ranges[raw == -np.inf] = nearest
    _fill_too_close(ranges, nearest, step)
    return ranges


def _fill_too_close(ranges: Array, nearest: float, step: float) -> None:
    """Continue, in place, each surface that passes inside the sensor's least range.

    A surface that comes down to the least range on both sides of a gap goes straight on in it.
    """
    hit = np.isfinite(ranges)
    if hit.all() or not hit.any():
        return
    before, after, lengths = _gaps(hit)
    edges = ranges[np.array([before, after])]
    outer = hit[np.array([before - _SURFACE, after + _SURFACE]) % len(hit)]
    too_close = ((edges < nearest + _AT_LEAST_RANGE) & outer).all(0) & (lengths * step < math.pi)
    for gap in np.flatnonzero(too_close):
        half = (lengths[gap] + 1) * step / 2
        rays = 1 + np.arange(lengths[gap])
        ranges[(before[gap] + rays) % len(hit)] = (
            nearest * np.cos(half) / np.cos(rays * step - half)
        )


def _gaps(hit: Array) -> tuple[Array, Array, Array]:
    """Return, for each run of rays with no return, the rays before and after, and its length."""
    before = np.flatnonzero(hit)
    after = np.roll(before, -1)
    lengths = (after - before - 1) % len(hit)
    return before[lengths > 0], after[lengths > 0], lengths[lengths > 0]


@dataclass(frozen=True, eq=False)
class Blobs:
    """The runs of neighbouring points in a view.

    Attributes:
        label: ``(points,)`` index of each point's blob.
        centre: ``(blobs,)`` centres in the world, in m, as if each blob were a round object.
        width: ``(blobs,)`` widths, in m.
    """

    label: Array
    centre: Array
    width: Array


@dataclass(frozen=True, eq=False)
class View:
    """A scan, placed in the world.

    Attributes:
        scan: The rays, in the robot's frame.
        stamp: The time of the middle of the sweep, in s.
        position: The robot's position then, in m.
        heading: Its heading then, in rad.
        blur: The angle by which the robot may have had another heading at any one ray, in rad.
        smear: The distance by which it may have been elsewhere, in m.
    """

    scan: Scan
    stamp: float = 0.0
    position: complex = 0j
    heading: float = 0.0
    blur: float = 0.0
    smear: float = 0.0

    @classmethod
    def of(
        cls, scan: Scan, middle: float, pose_at: Callable[[float], tuple[complex, float]]
    ) -> "View":
        """Return the view with all rays placed by the robot's pose at the time ``middle``.

        ``pose_at`` gives the position and the heading at a time. No message says in which order the
        rays were taken: most drivers reverse the array, and keep the time increment positive.
        """
        half = (_STAMP_ERROR + scan.sweep / 2) / 2
        position, heading = pose_at(middle)
        position_before, heading_before = pose_at(middle - half)
        position_after, heading_after = pose_at(middle + half)
        return cls(
            scan=scan,
            stamp=middle,
            position=position,
            heading=heading,
            blur=abs(heading_after - heading_before),
            smear=abs(position_after - position_before),
        )

    def without(self, rays: Array) -> "View":
        """Return this view with some ``rays``, a mask or indices, made to show nothing."""
        return self.with_range(rays, np.nan)

    def with_range(self, rays: Array, value: float) -> "View":
        """Return this view with the range of some ``rays`` set to ``value``."""
        if not len(self.scan.ranges[rays]):
            return self
        ranges = self.scan.ranges.copy()
        ranges[rays] = value
        return replace(self, scan=replace(self.scan, ranges=ranges))

    @cached_property
    def turn(self) -> complex:
        """The heading as a unit complex number."""
        return complex(np.exp(1j * self.heading))

    @cached_property
    def origin(self) -> complex:
        """The sensor's position in the world."""
        return self.position + self.turn * self.scan.mount

    @cached_property
    def points(self) -> Array:
        """The ends in the world of the rays that show an obstacle."""
        return self.origin + self.turn * self.scan.returns

    @cached_property
    def blobs(self) -> Blobs:
        """The objects that the points make up."""
        points = self.points
        offsets = points - self.origin
        spacing = np.abs(offsets) * self.scan.step
        breaks = np.abs(points - np.roll(points, 1)) > _BREAK + _GRAZING * spacing
        label = np.cumsum(breaks) % max(breaks.sum(), 1)  # the last run may go on in the first
        counts = np.bincount(label)
        mean = (np.bincount(label, offsets.real) + 1j * np.bincount(label, offsets.imag)) / counts
        # Points that are spread evenly over a width have a variance of its square over twelve.
        spread = np.bincount(label, np.abs(offsets - mean[label]) ** 2) / counts
        across = np.bincount(label, spacing)
        behind = 1 + _DEPTH * across / np.maximum(np.abs(mean), 1e-9)
        return Blobs(label, self.origin + mean * behind, np.maximum(across, np.sqrt(12 * spread)))

    @cached_property
    def depths(self) -> Array:
        """The free metres in each bin of bearing, anticlockwise from the robot's rear, or NaN."""
        scan = self.scan
        count = min(math.ceil(math.tau / scan.step), _BINS)
        depths = np.full(count, np.nan)
        np.fmin.at(depths, bins_of(scan.directions, count), scan.ranges.clip(max=scan.reach))
        beside = np.minimum(np.roll(depths, 1), np.roll(depths, -1))
        return np.where(np.isnan(depths), beside, depths)

    @cached_property
    def coverage(self) -> Array:
        """The mask of the bins of ``depths`` that are watched. Narrow gaps count as watched."""
        seen = np.isfinite(self.depths)
        if seen.all():
            return seen
        size = round(_NARROW * len(seen) / math.tau) | 1  # odd, so that it has a middle
        return ndimage.grey_closing(seen.view(np.uint8), size, mode="wrap") > 0

    def covers(self, points: Array) -> Array:
        """Return the mask of the ``points`` that lie in a direction that is watched."""
        return self.coverage[self._bins_towards(points)]

    def sees_through(self, points: Array, radius: Array | float) -> Array:
        """Return the mask of the ``points`` that all rays within ``radius`` (m) went past.

        Within the sensor's least range, only a return from further on shows that.
        """
        depths = self.depths
        distances = np.maximum(np.abs(points - self.origin), 1e-9)
        steps = np.arange(-_WIDEST_LOOK, _WIDEST_LOOK + 1)
        seen = depths[(self._bins_towards(points)[..., None] + steps) % len(depths)]
        widths = 1 + (radius / distances + self.blur) * len(depths) / math.tau
        least = np.where(np.abs(steps) <= widths[..., None], seen, np.inf).min(-1)
        nearest = self.scan.nearest + _AT_LEAST_RANGE
        returned = (least > nearest) & (least < self.scan.reach)
        return (least > distances + radius) & ((distances > nearest) | returned)

    def _bins_towards(self, points: Array) -> Array:
        return bins_of((points - self.origin) / self.turn, len(self.depths))


def bins_of(directions: Array, count: int) -> Array:
    """Return each direction's index among ``count`` bins, which go anticlockwise from −π."""
    return ((np.angle(directions) + math.pi) * (count / math.tau) + 1e-6).astype(int) % count


def planar(points: Array) -> Array:
    """Return complex ``points (...)`` as x and y ``(..., 2)``."""
    return np.stack([points.real, points.imag], axis=-1)


def distances_to(points: Array, others: Array) -> Array:
    """Return each point's distance from the nearest of the ``others``, or infinity for none."""
    if not (points.size and len(others)):
        return np.full(points.shape, np.inf)
    if points.size * len(others) <= _FEW_PAIRS:
        return np.abs(points[..., None] - others).min(-1)
    return cKDTree(planar(others), balanced_tree=False).query(planar(points))[0]
