"""Stamps, poses and maps in standard ROS messages, to and from plain values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import OccupancyGrid

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.estimation.reports import pose_numbers, stamp_of
from decomp_lqr_ros.formation.grid import Grid, check_size
from decomp_lqr_ros.formation.transforms import composed, headings_of
from decomp_lqr_ros.lqr.matrices import Array


def type_name(kind: Any) -> str:
    """Return a message class's name as the ROS graph spells it, such as ``nav_msgs/msg/Path``."""
    package = kind.__module__.partition(".")[0]
    return f"{package}/msg/{kind.__name__}"


def stamp_at(seconds: float) -> Time:
    """Return the header stamp of a time."""
    whole, nanoseconds = divmod(round(seconds * 1e9), 10**9)
    return Time(sec=whole, nanosec=nanoseconds)


def pose_rows(poses: Sequence[PoseStamped], frame: str = "") -> list[list[Any]]:
    """Return a row for each pose: its frame, its stamp, x, y, z and its quaternion.

    A pose that names no frame is in ``frame``. The rows fit into JSON.
    """
    return [
        [each.header.frame_id or frame, stamp_of(each), *pose_numbers(each.pose)] for each in poses
    ]


def read_map(message: OccupancyGrid, frame_pose: Array) -> Grid:
    """Return the map as a grid in the world, where its frame has the pose ``frame_pose (7,)``.

    Raises ``DecompLqrError`` for a map that is too large or malformed.
    """
    info = message.info
    check_size(info.height, info.width, "it")
    if len(message.data) != info.height * info.width:
        raise InputError(f"it has {len(message.data)} cells, not {info.width} × {info.height}")
    occupancy = np.frombuffer(message.data, np.int8).reshape(info.height, info.width)
    origin = composed(frame_pose, np.array(pose_numbers(info.origin)))[0]
    heading = headings_of(origin[3:])
    return Grid.of_map(occupancy, info.resolution, np.append(origin[:2], heading))
