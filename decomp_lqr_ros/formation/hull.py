"""The outline of a rigid shape: the convex hull of its robots, with all that it may carry."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull

from decomp_lqr_ros.lqr.matrices import Array, lengths

_SPACING = 0.6  # of the distance from walls, so that a corner gets in by a twentieth of that


@dataclass(frozen=True, eq=False)
class Hull:
    """Points along the convex hull of a shape.

    Attributes:
        weights: ``(points, N)``. Each point is this weighted mean of the robots' positions.
        keep: The metres that each point must keep from walls.
    """

    weights: Array
    keep: Array

    @classmethod
    def of(cls, slots: Array, keep: Array) -> "Hull":
        """The hull of robots on these ``slots``, each of which must ``keep`` so far from walls."""
        level = slots[:, :2]
        # Joggling lets Qhull take robots that stand in a line.
        corners = ConvexHull(level, qhull_options="QJ").vertices if len(slots) > 2 else [0, -1]
        robots = np.eye(len(slots))
        weights = [robots[np.union1d(corners, np.flatnonzero(keep > keep.min())).astype(int)]]
        for first, second in zip(corners, np.roll(corners, 1), strict=True):
            parts = math.ceil(lengths(level[first] - level[second]) / (_SPACING * keep.min()))
            weights.append(np.linspace(robots[first], robots[second], parts + 1)[1:-1])
        whole = np.vstack(weights)
        return cls(whole, whole @ keep)

    def points(self, positions: Array) -> Array:
        """The outline ``(..., points, dimensions)`` of robots at ``(..., N, dimensions)``."""
        return self.weights @ positions


def outline_of(paths: Array, keep: Array, rigid: bool) -> tuple[Array, Array]:
    """The points that must stay off walls along the robots' ``paths``, and how far each must.

    They are the robots themselves, or the hull of a ``rigid`` shape.
    """
    if not rigid:
        return paths, keep
    hull = Hull.of(paths[-1], keep)
    return hull.points(paths), hull.keep
