"""Simulated lidars, which cast rays at the clutter and at the other robots.

Each has the habits of a real driver, and may have one of the faults in ``plant.faults``.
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

_USUAL = {"view": math.tau, "noise": 0.01, "body": 0.035}
"""A TurtleBot3's. All that one sees of another is the housing of its lidar."""
_LOST = 0.02  # share of the returns
_REMEMBERED = 2.0  # s of the robots' places, for a sweep or a scan that comes late
_POST = 0.008  # m of radius


@dataclass(frozen=True)
class Driver:
    """A lidar with so many ``rays`` in a turn, at this ``rate``, that sees as far as ``range``.

    Its messages state these ``limits``, and hold ``nothing`` for no return. If it ``sweeps``, it
    does so clockwise, so the first ray in a message is the newest. One that is ``irregular`` has
    other angles in each scan, and leaves some bins NaN.
    """

    rays: int
    rate: float
    range: float
    limits: tuple[float, float]
    nothing: float
    sweeps: bool = True
    stamps_the_start: bool = False
    irregular: bool = False


DRIVERS = {
    "ideal": Driver(360, 5.0, 3.5, (0.12, 3.5), 0.0, sweeps=False),
    "lds01": Driver(360, 5.0, 3.5, (0.12, 3.5), 0.0),
    "lds02": Driver(225, 5.0, 8.0, (0.0, 100.0), 0.0, irregular=True),
    "rplidar": Driver(720, 7.0, 12.0, (0.15, 12.0), math.inf, stamps_the_start=True),
    "ld19": Driver(450, 10.0, 12.0, (0.02, 25.0), math.nan),
}


def has_lidars(scenario: Scenario) -> bool:
    """Whether the simulated robots have one each."""
    wanted = scenario.plant.lidar is not None or scenario.robots.source == "gazebo"
    return wanted and scenario.robots.scan != "false" and scenario.dimensions == 2


class Lidars:
    """One on every agent's robot."""

    def __init__(self, scenario: Scenario, clutter: Clutter) -> None:
        own: dict[str, Any] = _USUAL | (scenario.plant.lidar or {})
        driver = DRIVERS[own.get("driver", "ideal")]
        reach = own.get("range", driver.range)
        nearest = own.get("range_min", driver.limits[0])
        limits = (nearest, own.get("range", driver.limits[1]))
        self._driver = replace(
            driver, rate=own.get("rate", driver.rate), range=reach, limits=limits
        )
        self._view = min(own["view"], math.tau)
        self._noise = own["noise"]
        radii = np.array(scenario.radii)
        smallest = radii[radii > 0].min(initial=np.inf)
        self._bodies = own["body"] * np.maximum(radii / smallest, 1)
        self._clutter = clutter
        self._rng = np.random.default_rng([scenario.seed, 14])
        self._due = self._rng.random(scenario.count) / self._driver.rate
        self._history: deque[tuple[float, Array]] = deque()
        self._last: dict[int, tuple[float, float, Array]] = {}

    def scans(
        self, time: float, now: float, places: Array, faults: Iterable[tuple[str, Array, float]]
    ) -> list[Scan]:
        """Those that are due, stamped by the clock that reads ``now``.

        Any leader's x, y and heading are the last of the ``places``. ``faults`` are the kind, the
        robots and the size of each that lasts.
        """
        driver = self._driver
        self._history.append((time, places))
        while self._history[0][0] < time - _REMEMBERED:
            self._history.popleft()
        faults = list(faults)
        sweep = 1 / driver.rate if driver.sweeps else 0.0
        stamp = now - sweep if driver.stamps_the_start else now
        scans = []
        for robot in np.flatnonzero(self._due <= time).tolist():
            self._due[robot] = max(self._due[robot] + 1 / driver.rate, time)
            own = {kind: size for kind, rows, size in faults if robot in rows}
            if "no_scan" in own:
                continue
            if not ("frozen_scan" in own and robot in self._last):
                self._last[robot] = self._message(robot, time, sweep, own)
            first, step, ranges = self._last[robot]
            interval = sweep / len(ranges)
            scans.append(
                Scan.of(robot, stamp, (first, step), ranges, driver.limits, interval, IDENTITY)
            )
        return [scan for scan in scans if scan]

    def _message(
        self, robot: int, time: float, sweep: float, faults: dict[str, float]
    ) -> tuple[float, float, Array]:
        """The first angle, the step and the ranges."""
        driver = self._driver
        rng = self._rng
        step = math.tau / (driver.rays + (rng.integers(-10, 11) if driver.irregular else 0))
        count = max(round(self._view / step), 2)
        first = -step * (count // 2 - (rng.random() if driver.irregular else 0))
        angles = first + step * np.arange(count)
        times = time - faults.get("late_scan", 0) - sweep * np.arange(count) / count
        ranges = self._true_ranges(robot, times, angles, faults)
        ranges += rng.normal(0, self._noise, count)

        if strays := round(faults.get("stray_returns", 0)):
            ranges[rng.integers(count, size=strays)] = rng.uniform(0.12, 3.5, strays)
        lost = (ranges > driver.range) | (ranges < driver.limits[0]) | (rng.random(count) < _LOST)
        lost |= np.abs(wrapped(angles)) < faults.get("dead_sector", 0) / 2
        ranges[lost | ("empty_scan" in faults)] = driver.nothing
        invalid = np.abs(wrapped(angles)) < faults.get("masked_sector", 0) / 2
        if driver.irregular:
            invalid |= rng.random(count) < _LOST
        ranges[invalid | ("invalid_scan" in faults)] = np.nan
        return first, step, ranges

    def _true_ranges(
        self, robot: int, times: Array, angles: Array, faults: dict[str, float]
    ) -> Array:
        """Each ray meets the robots where they are at its own time."""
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
        radii = np.append(radii, np.delete(self._bodies[: len(tracks)], robot))

        reach = self._driver.range
        rays = turns * np.exp(1j * angles)
        near = np.abs(centres[0] - origins[0]) - radii < reach
        segments = self._clutter.segments
        detours = np.abs(segments - origins[0]).sum(1) - np.abs(np.diff(segments))[:, 0]
        ranges = _cast(origins, rays, centres[:, near], radii[near], segments[detours < 2 * reach])
        if "own_posts" in faults:
            posts = faults["own_posts"] * np.exp(1j * np.pi * (np.arange(4) + 0.5) / 2)
            own = _cast(0 * rays, np.exp(1j * angles), posts, np.full(4, _POST), segments[:0])
            ranges = np.minimum(ranges, own)
        return ranges


def _cast(origins: Array, rays: Array, centres: Array, radii: Array, segments: Array) -> Array:
    """The distance along each ray to the first circle or segment that it meets."""

    def along_rays(points: Array) -> Array:
        """In each ray's own frame, it is the positive real axis."""
        return (points - origins[:, None]) * rays.conj()[:, None]

    with np.errstate(invalid="ignore", divide="ignore"):
        seen = along_rays(centres)
        round_hits = seen.real - np.sqrt(radii**2 - seen.imag**2)
        a = along_rays(segments[:, 0])
        b = along_rays(segments[:, 1])
        crossings = a.real + (b.real - a.real) * a.imag / (a.imag - b.imag)
        hits = np.hstack([round_hits, np.where(a.imag * b.imag <= 0, crossings, np.inf)])
        return np.where(hits > 0, hits, np.inf).min(1, initial=np.inf)
