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
_NARROW = math.radians(15)  # of rays that show nothing, which the least motion uncovers
_AT_LEAST_RANGE = 0.03  # m from it, within which a surface may pass out of the sensor's range
_SURFACE = 8  # rays
_STAMP_ERROR = 0.03  # s
_FEW_PAIRS = 10_000  # up to which all of them are quicker than a tree


@dataclass(frozen=True, eq=False)
class Scan:
    """Rays at unit ``directions`` from the sensor's ``mount``, in the frame of its ``robot``.

    They are ``step`` radians apart, and take ``sweep`` seconds in all. The sensor sees from
    ``nearest`` to ``reach`` metres, and its own x axis is ``forward``.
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
        """From a ``LaserScan``'s first angle and step, least and largest range, and time a ray.

        The ``mount`` is a translation and a quaternion, so the sensor may hang upside down.
        It is None if the numbers make no scan.
        """
        first, step = angles
        nearest, reach = limits
        count = len(ranges)
        if not (count > 1 and math.isfinite(first + step + stamp) and step):
            return None
        if not reach > nearest >= 0:
            return None
        reach = min(reach, _FARTHEST)
        x, y = rotated(np.eye(3)[:2], np.tile(mount[3:], (2, 1)))[:, :2] @ [1, 1j]
        turns = first + step * np.arange(count)
        sweep = abs(interval) * count
        return cls(
            robot=robot,
            stamp=stamp,
            mount=complex(*mount[:2]),
            forward=complex(x),
            directions=x * np.cos(turns) + y * np.sin(turns),
            ranges=_meaning(ranges.astype(float), nearest, reach, abs(step)),
            step=abs(step),
            sweep=sweep if sweep < 1 else 0.0,
            nearest=nearest,
            reach=reach,
        )

    def remounted(self, x: float, y: float, yaw: float) -> "Scan":
        """As from a sensor that is so much further along the robot's axes, and turned."""
        turn = complex(np.exp(1j * yaw))
        mount = self.mount + complex(x, y)
        return replace(
            self, mount=mount, forward=self.forward * turn, directions=self.directions * turn
        )

    @cached_property
    def hit(self) -> Array:
        """Which rays show an obstacle."""
        return np.isfinite(self.ranges)

    @cached_property
    def returns(self) -> Array:
        """Where those rays end, from the sensor and along the robot's axes."""
        return self.directions[self.hit] * self.ranges[self.hit]


def _meaning(raw: Array, nearest: float, reach: float, step: float) -> Array:
    """The ranges that a driver's ``raw`` ones stand for.

    By REP 117, −inf is an object at the least range, +inf is no return, and NaN is invalid. Many
    drivers write zero for no return, and also for what is too close.
    """
    no_return = (raw > reach) | (np.isfinite(raw) & (raw <= _ERROR_CODES))
    ranges = np.where(no_return, np.inf, np.where(raw >= nearest, raw, np.nan))
    ranges[raw == -np.inf] = nearest
    hit = np.isfinite(ranges)
    if hit.all() or not hit.any():
        return ranges
    before, after, lengths = _gaps(hit)
    # A surface that comes down to the least range on both sides of a gap goes straight on in it.
    edges = ranges[np.array([before, after])]
    outer = hit[np.array([before - _SURFACE, after + _SURFACE]) % len(hit)]
    too_close = ((edges < nearest + _AT_LEAST_RANGE) & outer).all(0) & (lengths * step < math.pi)
    for gap in np.flatnonzero(too_close):
        half = (lengths[gap] + 1) * step / 2
        rays = 1 + np.arange(lengths[gap])
        ranges[(before[gap] + rays) % len(hit)] = (
            nearest * np.cos(half) / np.cos(rays * step - half)
        )
    return ranges


def _gaps(hit: Array) -> tuple[Array, Array, Array]:
    """For each run of rays with no return: the rays before and after it, and its length."""
    before = np.flatnonzero(hit)
    after = np.roll(before, -1)
    lengths = (after - before - 1) % len(hit)
    return before[lengths > 0], after[lengths > 0], lengths[lengths > 0]


@dataclass(frozen=True, eq=False)
class Blobs:
    """Runs of neighbouring points: each point's ``label``, each run's ``centre`` and ``width``."""

    label: Array
    centre: Array
    width: Array


@dataclass(frozen=True, eq=False)
class View:
    """A ``scan`` in the world, from a robot with this ``position`` and ``heading`` at ``stamp``.

    A ray may have been taken when the robot was ``blur`` radians and ``smear`` metres from there.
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
        """All rays are placed by the robot's pose at the time of the ``middle`` of the sweep.

        No message says in which order they were taken: most drivers reverse the array, and keep
        the time increment positive.
        """
        half = (_STAMP_ERROR + scan.sweep / 2) / 2
        position, heading = pose_at(middle)
        before = pose_at(middle - half)
        after = pose_at(middle + half)
        blur = abs(after[1] - before[1])
        return cls(scan, middle, position, heading, blur, smear=abs(after[0] - before[0]))

    def without(self, rays: Array) -> "View":
        """This view, in which some ``rays`` show nothing. They are a mask or indices."""
        return self.with_range(rays, np.nan)

    def with_range(self, rays: Array, value: float) -> "View":
        """This view, in which those ``rays`` have the range ``value``."""
        if not len(self.scan.ranges[rays]):
            return self
        ranges = self.scan.ranges.copy()
        ranges[rays] = value
        return replace(self, scan=replace(self.scan, ranges=ranges))

    @cached_property
    def turn(self) -> complex:
        """The heading as a unit number."""
        return complex(np.exp(1j * self.heading))

    @cached_property
    def origin(self) -> complex:
        """Where the sensor is."""
        return self.position + self.turn * self.scan.mount

    @cached_property
    def points(self) -> Array:
        """Where the rays end that show an obstacle."""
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
        """How far it saw in each bin of bearing from the robot's rear on, or NaN."""
        scan = self.scan
        count = min(math.ceil(math.tau / scan.step), _BINS)
        depths = np.full(count, np.nan)
        np.fmin.at(depths, bins_of(scan.directions, count), scan.ranges.clip(max=scan.reach))
        beside = np.minimum(np.roll(depths, 1), np.roll(depths, -1))
        return np.where(np.isnan(depths), beside, depths)

    @cached_property
    def coverage(self) -> Array:
        """Which of those bins are watched. A narrow gap, as behind a post, counts as watched."""
        seen = np.isfinite(self.depths)
        if seen.all():
            return seen
        size = round(_NARROW * len(seen) / math.tau) | 1
        return ndimage.grey_closing(seen.view(np.uint8), size, mode="wrap") > 0

    def covers(self, points: Array) -> Array:
        """Whether points lie in a direction that is watched."""
        return self.coverage[self._bins_towards(points)]

    def sees_through(self, points: Array, radius: Array | float) -> Array:
        """Where every ray that passes within ``radius`` of a point went on beyond that.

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
    """Each direction's one of ``count`` bins, which go anticlockwise from −π."""
    return ((np.angle(directions) + math.pi) * (count / math.tau) + 1e-6).astype(int) % count


def planar(points: Array) -> Array:
    """Complex points as rows of x and y."""
    return np.stack([points.real, points.imag], axis=-1)


def distances_to(points: Array, others: Array) -> Array:
    """Each point's distance from the nearest of the ``others``, which may be none."""
    if not (points.size and len(others)):
        return np.full(points.shape, np.inf)
    if points.size * len(others) <= _FEW_PAIRS:
        return np.abs(points[..., None] - others).min(-1)
    return cKDTree(planar(others), balanced_tree=False).query(planar(points))[0]
