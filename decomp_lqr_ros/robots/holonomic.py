"""Wheeled robots that take a twist and can move in any direction.

An input passes the top speed and the rate limit, and that is what the learners get. Known shaping
follows: a lag for a robot that has too little of its own, and the inverse of its dead band.
"""

import numpy as np

from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.learning.axis_fit import fit_axes
from decomp_lqr_ros.learning.axis_record import AxisFit, Record
from decomp_lqr_ros.learning.axis_response import lagged, ramped
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths
from decomp_lqr_ros.robots.dead_band import WIDEST_DEAD_BAND, DeadBand
from decomp_lqr_ros.robots.kind import Spec
from decomp_lqr_ros.robots.profiles import UNLIMITED, Profiles
from decomp_lqr_ros.robots.pulses import Pulses
from decomp_lqr_ros.robots.situation import Situation, Wanted, slack_for
from decomp_lqr_ros.robots.turn_test import TurnTest
from decomp_lqr_ros.robots.twist import TwistDriven
from decomp_lqr_ros.safety.barrier import BRAKING_SHARE, Constraints
from decomp_lqr_ros.safety.qp import safe_change

_AT_REST = 0.015  # m/s of the reference, or of a disturbance, that a robot may stand still beside
_ON_SLOT, _NEAR_SLOT, _OFF_SLOT = 0.01, 0.03, 0.045  # m: to rest, to rest sideways, to set off
_RIGID_FROM = 0.25  # m of shape tolerance, below which those distances shrink with it
_PULSE_SECONDS = 0.35  # which outlasts most lags
_USUAL_ANSWER = 0.2  # s in which most robots have answered a command, so that one fit will do
_LOOK_GAIN, _LOOK_RATE = 2.0, 1.0  # 1/s and rad/s, at which a robot turns to look
_LEVEL = 0.999  # of a unit normal that lies in the plane
_STAIRS = np.array([WIDEST_DEAD_BAND, -0.11, 0.06, -0.03])  # of the top speed


