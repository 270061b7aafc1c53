"""The columns that shapes, paths and logs have in common."""

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.tables import units
from decomp_lqr_ros.readers.tables.layout import Column
from decomp_lqr_ros.readers.tables.table import Chunk

TIME = Column("t", "time stamp timestamp seconds", units.TIME)
AXES = [Column(axis, f"p{axis} pos{axis} position{axis} {axis}pos", units.LENGTH) for axis in "xyz"]
AGENT = Column("agent", "name robot agentname robotname")
ID = Column("id", "agentid robotid")
"""Stands for the agent where no column names it."""

_FARTHEST = 1e8  # m
_EARLIEST_EPOCH = 3e8  # s, which is in 1979


def epoch_scale(time: float) -> float:
    """Return the factor to seconds for a time with no unit. An epoch time's size shows its unit."""
    for scale in (1e-9, 1e-6, 1e-3):
        if abs(time) * scale > _EARLIEST_EPOCH:
            return scale
    return 1.0


def positions(chunk: Chunk, dimensions: int) -> Array:
    """Return the rows' x, y and z as ``(rows, 3)``, in m. Without a column z, it is 0."""
    for axis in "xy":
        if axis not in chunk.values:
            raise InputError(f"{chunk.path} has no column {axis}")
    z = chunk.values.get("z", np.zeros(len(chunk.lines)))
    points = np.column_stack([chunk.values["x"], chunk.values["y"], z])
    too_far = np.abs(points).max(1) > _FARTHEST
    if too_far.any():
        raise chunk.error(too_far.argmax(), f"the position is beyond {_FARTHEST:g} m")
    raised = z != 0
    if dimensions == 2 and raised.any():
        raise chunk.error(raised.argmax(), "z is not 0, but dimensions is 2")
    return points
