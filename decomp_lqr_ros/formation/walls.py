"""What robots keep away from: the outline of a grid, and the sides of the arena."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros import workload
from decomp_lqr_ros.lqr.matrices import Array, lengths

_NEAREST_POINTS = 128  # points of the outline, which is some 6 m of wall
_BEHIND = 0.04  # m; what stands out less from a nearer wall is a step in that wall's cells
_SPARE = 0.025  # m beyond the radius, for noise and the gaps between the points
_LEAST = 0.05  # m, which robots keep from walls even with no safe distance
_FAR = 1e3  # m, the distance of a plane that stands for no wall


def wall_distance(radii: Array) -> Array:
    """How far from a wall the safety filter keeps the centres of robots with these ``radii``."""
    return np.maximum(radii, _LEAST) + _SPARE


@dataclass(frozen=True, eq=False)
class Walls:
    """``points (M, 2)`` with ``normals`` to their free side, and the ``arena (dimensions, 2)``.

    The points stand for columns of any height. An arena's side that is not there is infinite.
    """

    points: Array
    normals: Array
    arena: Array

    def __bool__(self) -> bool:
        return bool(len(self.points) or np.isfinite(self.arena).any())

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.points, balanced_tree=False, compact_nodes=False)

    @property
    def fence(self) -> Array:
        """The arena's level outline as a closed line, or no points."""
        line = np.column_stack([self.arena[0, [0, 1, 1, 0, 0]], self.arena[1, [0, 0, 1, 1, 0]]])
        return line[np.isfinite(line).all(1)]

    def some(self, most: int) -> Array:
        """Up to ``most`` of the outline's points, evenly spread, for drawing."""
        points = self.points
        size = _BEHIND
        while len(points) > most:
            size *= 1.5
            points = points[np.unique(np.floor(points / size) @ [1, 1j], return_index=True)[1]]
        return points

    def inside_arena(self, positions: Array) -> Array:
        """The distance to the arena's nearest side, along the positions' axes."""
        low, high = self.arena[: positions.shape[-1]].T
        if np.isinf(self.arena).all():
            return np.full(positions.shape[:-1], np.inf)
        return np.minimum(positions - low, high - positions).min(-1)

    def clearance(self, positions: Array) -> Array:
        """The distance to the nearest wall, which is negative inside one."""
        room = self.inside_arena(positions)
        if not len(self.points):
            return room
        distance, indices = self._tree.query(positions[..., :2])
        workload.count(workload.Work.CLEARANCE)
        workload.count(workload.Work.CLEARANCE_POINT, room.size)
        inside = ((positions[..., :2] - self.points[indices]) * self.normals[indices]).sum(-1) < 0
        return np.minimum(room, np.where(inside, -distance, distance))

    def planes(self, positions: Array) -> tuple[Array, Array]:
        """A few planes that separate each of the ``positions (r, dimensions)`` from the walls.

        The nearest wall gives the first, and each later one is the nearest that no earlier one
        hides. For a position inside a wall, the normal points out of it.

        Returns:
            The unit normals ``(r, k, dimensions)`` away from the planes, and the metres ``(r, k)``.
        """
        count, dimensions = positions.shape
        rows = np.arange(len(positions))
        sides = np.hstack([positions - self.arena[:, 0], self.arena[:, 1] - positions])
        normals = np.tile(np.vstack([np.eye(dimensions), -np.eye(dimensions)]), (count, 1, 1))
        if len(self.points):
            ranks = range(1, min(_NEAREST_POINTS, len(self.points)) + 1)
            distance, indices = self._tree.query(positions[:, :2], ranks)
            workload.count(workload.Work.CLEARANCE_POINT, indices.size // 8)
            away = np.zeros((*indices.shape, dimensions))
            away[..., :2] = positions[:, None, :2] - self.points[indices]
            away /= np.maximum(lengths(away), 1e-9)[..., None]
            inside = (away[:, 0, :2] * self.normals[indices[:, 0]]).sum(1) < 0
            away[inside] = -away[inside]
            distance[inside, 0] = 0
            distance[inside, 1:] = np.inf
            sides = np.hstack([sides, distance])
            normals = np.hstack([normals, away])
        sides = sides.clip(max=_FAR)
        candidates = sides.copy()
        chosen = []
        for _ in range(dimensions + 2):
            nearest = candidates.argmin(1)
            chosen.append(nearest)
            depth = sides * (normals @ normals[rows, nearest, :, None])[..., 0]
            sides[rows, nearest] = np.minimum(candidates[rows, nearest], _FAR)
            hidden = depth > sides[rows, nearest, None] - _BEHIND
            hidden[:, : 2 * dimensions] = False  # the arena's sides come first, and always count
            candidates[hidden] = np.inf
            candidates[rows, nearest] = np.inf
        picked = (rows[:, None], np.transpose(chosen))
        return normals[picked], sides[picked]
