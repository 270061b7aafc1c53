"""The formation's path, from a file of waypoints."""

from pathlib import Path as FilePath

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.formation.path import MAX_HEADING, Path
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.readers.tables import units
from decomp_lqr_ros.readers.tables.columns import AXES, ID, TIME, epoch_scale, positions
from decomp_lqr_ros.readers.tables.layout import Column
from decomp_lqr_ros.readers.tables.table import Chunk, Table
from decomp_lqr_ros.readers.waypoint_list import read_waypoint_list

# A column called name is left out, because it names the waypoint.
_COLUMNS = [
    TIME,
    *AXES,
    Column("heading", "yaw theta psi", units.ANGLE),
    Column("agent", "robot"),
    ID,
]


def read_path(path: FilePath, dimensions: int, speed: float = 0.5) -> Path:
    """Waypoints ``t, x, y`` with an optional ``z`` and ``heading``.

    A YAML list may have no times, and is then followed at ``speed``.
    """
    chunk, stated = _from_list(path) if _is_list(path) else _from_table(path, dimensions)
    heading = chunk.values.get("heading", np.zeros(len(chunk.lines)))
    if "heading" not in stated and np.abs(heading).max() > MAX_HEADING:
        raise chunk.error(
            np.abs(heading).argmax(),
            "the heading looks like degrees; write heading [deg] or heading [rad]",
        )
    poses = np.column_stack([positions(chunk, dimensions), heading])
    if (times := chunk.values.get("t")) is None:
        times = _paced(poses, speed)
    elif "t" not in stated:
        times = times * epoch_scale(times[0])
    order = np.argsort(times, kind="stable")
    rows = np.column_stack([times, poses])[order]
    kept = np.concatenate([[True], np.diff(rows, axis=0).any(1)])
    rows, order = rows[kept], order[kept]
    if len(rows) < 2:
        raise InputError(f"{path} needs at least two waypoints")
    if (same := np.diff(rows[:, 0]) < 1e-6).any():
        raise chunk.error(order[same.argmax() + 1], "two different waypoints have the same time")
    return Path(rows[:, 1:], times=rows[:, 0])


def _is_list(path: FilePath) -> bool:
    return path.suffix.lower() in (".yaml", ".yml", ".json")


def _from_list(path: FilePath) -> tuple[Chunk, set[str]]:
    values, stated = read_waypoint_list(path, _COLUMNS)
    return Chunk(path, 1 + np.arange(len(values["x"])), values, "waypoint"), stated


def _from_table(path: FilePath, dimensions: int) -> tuple[Chunk, set[str]]:
    """The waypoints, and the columns that state a unit."""
    order = ("t", "x", "y", "z", "heading") if dimensions == 3 else ("t", "x", "y", "heading")
    table = Table(path, _COLUMNS, 2, order)
    if "t" not in table.layout.places:
        raise InputError(f"{path} has no column t with each waypoint's time")
    chunk = table.complete()
    owners = set(chunk.values.get("agent", chunk.values.get("id", ())))
    if len(owners) not in (0, 1, len(chunk.lines)):
        raise InputError(
            f"{path} has waypoints for several robots; a path is the whole formation's"
        )
    return chunk, set(table.layout.factors)


def _paced(poses: Array, speed: float) -> Array:
    """Times at which a slot one metre from the origin moves no faster than ``speed``."""
    steps = lengths(np.diff(poses[:, :3], axis=0)) + np.abs(np.diff(np.unwrap(poses[:, 3])))
    return np.concatenate([[0], steps.cumsum()]) / speed
