"""The ground truth that a simulator gives to a run's records, and never to the controller."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.formation.placement import deformation, shape_errors
from decomp_lqr_ros.formation.shapes import closest_pair
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.run_folder.journal import drawn, keeps_shape
from decomp_lqr_ros.sim.clutter import WALKER, Clutter


@dataclass(frozen=True, eq=False)
class Truth:
    """The agents' true ``positions`` and then any leader's, among the true ``clutter``."""

    positions: Array
    clutter: Clutter

    def extremes(self, status: Status) -> dict[str, float]:
        """Return the true values of the figures of which a run keeps the worst."""
        own = self.positions[: len(status.counted)][status.counted]
        slots = status.slots[status.counted]
        on_floor = own[:, :2] @ [1, 1j]
        to_people = np.abs(on_floor[:, None] - self.clutter.walkers) - WALKER
        is_measured = np.isfinite(status.deformation)
        return {
            "true_closest": closest_pair(self.positions)[0],
            "true_clearance": float(self.clutter.clearance(on_floor).min()),
            "true_to_people": float(to_people.min(initial=np.inf)),
            "true_deformation": deformation(own, slots) if is_measured else np.nan,
            "true_peak_error": lengths(own - slots).max() if keeps_shape(status) else np.nan,
        }

    def frame(self, status: Status) -> dict[str, Any]:
        """Return the true positions and errors, as keys for a frame of the journal."""
        positions = self.positions[: len(status.counted)]
        own = positions[status.counted]
        slots = status.slots[status.counted]
        keys: dict[str, Any] = {
            "true_positions": drawn(positions),
            "true_error": float(np.sqrt(np.mean(lengths(own - slots) ** 2))),
            "true_shape_error": float(shape_errors(own, slots).max()),
        }
        people = self.clutter.walkers
        if len(people):
            keys["people"] = drawn(np.column_stack([people.real, people.imag]))
        return keys
