"""Whether the fleet is in the commanded shape, and how far it is bent. It is for the status."""

import numpy as np

from decomp_lqr_ros.fleet.coordinator.guidance.reference import Reference
from decomp_lqr_ros.fleet.coordinator.state.snapshot import ON_SLOT, Snapshot
from decomp_lqr_ros.formation.placement import deformation
from decomp_lqr_ros.lqr.matrices import Array, lengths

_DWELL = 1.0  # s for which a robot must be off its slot, or back on it, to change the phase
_FAR_OFF = 2.0  # times the allowed distance, beyond which a robot is off its slot at once
_SETTLING = 0.002  # m/s at which a deformation shrinks, above which the fleet is still forming


class ShapeJudge:
    """Decides, with some hysteresis, whether the fleet is in shape.

    Attributes:
        formed: Whether the robots are on their slots. A rigid shape must also be within half its
            ``tolerance``.
        deformation: The largest error of a distance between two robots, in metres. It is NaN until
            the fleet has settled in the shape.
    """

    def __init__(self, tolerance: float | None) -> None:
        self.formed = False
        self.deformation = np.nan
        self._most_deformation = np.inf if tolerance is None else tolerance / 2
        self._off_since = np.inf
        self._left_at = -np.inf
        self._has_formed = False
        self._has_settled = False
        self._previous_deformation = np.inf
        self._counted: Array | None = None

    def update(
        self,
        snapshot: Snapshot,
        positions: Array,
        slots: Array,
        reference: Reference,
        shapeless: bool,
        learning: bool,
    ) -> None:
        """Judge a tick. A ``shapeless`` fleet is changing its shape, taking off or landing."""
        counted = snapshot.counted
        bent = deformation(positions[counted], slots[counted])
        self._judge_slots(snapshot, lengths(positions - slots)[counted], bent, reference)

        joined = self._counted is not None and (counted & ~self._counted).any()
        if shapeless or joined:
            self._has_formed = False
            self._has_settled = False
        elif self.formed and not learning:
            self._has_formed = True
        if self._has_formed and bent > self._previous_deformation - _SETTLING * snapshot.seconds:
            self._has_settled = True
        self._counted = counted
        self._previous_deformation = bent
        self.deformation = bent if self._has_settled else np.nan

    def _judge_slots(
        self, snapshot: Snapshot, distances: Array, bent: float, reference: Reference
    ) -> None:
        """Update ``formed``. A brief error, as after a localiser's correction, changes nothing."""
        time = snapshot.time
        counted = snapshot.counted
        error_ratio = max(
            (distances / (ON_SLOT + snapshot.slack[counted])).max(), bent / self._most_deformation
        )
        if not snapshot.healthy[counted].all():
            error_ratio = np.inf
        self._off_since = min(self._off_since, time) if error_ratio > 1 else np.inf
        if not self.formed:
            d = snapshot.positions.shape[1]
            led_there = np.allclose(reference.states[counted, :d], reference.slots[counted, :d])
            self.formed = bool(led_there and error_ratio <= 1 and time >= self._left_at + _DWELL)
        elif error_ratio > _FAR_OFF or time > self._off_since + _DWELL:
            self.formed = False
            self._left_at = time
