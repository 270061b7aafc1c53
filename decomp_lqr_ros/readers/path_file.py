"""The formation's path, from a file of waypoints."""

import re
from dataclasses import replace
from pathlib import Path as FilePath

import numpy as np

from decomp_lqr_ros.errors import InputError, warn
from decomp_lqr_ros.formation.path import MAX_HEADING, Path
from decomp_lqr_ros.formation.transforms import headings_of
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.readers.stamps import timetable_of
from decomp_lqr_ros.readers.tables.columns import epoch_scale, positions
from decomp_lqr_ros.readers.tables.lines import head_of
from decomp_lqr_ros.readers.tables.table import Chunk
from decomp_lqr_ros.readers.waypoint_frame import in_enu
from decomp_lqr_ros.readers.waypoint_list import read_waypoint_list
from decomp_lqr_ros.readers.waypoint_table import read_waypoint_table
from decomp_lqr_ros.readers.waypoints import QUATERNION, Waypoints

_LIST_SUFFIXES = (".yaml", ".yml", ".json")
_NESTED_KEY = re.compile(r"^(header|poses?|position|waypoints): *\n[ -]+\w+:", re.MULTILINE)
_SAME_TIME = 1e-6  # s
_FLOOR = 0.1  # m; a ground robot's recorded poses may be this far from z = 0
_NORM_TOLERANCE = 0.1  # of a quaternion's length
_MAX_TILT = 60  # degrees
_MESSAGE_FILL_TIME = 1.0  # s; stamps within this show only how long filling a message took


def read_path(path: FilePath, dimensions: int, speed: float = 0.5) -> Path:
    """Return the path through a file's waypoints: x and y, perhaps with times, z and headings.

    Waypoints without times are followed at ``speed``, in m/s.
    """
    if _is_list(path):
        waypoints = read_waypoint_list(path)
    else:
        waypoints = read_waypoint_table(path, dimensions)
    values = waypoints.rows.values | _headings(waypoints)
    if dimensions == 2 and "z" in values and np.abs(values["z"]).max() <= _FLOOR:
        del values["z"]
    rows = in_enu(replace(waypoints, rows=replace(waypoints.rows, values=values)))
    headings = rows.values.get("heading", np.zeros(len(rows.lines)))
    poses = np.column_stack([positions(rows, dimensions), headings])
    times = _stated_times(waypoints)
    result = _at_speed(poses, speed) if times is None else _timed(rows, poses, times)
    if len(result.poses) < 2:
        raise InputError(f"{path} needs at least two waypoints that differ")
    return result


def _is_list(path: FilePath) -> bool:
    """Whether the file is YAML or JSON. What ``ros2 topic echo`` prints may have any name."""
    if path.suffix.lower() in _LIST_SUFFIXES:
        return True
    return bool(_NESTED_KEY.search("".join(line for _, line in head_of(path))))


def _headings(waypoints: Waypoints) -> dict[str, Array]:
    """Return the column ``heading`` in radians, from an angle or a quaternion, or else {}."""
    rows = waypoints.rows
    parts = [name for name in QUATERNION if name in rows.values]
    if "heading" not in rows.values and "qz" in parts and "qw" in parts:
        return {"heading": _quaternion_headings(rows)}
    if parts:
        warn(f"{rows.path}: the numbers under {str(parts)[1:-1]} are not used")
    if "heading" not in rows.values:
        return {}
    sizes = np.abs(rows.values["heading"])
    if "heading" not in waypoints.with_unit and sizes.max() > MAX_HEADING:
        raise rows.error(
            sizes.argmax(), "the heading looks like degrees; write heading [deg] or heading [rad]"
        )
    return {"heading": rows.values["heading"]}


def _quaternion_headings(rows: Chunk) -> Array:
    """Return the yaw of each row's quaternion. One that was left at zero has a yaw of 0."""
    zeros = np.zeros(len(rows.lines))
    quaternions = np.column_stack([rows.values.get(name, zeros) for name in QUATERNION])
    quaternions[~quaternions.any(axis=1), QUATERNION.index("qw")] = 1
    norms = lengths(quaternions)
    wrong = np.abs(norms - 1) > _NORM_TOLERANCE
    if wrong.any():
        row = wrong.argmax()
        raise rows.error(row, f"the quaternion's length is {norms[row]:.3g}, and must be 1")
    quaternions /= norms[:, None]
    tilts = np.degrees(2 * np.arctan2(lengths(quaternions[:, :2]), lengths(quaternions[:, 2:])))
    tilted = tilts > _MAX_TILT
    if tilted.any():
        row = tilted.argmax()
        raise rows.error(
            row,
            f"the orientation is tilted by {tilts[row]:.0f}°, so it gives no heading. Check the "
            "order of the quaternion's numbers; rviz's Nav2 panel lists w, x, y, z",
        )
    return headings_of(quaternions)


def _stated_times(waypoints: Waypoints) -> Array | None:
    """Return the waypoints' times in seconds, or their stamps if those are a timetable."""
    values = waypoints.rows.values
    if "t" in values and "t" in waypoints.with_unit:
        return values["t"]
    if "t" in values:
        return values["t"] * epoch_scale(values["t"][0])
    if "sec" not in values and "nanosec" not in values:
        return None
    stamps = values.get("sec", 0) + 1e-9 * np.asarray(values.get("nanosec", 0))
    times = timetable_of(stamps)
    if times is None and np.ptp(stamps) > _MESSAGE_FILL_TIME:
        warn(f"{waypoints.rows.path}: the stamps are not used, as they do not increase throughout")
    return times


def _timed(rows: Chunk, poses: Array, times: Array) -> Path:
    """Return the path through the ``poses`` in the order of their ``times``, less repeated rows."""
    order = np.argsort(times, kind="stable")
    differs = np.diff(np.column_stack([times, poses])[order], axis=0).any(axis=1)
    order = order[np.append(True, differs)]
    same = np.diff(times[order]) < _SAME_TIME
    if same.any():
        raise rows.error(order[same.argmax() + 1], "two different waypoints have the same time")
    return Path(poses[order], times[order])


def _at_speed(poses: Array, speed: float) -> Path:
    """Return the path on which a slot one metre from the origin moves no faster than ``speed``."""
    distances = lengths(np.diff(poses[:, :3], axis=0))
    turns = np.abs(np.diff(np.unwrap(poses[:, 3])))
    durations = (distances + turns) / speed
    times = np.append(0, durations.cumsum())
    differs = np.append(True, durations >= _SAME_TIME)
    return Path(poses[differs], times[differs])
