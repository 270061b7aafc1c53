"""Shapes and paths, from their names or files."""

from pathlib import Path as FilePath

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.scenario import Scenario
from decomp_lqr_ros.fleet.values import nearest
from decomp_lqr_ros.formation.path import Path
from decomp_lqr_ros.formation.shapes import SHAPES, Shape, builtin_shape
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.records import units
from decomp_lqr_ros.records.layout import Column
from decomp_lqr_ros.records.table import Chunk, Table

TIME = Column("t", "time stamp timestamp seconds", units.TIME)
AGENT = Column("agent", "name robot id agentid robotid agentname robotname")
AXES = [Column(axis, f"p{axis} pos{axis} position{axis} {axis}pos", units.LENGTH) for axis in "xyz"]
HEADING = Column("heading", "yaw theta psi", units.ANGLE)

_FARTHEST = 1e8


def existing_file(key: str, value: str, choices: tuple[str, ...]) -> FilePath:
    """The file that a key names, where its value is none of the built-in ``choices``."""
    path = FilePath(value)
    try:
        if path.is_file():
            return path
    except OSError:
        pass
    raise InputError(
        f"{key} is {path.name!r}, but there is no file {value}, and the built-in choices are "
        f"{', '.join(choices)}.{nearest(path.name, choices)}"
    )


def load_shape(value: str, scenario: Scenario) -> Shape:
    """A built-in shape or a shape file, checked against the fleet."""
    if value.lower() in SHAPES:
        shape = builtin_shape(value.lower(), scenario.count, scenario.dimensions, scenario.spacing)
    else:
        path = existing_file("shape", value, SHAPES)
        shape = Shape(path.name, read_slots(path, scenario.names, scenario.dimensions))
    shape.check_clearance(scenario.control.safe_distance)
    return shape


def read_slots(path: FilePath, names: tuple[str, ...], dimensions: int) -> Array:
    """One slot for each agent: in the order of the rows, or by an ``agent`` column of names."""
    table = Table(path, [*AXES, AGENT], 2, "xyz")
    chunk = table.complete()
    slots = _positions(table, chunk, dimensions)[:, :dimensions]
    if len(slots) != len(names):
        raise InputError(
            f"{path} has {len(slots)} rows, but there are {len(names)} agents and each needs one"
        )
    row_of = {name: row for row, name in enumerate(chunk.values.get("agent", ()))}
    return slots[[row_of[name] for name in names]] if set(row_of) == set(names) else slots


def read_path(path: FilePath, dimensions: int) -> Path:
    """Waypoints ``t, x, y`` with an optional ``z`` and ``heading``."""
    order = ("t", "x", "y", "z", "heading") if dimensions == 3 else ("t", "x", "y", "heading")
    table = Table(path, [TIME, *AXES, HEADING, AGENT], 2, order)
    chunk = table.complete()
    if "t" not in chunk.values:
        raise InputError(f"{path} has no column t with each waypoint's time")
    if len(set(chunk.values.get("agent", ()))) not in (0, 1, len(chunk.lines)):
        raise InputError(
            f"{path} has waypoints for several robots; a path is the whole formation's"
        )
    times, first = chunk.values["t"], np.argsort(chunk.values["t"], kind="stable")
    times = times * (1 if "t" in table.layout.factors else epoch_scale(times[0]))
    heading = chunk.values.get("heading", np.zeros(len(times)))
    if (
        "heading" not in table.layout.factors
        and np.abs(np.diff(heading[first], prepend=0)).max() > 7
    ):
        line = chunk.lines[np.abs(heading).argmax()]
        raise table.error(
            line, "the heading looks like degrees; write heading [deg] or heading [rad]"
        )
    rows = np.column_stack([times, _positions(table, chunk, dimensions), heading])[first]
    kept = np.concatenate([[True], np.diff(rows, axis=0).any(1)])
    rows, lines = rows[kept], chunk.lines[first][kept]
    if len(rows) < 2:
        raise InputError(f"{path} needs at least two waypoints")
    if (same := np.diff(rows[:, 0]) < 1e-6).any():
        raise table.error(lines[same.argmax() + 1], "two different waypoints have the same time")
    return Path(rows[:, 0], rows[:, 1:])


def epoch_scale(time: float) -> float:
    """The factor to seconds for a time with no unit: epoch times show theirs by their size."""
    return next((scale for scale in (1e-9, 1e-6, 1e-3) if abs(time) * scale > 3e8), 1.0)


def _positions(table: Table, chunk: Chunk, dimensions: int) -> Array:
    if missing := [axis for axis in "xy" if axis not in chunk.values]:
        raise InputError(f"{table.path} has no column {missing[0]}")
    positions = np.column_stack([chunk.values.get(axis, 0.0 * chunk.lines) for axis in "xyz"])
    if (far := np.abs(positions).max(1) > _FARTHEST).any():
        raise table.error(chunk.lines[far.argmax()], f"the position is beyond {_FARTHEST:g} m")
    if dimensions == 2 and (raised := positions[:, 2] != 0).any():
        raise table.error(chunk.lines[raised.argmax()], "z is not 0, but dimensions is 2")
    return positions
