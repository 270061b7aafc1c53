"""Simulated lidars, which cast rays at the clutter and at the other robots."""

import math

import numpy as np

from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.formation.transforms import IDENTITY
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.sim.clutter import Clutter

_USUAL = {"view": math.tau, "rate": 5.0, "range": 3.5, "noise": 0.01, "body": 0.035}
"""A TurtleBot3's. All that one sees of another is the housing of its lidar."""
_STEP, _NEAREST, _LOST = math.tau / 360, 0.12, 0.02  # rad between rays, m, and share of returns


def has_lidars(scenario: Scenario) -> bool:
    """Whether the simulated robots have one each."""
    wanted = scenario.plant.lidar is not None or scenario.robots.source == "gazebo"
    return wanted and scenario.robots.scan != "false" and scenario.dimensions == 2


class Lidars:
    """One on every agent's robot. As from an LDS-01, no return is a zero."""

    def __init__(self, scenario: Scenario, clutter: Clutter) -> None:
        self._own, self._clutter = _USUAL | (scenario.plant.lidar or {}), clutter
        self._rng = np.random.default_rng([scenario.seed, 14])
        self._due = self._rng.random(scenario.count) / self._own["rate"]
        count = max(round(self._own["view"] / _STEP), 2)
        self._angles = _STEP * (np.arange(count) - count // 2)

    def scans(self, time: float, now: float, places: Array, silent: Array) -> list[Scan]:
        """Those that are due, stamped ``now``. Any leader's x, y and heading are the last place."""
        own, scans, positions = self._own, [], places[:, :2] @ [1, 1j]
        for robot in np.flatnonzero(self._due <= time).tolist():
            self._due[robot] = max(self._due[robot] + 1 / own["rate"], time)
            if silent[robot]:
                continue
            rays = np.exp(1j * (places[robot, 2] + self._angles))
            ranges = self._cast(positions[robot], rays, np.delete(positions, robot))
            ranges += self._rng.normal(0, own["noise"], len(ranges))
            ranges[(ranges > own["range"]) | (self._rng.random(len(ranges)) < _LOST)] = 0
            angles, limits = (self._angles[0], _STEP), (_NEAREST, own["range"])
            scans.append(Scan.of(robot, now, angles, ranges, limits, 0.0, IDENTITY))
        return [scan for scan in scans if scan]

    def _cast(self, origin: complex, rays: Array, others: Array) -> Array:
        """In each ray's own frame, it is the positive real axis."""
        (centres, radii), back, reach = (
            self._clutter.circles,
            rays.conj()[:, None],
            self._own["range"],
        )
        centres = np.append(centres, others) - origin
        radii = np.append(radii, np.full(len(others), self._own["body"]))
        near = np.abs(centres) - radii < reach
        segments = self._clutter.segments - origin
        segments = segments[np.abs(segments).sum(1) - np.abs(np.diff(segments))[:, 0] < 2 * reach]
        with np.errstate(invalid="ignore", divide="ignore"):
            seen = centres[near] * back
            round_hits = seen.real - np.sqrt(radii[near] ** 2 - seen.imag**2)
            a, b = segments[:, 0] * back, segments[:, 1] * back
            crossings = a.real + (b.real - a.real) * a.imag / (a.imag - b.imag)
            hits = np.hstack([round_hits, np.where(a.imag * b.imag <= 0, crossings, np.inf)])
            return np.where(hits > 0, hits, np.inf).min(1, initial=np.inf)
