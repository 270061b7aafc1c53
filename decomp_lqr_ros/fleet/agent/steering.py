"""The input that a robot should have: K* on the fleet's error, with feed-forward and probing."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.agent.drive import Drive
from decomp_lqr_ros.fleet.agent.frames import facing
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.agent.probing import Probe
from decomp_lqr_ros.fleet.messages import Mode, Orders, carried
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths
from decomp_lqr_ros.scenario.setup import Setup

# Before there is a gain, robots are only kept from drifting, too weakly to mask the probing.
_GENTLE_RATE, _GENTLE_DAMPER = 0.7, 1.5  # 1/s
_PROBED_ACCELERATION = 5.0  # m/s² that count as the limit for probing, however strong the robot
_PROBED_SPEED = 0.4  # m/s, likewise for velocity commands
_SQUARING = 4.0  # a squarer wave stays out of the dead band, and tells more in less time
_FADE_IN = 0.1  # s of the probe's own slow start that robots with a rate limit can skip
_ON_SLOT, _NEAR_SLOT, _OFF_SLOT = 0.01, 0.03, 0.045  # m: to rest, to rest sideways, to set off
_ASTRAY = 1 / 3  # of the safe distance from its reference, beyond which a robot may step aside
_AT_REST = 0.015  # m/s of the reference, or of a push, that a robot may stand still beside


@dataclass(frozen=True, eq=False)
class Wanted:
    """The inputs ``u``, the robots that are far ``astray``, and the reference's turn rate.

    Drones that are ``flown`` get their input with no model too, and ``descending`` ones may reach
    the floor.
    """

    u: Array
    astray: Array
    probing: bool = False
    bend: Array | None = None
    flown: Array | bool = False
    descending: Array | bool = False


def starting_input(error: Array, response: Response, by_velocity: bool) -> Array:
    """The feedback on each robot's own error, until there is a gain."""
    position, velocity = halves(error)
    if by_velocity:
        return -_GENTLE_RATE * position
    return -response.input_for(position / 3, position + _GENTLE_DAMPER * velocity)