class Holonomic(TwistDriven):
    """Runs the calibrated model of each robot beside it, for the filter and for stopping."""

    drive = "holonomic"
    body = "omni wheels"
    _pulse_speed = (0.25, 0.9)  # of the top speed; the first is above any dead band

    def __init__(self, spec: Spec) -> None:
        self._test = TurnTest(spec)
        super().__init__(spec)

    def use(self, profiles: Profiles) -> None:
        super().use(profiles)
        known = profiles["input_gain"] != 0
        period = self.spec.period
        self._most = np.where(known, profiles["rate"], UNLIMITED) * period
        self._dead_band = DeadBand(profiles, self._most)
        self._asked, self._smooth, self._ramp, self._speed = np.zeros((4, *known.shape))
        self._resting = np.zeros(len(known), bool)
        self._lowest = np.full(known.shape, -np.inf)
        self._share = -np.expm1(-period * self.damping)
        self._lead = self._share / -np.expm1(-period / self.own_lag)
        self._lead[:, -1] = 1
        # The travel and the speed after a period are linear in the speed before, and in the pull.
        self._from_speed = np.array(lagged(np.ones(known.shape), 0, 1 / self.own_lag, period))
        self._from_pull = np.array(lagged(np.zeros(known.shape), 1, 1 / self.own_lag, period))
        # A robot with no lag makes its step at the start of a period, earlier than the agent would.
        early = _promptness(1 / self.own_lag, period) - _promptness(self.damping, period)
        self.delay -= known * early * period

    def settled(self, error: Array, reference: Array, situation: Situation) -> Array:
        """On its slot a robot must not hunt in the dead band, or spin."""
        motion = np.abs(halves(reference)[1])
        if motion.max(1).min() >= _AT_REST:
            self._resting = np.zeros(len(error), bool)
            return self._resting
        slack = slack_for(situation.scatter)  # nor chase its pose's errors
        distance = lengths(error) - slack
        reachable = self._reachable(error, situation.heading)
        motion += (np.abs(situation.disturbance) - 2 * slack[:, None]).clip(0)
        scale = min((self.spec.shape_tolerance or np.inf) / _RIGID_FROM, 1)
        arrived = (reachable < np.sqrt(scale) * _ON_SLOT + slack) & (distance < scale * _NEAR_SLOT)
        may_stay = (distance < scale * _OFF_SLOT + slack) & (motion.max(1) < _AT_REST)
        self._resting = (self._resting | arrived) & may_stay
        return self._resting

    def _reachable(self, error: Array, heading: Array) -> Array:
        """The metres of an error that a robot can mend without turning."""
        return lengths(error)

    def stopping(self, x: Array) -> tuple[Array, Array]:
        position, velocity = halves(x)
        point = position + velocity / self.damping[:, :-1]
        way = velocity + self.applied
        ramping = ((self._ramp * self.profiles.scale)[:, :-1] ** 2).sum(1) / (2 * self.braking)
        return point, point + way * (ramping / np.maximum(lengths(way), 1e-9))[:, None]

    def command(self, wanted: Wanted, situation: Situation, allowed: Constraints) -> Array:
        heading = situation.heading
        target = self._twists(self._in_command_frame(wanted.u, heading), wanted, heading, allowed)
        if wanted.look is not None:
            turn = (_LOOK_GAIN * wanted.look).clip(-_LOOK_RATE, _LOOK_RATE) / self.scale[:, -1]
            target[:, -1] = np.where(np.isnan(turn), target[:, -1], turn)
        tested = self._doubtful(situation) & situation.steered
        self.turned = self._test(tested, situation.reported_heading, self.profiles)
        target[:, -1] += self._test.turn / self.scale[:, -1]
        # Probing stays clear of the rate limit, so that an error in it does not bias the learners.
        most = self._most * (BRAKING_SHARE if wanted.probing else 1)
        change = target - self._asked
        change[:, :2] = self._level_change(change[:, :2], most[:, 0], heading, allowed)
        change[:, 2:] = np.minimum(np.maximum(change, -most), most)[:, 2:]
        self._asked = self._asked + change
        if wanted.bend is None:
            self._asked[~(wanted.u.any(1) | target.any(1))] = 0
        # A lead and a lag: with the robot's own lag they make one of first order, and long enough.
        smooth = np.where(self._asked.any(1, keepdims=True), self._smooth, 0)
        self._smooth = smooth + self._share * (self._asked - smooth)
        shaped = smooth + self._lead * (self._asked - smooth)
        command = np.maximum(self._dead_band.inverse(shaped, self._ramp), self._lowest)

        before = self._velocities(heading)
        mean, self._ramp = ramped(self._ramp, command, self._most, self.profiles["pattern"])
        pull = self.scale * mean / self.own_lag
        travel, self._speed = self._from_speed * self._speed + self._from_pull * pull
        self.modelled = self._input_for_step(before, self._velocities(heading + travel[:, -1]))
        # The robot takes part of the tick to reach a new command, which is known like its delay.
        ramping = np.where(command == shaped, mean - command, 0)
        self.applied = self._linear_input(self._asked + ramping, heading + travel[:, -1] / 2)
        return command

    def _level_change(
        self, wanted: Array, most: Array, heading: Array, allowed: Constraints
    ) -> Array:
        """The ``wanted`` change of the level twist, within the rate limit."""
        if not len(allowed.rows):
            return limited(wanted, most[:, None])
        level = lengths(allowed.normals[:, :2]) > _LEVEL
        in_plane = Constraints(
            allowed.rows[level], allowed.normals[level, :2], allowed.floors[level]
        )
        asked = self._in_world(self._asked[:, :2], heading)
        change = safe_change(asked, self._in_world(wanted, heading), in_plane, most)
        return self._in_command_frame(change, heading)

    def _doubtful(self, situation: Situation) -> Array:
        """The robots that a turn on the spot would show to obey."""
        return situation.driven

    def _twists(self, u: Array, wanted: Wanted, heading: Array, allowed: Constraints) -> Array:
        """The twists for inputs ``u`` in the frame of the commands."""
        return np.column_stack([u, 0 * heading])

    def _linear_input(self, twists: Array, heading: Array) -> Array:
        """Twists as the linear agent's input in the world."""
        return self._in_world(twists[:, :-1], heading)

    def _velocities(self, heading: Array) -> Array:
        """Those of the point that holds the slot, in the world, and the turn rate."""
        speed = self._speed.copy()
        if self.look_ahead:
            speed[:, 1] += self.look_ahead * speed[:, -1]
        return self._in_world(speed, heading)

    def pulses(self, reach: Array) -> Pulses:
        """Reversals both ways show a rate limit, and which changes it acts on."""
        d = self.spec.dimensions
        top = self.spec.max_speed
        axes = np.eye(d, d + 1)
        level = np.clip(reach / _PULSE_SECONDS, *np.outer(self._pulse_speed, top))
        return Pulses(
            pattern=np.vstack([np.outer([1, -1, -1, 1], axes[0]), np.kron(axes[1:], [[1], [-1]])]),
            level=level,
            seconds=np.minimum(reach / level, _PULSE_SECONDS),
            tops=np.outer(top, axes[0]),
            groups=[([0, 1], [0, 1, 2])] if d == 2 else [([0, 1], [0, 1]), ([2], [2])],
            axes=tuple("xyz"[:d]),
            rounds=2,
            adrift=d == 3,
            stairs=_STAIRS,
            tail=_USUAL_ANSWER,
            plain_pattern=np.kron(axes, [[1], [-1]]),
        )

    def stronger(
        self, pulses: Pulses, row: int, growth: float, moved: bool, reach: float
    ) -> tuple[float, float]:
        if moved:
            return pulses.level[row], pulses.seconds[row] * np.sqrt(growth)
        level = min(pulses.level[row] * min(growth, 2), self.spec.max_speed[row])
        return level, pulses.seconds[row]

    @classmethod
    def fit(cls, record: Record, earliest: Array, levels: Array) -> AxisFit:
        return fit_axes(record, earliest, levels)

    def parameters(self) -> dict[str, Array]:
        profiles = self.profiles
        return {
            "scale": profiles.scale[:, 0],
            "lag (s)": 1 / profiles["damping"][:, 0],
            "delay (s)": profiles["delay"][:, 0],
            "acceleration (m/s²)": (profiles["rate"] * profiles.scale)[:, 0],
            "least speed (m/s)": profiles["dead_band"][:, 0],
        }


def _promptness(damping: Array, period: float) -> Array:
    """The mean share of its step that a lag has made in a period: from a half to all of it."""
    travel, speed = lagged(0 * damping, damping, damping, period)
    return travel / (speed * period)
