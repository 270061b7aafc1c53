"""Leads by a robot that someone else drives, and that carries the shape's origin."""

import numpy as np

from decomp_lqr_ros.fleet.coordinator.leads.lead import Lead
from decomp_lqr_ros.fleet.coordinator.navigator import Navigator
from decomp_lqr_ros.fleet.outsider import Outsider
from decomp_lqr_ros.formation.reference import Reference
from decomp_lqr_ros.formation.trail import File, Trail
from decomp_lqr_ros.formation.transforms import facing
from decomp_lqr_ros.formation.world import ROOMY, placed
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_RESERVE = 1.25  # times the reference's usual speed: a leader does not wait, so none is kept back
_FORESIGHT = 0.8  # m before the leader in which the shape must fit too
_GAP = (1.5, 0.15)  # times the safe distance, plus metres, between robots in file
_LOOKS = 12  # points on the way from a robot to its slot, at which the walls are checked


class Leader(Lead):
    """Follows the ``robot``, as it will be ``delay`` seconds on, when inputs act."""

    heeds_walls = True

    def __init__(
        self, setup: Setup, robot: Outsider, reference: Reference, navigator: Navigator
    ) -> None:
        self.name, self.robot, self.delay = f"leader {robot.name}", robot, 0.0
        self._setup, self._reference, self._navigator = setup, reference, navigator
        self._axes = np.array([1, 1, not setup.takes_off, 1])
        self._trail: Trail | None = None
        self._file: File | None = None

    @property
    def detail(self) -> str:
        if not self.robot.heard:
            return f"The leader {self.robot.name} is not heard, so the fleet holds"
        return "The shape does not fit, so the robots follow in file" * bool(self._file)

    @property
    def pose(self) -> Array:
        """The shape's. Drones' slots hold their altitude already."""
        return (self.robot.place + self.delay * self.robot.rate) * self._axes

    def feed(self, seconds: float, positions: Array) -> None:
        reference, robot, d = self._reference, self.robot, self._setup.dimensions
        reference.speed *= _RESERVE
        reference.throttle = 1.0
        if not robot.heard:
            reference.stay()
            reference.carry(np.zeros(4), seconds)
            self._trail = self._trail if self._file else None
        else:
            pose, rate = self.pose, robot.rate * self._axes
            rate *= reference.speed / max(reference.pose_length(rate), reference.speed)
            reference.carry(rate, seconds, pose)
            self._trail = self._trail or Trail(positions.mean(0))
            self._trail.extend(pose[:d] + np.eye(d)[-1] * (self._setup.altitude or 0))
            self._choose_form(self._trail, positions)
        if self._file:
            self._file.advance(seconds, reference.speed)
        self.states = self._file.states if self._file else None

    def _choose_form(self, trail: Trail, positions: Array) -> None:
        """Go in file where the shape does not fit, and form again where it does with ease."""
        reference, world, d = self._reference, self._navigator.world, self._setup.dimensions
        if not world.walls:
            return
        room, pose = world.keep + ROOMY * (1 + bool(self._file)), reference.goal
        forward, gap = facing(pose[3], d), _GAP[0] * world.safe_distance + _GAP[1]
        way, front = np.sign(self.robot.rate[:2] @ forward[:2]), reference.offsets[:, :1].max()
        # Robots ahead of the leader need room to step aside, before the place that is narrow.
        metres = _FORESIGHT + (front + gap / 2 - reference.offsets[:, :1]) * (front > 0 < way)
        ahead = way * metres * forward
        slots, shares = placed(reference.offsets, pose), np.linspace(0, 1, _LOOKS)[:, None, None]
        ways = [
            positions + shares * (slots - positions),
            slots + (pose[:d] - slots) * shares * [1, 1, 0][:d],
        ]
        passable = room if self._file else world.keep / 2
        fits = world.walls.clearance(slots + shares * ahead).min() > room
        fits = fits and world.walls.clearance(np.array(ways)).min() > passable
        if self._file and fits:
            reference.start_from(self._file.states[:, :d], self._setup.everyone)
            self._file = None
        elif not (self._file or fits):
            self._file = File(
                trail, reference.states(), gap, forward, lambda at: world.walls.clearance(at) - room
            )
