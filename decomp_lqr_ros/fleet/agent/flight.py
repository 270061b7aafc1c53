"""Take-off, hovering and landing. These need no model and no coordinator, so they always work."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.fleet.agent.frames import facing
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.agent.steering import Wanted
from decomp_lqr_ros.fleet.findings import Cause, Finding
from decomp_lqr_ros.fleet.messages import Flight, Mode
from decomp_lqr_ros.formation.projection import limited
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths
from decomp_lqr_ros.scenario.setup import Setup

_STIFFNESS, _DAMPER = 1.0, 0.6  # 1/s and s: stable on velocity loops from 1 rad/s up
_CLIMB, _ACROSS = 0.45, 0.25  # m/s at most; across, the signs are not measured yet
_THERE, _SETTLED = 0.15, 0.15  # m and m/s, within which a drone has reached its height
_SINK, _SLOW_BELOW = (0.22, 0.6), (1.0, 4.0)  # m/s at those heights, short of 0.3 by any overshoot
LOW = 0.3  # m above the floor, below which a drone may be standing on it
_RISE, _TRYING = 0.05, 3.0  # m that a climb must show within so many seconds
_TOUCHED, _RESTING = 0.04, 1.2  # m that a descent fails to show in so many seconds, on the floor
_SLOWEST = 4.0  # s in which any drone has begun to descend
_ABANDONED = 5.0  # s without the coordinator, which is more than its restart takes
_PULSE_ROOM = 0.25  # m that the gentle start may take a drone, with a margin
_GOLDEN = 2.4  # rad between the ways that drones part which are exactly above each other
_APART = 1.5  # times the safe distance, within which a drone is too nearly above another


class FlightStage:
    """Takes over from K* outside probing and tracking, and for drones that are not believed.

    ``state`` sums up the members, and ``grounded`` marks those that the floor may be holding.
    """

    def __init__(self, setup: Setup, members: Array, link: CoordinatorLink) -> None:
        self._setup, self._members, self._link, count = setup, members, link, len(members)
        self.state, self.grounded = Flight.NONE, np.full(count, setup.flying)
        self.findings: dict[int, Finding] = {}
        self.trim, self._ending, self._landing = np.zeros((count, 3)), False, False
        self._mode: Mode | None = None
        self._spot, self._alone = np.zeros((count, 3)), 0.0
        self._mark, self._marked, self._blind, self._height = np.zeros((4, count))

    @property
    def overrules(self) -> bool:
        """Whether the drones must hover or land, even if they are to be measured."""
        return self._setup.flying and (self._mode == Mode.LAND or not self._link.led)

    def end(self) -> None:
        """Land, whatever the coordinator says."""
        self._ending = True

    def __call__(self, wanted: Wanted, own: Array, push: Array) -> Wanted:
        """``wanted``, with this stage's own velocities where it takes over."""
        if not self._setup.flying:
            return wanted
        (position, velocity), fit, mode = halves(own["x"]), own["fit"] > 0, self._task()
        height = position[:, 2] - self._setup.floor
        self._height = np.where(fit, height, self._height)
        self._blind = (self._blind + self._setup.period) * ~fit
        if mode != self._mode:
            self._begin(mode, position, height)
        u = _STIFFNESS * (self._spot - position - _DAMPER * velocity)
        u[:, :2], u[:, 2] = limited(u[:, :2], _ACROSS), u[:, 2].clip(-_CLIMB, _CLIMB)
        u[:, :2] *= (steerable := self._steerable(fit, height))[:, None]
        self.state = Flight.NONE
        if mode == Mode.TAKE_OFF:
            self._take_off(u, position, velocity, fit)
        elif mode == Mode.STOP:
            u[height < LOW, 2] = -_SINK[0]  # too low to hover
        elif mode == Mode.LAND:
            self._land(u, height, fit)
        u[~fit] = np.outer(own["doubt"][~fit] >= 0, [0, 0, -_SINK[0]])
        aside = self._aside(position, everyone=mode in (Mode.TAKE_OFF, Mode.LAND))
        if mode == Mode.TAKE_OFF and self._link.walls:  # the gentle start's pulses heed no wall
            normals, distances = self._link.walls.planes(position)
            near = (self._setup.world.keep + _PULSE_ROOM - distances).clip(0) * (distances > 0)
            aside += limited(_STIFFNESS * 2 * (near[..., None] * normals[..., :2]).sum(1), _ACROSS)
        dodging = aside.any(1) & steerable
        u[dodging, :2], self._spot[dodging, :2] = aside[dodging], position[dodging, :2]
        u *= mode != Mode.WAIT
        u[:, :2] -= push[:, :2] * (steerable | ~fit)[:, None]
        self.grounded = (height < LOW) & (mode != Mode.TRACK) & fit
        taken = (mode != Mode.TRACK) | ~fit | dodging
        if mode == Mode.TAKE_OFF:  # what holds a drone against the wind goes on while measuring
            self.trim = u * [1, 1, 0]
        u = np.where(taken[:, None], u, wanted.u)
        return replace(wanted, u=u, flown=taken, descending=~fit | (mode == Mode.LAND))

    def _task(self) -> Mode:
        """TAKE_OFF, LAND, STOP for hovering, or TRACK where this stage has nothing to add."""
        link, orders = self._link, self._link.orders
        mode = orders.mode if orders else Mode.WAIT
        self._alone = 0.0 if link.led or not orders else self._alone + self._setup.period
        if link.led and mode in (Mode.TAKE_OFF, Mode.STOP):
            self._landing = False
        self._landing |= mode in (Mode.LAND, Mode.FINISH) or self._alone > _ABANDONED
        if self._landing or self._ending:
            return Mode.LAND
        steered = link.led or (self._setup.control.hops is not None and mode == Mode.TRACK)
        if steered and mode in (Mode.PROBE, Mode.TRACK):
            return Mode.TRACK
        return mode if mode == Mode.WAIT or (steered and mode == Mode.TAKE_OFF) else Mode.STOP

    def _begin(self, mode: Mode, position: Array, height: Array) -> None:
        self._mode, self._spot, self._mark = mode, position.copy(), height.copy()
        self._marked[:] = 0 if mode == Mode.TAKE_OFF else _RESTING - _SLOWEST
        self._marked[(height < _RISE) & (mode == Mode.LAND)] = 0
        self.findings.clear()
        if mode == Mode.TAKE_OFF:
            altitude = self._setup.altitude or 0.0
            self._spot[height < (altitude - self._setup.floor) / 2, 2] = altitude

    def _steerable(self, fit: Array, height: Array) -> Array:
        """Not those on the floor, which would tip over, nor any that obey wrongly."""
        orders = self._link.orders
        aloft = (height > _RISE) | (
            (self._mode == Mode.LAND) & (self._marked >= 0) & (self._marked < _RESTING / 3)
        )
        return fit & aloft & (orders.active[self._members] if orders else True)

    def _take_off(self, u: Array, position: Array, velocity: Array, fit: Array) -> None:
        """A climb that does not show is taken back, since the pose may be what is stuck."""
        left, height = self._spot[:, 2] - position[:, 2], self._height
        risen = (height > self._mark + _RISE) | (left < _THERE)
        self._mark[risen] = height[risen]
        self._marked = np.where(risen, 0, self._marked + self._setup.period)
        u[self._marked // _TRYING % 2 == 1, 2] = -_CLIMB
        self.findings = {}
        for row in np.flatnonzero((self._marked > _TRYING) & fit).tolist():
            name = self._setup.names[self._members[row]]
            text = f"{name} does not rise from {height[row]:.1f} m, and is waited for"
            remedy = "Check that it is armed, and takes these commands (offboard mode)"
            self.findings[row] = Finding(
                int(self._members[row]), Cause.GROUNDED, f"{text}. {remedy}"
            )
        if ((np.abs(left) < _THERE) & (np.abs(velocity[:, 2]) < _SETTLED) | ~fit).all():
            self.state = Flight.UP

    def _land(self, u: Array, height: Array, fit: Array) -> None:
        """The command to descend stays on after touch-down, which is how autopilots detect it."""
        u[:, 2] = -np.interp(height, _SLOW_BELOW, _SINK)
        sunk = height < self._mark - _TOUCHED
        self._mark = np.where(sunk, height, self._mark)
        self._marked = np.where(sunk, 0, self._marked + self._setup.period)
        resting = self._marked > np.where(height < LOW, _RESTING, 2 * _SLOWEST)
        down = np.where(fit, resting, self._blind > self._height / _SINK[0] + _SLOWEST)
        self.state = Flight.DOWN if down.all() else Flight.DESCENDING

    def _aside(self, position: Array, everyone: bool) -> Array:
        """Level velocities out from above and below the others, or from under any that sink."""
        table, reach = self._link.tracks.table, _APART * self._setup.control.safe_distance
        others = np.flatnonzero(self._link.tracks.known & (everyone | (table["fit"] <= 0)))
        aside = np.zeros((len(position), 2))
        if not len(others):
            return aside
        near = cKDTree(table["x"][others, :2]).query_ball_point(position[:, :2], reach)
        for row, robot in enumerate(self._members):
            for other in others[near[row]]:
                offset = position[row] - table["x"][other, :3]
                if other != robot and (abs(offset[2]) > _RISE if everyone else offset[2] < 0):
                    away = offset[:2] + _TOUCHED * facing(_GOLDEN * np.array(robot), 2)
                    aside[row] += (
                        away / max(lengths(away), 1e-9) * (1.2 - lengths(offset[:2]) / reach)
                    )
        return limited(aside, _ACROSS)
