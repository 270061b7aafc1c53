"""The distance to the walls, as a table that is quick to read for many points."""

import numpy as np
from scipy import ndimage

from decomp_lqr_ros.formation.grid import Grid
from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.workload import Work, count


class DistanceField:
    """The Euclidean distance transform of a ``grid``, inside the arena of the ``walls``.

    ``metres`` has each cell's distance from the nearest blocked one.
    """

    def __init__(self, grid: Grid, walls: Walls) -> None:
        self.grid = grid
        self._walls = walls
        free = np.pad(~grid.blocked, 1, constant_values=not grid.closed)
        self.metres = (ndimage.distance_transform_edt(free)[1:-1, 1:-1] - 0.5) * grid.cell
        count(Work.SEARCH_CELL, free.size)

    def clearance(self, points: Array) -> Array:
        """The level distance from ``points (..., 2 or 3)`` to the walls. Inside one it is zero."""
        cells = self.grid.cells(points[..., :2].reshape(-1, 2)).T
        count(Work.CLEARANCE)
        count(Work.FIELD_POINT, cells.shape[1])
        mode = "constant" if self.grid.closed else "nearest"
        found = ndimage.map_coordinates(self.metres, cells, order=1, mode=mode)
        return np.minimum(
            found.reshape(points.shape[:-1]), self._walls.inside_arena(points[..., :2])
        )

    def every(self, stride: int) -> Array:
        """The clearance of every ``stride``-th cell of every ``stride``-th row."""
        clearance = self.metres[::stride, ::stride]
        if not np.isfinite(self._walls.arena[:2]).any():
            return clearance
        points = self.grid.points(np.moveaxis(np.indices(clearance.shape), 0, -1) * stride)
        return np.minimum(clearance, self._walls.inside_arena(points))

    def in_sight(self, starts: Array, ends: Array, width: float) -> Array:
        """Whether a straight corridor of this ``width`` is free from each start to its end.

        ``starts`` and ``ends`` are points ``(..., 2)`` that broadcast against each other.
        """
        samples = int(lengths(ends - starts).max() / width) + 2
        shares = np.linspace(0, 1, samples).reshape(-1, *[1] * np.ndim(ends - starts))
        return self.clearance(starts + shares * (ends - starts)).min(0) > width / 2
