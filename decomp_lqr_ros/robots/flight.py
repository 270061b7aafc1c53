"""Take-off, hovering and landing. These need no model and no coordinator, so they always work."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.formation.transforms import facing, limited
from decomp_lqr_ros.formation.walls import Walls, wall_distance
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.robots.floor import FloorTest
from decomp_lqr_ros.robots.kind import Spec
from decomp_lqr_ros.robots.situation import Flight, Mode, Situation, Wanted
from decomp_lqr_ros.safety.barrier import Traffic

LOW = 0.3
"""Metres above the floor, below which a drone may be standing on it."""

# Hovering. These gains are stable on velocity loops from 1 rad/s up.
_POSITION_GAIN = 1.0  # 1/s
_DERIVATIVE_TIME = 0.6  # s
_CLIMB_SPEED = 0.45  # m/s at most
_LEVEL_SPEED = 0.25  # m/s at most, which is low because the signs are not calibrated yet
_SETTLED_SPEED = 0.15  # m/s, below which a drone is at rest
_SLOWEST_RESPONSE = 4.0  # s in which any drone has responded to a command

# Take-off.
_AT_HEIGHT = 0.15  # m, within which a drone has reached its height
_LEAST_RISE = 0.05  # m that count as a climb
_RISE_SECONDS = 3.0  # within which a climb must show
_PULSE_ROOM = 0.25  # m that calibration may take a drone, with a margin

# Landing.
_SLOW_SINK = 0.22  # m/s near the floor, which stays under 0.3 with any overshoot
_FAST_SINK = 0.6  # m/s
_SINK_HEIGHTS = (1.0, 4.0)  # m, between which the speed goes from the one to the other
_LEAST_DESCENT = 0.04  # m that count as a descent
_TOUCHDOWN_SECONDS = 1.2  # without a descent, after which a low drone is on the floor
_PRESS_SPEED = 0.4  # m/s that are commanded on the floor; PX4 detects a landing above 0.275
_PRESS_SECONDS = 1.0  # for which PX4 needs that command
_ABANDONED_SECONDS = 5.0  # without the coordinator, which is more than its restart takes

# Moving out from above or below another drone.
_DODGE_RANGE = 1.5  # times the safe distance, within which a drone is too nearly above another
_DODGE_AT_RANGE = 0.2  # m/s at that distance, and 1 m/s more at none, before the speed limit
_TIE_BREAK = 0.04  # m added to an offset, so that drones exactly above each other part
_GOLDEN_ANGLE = 2.4  # rad between the directions of that for successive drones


class FlightStage:
    """Takes over from K* outside probing and tracking, and for faulty drones.

    Attributes:
        mode: What the stage is doing. See ``_choose_mode``.
        state: How far the drones as a whole are with a take-off or a landing.
        grounded: The mask of the drones that may be standing on the floor.
        trim: The level velocity ``(R, 3)`` that held each drone in place at the end of take-off.
        ending: Set this to land the drones, whatever the coordinator orders.
    """

    def __init__(self, spec: Spec) -> None:
        count = len(spec.members)
        self.mode: Mode | None = None
        self.state = Flight.NONE
        self.grounded = np.ones(count, bool)
        self.trim = np.zeros((count, 3))
        self.ending = False
        self.findings: list[Finding] = []
        self.floor = FloorTest(spec)
        self._spec = spec
        self._landing = False
        self._seconds_alone = 0.0  # without the coordinator
        self._target = np.zeros((count, 3))  # where each drone hovers
        self._braking = np.zeros(count)  # s that each may still take to come to rest
        self._pressing = np.zeros(count, bool)  # against the floor
        self._progress_height = np.zeros(count)  # where each last showed a climb or a descent
        self._seconds_stalled = np.zeros(count)  # since then; negative while it may yet respond
        self._valid_height = np.zeros(count)  # when each was last healthy
        self._seconds_faulty = np.zeros(count)

    def step(self, wanted: Wanted, situation: Situation) -> Wanted:
        """Advance by a tick. Return ``wanted``, changed where this stage takes over."""
        position, velocity = halves(situation.x)
        healthy = situation.healthy
        mode = self._choose_mode(situation)
        height = position[:, 2] - self._spec.floor
        self._valid_height = np.where(healthy, height, self._valid_height)
        self._seconds_faulty = np.where(healthy, 0, self._seconds_faulty + self._spec.period)
        if mode == Mode.TRACK:
            self.floor.testing[:] = False
        if mode != self.mode:
            self._begin(mode, position, height)

        u = self._hover(position, velocity)
        steerable = self._steerable(situation, height)
        u[~steerable, :2] = 0
        self.state = Flight.NONE
        if mode == Mode.TAKE_OFF:
            self._take_off(u, position, velocity, healthy)
        elif mode == Mode.STOP:
            u[height < LOW, 2] = -_SLOW_SINK  # too low to hover
        elif mode == Mode.LAND:
            self._land(u, height, healthy)
        u[~healthy] = 0
        u[~healthy & situation.seen, 2] = -_SLOW_SINK
        if mode == Mode.LAND:
            u[self._pressing, 2] = -_PRESS_SPEED

        dodging = self._dodge(u, position, situation, steerable)
        if mode == Mode.WAIT:
            u[:] = 0
        against_wind = steerable | ~healthy
        u[against_wind, :2] -= situation.disturbance[against_wind, :2]
        if mode == Mode.TAKE_OFF:
            self.trim = u * [1, 1, 0]

        self.grounded = ((height < LOW) | self.floor.testing) & (mode != Mode.TRACK) & healthy
        overruled = (mode != Mode.TRACK) | ~healthy | dodging
        u = np.where(overruled[:, None], u, wanted.u)
        return replace(wanted, u=u, overruled=overruled, landing=~healthy | (mode == Mode.LAND))

    def _choose_mode(self, situation: Situation) -> Mode:
        """Return WAIT, TAKE_OFF, LAND, STOP for hovering, or TRACK if the gain is to steer."""
        order = situation.mode
        if situation.hears_coordinator or order == Mode.WAIT:
            self._seconds_alone = 0.0
        else:
            self._seconds_alone += self._spec.period
        if situation.hears_coordinator and order in (Mode.TAKE_OFF, Mode.STOP):
            self._landing = False
        if order in (Mode.LAND, Mode.FINISH) or self._seconds_alone > _ABANDONED_SECONDS:
            self._landing = True

        if self._landing or self.ending:
            return Mode.LAND
        if situation.steered:
            return Mode.TRACK
        if order == Mode.WAIT or (situation.hears_coordinator and order == Mode.TAKE_OFF):
            return order
        return Mode.STOP

    def _begin(self, mode: Mode, position: Array, height: Array) -> None:
        self.mode = mode
        self.findings = []
        self._target = position.copy()
        self._progress_height = height.copy()
        self._braking[:] = _SLOWEST_RESPONSE if mode == Mode.STOP else 0
        self._seconds_stalled[:] = _TOUCHDOWN_SECONDS - _SLOWEST_RESPONSE
        if mode == Mode.LAND:
            self._seconds_stalled[height < _LEAST_RISE] = 0
        if mode == Mode.TAKE_OFF:
            self._seconds_stalled[:] = 0
            altitude = self._spec.altitude or 0.0
            self._target[height < (altitude - self._spec.floor) / 2, 2] = altitude

    def _hover(self, position: Array, velocity: Array) -> Array:
        """Return velocities towards the targets. A braking drone's target is where it will stop."""
        braking = (self._braking > 0) & (lengths(velocity) > _SETTLED_SPEED)
        self._braking = np.where(braking, self._braking - self._spec.period, 0)
        self._target[braking] = (position + _DERIVATIVE_TIME * velocity)[braking]
        u = _POSITION_GAIN * (self._target - position - _DERIVATIVE_TIME * velocity)
        u[:, :2] = limited(u[:, :2], _LEVEL_SPEED)
        u[:, 2] = u[:, 2].clip(-_CLIMB_SPEED, _CLIMB_SPEED)
        return u

    def _steerable(self, situation: Situation, height: Array) -> Array:
        """Return the mask of the drones that may be given a level velocity.

        A drone on the floor would tip over, and one that is not active may obey wrongly.
        """
        airborne = height > _LEAST_RISE
        if self.mode == Mode.LAND:
            stalled = self._seconds_stalled
            airborne |= (stalled >= 0) & (stalled < _TOUCHDOWN_SECONDS / 3)  # it is still sinking
        if self.mode == Mode.TAKE_OFF:
            airborne &= ~self.floor.testing
        return situation.healthy & situation.active & airborne

    def _take_off(self, u: Array, position: Array, velocity: Array, healthy: Array) -> None:
        """Set the vertical part of ``u`` for a take-off, and report the drones that do not rise."""
        to_climb = self._target[:, 2] - position[:, 2]
        height = self._valid_height
        risen = height > self._progress_height + _LEAST_RISE
        risen |= (to_climb < _AT_HEIGHT) | self.floor.testing
        self._progress_height[risen] = height[risen]
        self._seconds_stalled = np.where(risen, 0, self._seconds_stalled + self._spec.period)
        # A climb that does not show is undone every other time, since the pose may be frozen.
        undoing = self._seconds_stalled // _RISE_SECONDS % 2 == 1
        u[undoing, 2] = -_CLIMB_SPEED

        test_order = self.floor.step(height, healthy)
        u[test_order > 0, 2] = _CLIMB_SPEED
        u[test_order < 0, 2] = -_SLOW_SINK
        floor_found = self.floor.found != 0
        if floor_found.any():
            self._target[floor_found, 2] = self._spec.altitude
            self._progress_height[floor_found] = 0

        self.findings = [*self.floor.findings]
        stuck = (self._seconds_stalled > _RISE_SECONDS) | self.floor.overdue
        for row in np.flatnonzero(stuck & healthy):
            text = (
                f"{self._spec.names[row]} does not rise from {height[row]:.1f} m, and is waited "
                "for. Check that it is armed, and takes these commands (offboard mode)"
            )
            self.findings.append(Finding(int(self._spec.members[row]), Cause.GROUNDED, text))
        arrived = (np.abs(to_climb) < _AT_HEIGHT) & (np.abs(velocity[:, 2]) < _SETTLED_SPEED)
        if ((arrived & ~self.floor.busy) | ~healthy).all():
            self.state = Flight.UP

    def _land(self, u: Array, height: Array, healthy: Array) -> None:
        """Set the vertical part of ``u`` for a landing, and find the drones that are down.

        The command to descend grows after touch-down, which is how autopilots detect it.
        """
        u[:, 2] = -np.interp(height, _SINK_HEIGHTS, (_SLOW_SINK, _FAST_SINK))
        sunk = height < self._progress_height - _LEAST_DESCENT
        self._progress_height = np.where(sunk, height, self._progress_height)
        self._seconds_stalled = np.where(sunk, 0, self._seconds_stalled + self._spec.period)

        # A drone that stops high up gets longer, and a faulty one is judged by the time alone.
        grace = np.where(height < LOW, 0, 2 * _SLOWEST_RESPONSE - _TOUCHDOWN_SECONDS)
        descent_seconds = self._valid_height / _SLOW_SINK
        by_time = self._seconds_faulty - descent_seconds - _SLOWEST_RESPONSE + _TOUCHDOWN_SECONDS
        seconds_down = np.where(healthy, self._seconds_stalled - grace, by_time)
        self._pressing = seconds_down > _TOUCHDOWN_SECONDS / 2
        down = seconds_down > _TOUCHDOWN_SECONDS + _PRESS_SECONDS
        self.state = Flight.DOWN if down.all() else Flight.DESCENDING

    def _dodge(self, u: Array, position: Array, situation: Situation, steerable: Array) -> Array:
        """Set the level part of ``u`` for drones that must move aside, and return their mask."""
        everyone = self.mode in (Mode.TAKE_OFF, Mode.LAND)
        aside = self._away_from_drones(position, situation.traffic, everyone)
        if self.mode == Mode.TAKE_OFF and situation.walls:
            aside += self._away_from_walls(position, situation.walls)
        dodging = aside.any(1) & steerable
        u[dodging, :2] = aside[dodging]
        self._target[dodging, :2] = position[dodging, :2]
        return dodging

    def _away_from_walls(self, position: Array, walls: Walls) -> Array:
        """Return level velocities ``(R, 2)`` that make room for calibration's pulses."""
        normals, distances = walls.planes(position)
        room = wall_distance(self._spec.radii)[:, None] + _PULSE_ROOM
        lacking = np.where(distances > 0, room - distances, 0).clip(0)
        shift = (lacking[..., None] * normals[..., :2]).sum(1)
        return limited(2 * _POSITION_GAIN * shift, _LEVEL_SPEED)

    def _away_from_drones(self, position: Array, traffic: Traffic, everyone: bool) -> Array:
        """Return level velocities ``(R, 2)`` out from under the faulty drones, which sink.

        With ``everyone``, they lead out from above and below all other drones.
        """
        others = np.flatnonzero(everyone | ~traffic.healthy)
        aside = np.zeros((len(position), 2))
        if not len(others):
            return aside
        reach = _DODGE_RANGE * (self._spec.radii + traffic.radius[others].max())
        near = cKDTree(traffic.x[others, :2]).query_ball_point(position[:, :2], reach)
        for row, robot in enumerate(self._spec.members):
            for other in others[near[row]]:
                offset = position[row] - traffic.x[other, :3]
                stacked = abs(offset[2]) > _LEAST_RISE if everyone else offset[2] < 0
                if stacked and traffic.robots[other] != robot:
                    away = offset[:2] + _TIE_BREAK * facing(_GOLDEN_ANGLE * np.array(robot), 2)
                    speed = 1 + _DODGE_AT_RANGE - lengths(offset[:2]) / reach[row]
                    aside[row] += away / max(lengths(away), 1e-9) * speed
        return limited(aside, _LEVEL_SPEED)
