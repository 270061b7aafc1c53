"""The shape's frame, carried by a leader that someone else drives."""

import math

import numpy as np

from decomp_lqr_ros.fleet.coordinator.guidance.outline import Outline
from decomp_lqr_ros.fleet.coordinator.guidance.sway import SwayFilter
from decomp_lqr_ros.fleet.coordinator.state.snapshot import LeaderState, Snapshot
from decomp_lqr_ros.formation.trail import File, Trail
from decomp_lqr_ros.formation.trajectory import MotionLimits, travel_of
from decomp_lqr_ros.formation.transforms import facing, limited
from decomp_lqr_ros.formation.world import ROOMY, World, placed
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.setup import Setup

LOOK_AHEAD = 0.8
"""Metres ahead in which the shape must fit too, or its robots must be able to step round."""

_SPEED_FACTOR = 1.25  # times the reference's usual speed
_LEAST_SPARE = 0.2  # of that speed, for closing on a leader that takes all of it
_APPROACH = 2.0  # 1/s; with a lag of a quarter of its inverse, the approach is critically damped
_GAP_FACTOR = 1.5  # times the largest safe distance, between robots in file
_GAP_METRES = 0.15  # more than that
_PILLAR = 1.5  # m of travel, for which a robot may be parted from the leader in shape
_SAMPLES = 12  # points on the line from a robot to its slot, at which the walls are checked


