"""A robot's messages as rows of numbers, which are the same live, in bags and in ``simulate``."""

from enum import IntEnum
from typing import Any

import numpy as np

from decomp_lqr_ros.formation.transforms import composed, rotated
from decomp_lqr_ros.lqr.matrices import Array

# The columns of a report.
POSE = slice(0, 7)  # in the report's own frame
XYZ = slice(0, 3)  # the pose's position, in m
ORIENTATION = slice(3, 7)  # the pose's quaternion: x, y, z and w
TWIST = slice(7, 11)  # the velocity, and the turn rate in rad/s
LINEAR = slice(7, 10)  # the twist's velocity, in m/s
VARIANCE = slice(11, 13)  # the stated variances of x and y, in m²
FRAME = slice(13, 20)  # the pose in the world that tf gives the report's frame
SOURCE = 20  # its ``Source``
REPORT_WIDTH = 21

_BLANK = np.eye(REPORT_WIDTH)[FRAME.stop - 1]  # all zeros, in a frame that is the world
_UNKNOWN = 100.0  # m²; drivers write such variances for what they do not measure


class Source(IntEnum):
    """What a report is."""

    STATE = 0  # what ``robots.state`` names
    ODOMETRY = 1  # beside a state that is a pose
    INITIAL = 2  # where a person says that the robot stands


def padded_reports(numbers: Array) -> Array:
    """Return whole reports ``(k, REPORT_WIDTH)`` from their first columns, with defaults."""
    if numbers.shape[1] == REPORT_WIDTH:
        return numbers
    whole = np.empty((len(numbers), REPORT_WIDTH))
    whole[:] = _BLANK
    whole[:, : numbers.shape[1]] = numbers
    return whole


def stated_error(numbers: Array) -> Array:
    """Return the standard deviations ``(k,)`` that reports state for their position, or 0."""
    variance = numbers[:, VARIANCE].max(1)
    return np.sqrt(np.where((variance > 0) & (variance < _UNKNOWN), variance, 0))


def is_framed(numbers: Array) -> Array:
    """Return the mask ``(k,)`` of the reports that are in another frame than the world."""
    return (numbers[:, FRAME] != _BLANK[FRAME]).any(1)


def unframed(numbers: Array, twist_frame: str) -> Array:
    """Return the same reports, transformed from their tf frames into the world."""
    framed = is_framed(numbers)
    if not framed.any():
        return numbers
    frames = numbers[framed, FRAME]
    numbers = numbers.copy()
    numbers[framed, POSE] = composed(frames, numbers[framed, POSE])
    numbers[:, FRAME] = _BLANK[FRAME]
    if twist_frame == "world":
        numbers[framed, LINEAR] = rotated(numbers[framed, LINEAR], frames[:, ORIENTATION])
    return numbers


def stamp_of(message: Any) -> float:
    """Return a message's header stamp, in seconds."""
    stamp = message.header.stamp
    return stamp.sec + 1e-9 * stamp.nanosec


def pose_numbers(pose: Any) -> tuple[float, ...]:
    """Return the position and the quaternion of a ``Pose``, as seven numbers."""
    p = pose.position
    q = pose.orientation
    return p.x, p.y, p.z, q.x, q.y, q.z, q.w


def report_numbers(message: Any) -> tuple[float, ...]:
    """Return the ``POSE`` and ``TWIST`` of an ``Odometry``, or of a pose, whose twist is zero."""
    pose = pose_numbers(getattr(message.pose, "pose", message.pose))
    if not hasattr(message, "twist"):
        return (*pose, 0, 0, 0, 0)
    twist = message.twist.twist
    return (*pose, twist.linear.x, twist.linear.y, twist.linear.z, twist.angular.z)
