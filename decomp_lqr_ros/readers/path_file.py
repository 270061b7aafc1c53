"""The formation's path, from a file of waypoints."""

from pathlib import Path as FilePath

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.formation.path import MAX_HEADING, Path
from decomp_lqr_ros.readers.tables import units
from decomp_lqr_ros.readers.tables.columns import AXES, ID, TIME, epoch_scale, positions
from decomp_lqr_ros.readers.tables.layout import Column
from decomp_lqr_ros.readers.tables.table import Table

# A column called name is left out, because it names the waypoint.
_COLUMNS = [
    TIME,
    *AXES,
    Column("heading", "yaw theta psi", units.ANGLE),
    Column("agent", "robot"),
    ID,
]


def read_path(path: FilePath, dimensions: int) -> Path:
    """Waypoints ``t, x, y`` with an optional ``z`` and ``heading``."""
    order = ("t", "x", "y", "z", "heading") if dimensions == 3 else ("t", "x", "y", "heading")
    table = Table(path, _COLUMNS, 2, order)
    chunk = table.complete()
    if "t" not in chunk.values:
        raise InputError(f"{path} has no column t with each waypoint's time")
    if len(set(chunk.values.get("agent", chunk.values.get("id", ())))) not in (
        0,
        1,
        len(chunk.lines),
    ):
        raise InputError(
            f"{path} has waypoints for several robots; a path is the whole formation's"
        )
    times, first = chunk.values["t"], np.argsort(chunk.values["t"], kind="stable")
    times = times * (1 if "t" in table.layout.factors else epoch_scale(times[0]))
    heading = chunk.values.get("heading", np.zeros(len(times)))
    if "heading" not in table.layout.factors and np.abs(heading).max() > MAX_HEADING:
        raise table.error(
            chunk.lines[np.abs(heading).argmax()],
            "the heading looks like degrees; write heading [deg] or heading [rad]",
        )
    rows = np.column_stack([times, positions(table, chunk, dimensions), heading])[first]
    kept = np.concatenate([[True], np.diff(rows, axis=0).any(1)])
    rows, lines = rows[kept], chunk.lines[first][kept]
    if len(rows) < 2:
        raise InputError(f"{path} needs at least two waypoints")
    if (same := np.diff(rows[:, 0]) < 1e-6).any():
        raise table.error(lines[same.argmax() + 1], "two different waypoints have the same time")
    return Path(rows[:, 0], rows[:, 1:])
