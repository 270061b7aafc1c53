"""A robot's messages as rows of numbers, which are the same live, in bags and in ``simulate``."""

from enum import IntEnum
from typing import Any

import numpy as np

from decomp_lqr_ros.formation.transforms import composed, rotated
from decomp_lqr_ros.lqr.matrices import Array

POSE = slice(0, 7)
TWIST = slice(7, 11)
VARIANCE = slice(11, 13)
FRAME = slice(13, 20)
SOURCE = 20
"""A report's numbers: position and quaternion, velocity and turn rate, the stated variances of x
and y, the pose in the world that tf gives its frame, and its ``Source``."""

REPORT_WIDTH = 21

_BLANK = np.eye(REPORT_WIDTH)[FRAME.stop - 1]  # all zeros, in a frame that is the world
_UNKNOWN = 100.0  # m²; drivers write such variances for what they do not measure


class Source(IntEnum):
    """What a report is."""

    STATE = 0  # what ``robots.state`` names
    ODOMETRY = 1  # beside a state that is a pose
    INITIAL = 2  # where a person says that the robot stands


def widened(numbers: Array) -> Array:
    """Whole reports, from their first columns."""
    if numbers.shape[1] == REPORT_WIDTH:
        return numbers
    whole = np.empty((len(numbers), REPORT_WIDTH))
    whole[:] = _BLANK
    whole[:, : numbers.shape[1]] = numbers
    return whole


def stated_error(numbers: Array) -> Array:
    """The standard deviation that reports give their position, or 0 if they give none."""
    variance = numbers[:, VARIANCE].max(1)
    return np.sqrt(np.where((variance > 0) & (variance < _UNKNOWN), variance, 0))


def is_framed(numbers: Array) -> Array:
    """Which reports are in another frame than the world."""
    return (numbers[:, FRAME] != _BLANK[FRAME]).any(1)


def unframed(numbers: Array, twist_frame: str) -> Array:
    """The same reports, carried from their frames into the world."""
    if not (framed := is_framed(numbers)).any():
        return numbers
    numbers, frames = numbers.copy(), numbers[framed, FRAME]
    numbers[framed, POSE] = composed(frames, numbers[framed, POSE])
    numbers[:, FRAME] = _BLANK[FRAME]
    if twist_frame == "world":
        numbers[framed, 7:10] = rotated(numbers[framed, 7:10], frames[:, 3:])
    return numbers


def stamp_of(message: Any) -> float:
    """A message's header stamp, in seconds."""
    stamp = message.header.stamp
    return stamp.sec + 1e-9 * stamp.nanosec


def pose_numbers(pose: Any) -> tuple[float, ...]:
    """The position and quaternion of a ``Pose``."""
    p = pose.position
    q = pose.orientation
    return p.x, p.y, p.z, q.x, q.y, q.z, q.w


def report_numbers(message: Any) -> tuple[float, ...]:
    """The pose and the twist of an ``Odometry``, or of a stamped pose, whose twist is zero."""
    pose = pose_numbers(getattr(message.pose, "pose", message.pose))
    if not hasattr(message, "twist"):
        return (*pose, 0, 0, 0, 0)
    twist = message.twist.twist
    return (*pose, twist.linear.x, twist.linear.y, twist.linear.z, twist.angular.z)
