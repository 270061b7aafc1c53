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

_LEADER_MARGIN = 1.5
"""A built-in shape may surround the leader if its slots are so many safe distances from it."""


def load_shape(value: str, scenario: Scenario) -> Shape:
    """Return a built-in shape or that of a file, checked against the fleet."""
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
    """Return the shape with room for the leader, who stands at the origin.

    A built-in shape with a slot near there is moved behind the leader. A file's shape is refused.
    """
    distances = lengths(shape.slots if scenario.altitude is None else shape.slots[:, :2])
    *radii, leader_radius = scenario.radii
    safe = np.array(radii) + leader_radius
    if not shape.assigned:
        behind = max(scenario.spacing, safe.max())
        if distances.min() >= min(_LEADER_MARGIN * safe.max(), behind):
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
    """Return the slots ``(N, d)`` in m, in the rows' order or by an ``agent`` column."""
    chunk = Table(path, [*AXES, AGENT, ID], least_named=2, default_order="xyz").complete()
    slots = positions(chunk, dimensions)[:, :dimensions]
    if len(slots) != len(names):
        raise InputError(
            f"{path} has {len(slots)} rows, but there are {len(names)} agents and each needs one"
        )
    return slots[_rows_of(chunk, names)]


def _rows_of(chunk: Chunk, names: tuple[str, ...]) -> Array:
    """Return each agent's row, by name or number. Labels that name no agent at all are remarks."""
    labels = list(chunk.values.get("agent", chunk.values.get("id", ())))
    lower_labels = [label.lower() for label in labels]
    lower_names = [name.lower() for name in names]
    from_zero = [str(k) for k in range(len(names))]
    from_one = [str(k + 1) for k in range(len(names))]
    for given, wanted in (
        (labels, names),
        (lower_labels, lower_names),
        (labels, from_zero),
        (labels, from_one),
    ):
        row_of = {label: row for row, label in enumerate(given)}
        if len(row_of) == len(names) and set(row_of) == set(wanted):
            return np.array([row_of[label] for label in wanted])
    if set(lower_labels) & set(lower_names):
        _check_each_named_once(chunk, labels, lower_names)
    return np.arange(len(names))


def _check_each_named_once(chunk: Chunk, labels: list[str], lower_names: list[str]) -> None:
    unnamed = set(lower_names)
    for row, label in enumerate(labels):
        if label.lower() not in unnamed:
            raise chunk.error(
                row,
                f"{label[:40]!r} is given twice, or is not one of the agents."
                f"{nearest(label, sorted(unnamed))}",
            )
        unnamed.remove(label.lower())
