"""What scans add to the fleet's set of seen obstacles, and what they take from it.

Obstacles are cells of a grid, each given as its centre. Two scans must agree on a change, so
neither a person who walks by nor a lost return makes one.
"""

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.estimation.scan import View
from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.lqr.matrices import Array

CELL = 0.05
"""Metres."""
BETWEEN = 0.55
"""Seconds between the two scans."""
_RANGE = 2.5  # m, beyond which a chair's leg falls between two rays
_SAME = 0.07  # m, within which a point is a cell or a wall that is known already
_CLEAR = 0.08  # m around a cell that rays must pass through


def planar(points: Array) -> Array:
    """Complex points as rows of x and y."""
    return np.stack([points.real, points.imag], axis=-1)


def found(points: Array, view: View, earlier: View, known: Array, walls: Walls) -> Array:
    """The cells of those of a ``view``'s ``points`` that have stood, and are not ``known`` yet."""
    points = points[np.abs(points - view.origin) < _RANGE]
    points = points[~_near(points, known[np.abs(known - view.origin) < _RANGE + _SAME])]
    points = points[_near(points, earlier.points)]
    if walls:
        points = points[walls.clearance(planar(points)) > _SAME]
    return np.unique(np.round(points / CELL)) * CELL


def gone(view: View, earlier: View, known: Array) -> Array:
    """The ``known`` cells that both views have seen to be empty."""
    distances = np.abs(known - view.origin)
    cells = known[(distances < _RANGE + 2 * _CLEAR) & (distances > 0)]
    cells = cells[view.sees_through(cells, _CLEAR)]
    return cells[earlier.sees_through(cells, _CLEAR)]


def _near(points: Array, others: Array) -> Array:
    if not (len(points) and len(others)):
        return np.zeros(len(points), bool)
    return np.isfinite(cKDTree(planar(others)).query(planar(points), distance_upper_bound=_SAME)[0])