class LeaderFrame:
    """A frame that follows the leader's filtered motion, and closes any gap at a limited speed.

    Attributes:
        pose: The frame's (x, y, z, heading).
        file: The references in single file on the leader's track, while the shape does not fit
            between the walls.
    """

    def __init__(self, setup: Setup, leader: LeaderState, delay: float) -> None:
        self._setup = setup
        # Drones' slots hold their altitude.
        self._followed_axes = np.array(
            [True, True, not setup.takes_off, bool(setup.leader_heading)]
        )
        self._steady = SwayFilter(self._masked(leader.pose))
        self._target = self._steady.pose + delay * self._masked(leader.rate)
        self.pose = self._target
        self.file: File | None = None
        self._leaders_rate = np.zeros(4)
        self._closing_rate = np.zeros(4)
        self._followed = False
        self._trail: Trail | None = None
        self._gap = _GAP_FACTOR * float(np.sort(setup.radii)[-2:].sum()) + _GAP_METRES

    @property
    def rate(self) -> Array:
        """How fast the pose changes."""
        return self._leaders_rate + self._closing_rate

    @property
    def detail(self) -> str:
        """A status message while the robots follow in file, or empty."""
        return "The shape does not fit, so the robots follow in file" if self.file else ""

    @property
    def intended_rate(self) -> Array:
        """The direction in which the pose is to change, at no particular speed."""
        if not self._followed:
            return np.zeros(4)
        return self._steady.rate + _APPROACH * self._gap_to_leader()

    def watch(self, snapshot: Snapshot, radius: float) -> None:
        """Take in where the leader is, for a shape of this ``radius``."""
        leader = snapshot.leader
        if leader is None or not leader.followed:
            self._followed = False
            if not self.file:
                self._trail = None
            return
        self._followed = True
        steady = self._steady
        steady.update(
            snapshot.seconds, self._masked(leader.pose), self._masked(leader.rate), radius
        )
        self._target = steady.pose + snapshot.input_delay * steady.rate  # when the inputs act
        if self._trail is None:
            self._trail = Trail(snapshot.positions[snapshot.active].mean(0))
        point = self._target[: self._setup.dimensions].copy()
        point[-1] += self._setup.altitude or 0
        self._trail.extend(point)

    def advance(self, seconds: float, limits: MotionLimits, radius: float) -> None:
        """Advance the frame and any file. A leader does not wait, so no speed is kept back."""
        speed = _SPEED_FACTOR * limits.speed
        self._close_on(seconds, speed, limits.acceleration, radius)
        if self.file:
            self.file.advance(seconds, speed)

    def advance_rigidly(self, seconds: float, limits: MotionLimits, outline: Outline) -> None:
        """Move on with a shape that makes no file, and so stops short of the walls."""
        wanted = self.intended_rate
        wanted = wanted * (
            limits.speed / max(travel_of(wanted, outline.radius), limits.speed, 1e-9)
        )
        self._leaders_rate = wanted * outline.allowed_share(self.pose, wanted, limits)
        self._closing_rate = np.zeros(4)
        self.pose = self.pose + seconds * self._leaders_rate

    def choose_form(
        self, states: Array, positions: Array, slots: Array, passing: Array, world: World
    ) -> None:
        """Form a file where the shape does not fit, and end it where the shape fits again.

        Args:
            states: All references' states, from which a new file starts.
            positions: The active robots' positions.
            slots: The active robots' slots in the frame.
            passing: The mask of the active robots that can step round what is ahead of them.
            world: The world of the active robots.
        """
        if self._trail is None or not (self._followed and world.walls):
            return
        checked = np.ones_like(passing) if self.file else ~passing
        if self._fits(positions, slots, checked, world):
            self.file = None
        elif self.file is None:
            needed = self._room(world).max()
            self.file = File(
                self._trail,
                states,
                gap=self._gap,
                forward=self._forward(),
                room=lambda points: world.walls.clearance(points) - needed,
            )

    def _masked(self, values: Array) -> Array:
        """A leader's pose or rate, with zero on the axes that the frame does not follow."""
        return np.where(self._followed_axes, values, 0.0)

    def _gap_to_leader(self) -> Array:
        """The leader's pose less the frame's, with the shorter turn."""
        gap = self._target - self.pose
        gap[3] = math.remainder(gap[3], math.tau)
        return gap

    def _close_on(self, seconds: float, speed: float, acceleration: float, radius: float) -> None:
        """Move the frame with the leader, and towards it with the speed that is left."""
        if not self._followed:
            self._leaders_rate = np.zeros(4)
            self._closing_rate = np.zeros(4)
            return
        rate = _limited_rate(self._steady.rate, speed, radius)
        self.pose = self.pose + (self._leaders_rate + rate) * (seconds / 2)
        self._leaders_rate = rate

        gap = self._gap_to_leader()
        distance = travel_of(gap, radius)
        spare = max(speed - travel_of(rate, radius), _LEAST_SPARE * speed)
        closing = min(spare, math.sqrt(acceleration * distance), _APPROACH * distance)
        change = gap * (closing / max(distance, 1e-12)) - self._closing_rate
        within_limit = acceleration * seconds / max(travel_of(change, radius), 1e-12)
        change *= min(4 * _APPROACH * seconds, 1, within_limit)
        self.pose = self.pose + (self._closing_rate + change / 2) * seconds
        self._closing_rate = self._closing_rate + change

    def _forward(self) -> Array:
        """The unit vector that the leader faces, or moves along if its heading does not count."""
        rate = self._steady.rate
        heading = self._target[3] if self._setup.leader_heading else np.arctan2(rate[1], rate[0])
        return facing(heading, self._setup.dimensions)

    def _fits(self, positions: Array, slots: Array, checked: Array, world: World) -> bool:
        """Whether the ``checked`` slots have room here and a little ahead, and can be reached."""
        d = positions.shape[1]
        clearance = world.walls.clearance
        room = self._room(world)
        forward = self._forward()
        direction = np.sign(self._steady.rate[:2] @ forward[:2])
        places = placed(slots, self._target)
        to_leader = self._target[:d] - places
        to_leader[:, 2:] = 0
        lead = -to_leader @ forward
        metres = np.full(len(slots), LOOK_AHEAD)
        if lead.max() > 0 and direction > 0:  # those ahead need room to step aside, in good time
            metres += lead.max() + self._gap / 2 - lead
        shares = np.linspace(0, 1, _SAMPLES)[:, None, None]
        passable = room if self.file else world.keep / 2
        has_room = clearance(places + shares * direction * metres[:, None] * forward) > room
        reached = clearance(positions + shares * (places - positions)) > passable

        # A pillar hides the leader from a slot for a moment, and a wall for longer.
        later = np.zeros(1) if self.file else np.linspace(0, _PILLAR, 4)
        if direction < 0:
            later = -later
        lines = places + shares * to_leader + np.multiply.outer(later, forward)[:, None, None]
        sees_leader = (clearance(lines) > passable).all(1).any(0)
        return bool((has_room & reached)[:, checked].all() and sees_leader.all())

    def _room(self, world: World) -> Array:
        """Each slot's distance from walls that the shape needs. To form again it needs more."""
        return world.keep + (2 * ROOMY if self.file else ROOMY)


def _limited_rate(rate: Array, speed: float, radius: float) -> Array:
    """A ``rate`` that moves no slot faster than ``speed``. The turn gets what the travel leaves."""
    travel = limited(rate[:3], speed)
    turn = max(speed - float(lengths(travel)), _LEAST_SPARE * speed) / radius
    return np.append(travel, np.clip(rate[3], -turn, turn))
