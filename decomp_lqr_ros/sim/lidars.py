"""Simulated lidars, which cast rays at the clutter and at the other robots.

Each behaves as one real driver does, and may have one of the faults in ``plant.faults``.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.formation.transforms import IDENTITY, wrapped
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.sim.clutter import Clutter

_DEFAULTS = {"view": math.tau, "noise": 0.01, "body": 0.035}
"""As on a TurtleBot3. A lidar sees only the housing of another robot's, of radius ``body``."""

_LOST_SHARE = 0.02  # share of the returns
_HISTORY_SECONDS = 2.0  # s of the robots' places, for a sweep or a scan that comes late
_POST_RADIUS = 0.008  # m
_STRAY_RANGES = (0.12, 3.5)  # m
_RAY_SPREAD = 10  # rays by which an irregular scan may be longer or shorter


@dataclass(frozen=True)
class Driver:
    """A model of lidar, with its ROS driver.

    Attributes:
        rays: The number of rays in a full turn.
        rate: The scans in a second.
        range: The metres up to which it sees.
        limits: The ``range_min`` and ``range_max`` that its messages state.
        no_return: The value that they hold for a ray with no return.
        sweeps: Whether a scan takes time. The sweep is clockwise, so the first ray is the newest.
        stamps_the_start: Whether a scan is stamped with the start of its sweep.
        irregular: Whether each scan has other angles, and some bins that are NaN.
    """

    rays: int
    rate: float
    range: float
    limits: tuple[float, float]
    no_return: float
    sweeps: bool = True
    stamps_the_start: bool = False
    irregular: bool = False


DRIVERS = {
    "ideal": Driver(rays=360, rate=5.0, range=3.5, limits=(0.12, 3.5), no_return=0.0, sweeps=False),
    "lds01": Driver(rays=360, rate=5.0, range=3.5, limits=(0.12, 3.5), no_return=0.0),
    "lds02": Driver(
        rays=225, rate=5.0, range=8.0, limits=(0.0, 100.0), no_return=0.0, irregular=True
    ),
    "rplidar": Driver(
        rays=720,
        rate=7.0,
        range=12.0,
        limits=(0.15, 12.0),
        no_return=math.inf,
        stamps_the_start=True,
    ),
    "ld19": Driver(rays=450, rate=10.0, range=12.0, limits=(0.02, 25.0), no_return=math.nan),
}


def has_lidars(scenario: Scenario) -> bool:
    """Return whether the simulated robots have a lidar each."""
    wanted = scenario.plant.lidar is not None or scenario.robots.source == "gazebo"
    return wanted and scenario.robots.scan != "false" and scenario.dimensions == 2


