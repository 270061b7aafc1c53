"""Shapes, from their names or files."""

from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.formation.shapes import DOWNWASH, SHAPES, Shape, builtin_shape
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.readers.tables.columns import AGENT, AXES, ID, positions
from decomp_lqr_ros.readers.tables.table import Chunk, Table
from decomp_lqr_ros.readers.text import existing_file
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.values import nearest

_ROOM = 1.5  # times the safe distance


def load_shape(value: str, scenario: Scenario) -> Shape:
    """A built-in shape or a shape file, checked against the fleet."""
    if value.lower() in SHAPES:
        shape = builtin_shape(value.lower(), scenario.count, scenario.dimensions, scenario.spacing)
    else:
        path = existing_file(value, "shape", SHAPES)
        shape = Shape(path.name, read_slots(path, scenario.names, scenario.dimensions))
    if scenario.leader:
        shape = _clear_of_leader(shape, scenario)
    radii = np.array(scenario.radii[: scenario.count])
    if scenario.altitude is None:
        shape.check_clearance(radii, scenario.names)
        return shape
    shape.check_clearance(radii, scenario.names, np.array([1, 1, DOWNWASH]))
    return Shape(shape.name, shape.slots + np.array([0, 0, scenario.altitude]))


def _clear_of_leader(shape: Shape, scenario: Scenario) -> Shape:
    """The leader stands at the origin. A built-in shape with a slot near there goes behind it."""
    distances = lengths(shape.slots if scenario.altitude is None else shape.slots[:, :2])
    *radii, leaders = scenario.radii
    safe = np.array(radii) + leaders
    if not shape.assigned:
        behind = max(scenario.spacing, safe.max())
        if distances.min() >= min(_ROOM * safe.max(), behind):
            return shape
        back = np.eye(scenario.dimensions)[0] * (shape.slots[:, 0].max() + behind)
        return Shape(shape.name, shape.slots - back)
    slot = (distances - safe).argmin()
    if distances[slot] < safe[slot] and scenario.altitude is None:
        raise InputError(
            f"Slot {slot + 1} of the shape {shape.name} is {distances[slot]:.3g} m from the "
            f"origin, where the leader stands, and robots keep {safe[slot]:g} m"
        )
    return shape


def read_slots(path: Path, names: tuple[str, ...], dimensions: int) -> Array:
    """One slot for each agent: in the order of the rows, or by an ``agent`` column of names."""
    chunk = Table(path, [*AXES, AGENT, ID], 2, "xyz").complete()
    slots = positions(chunk, dimensions)[:, :dimensions]
    if len(slots) != len(names):
        raise InputError(
            f"{path} has {len(slots)} rows, but there are {len(names)} agents and each needs one"
        )
    return slots[_rows_of(chunk, names)]


def _rows_of(chunk: Chunk, names: tuple[str, ...]) -> Array:
    """Each agent's row, by name or number. Labels that name no agent at all are only remarks."""
    labels = list(chunk.values.get("agent", chunk.values.get("id", ())))
    numbers = [[str(k + first) for k in range(len(names))] for first in (0, 1)]
    folded = [name.lower() for name in names]
    for given, keys in (
        (labels, names),
        *(([*map(str.lower, labels)], k) for k in (folded, *numbers)),
    ):
        row_of = {label: row for row, label in enumerate(given)}
        if len(row_of) == len(names) and set(row_of) == set(keys):
            return np.array([row_of[key] for key in keys])
    free = set(folded)
    if free & {label.lower() for label in labels}:
        for row, label in enumerate(labels):
            if label.lower() not in free:
                raise chunk.error(
                    row,
                    f"{label[:40]!r} is given twice, or is not one of the agents."
                    f"{nearest(label, sorted(free))}",
                )
            free.remove(label.lower())
    return np.arange(len(names))
