"""What one robot's scans add to the fleet's set of seen obstacles, and what they take from it.

Obstacles are cells of a grid, each given as its centre. As in an occupancy grid, a return raises
a cell's log odds and a ray through it lowers them. So it takes repeated evidence to change a cell,
and neither a stray return nor a person who walks by makes one.
"""

import numpy as np

from decomp_lqr_ros.estimation.scan import View, distances_to, planar
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.perception.known import Known

CELL = 0.05
"""The side of a cell, in m."""

_BETWEEN = 0.18  # s between the scans that count, since quicker ones repeat each other
_RANGE = 2.5  # m, beyond which a chair's leg falls between two rays
_SAME = 0.07  # m, within which a point is a cell or a wall that is known already
_CLEAR = 0.08  # m around a cell that rays must pass through
_HIT = 0.85  # log odds that a return in a cell adds
_PASSED = -1.1  # that rays through it add
_UNSEEN = -0.2  # that a scan adds which does neither
_OCCUPIED = 3.0  # the log odds at which a cell is reported, and to which they are clamped


class Occupancy:
    """The log odds of the cells near one robot, for as long as they differ from the fleet's set."""

    def __init__(self) -> None:
        self._candidates: dict[complex, float] = {}  # cells that the set does not have yet
        self._fading: dict[complex, float] = {}  # cells of the set that rays have passed through
        self._stamp = -np.inf

    def changes(self, view: View, standing: Array, known: Known) -> tuple[Array, Array]:
        """Return the new cells that the ``standing`` points make, and the known ones now gone."""
        if 0 <= view.stamp - self._stamp < _BETWEEN:
            return np.zeros(0, complex), np.zeros(0, complex)
        self._stamp = view.stamp
        cells = known.cells[np.abs(known.cells - view.origin) < _RANGE + 2 * _CLEAR]
        return self._found(view, standing, cells, known), self._gone(view, cells)

    def _found(self, view: View, points: Array, cells: Array, known: Known) -> Array:
        """Update the candidates by some ``points``. Return those that have become occupied."""
        ranges = np.abs(points - view.origin)
        points = points[(ranges < _RANGE) & (ranges * view.blur + view.smear < 2 * _SAME)]
        points = points[distances_to(points, cells) > _SAME]
        if known.walls:
            points = points[known.walls.clearance(planar(points)) > _SAME]
        new = np.unique(np.round(points / CELL)) * CELL
        odds = dict.fromkeys(new.tolist(), 0.0) | self._candidates
        if not odds:
            return new
        candidates = np.array([*odds])
        hit = distances_to(candidates, points) < CELL
        passed = view.sees_through(candidates, CELL)
        values = np.array([*odds.values()]) + np.select([hit, passed], [_HIT, _PASSED], _UNSEEN)
        undecided = (values > 0) & (values < _OCCUPIED)
        self._candidates = _table(candidates[undecided], values[undecided])
        return candidates[values >= _OCCUPIED]

    def _gone(self, view: View, cells: Array) -> Array:
        """Update the known ``cells`` by a view. Return those that have become free."""
        passed = view.sees_through(cells, _CLEAR)
        if not (passed.any() or self._fading):
            return cells[:0]
        values = np.array([self._fading.get(cell, _OCCUPIED) for cell in cells.tolist()])
        hit = distances_to(cells, view.points) < _SAME
        values = values + np.select([passed, hit], [_PASSED, _HIT], 0)
        undecided = (values > 0) & (values < _OCCUPIED)
        self._fading = _table(cells[undecided], values[undecided])
        return cells[values <= 0]


def _table(cells: Array, values: Array) -> dict[complex, float]:
    return dict(zip(cells.tolist(), values.tolist(), strict=True))
