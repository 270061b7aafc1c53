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

_FARTHEST = 1e8


def epoch_scale(time: float) -> float:
    """The factor to seconds for a time with no unit: epoch times show theirs by their size."""
    return next((scale for scale in (1e-9, 1e-6, 1e-3) if abs(time) * scale > 3e8), 1.0)


def positions(chunk: Chunk, dimensions: int) -> Array:
    """The rows' x, y and z."""
    if missing := [axis for axis in "xy" if axis not in chunk.values]:
        raise InputError(f"{chunk.path} has no column {missing[0]}")
    points = np.column_stack([chunk.values.get(axis, 0.0 * chunk.lines) for axis in "xyz"])
    if (far := np.abs(points).max(1) > _FARTHEST).any():
        raise chunk.error(far.argmax(), f"the position is beyond {_FARTHEST:g} m")
    if dimensions == 2 and (raised := points[:, 2] != 0).any():
        raise chunk.error(raised.argmax(), "z is not 0, but dimensions is 2")
    return points
