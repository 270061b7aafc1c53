"""The obstacles that the fleet's lidars have seen, and that no map or scenario has."""

import numpy as np

from decomp_lqr_ros.fleet.messages import Detections
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.perception.occupancy import CELL

MAX_CELLS = 4000
"""Some 300 m of outline. Beyond that, those farthest from the fleet are forgotten."""
_BATCH_SECONDS = 0.55  # s for which changes are gathered
_UNDER = 0.1  # m from a robot, where nothing else can be


class SeenObstacles:
    """``cells`` holds their centres as x + iy. Changes are batched, since each may cost a plan."""

    def __init__(self) -> None:
        self.cells = np.zeros(0, complex)
        self._changes: dict[complex, bool] = {}
        self._waited = 0.0

    def hear(self, detections: Detections) -> None:
        """Take in what an agent has found, and has seen to be gone."""
        for cells, occupied in ((detections.gone, False), (detections.found, True)):
            self._changes |= dict.fromkeys(np.round(cells / CELL).tolist(), occupied)

    def update(self, seconds: float, positions: Array) -> bool:
        """Apply the changes if that is due, and return whether the cells have changed."""
        self._waited += seconds
        if not self._changes or self._waited < _BATCH_SECONDS:
            return False
        known = dict.fromkeys(np.round(self.cells / CELL).tolist(), True) | self._changes
        cells = CELL * np.array([cell for cell, occupied in known.items() if occupied], complex)
        nearest = np.abs(cells[:, None] - positions[:, :2] @ [1, 1j]).min(1, initial=np.inf)
        kept = np.argsort(nearest)[(nearest < _UNDER).sum() :][:MAX_CELLS]
        before = self.cells
        self.cells = np.sort(cells[kept])
        self._changes = {}
        self._waited = 0.0
        return not np.array_equal(before, self.cells)
