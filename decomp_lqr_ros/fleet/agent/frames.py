"""The first stage: from what a robot reports, in its own frames, to its pose in the world."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Robots
from decomp_lqr_ros.scenario.setup import pose_from

ODOMETRY_WIDTH = 11
"""A report's numbers: position, quaternion, velocity and turn rate."""

POSITION, HEADING, VELOCITY = slice(0, 3), 3, slice(4, 7)
OTHER_VELOCITY, QUATERNION = slice(7, 10), slice(10, 14)
"""A pose's numbers. The other velocity is the twist, read in the frame that was not chosen."""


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
    """The yaw of one or several quaternions, which need not have length 1; 0 for all zeros."""
    x, y, z, w = quaternions.T
    return np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


class Frames:
    """Converts the reports of the robots ``names``, whose frames begin at their ``origins``."""

    def __init__(self, robots: Robots, names: Sequence[str], dimensions: int) -> None:
        self._in_body = robots.twist_frame == "body"
        placed = robots.each if robots.source == "external" else {}
        self.origins = np.array(
            [pose_from(placed.get(n, {}).get("start", (0, 0)), dimensions) for n in names]
        )

    def poses(self, reports: Readings) -> Readings:
        """Poses in the world. A report that is not finite gives a pose that is not."""
        origin, numbers = self.origins[reports.agents], reports.values
        quaternion, twist = numbers[:, 3:7], numbers[:, 7:10]
        with np.errstate(all="ignore"):
            twists = (_rotated(twist, quaternion), twist)[:: 1 if self._in_body else -1]
            position, *velocities = turned(np.stack([numbers[:, :3], *twists]), origin[:, 3])
            heading = headings_of(quaternion) + origin[:, 3]
        values = np.column_stack([origin[:, :3] + position, heading, *velocities, quaternion])
        return Readings(reports.agents, reports.stamps, values)


def wrapped(angles: Array) -> Array:
    """Angles between −π and π."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


def facing(heading: Array, dimensions: int) -> Array:
    """Level unit vectors."""
    return np.stack([np.cos(heading), np.sin(heading), 0 * heading][:dimensions], axis=-1)


def _rotated(vectors: Array, quaternions: Array) -> Array:
    axis, w = quaternions[:, :3], quaternions[:, 3:]
    if not axis.any():
        return vectors
    twice = 2 * _cross(axis, vectors) / np.maximum((quaternions**2).sum(1, keepdims=True), 1e-300)
    return vectors + w * twice + _cross(axis, twice)


def _cross(a: Array, b: Array) -> Array:
    """As ``np.cross``, which takes five times as long for a few vectors."""
    return a[:, [1, 2, 0]] * b[:, [2, 0, 1]] - a[:, [2, 0, 1]] * b[:, [1, 2, 0]]
