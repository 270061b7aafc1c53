"""A lidar's scan: from its driver, and placed in the world. Points are complex numbers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from decomp_lqr_ros.formation.transforms import rotated
from decomp_lqr_ros.lqr.matrices import Array

_BINS = 360  # of bearing, at most
_BREAK = 0.06  # m between neighbouring points of one object, beyond what its distance explains
_GRAZING = 3.0  # times the space between two rays, which a surface at 20° to them gives
_DEPTH = math.pi / 8  # of its width, by which a round object's centre lies behind its points
_WIDEST_LOOK = 8  # bins to either side
_FARTHEST = 100.0  # m, for a driver that states no largest range


@dataclass(frozen=True, eq=False)
class Scan:
    """Rays at unit ``directions`` from the sensor's ``mount``, in the frame of its ``robot``.

    They are ``step`` radians apart, and take ``sweep`` seconds in all. A range is infinite where
    nothing came back from within ``reach``.
    """

    robot: int
    stamp: float
    mount: complex
    directions: Array
    ranges: Array
    step: float
    sweep: float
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
        REP 117's −inf is an object at the least range. Drivers write zero or NaN for no return.
        It is None if the numbers make no scan.
        """
        (first, step), (least, reach), count = angles, limits, len(ranges)
        if not (count > 1 and math.isfinite(first + step + stamp) and step and reach > least >= 0):
            return None
        reach = min(reach, _FARTHEST)
        ranges = np.where(ranges == -np.inf, least, ranges.astype(float))
        ranges = np.where((ranges > 0) & (ranges >= least) & (ranges <= reach), ranges, np.inf)
        x, y = rotated(np.eye(3)[:2], np.tile(mount[3:], (2, 1)))[:, :2] @ [1, 1j]
        turns = first + step * np.arange(count)
        sweep = interval * count if 0 < interval * count < 1 else 0.0
        directions = x * np.cos(turns) + y * np.sin(turns)
        return cls(robot, stamp, complex(*mount[:2]), directions, ranges, abs(step), sweep, reach)


@dataclass(frozen=True, eq=False)
class Blobs:
    """Runs of neighbouring points: each point's ``label``, each run's ``centre`` and ``width``."""

    label: Array
    centre: Array
    width: Array


@dataclass(frozen=True, eq=False)
class View:
    """A ``scan`` in the world, as from ``origin`` at ``stamp``.

    Its rays have ``bearings``, and those with a return end at the ``points``. The robot turned by
    ``blur`` radians in the time that the stamp leaves open.
    """

    scan: Scan
    stamp: float
    origin: complex
    bearings: Array
    points: Array
    blur: float

    @classmethod
    def of(cls, scan: Scan, now: float, poses: Callable[[Array], tuple[Array, Array]]) -> "View":
        """Each ray is placed by the robot's position and heading when it was taken.

        A stamp is the first ray's, unless the sweep would then not be over ``now``.
        """
        begin = scan.stamp - scan.sweep * (scan.stamp + 0.9 * scan.sweep > now)
        times = begin + scan.sweep * np.linspace(0, 1, len(scan.ranges))
        positions, headings = poses(times)
        turns, hit = np.exp(1j * headings), np.isfinite(scan.ranges)
        origins, rays = positions + turns * scan.mount, turns * scan.directions
        points = origins[hit] + rays[hit] * scan.ranges[hit]
        around = poses(times.mean() + np.array([-0.5, 0.5]) * (0.03 + scan.sweep / 4))[1]
        blur = float(abs(around[1] - around[0]))
        return cls(scan, float(times.mean()), origins.mean(), np.angle(rays), points, blur)

    @cached_property
    def blobs(self) -> Blobs:
        """The objects that the points make up."""
        points, offsets = self.points, self.points - self.origin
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
        """How far it saw in each bin of bearing from −π on, with NaN outside its field of view."""
        count = min(math.ceil(math.tau / self.scan.step), _BINS)
        depths = np.full(count, np.nan)
        np.fmin.at(depths, _bins(self.bearings, count), self.scan.ranges.clip(max=self.scan.reach))
        # A turn during the sweep spreads the rays out.
        return np.where(
            np.isnan(depths), np.maximum(np.roll(depths, 1), np.roll(depths, -1)), depths
        )

    def sees_through(self, points: Array, radius: float) -> Array:
        """Where every ray that passes within ``radius`` of a point went on beyond that."""
        offsets, depths = points - self.origin, self.depths
        distances, steps = np.abs(offsets), np.arange(-_WIDEST_LOOK, _WIDEST_LOOK + 1)
        seen = depths[(_bins(np.angle(offsets), len(depths))[:, None] + steps) % len(depths)]
        heeded = (
            np.abs(steps) <= 1 + (radius / distances[:, None] + self.blur) * len(depths) / math.tau
        )
        return np.where(heeded, seen, np.inf).min(1) > distances + radius


def _bins(bearings: Array, count: int) -> Array:
    return ((bearings + math.pi) * (count / math.tau)).astype(int) % count