class Lidars:
    """The lidars of all agents' robots."""

    def __init__(self, scenario: Scenario, clutter: Clutter) -> None:
        settings: dict[str, Any] = _DEFAULTS | (scenario.plant.lidar or {})
        driver = DRIVERS[settings.get("driver", "ideal")]
        reach = settings.get("range", driver.range)
        nearest = settings.get("range_min", driver.limits[0])
        limits = (nearest, settings.get("range", driver.limits[1]))
        self._driver = replace(
            driver, rate=settings.get("rate", driver.rate), range=reach, limits=limits
        )
        self._view = min(settings["view"], math.tau)
        self._noise = settings["noise"]
        radii = np.array(scenario.radii)
        smallest = radii[radii > 0].min(initial=np.inf)
        self._body_radii = settings["body"] * np.maximum(radii / smallest, 1)
        self._clutter = clutter
        self._rng = np.random.default_rng([scenario.seed, 14])
        self._due = self._rng.random(scenario.count) / self._driver.rate
        self._history: deque[tuple[float, Array]] = deque()
        self._last_message: dict[int, tuple[float, float, Array]] = {}

    def scans(
        self, time: float, now: float, places: Array, faults: Iterable[tuple[str, Array, float]]
    ) -> list[Scan]:
        """Return the scans that are due at ``time``, stamped by a clock that reads ``now``.

        ``places`` has a row of x, y and heading for each agent, and then for any leader.
        ``faults`` has the kind, the robots and the size of each active fault.
        """
        driver = self._driver
        self._history.append((time, places))
        while self._history[0][0] < time - _HISTORY_SECONDS:
            self._history.popleft()
        faults = list(faults)
        sweep = 1 / driver.rate if driver.sweeps else 0.0
        stamp = now - sweep if driver.stamps_the_start else now
        scans = []
        for robot in np.flatnonzero(self._due <= time).tolist():
            self._due[robot] = max(self._due[robot] + 1 / driver.rate, time)
            sizes = {kind: size for kind, rows, size in faults if robot in rows}
            if "no_scan" in sizes:
                continue
            if not ("frozen_scan" in sizes and robot in self._last_message):
                self._last_message[robot] = self._message(robot, time, sweep, sizes)
            first, step, ranges = self._last_message[robot]
            interval = sweep / len(ranges)
            scans.append(
                Scan.of(robot, stamp, (first, step), ranges, driver.limits, interval, IDENTITY)
            )
        return [scan for scan in scans if scan]

    def _message(
        self, robot: int, time: float, sweep: float, faults: dict[str, float]
    ) -> tuple[float, float, Array]:
        """Return one scan's first angle, angle step and ranges, as the driver sends them."""
        driver = self._driver
        rng = self._rng
        rays = driver.rays
        phase = 0.0  # of a step, by which the rays are shifted
        if driver.irregular:
            rays += int(rng.integers(-_RAY_SPREAD, _RAY_SPREAD + 1))
            phase = rng.random()
        step = math.tau / rays
        count = max(round(self._view / step), 2)
        first = -step * (count // 2 - phase)
        angles = first + step * np.arange(count)
        times = time - faults.get("late_scan", 0) - sweep * np.arange(count) / count
        ranges = self._true_ranges(robot, times, angles, faults)
        ranges += rng.normal(0, self._noise, count)

        if strays := round(faults.get("stray_returns", 0)):
            ranges[rng.integers(count, size=strays)] = rng.uniform(*_STRAY_RANGES, strays)
        lost = (
            (ranges > driver.range)
            | (ranges < driver.limits[0])
            | (rng.random(count) < _LOST_SHARE)
        )
        lost |= np.abs(wrapped(angles)) < faults.get("dead_sector", 0) / 2
        ranges[lost | ("empty_scan" in faults)] = driver.no_return
        invalid = np.abs(wrapped(angles)) < faults.get("masked_sector", 0) / 2
        if driver.irregular:
            invalid |= rng.random(count) < _LOST_SHARE
        ranges[invalid | ("invalid_scan" in faults)] = np.nan
        return first, step, ranges

    def _true_ranges(
        self, robot: int, times: Array, angles: Array, faults: dict[str, float]
    ) -> Array:
        """Return the exact range of each ray. It meets the robots where they are at its time."""
        stamps = np.array([stamp for stamp, _ in self._history])
        places = np.array([each for _, each in self._history])
        tracks = (places[..., :2] @ [1, 1j]).T
        positions = np.column_stack([np.interp(times, stamps, track) for track in tracks])
        turns = np.exp(1j * np.interp(times, stamps, np.unwrap(places[:, robot, 2])))
        angles = (-angles if "mirrored_scan" in faults else angles) + faults.get("turned_scan", 0)
        origins = positions[:, robot] + turns * faults.get("shifted_scan", 0)
        centres, radii = self._clutter.circles
        others = np.delete(positions, robot, axis=1)
        centres = np.hstack([np.tile(centres, (len(times), 1)), others])
        radii = np.append(radii, np.delete(self._body_radii[: len(tracks)], robot))

        reach = self._driver.range
        rays = turns * np.exp(1j * angles)
        near = np.abs(centres[0] - origins[0]) - radii < reach
        segments = self._clutter.segments
        # The way to a segment's two ends, less its length, is at most twice its distance.
        detours = np.abs(segments - origins[0]).sum(1) - np.abs(np.diff(segments))[:, 0]
        ranges = _cast(origins, rays, centres[:, near], radii[near], segments[detours < 2 * reach])
        if "own_posts" in faults:
            posts = faults["own_posts"] * np.exp(1j * np.pi * (np.arange(4) + 0.5) / 2)
            post_radii = np.full(4, _POST_RADIUS)
            to_posts = _cast(
                np.zeros_like(rays), np.exp(1j * angles), posts, post_radii, segments[:0]
            )
            ranges = np.minimum(ranges, to_posts)
        return ranges


def _cast(origins: Array, rays: Array, centres: Array, radii: Array, segments: Array) -> Array:
    """Return the distance along each ray to the first circle or segment that it meets."""

    def along_rays(points: Array) -> Array:
        """Return the points in each ray's own frame, where the ray is the positive real axis."""
        return (points - origins[:, None]) * rays.conj()[:, None]

    with np.errstate(invalid="ignore", divide="ignore"):
        seen = along_rays(centres)
        round_hits = seen.real - np.sqrt(radii**2 - seen.imag**2)
        a = along_rays(segments[:, 0])
        b = along_rays(segments[:, 1])
        crossings = a.real + (b.real - a.real) * a.imag / (a.imag - b.imag)
        hits = np.hstack([round_hits, np.where(a.imag * b.imag <= 0, crossings, np.inf)])
        return np.where(hits > 0, hits, np.inf).min(1, initial=np.inf)
