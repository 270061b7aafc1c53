"""From what a robot reports, in its own frames, to its pose in the world."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import composed, rotated
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths

ODOMETRY_WIDTH = 11
"""A report's numbers: position, quaternion, velocity and turn rate."""

POSITION, HEADING, VELOCITY = slice(0, 3), 3, slice(4, 7)
OTHER_VELOCITY, QUATERNION = slice(7, 10), slice(10, 14)
"""A pose's numbers. The other velocity is the twist, read in the frame that was not chosen."""

_TILTED = 0.5  # in a quaternion's x or y, which is 60°
_AT_START = 0.15  # m by which a robot that is placed by hand may miss its start pose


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


def report_numbers(message: Any) -> tuple[float, ...]:
    """The numbers of an ``Odometry``, or of a ``PoseStamped``, whose twist is zero."""
    if hasattr(message, "twist"):
        return odometry_numbers(message)
    return (*pose_numbers(message.pose), 0, 0, 0, 0)


def headings_of(quaternions: Array) -> Array:
    """The yaw of one or several quaternions, which need not have length 1; 0 for all zeros."""
    x, y, z, w = quaternions.T
    return np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


class Frames:
    """Converts the reports of the robots ``names``, whose frames begin at their ``origins``."""

    def __init__(self, names: Sequence[str], origins: Array, twist_frame: str) -> None:
        self._names, self.origins, self._in_body = names, origins.copy(), twist_frame == "body"
        self.remarks: list[str] = []
        self._unseen = lengths(self.origins[:, :3]) > 2 * _AT_START

    def poses(self, reports: Readings) -> Readings:
        """Poses in the world. A report that is not finite gives a pose that is not."""
        if self._unseen[reports.agents].any():
            self._check_starts(reports)
        origin, numbers = self.origins[reports.agents], reports.values
        quaternion, twist = numbers[:, 3:7], numbers[:, 7:10]
        with np.errstate(all="ignore"):
            twists = (rotated(twist, quaternion), twist)[:: 1 if self._in_body else -1]
            position, *velocities = turned(np.stack([numbers[:, :3], *twists]), origin[:, 3])
            heading = headings_of(quaternion) + origin[:, 3]
        values = np.column_stack([origin[:, :3] + position, heading, *velocities, quaternion])
        return Readings(reports.agents, reports.stamps, values)

    def _check_starts(self, reports: Readings) -> None:
        """Odometry that begins at the start pose, and not at zero, is in the world already."""
        for row, place in zip(reports.agents, reports.values[:, :2], strict=True):
            if self._unseen[row] and lengths(place - self.origins[row, :2]) < _AT_START < lengths(
                place
            ):
                self.origins[row] = 0
                name = self._names[row]
                self.remarks.append(
                    f"{name} reports its start pose by itself, so that is not added"
                )
            self._unseen[row] = False


def measurements(poses: Array, twists: Array, dimensions: int) -> Array:
    """Poses as the filter's readings ``(2, k, axes)``, with velocities for the marked ``twists``.

    A pose that is tilted far has no heading to speak of.
    """
    z = np.full((2, len(poses), dimensions + 1), np.nan)
    z[0, :, :-1], z[1, twists, :-1] = poses[:, :dimensions], poses[twists, VELOCITY][:, :dimensions]
    z[0, :, -1] = np.where(
        lengths(poses[:, QUATERNION][:, :2]) < _TILTED, poses[:, HEADING], np.nan
    )
    return z


def in_frame(numbers: Array, transforms: Array, twist_frame: str) -> Array:
    """Reports ``(k, 11)`` from the frames that have these poses in the world."""
    twists = (
        rotated(numbers[:, 7:10], transforms[:, 3:]) if twist_frame == "world" else numbers[:, 7:10]
    )
    return np.column_stack([composed(transforms, numbers[:, :7]), twists, numbers[:, 10]])