class Steering:
    """Steers the ``members``."""

    def __init__(self, setup: Setup, members: Array, link: CoordinatorLink) -> None:
        self._setup, self._members, self._link = setup, members, link
        self._probe, self._probed = Probe(setup.problem.N, setup.dimensions, 1.0, setup.seed), 0.0
        self._rest = np.full((len(members), setup.dimensions), np.nan)
        self._resting = np.zeros(len(members), bool)

    def __call__(
        self, orders: Orders | None, own: Array, response: Response, push: Array, drive: Drive
    ) -> Wanted:
        """The inputs for robots with the tracks ``own``. One that is not fit only brakes."""
        setup, link, fit = self._setup, self._link, own["fit"] > 0
        if orders is None:
            return Wanted(0 * own["u"], fit & False)
        probing = link.led and orders.mode == Mode.PROBE
        self._probed = self._probed + setup.period if probing else 0.0
        held = Wanted(
            self._hold(own["ahead"], response, fit) - push * (not setup.by_velocity), fit & False
        )
        alone = setup.control.hops is not None and link.broadcast and link.broadcast.gain
        if orders.mode not in (Mode.PROBE, Mode.TRACK) or not (link.led or alone):
            return held
        self._rest[:] = np.nan
        members, d = self._members, setup.dimensions
        reference, acceleration = orders.reference, orders.acceleration[members]
        if not link.led:  # hold the formation where the coordinator left it
            reference, acceleration = reference * np.repeat([1, 0], d), 0 * acceleration
        error = own["ahead"] - carried(reference[members], link.now - orders.stamp)
        optimal, velocity = self._optimal(orders, reference), reference[members, d:]
        starting = starting_input(error, response, setup.by_velocity)
        u = np.where(np.isnan(optimal), starting, optimal) - push
        u += response.input_for(velocity, acceleration)
        if probing:
            u += self._probing(own["heading"], response, drive)
        elif setup.by_velocity and not setup.flying:
            u *= ~self._stands(error[:, :d], own["heading"], np.abs(velocity) + np.abs(push))[
                :, None
            ]
        astray = ((error[:, :d] ** 2).sum(1) > (_ASTRAY * setup.control.safe_distance) ** 2) & (
            not probing
        )
        turning = velocity[:, 0] * acceleration[:, 1] - velocity[:, 1] * acceleration[:, 0]
        bend: Array | None = turning / ((velocity**2).sum(1) + _AT_REST**2)
        bend = None if np.isnan(optimal).all() else bend
        return Wanted(np.where(fit[:, None], u, held.u), astray & fit, probing, bend)

    def _optimal(self, orders: Orders, reference: Array) -> Array:
        """−K* e for the members; NaN for those that have no gain."""
        link, setup = self._link, self._setup
        tracks, seen = orders.traffic, orders.active
        if setup.control.hops is not None:
            seen = link.direct.fit(link.now) & orders.active
            ages, tracks = link.now - link.direct.table["stamp"], link.direct.at(link.now, link.now)
        else:
            ages = link.now - tracks["stamp"]
        link.delays.append(max(float(ages[seen].mean()), 0.0) if seen.any() else 0.0)
        u = np.full((len(tracks), setup.dimensions), np.nan)
        if (sent := link.broadcast) and sent.gain:
            error = tracks["ahead"] - carried(reference, (tracks["stamp"] - orders.stamp)[:, None])
            u[sent.members] = sent.gain(np.where(seen[:, None], error, 0)[sent.members])
        return u[self._members]

    def _probing(self, heading: Array, response: Response, drive: Drive) -> Array:
        """The probe, within what each robot can follow."""
        setup, share = self._setup, self._setup.learning.probing
        if not setup.by_velocity:
            gentle = response.input_for(_PROBED_ACCELERATION / 3, _PROBED_ACCELERATION)
            peak = np.minimum(drive.limit[:, None], gentle)
            return share * peak * self._probe(self._probed, self._members)
        peak = np.minimum(np.minimum(drive.limit, _PROBED_SPEED), drive.profiles.braking / 2)
        waves = np.tanh(_SQUARING * self._probe(self._probed + _FADE_IN, self._members))
        if setup.differential:
            return share * peak[:, None] * (waves[:, :1] * facing(heading, 2))
        waves /= np.sqrt(setup.dimensions)
        return share * peak[:, None] * waves

    def _stands(self, error: Array, heading: Array, motion: Array) -> Array:
        """Which robots are on their slots, and must not hunt in the dead band or spin there."""
        distance = lengths(error)
        ahead = (
            np.abs((error * facing(heading, 2)).sum(1)) if self._setup.differential else distance
        )
        arrived = (ahead < _ON_SLOT) & (distance < _NEAR_SLOT)
        self._resting = (
            (self._resting | arrived) & (distance < _OFF_SLOT) & (motion.max(1) < _AT_REST)
        )
        return self._resting

    def _hold(self, x: Array, response: Response, fit: Array) -> Array:
        """Brake, then stay where the robot came to rest. This needs no other robot's state."""
        (position, velocity), setup = halves(x), self._setup
        if setup.by_velocity:
            return 0 * position
        pole = setup.stiffness / 2
        braking = 2 * setup.limit * np.maximum(np.abs(response.authority), 1e-9)
        ends = position + velocity * np.maximum(1 / pole, np.abs(velocity) / braking)
        self._rest = np.where(np.isnan(self._rest) | ~fit[:, None], ends, self._rest)
        offset, self._rest[response.authority == 0] = position - self._rest, np.nan
        damper = np.maximum(2 * pole - response.damping, 0)
        return -response.input_for(0 * position, pole**2 * offset + damper * velocity)
