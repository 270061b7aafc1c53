"""A run by where its robots truly were, which only a simulator knows. No role is told."""

import math
from typing import Any

import numpy as np

from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.formation.placement import misshape
from decomp_lqr_ros.formation.shapes import closest_pair
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.run_folder.journal import drawn, finite


class Truth:
    """Keeps the latest true positions, and the least distance since the last frame."""

    def __init__(self) -> None:
        self._positions: Array | None = None
        self._closest = math.inf

    def see(self, positions: Array | None) -> None:
        """Take in the agents' true ``positions`` and then any leader's, if all are known."""
        if positions is not None and np.isfinite(positions).all():
            self._positions = positions.copy()
            self._closest = min(self._closest, closest_pair(positions)[0])

    def frame(self, status: Status, anew: bool) -> dict[str, Any]:
        """What a frame of the journal gains. The least distance may then begin ``anew``."""
        if self._positions is None:
            return {}
        positions = self._positions[: len(status.counted)]
        closest, self._closest = self._closest, math.inf if anew else self._closest
        own, slots = positions[status.counted], status.slots[status.counted]
        return {
            "true_positions": drawn(positions),
            "true_error": float(np.sqrt(np.mean(lengths(own - slots) ** 2))),
            "true_shape_error": float(misshape(own, slots).max()),
            "true_closest": finite(closest),
        }
