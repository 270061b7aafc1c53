"""Take-off, hovering and landing. These need no model and no coordinator, so they always work."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.formation.transforms import facing, limited
from decomp_lqr_ros.formation.walls import wall_distance
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.robots.floor import FloorTest
from decomp_lqr_ros.robots.kind import Spec
from decomp_lqr_ros.robots.situation import Flight, Mode, Situation, Wanted
from decomp_lqr_ros.safety.barrier import Traffic

_STIFFNESS, _DAMPER = 1.0, 0.6  # 1/s and s: stable on velocity loops from 1 rad/s up
_CLIMB, _ACROSS = 0.45, 0.25  # m/s at most; across, the signs are not measured yet
_THERE, _SETTLED = 0.15, 0.15  # m and m/s, within which a drone has reached its height
_SINK, _SLOW_BELOW = (0.22, 0.6), (1.0, 4.0)  # m/s at those heights, short of 0.3 by any overshoot
LOW = 0.3  # m above the floor, below which a drone may be standing on it
_RISE, _TRYING = 0.05, 3.0  # m that a climb must show within so many seconds
_TOUCHED, _RESTING = 0.04, 1.2  # m that a descent fails to show in so many seconds, on the floor
_PRESS, _DETECTED = (
    0.4,
    1.0,
)  # m/s on the floor, and s more of it: PX4 wants over 0.275 for a second
_SLOWEST = 4.0  # s in which any drone has answered a command
_ABANDONED = 5.0  # s without the coordinator, which is more than its restart takes
_PULSE_ROOM = 0.25  # m that calibration may take a drone, with a margin
_GOLDEN = 2.4  # rad between the ways that drones part which are exactly above each other
_APART = 1.5  # times the safe distance, within which a drone is too nearly above another


class FlightStage:
    """Takes over from K* outside probing and tracking, and for drones that are not fit.

    ``state`` sums up the drones, and ``grounded`` marks those that the floor may be holding. Once
    it is ``ending``, they land whatever the coordinator says.
    """

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        count = len(spec.members)
        self.state = Flight.NONE
        self.grounded = np.ones(count, bool)
        self.findings: list[Finding] = []
        self.trim = np.zeros((count, 3))
        self.ending = False
        self._landing = False
        self.mode: Mode | None = None
        self.floor = FloorTest(spec)
        self._pressing = np.zeros(count, bool)
        self._braking = np.zeros(count)  # s that each may still take to come to rest
        self._spot = np.zeros((count, 3))
        self._alone = 0.0
        self._mark, self._marked, self._blind, self._height = np.zeros((4, count))

    def __call__(self, wanted: Wanted, situation: Situation) -> Wanted:
        """``wanted``, with this stage's own velocities where it takes over."""
        (position, velocity) = halves(situation.x)
        fit = situation.fit
        mode = self._task(situation)
        height = position[:, 2] - self._spec.floor
        self._height = np.where(fit, height, self._height)
        self._blind = np.where(fit, 0, self._blind + self._spec.period)
        self.floor.open &= mode != Mode.TRACK
        if mode != self.mode:
            self._begin(mode, position, height)
        u = self._hover(position, velocity)
        u[:, :2], u[:, 2] = limited(u[:, :2], _ACROSS), u[:, 2].clip(-_CLIMB, _CLIMB)
        # Drones on the floor would tip over, and those that are not active may obey wrongly.
        sinking = (mode == Mode.LAND) & (self._marked >= 0) & (self._marked < _RESTING / 3)
        steerable = fit & situation.active & ((height > _RISE) | sinking)
        steerable &= ~self.floor.open | (mode != Mode.TAKE_OFF)
        u[~steerable, :2] = 0
        self.state = Flight.NONE
        if mode == Mode.TAKE_OFF:
            self._take_off(u, position, velocity, fit)
        elif mode == Mode.STOP:
            u[height < LOW, 2] = -_SINK[0]  # too low to hover
        elif mode == Mode.LAND:
            self._land(u, height, fit)
        u[~fit] = np.outer(situation.seen[~fit], [0, 0, -_SINK[0]])
        u[self._pressing & (mode == Mode.LAND), 2] = -_PRESS
        aside = self._aside(position, situation.traffic, mode in (Mode.TAKE_OFF, Mode.LAND))
        if mode == Mode.TAKE_OFF and situation.walls:  # calibration's pulses heed no wall
            normals, distances = situation.walls.planes(position)
            room = wall_distance(self._spec.radii)[:, None] + _PULSE_ROOM
            near = np.where(distances > 0, room - distances, 0).clip(0)
            aside += limited(_STIFFNESS * 2 * (near[..., None] * normals[..., :2]).sum(1), _ACROSS)
        dodging = aside.any(1) & steerable
        u[dodging, :2] = aside[dodging]
        self._spot[dodging, :2] = position[dodging, :2]
        if mode == Mode.WAIT:
            u[:] = 0
        u[steerable | ~fit, :2] -= situation.disturbance[steerable | ~fit, :2]
        self.grounded = ((height < LOW) | self.floor.open) & (mode != Mode.TRACK) & fit
        taken = (mode != Mode.TRACK) | ~fit | dodging
        if mode == Mode.TAKE_OFF:
            self.trim = u * [1, 1, 0]
        u = np.where(taken[:, None], u, wanted.u)
        return replace(wanted, u=u, overruled=taken, landing=~fit | (mode == Mode.LAND))

    def _task(self, situation: Situation) -> Mode:
        """TAKE_OFF, LAND, STOP for hovering, or TRACK where this stage has nothing to add."""
        mode = situation.mode
        led = situation.led
        self._alone = 0.0 if led or mode == Mode.WAIT else self._alone + self._spec.period
        if led and mode in (Mode.TAKE_OFF, Mode.STOP):
            self._landing = False
        self._landing |= mode in (Mode.LAND, Mode.FINISH) or self._alone > _ABANDONED
        if self._landing or self.ending:
            return Mode.LAND
        if situation.steered:
            return Mode.TRACK
        return mode if mode == Mode.WAIT or (led and mode == Mode.TAKE_OFF) else Mode.STOP

    def _hover(self, position: Array, velocity: Array) -> Array:
        """Velocities towards the spot. A drone that is stopped gets it where it comes to rest."""
        braking = (self._braking > 0) & (lengths(velocity) > _SETTLED)
        self._braking = np.where(braking, self._braking - self._spec.period, 0)
        self._spot[braking] = (position + _DAMPER * velocity)[braking]
        return _STIFFNESS * (self._spot - position - _DAMPER * velocity)

    def _begin(self, mode: Mode, position: Array, height: Array) -> None:
        self.mode = mode
        self._spot = position.copy()
        self._mark = height.copy()
        self.findings = []
        self._braking[:] = _SLOWEST if mode == Mode.STOP else 0
        self._marked[:] = 0 if mode == Mode.TAKE_OFF else _RESTING - _SLOWEST
        self._marked[(height < _RISE) & (mode == Mode.LAND)] = 0
        if mode == Mode.TAKE_OFF:
            altitude = self._spec.altitude or 0.0
            self._spot[height < (altitude - self._spec.floor) / 2, 2] = altitude

    def _take_off(self, u: Array, position: Array, velocity: Array, fit: Array) -> None:
        """A climb that does not show is taken back, since the pose may be what is stuck."""
        left = self._spot[:, 2] - position[:, 2]
        height = self._height
        risen = (height > self._mark + _RISE) | (left < _THERE) | self.floor.open
        self._mark[risen] = height[risen]
        self._marked = np.where(risen, 0, self._marked + self._spec.period)
        u[self._marked // _TRYING % 2 == 1, 2] = -_CLIMB
        way = self.floor(height, fit)
        u[way > 0, 2] = _CLIMB
        u[way < 0, 2] = -_SINK[0]
        if (grounded := self.floor.found != 0).any():
            self._spot[grounded, 2] = self._spec.altitude
            self._mark[grounded] = 0
        self.findings = [*self.floor.findings]
        for row in np.flatnonzero(((self._marked > _TRYING) | self.floor.overdue) & fit):
            text = (
                f"{self._spec.names[row]} does not rise from {height[row]:.1f} m, and is waited "
                "for. Check that it is armed, and takes these commands (offboard mode)"
            )
            self.findings.append(Finding(int(self._spec.members[row]), Cause.GROUNDED, text))
        there = (np.abs(left) < _THERE) & (np.abs(velocity[:, 2]) < _SETTLED)
        if ((there & ~self.floor.busy) | ~fit).all():
            self.state = Flight.UP

    def _land(self, u: Array, height: Array, fit: Array) -> None:
        """The command to descend grows after touch-down, which is how autopilots detect it."""
        u[:, 2] = -np.interp(height, _SLOW_BELOW, _SINK)
        sunk = height < self._mark - _TOUCHED
        self._mark = np.where(sunk, height, self._mark)
        self._marked = np.where(sunk, 0, self._marked + self._spec.period)
        stalled = np.where(
            fit, self._marked - np.where(height < LOW, 0, 2 * _SLOWEST - _RESTING), 0
        )
        stalled[~fit] = (self._blind - self._height / _SINK[0] - _SLOWEST + _RESTING)[~fit]
        self._pressing = stalled > _RESTING / 2
        down = stalled > _RESTING + _DETECTED
        self.state = Flight.DOWN if down.all() else Flight.DESCENDING

    def _aside(self, position: Array, traffic: Traffic, everyone: bool) -> Array:
        """Level velocities out from above and below the others, or from under any that sink."""
        others = np.flatnonzero(everyone | ~traffic.fit)
        aside = np.zeros((len(position), 2))
        if not len(others):
            return aside
        reach = _APART * (self._spec.radii + traffic.radius[others].max())
        near = cKDTree(traffic.x[others, :2]).query_ball_point(position[:, :2], reach)
        for row, robot in enumerate(self._spec.members):
            for other in others[near[row]]:
                offset = position[row] - traffic.x[other, :3]
                stacked = abs(offset[2]) > _RISE if everyone else offset[2] < 0
                if stacked and traffic.robots[other] != robot:
                    away = offset[:2] + _TOUCHED * facing(_GOLDEN * np.array(robot), 2)
                    nearness = 1.2 - lengths(offset[:2]) / reach[row]
                    aside[row] += away / max(lengths(away), 1e-9) * nearness
        return limited(aside, _ACROSS)
