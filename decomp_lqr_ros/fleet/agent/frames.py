"""From what a robot reports, in its own frames, to its state in the world."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from decomp_lqr_ros.fleet.agent.drive import Drive, PoseDifferentiator
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import pose_from

ODOMETRY_WIDTH = 11
"""A report's numbers: position, quaternion, velocity and turn rate."""


def stamp_of(message: Any) -> float:
    """A message's header stamp, in seconds."""
    stamp = message.header.stamp
    return stamp.sec + 1e-9 * stamp.nanosec


def pose_numbers(pose: Any) -> tuple[float, ...]:
    """The position and quaternion of a ``Pose``."""
    p, q = pose.position, pose.orientation
    return p.x, p.y, p.z, q.x, q.y, q.z, q.w


def odometry_numbers(message: Any) -> tuple[float, ...]:
    """The numbers of an ``Odometry``."""
    twist = message.twist.twist
    v = twist.linear
    return (*pose_numbers(message.pose.pose), v.x, v.y, v.z, twist.angular.z)


def headings_of(quaternions: Array) -> Array:
    """The yaw of quaternions ``(..., 4)``, which need not have length 1; 0 for all zeros."""
    x, y, z, w = np.moveaxis(quaternions, -1, 0)
    return np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def drive_of(scenario: Scenario) -> Drive:
    """The scenario's kind of drive."""
    robots = scenario.robots
    return Drive(robots.look_ahead * (robots.drive == "differential"), robots.max_turn_rate)


class Sensors:
    """Converts reports of ``kind`` odometry or pose, and keeps each robot's latest ``heading``."""

    def __init__(self, scenario: Scenario, names: Sequence[str], kind: str) -> None:
        robots = scenario.robots
        self._dimensions, self._drive = scenario.dimensions, drive_of(scenario)
        self._in_body, self._by_pose = robots.twist_frame == "body", kind == "pose"
        placed = robots.each if robots.source == "external" else {}
        self._starts = np.array(
            [pose_from(placed.get(n, {}).get("start", (0, 0)), scenario.dimensions) for n in names]
        )
        self._differentiators: dict[int, PoseDifferentiator] = defaultdict(PoseDifferentiator)
        self.heading = self._starts[:, 3].copy()

    def states(self, reports: Readings) -> Readings:
        """World states. A report that is not finite gives a state that is not."""
        d, start = self._dimensions, self._starts[reports.agents]
        position, quaternion, velocity, turn_rate = np.hsplit(reports.values, [3, 7, 10])
        with np.errstate(all="ignore"):
            heading = headings_of(quaternion) + start[:, 3]
            velocity = _rotated(velocity, quaternion) if self._in_body else velocity
            position = start[:, :3] + turned(position, start[:, 3])
            velocity = turned(velocity, start[:, 3])
            x = self._drive.steered_point(
                np.hstack([position[:, :d], velocity[:, :d]]), heading, turn_rate[:, 0]
            )
        x[~np.isfinite(heading)] = np.nan
        sound = np.isfinite(x).all(1)
        self.heading[reports.agents[sound]] = heading[sound]
        states = Readings(reports.agents, reports.stamps, x)
        if not self._by_pose:
            return states
        rows = []
        for agent, stamp, state in zip(states.agents, states.stamps, x, strict=True):
            if not np.isfinite(state).all() or not stamp:
                rows.append((agent, stamp, *state))  # passed on, to be reported
            elif found := self._differentiators[agent].add(stamp, state[:d]):
                rows.append((agent, found[0], *found[1]))
        return Readings.of_rows(rows, 2 * d)


def _rotated(vectors: Array, quaternions: Array) -> Array:
    axis, w = quaternions[:, :3], quaternions[:, 3:]
    if not axis.any():
        return vectors
    twice = 2 * np.cross(axis, vectors) / np.maximum((quaternions**2).sum(1, keepdims=True), 1e-300)
    return vectors + w * twice + np.cross(axis, twice)
