"""The shape's frame, carried by a leader that someone else drives."""

import math

import numpy as np

from decomp_lqr_ros.fleet.coordinator.state.snapshot import LeaderState, Snapshot
from decomp_lqr_ros.formation.trail import File, Trail
from decomp_lqr_ros.formation.trajectory import Pace, radius_of, travel_of
from decomp_lqr_ros.formation.transforms import facing
from decomp_lqr_ros.formation.world import ROOMY, World, placed
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_RESERVE = 1.25  # times the reference's usual speed: a leader does not wait, so none is kept back
_LEAST_SPARE = 0.2  # of that speed, for closing on a leader that takes all of it
_APPROACH = 2.0  # 1/s; with a lag of a quarter of its inverse, the approach is critically damped
_FORESIGHT = 0.8  # m before the leader in which the shape must fit too
_GAP_FACTOR = 1.5  # times the largest safe distance, between robots in file
_GAP_METRES = 0.15  # more than that
_LOOKS = 12  # points on the way from a robot to its slot, at which the walls are checked


class LeaderFrame:
    """``pose`` moves as the leader does, and closes on the leader's at a limited speed.

    Where the shape does not fit between walls, the robots take the leader's track in a ``file``.
    """

    def __init__(self, setup: Setup, leader: LeaderState, delay: float) -> None:
        self._setup = setup
        self._axes = np.array([1, 1, not setup.takes_off, 1])  # drones' slots hold their altitude
        self.pose = self._predicted(leader, delay)
        self.file: File | None = None
        self._leaders_rate = np.zeros(4)
        self._closing_rate = np.zeros(4)
        self._trail: Trail | None = None
        self._gap = _GAP_FACTOR * float(np.sort(setup.radii)[-2:].sum()) + _GAP_METRES

    @property
    def rate(self) -> Array:
        """How fast the pose changes."""
        return self._leaders_rate + self._closing_rate

    @property
    def detail(self) -> str:
        """What people should know, if anything."""
        return "The shape does not fit, so the robots follow in file" if self.file else ""

    def advance(
        self,
        seconds: float,
        snapshot: Snapshot,
        states: Array,
        slots: Array,
        pace: Pace,
        world: World,
    ) -> None:
        """Move on. The robots' references are at ``states``, and the shape has these ``slots``."""
        leader = snapshot.leader
        speed = _RESERVE * pace.speed
        if leader and leader.followed:
            target = self._predicted(leader, snapshot.input_delay)
            self._close_on(target, leader.rate * self._axes, radius_of(slots), seconds, pace)
            positions = snapshot.positions[snapshot.active]
            d = positions.shape[1]
            self._trail = self._trail or Trail(positions.mean(0))
            self._trail.extend(target[:d] + np.eye(d)[-1] * (self._setup.altitude or 0))
            if world.walls:
                active = snapshot.active
                fits = self._fits(target, leader.rate, positions, slots[active], world.of(active))
                self._choose_form(fits, self._trail, target, states, world)
        else:
            self.halt()
            self._trail = self._trail if self.file else None
        if self.file:
            self.file.advance(seconds, speed)

    def halt(self) -> None:
        """Stand still here."""
        self._leaders_rate = np.zeros(4)
        self._closing_rate = np.zeros(4)

    def _predicted(self, leader: LeaderState, delay: float) -> Array:
        """The leader's pose when the robots' inputs act."""
        return (leader.pose + delay * leader.rate) * self._axes

    def _close_on(
        self, target: Array, rate: Array, radius: float, seconds: float, pace: Pace
    ) -> None:
        speed = _RESERVE * pace.speed
        rate = rate * (speed / max(travel_of(rate, radius), speed))
        self.pose = self.pose + (self._leaders_rate + rate) * (seconds / 2)
        self._leaders_rate = rate

        gap = target - self.pose
        gap[3] = math.remainder(gap[3], math.tau)
        distance = travel_of(gap, radius)
        spare = max(speed - travel_of(rate, radius), _LEAST_SPARE * speed)
        closing = min(spare, math.sqrt(pace.acceleration * distance), _APPROACH * distance)
        change = gap * (closing / max(distance, 1e-12)) - self._closing_rate
        within_limit = pace.acceleration * seconds / max(travel_of(change, radius), 1e-12)
        change *= min(4 * _APPROACH * seconds, 1, within_limit)
        self.pose = self.pose + (self._closing_rate + change / 2) * seconds
        self._closing_rate = self._closing_rate + change

    def _fits(self, pose: Array, rate: Array, positions: Array, slots: Array, world: World) -> bool:
        """Whether the shape has room here and a little way on, and the robots can get to it."""
        d = positions.shape[1]
        room = self._room(world)
        forward = facing(pose[3], d)
        direction = np.sign(rate[:2] @ forward[:2])
        front = slots[:, 0].max()
        metres = np.full((len(slots), 1), _FORESIGHT)
        if front > 0 and direction > 0:  # robots ahead need room to step aside, before it is narrow
            metres += front + self._gap / 2 - slots[:, :1]
        places = placed(slots, pose)
        shares = np.linspace(0, 1, _LOOKS)[:, None, None]
        ahead = places + shares * direction * metres * forward
        from_robots = positions + shares * (places - positions)
        to_leader = places + shares * (pose[:d] - places) * [1, 1, 0][:d]
        passable = room if self.file else world.keep / 2
        return bool(
            (world.walls.clearance(ahead) > room).all()
            and (world.walls.clearance(np.array([from_robots, to_leader])) > passable).all()
        )

    def _choose_form(
        self, fits: bool, trail: Trail, pose: Array, states: Array, world: World
    ) -> None:
        if fits:
            self.file = None
        elif self.file is None:
            room = self._room(world).max()
            forward = facing(pose[3], states.shape[1] // 2)
            self.file = File(
                trail,
                states,
                self._gap,
                forward,
                lambda at: world.walls.clearance(at) - room,
            )

    def _room(self, world: World) -> Array:
        """Each slot's distance from walls that the shape needs. To form again it needs more."""
        return world.keep + (2 * ROOMY if self.file else ROOMY)
