"""Leads by a velocity, as a keyboard, a joystick or twist_mux sends it."""

import numpy as np

from decomp_lqr_ros.fleet.coordinator.leads.lead import Lead
from decomp_lqr_ros.fleet.coordinator.navigator import Navigator
from decomp_lqr_ros.formation.reference import Reference
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.world import ROOMY
from decomp_lqr_ros.lqr.matrices import Array, dots

HELD_SECONDS = 0.5
"""How long a velocity holds after it has come. Most senders send nothing when they stop."""


class Velocity(Lead):
    """``twist (x, y, z, turn)`` is in the shape's frame, and is ``held`` so many seconds more."""

    name = "velocity"

    def __init__(self, reference: Reference, navigator: Navigator) -> None:
        self._reference, self._navigator = reference, navigator
        self.twist, self.held, self._share = np.zeros(4), 0.0, 1.0

    @property
    def detail(self) -> str:
        return "A wall is in the way" * (self._share < 0.5)

    def feed(self, seconds: float, positions: Array) -> None:
        reference, twist = self._reference, self.twist * (self.held > 0)
        if reference.route or self._navigator.busy:  # the robots are not in shape yet
            return
        reference.stay()
        wanted, rate = turned(twist, reference.pose[3]), reference.rate
        speed = reference.speed * reference.throttle
        wanted *= speed / max(reference.pose_length(wanted), speed)
        self._share = self._within_walls(wanted)
        change, most = self._share * wanted - rate, reference.acceleration * seconds
        rate = rate + change * (most / max(reference.pose_length(change), most))
        reference.carry(rate * self._within_walls(rate), seconds)
        self.over = self.held <= 0 and not np.abs(reference.rate).max() > 1e-9
        if self.over:
            reference.go_to(reference.pose)

    def _within_walls(self, rate: Array) -> float:
        """The share of a ``rate`` from which every slot can stop short of the walls."""
        reference, world = self._reference, self._navigator.world
        if not world.walls:
            return 1.0
        slots = reference.slots()[:, : reference.offsets.shape[1]]
        arms = slots[:, :2] - reference.pose[:2]
        velocities = np.tile(rate[: slots.shape[1]], (len(slots), 1))
        velocities[:, :2] += rate[3] * turned(arms, np.pi / 2)
        normals, distances = world.walls.planes(slots)
        gaps = (distances - world.keep - ROOMY).clip(0)
        allowed = np.minimum(np.sqrt(reference.acceleration * gaps), 2 * gaps)
        approach = -dots(normals, velocities[:, None])
        return float(np.min(allowed / approach.clip(1e-9), where=approach > 1e-9, initial=1))
