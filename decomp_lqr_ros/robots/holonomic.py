"""Wheeled robots that take a twist and can move in any direction.

An input is held to the top speed and the rate limit, and the learners get that value. Two known
filters follow: a lag for a robot that has too little of its own, and the inverse of its dead band.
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
from decomp_lqr_ros.robots.pulses import HORIZONTAL, VERTICAL, Group, Pulses
from decomp_lqr_ros.robots.situation import Situation, Wanted, slack_for
from decomp_lqr_ros.robots.turn_test import TurnTest
from decomp_lqr_ros.robots.twist import TwistDriven
from decomp_lqr_ros.safety.barrier import BRAKING_SHARE, Constraints
from decomp_lqr_ros.safety.qp import safe_change

_AT_REST = 0.015  # m/s of the reference, or of a disturbance, that a robot may stand still beside
_ON_SLOT = 0.01  # m of error that needs no turn, within which a robot comes to rest
_NEAR_SLOT = 0.03  # m of error in any direction, likewise
_OFF_SLOT = 0.045  # m of error at which a resting robot sets off again
_RIGID_FROM = 0.25  # m of shape tolerance, below which those distances shrink with it
_PULSE_SECONDS = 0.35  # which outlasts most lags
_USUAL_DELAY = 0.2  # s in which most robots have responded to a command, so that one fit will do
_LOOK_GAIN = 2.0  # 1/s, on the angle by which a robot turns for its lidar
_LOOK_RATE = 1.0  # rad/s at most, in that turn
_IN_PLANE = 0.999  # the planar length of a unit normal that counts as horizontal
_STAIRS = np.array([WIDEST_DEAD_BAND, -0.11, 0.06, -0.03])  # of the top speed


class Holonomic(TwistDriven):
    """Omnidirectional robots, and the base class of other wheeled kinds.

    It simulates each robot's calibrated model beside the real one, to predict its motion for the
    state filter and its distance to a stop. A subclass overrides ``_twists`` to steer differently.
    """

    drive = "holonomic"
    body = "omni wheels"
    _pulse_speed_range = (0.25, 0.9)  # of the top speed; the first is above any dead band

    def __init__(self, spec: Spec) -> None:
        self._turn_test = TurnTest(spec)
        super().__init__(spec)

    def use(self, profiles: Profiles) -> None:
        super().use(profiles)
        known = profiles["input_gain"] != 0
        period = self.spec.period
        self._max_change = np.where(known, profiles["rate"], UNLIMITED) * period
        self._dead_band = DeadBand(profiles, self._max_change)
        self._limited_twist = np.zeros(known.shape)
        self._smoothed_twist = np.zeros(known.shape)
        self._ramp = np.zeros(known.shape)  # the output of the robot's own rate limiter
        self._speed = np.zeros(known.shape)  # its modelled twist
        self._resting = np.zeros(len(known), bool)
        self._least_command = np.full(known.shape, -np.inf)
        self._smoothing_share = -np.expm1(-period * self.damping)
        self._lead = self._smoothing_share / -np.expm1(-period / self.own_lag)
        self._lead[:, -1] = 1
        # The travel and the speed after a period are linear in the speed before, and the drive.
        self._from_speed = np.array(lagged(np.ones(known.shape), 0, 1 / self.own_lag, period))
        self._from_drive = np.array(lagged(np.zeros(known.shape), 1, 1 / self.own_lag, period))
        # A robot with no lag makes its step at the start of a period, earlier than the agent would.
        early = _promptness(1 / self.own_lag, period) - _promptness(self.damping, period)
        self.delay -= np.where(known, early * period, 0)

    def settled(self, error: Array, reference: Array, situation: Situation) -> Array:
        """Rest with hysteresis, so that a robot on its slot does not hunt in its dead band."""
        motion = np.abs(halves(reference)[1])
        if motion.max(1).min() >= _AT_REST:
            self._resting = np.zeros(len(error), bool)
            return self._resting
        slack = slack_for(situation.scatter)  # a robot must not chase its pose's noise
        distance = lengths(error) - slack
        direct = self._error_without_turning(error, situation.heading)
        motion += (np.abs(situation.disturbance) - 2 * slack[:, None]).clip(0)
        shrink = min((self.spec.shape_tolerance or np.inf) / _RIGID_FROM, 1)
        arrived = (direct < np.sqrt(shrink) * _ON_SLOT + slack) & (distance < shrink * _NEAR_SLOT)
        may_stay = (distance < shrink * _OFF_SLOT + slack) & (motion.max(1) < _AT_REST)
        self._resting = (self._resting | arrived) & may_stay
        return self._resting

    def _error_without_turning(self, error: Array, heading: Array) -> Array:
        """Return the metres of each position error that the robot can remove without turning."""
        return lengths(error)

    def stopping(self, x: Array) -> tuple[Array, Array]:
        position, velocity = halves(x)
        point = position + velocity / self.damping[:, :-1]
        # The rate limit adds a braking distance, in about the direction of travel.
        direction = velocity + self.applied
        ramp_velocity = (self._ramp * self.profiles.scale)[:, :-1]
        distance = (ramp_velocity**2).sum(1) / (2 * self.braking)
        return point, point + direction * (distance / np.maximum(lengths(direction), 1e-9))[:, None]

    def command(self, wanted: Wanted, situation: Situation, allowed: Constraints) -> Array:
        target = self._target_twists(wanted, situation, allowed)
        self._approach(target, wanted, situation.heading, allowed)
        smoothed = self._smooth()
        command = np.maximum(self._dead_band.inverse(smoothed, self._ramp), self._least_command)
        self._predict(command, smoothed, situation.heading)
        return command

    def _target_twists(self, wanted: Wanted, situation: Situation, allowed: Constraints) -> Array:
        """Return the twists for the inputs, with any turn for a lidar or for the turn test."""
        heading = situation.heading
        target = self._twists(self._in_command_frame(wanted.u, heading), wanted, heading, allowed)
        if wanted.look is not None:
            turn = (_LOOK_GAIN * wanted.look).clip(-_LOOK_RATE, _LOOK_RATE) / self.scale[:, -1]
            target[:, -1] = np.where(np.isnan(turn), target[:, -1], turn)
        tested = self._needs_turn_test(situation) & situation.steered
        self.turned = self._turn_test.step(tested, situation.reported_heading, self.profiles)
        target[:, -1] += self._turn_test.turn / self.scale[:, -1]
        return target

    def _approach(
        self, target: Array, wanted: Wanted, heading: Array, allowed: Constraints
    ) -> None:
        """Move the limited twist towards ``target``, as far as the rate limit allows in a tick."""
        # Probing stays clear of the rate limit, so that an error in it does not bias the learners.
        most = self._max_change * BRAKING_SHARE if wanted.probing else self._max_change
        change = target - self._limited_twist
        change[:, :2] = self._planar_change(change[:, :2], most[:, 0], heading, allowed)
        change[:, 2:] = np.minimum(np.maximum(change, -most), most)[:, 2:]
        self._limited_twist = self._limited_twist + change
        if wanted.bend is None:  # while no gain steers, a stop is sent at once
            self._limited_twist[~(wanted.u.any(1) | target.any(1))] = 0

    def _smooth(self) -> Array:
        """Step a lead-lag filter on the limited twist, and return its output.

        The lead cancels the robot's own lag, and the filter's lag is that of the linear agent.
        """
        moving = self._limited_twist.any(1, keepdims=True)
        previous = np.where(moving, self._smoothed_twist, 0)
        step = self._limited_twist - previous
        self._smoothed_twist = previous + self._smoothing_share * step
        return previous + self._lead * step

    def _predict(self, command: Array, smoothed: Array, heading: Array) -> None:
        """Step the calibrated model under ``command``, and set ``modelled`` and ``applied``."""
        before = self._velocities(heading)
        mean, self._ramp = ramped(self._ramp, command, self._max_change, self.profiles["pattern"])
        drive = self.scale * mean / self.own_lag
        travel, self._speed = self._from_speed * self._speed + self._from_drive * drive
        turn = travel[:, -1]
        self.modelled = self._input_for_step(before, self._velocities(heading + turn))
        # The robot takes part of the tick to reach a new command, which is known like its delay.
        ramping = np.where(command == smoothed, mean - command, 0)
        self.applied = self._linear_input(self._limited_twist + ramping, heading + turn / 2)

    def _planar_change(
        self, wanted: Array, most: Array, heading: Array, allowed: Constraints
    ) -> Array:
        """Return the ``wanted`` change of the twist's x and y, safe and at most ``most`` long."""
        if not len(allowed.rows):
            return limited(wanted, most[:, None])
        planar = lengths(allowed.normals[:, :2]) > _IN_PLANE
        in_plane = Constraints(
            allowed.rows[planar], allowed.normals[planar, :2], allowed.floors[planar]
        )
        present = self._in_world(self._limited_twist[:, :2], heading)
        change = safe_change(present, self._in_world(wanted, heading), in_plane, most)
        return self._in_command_frame(change, heading)

    def _needs_turn_test(self, situation: Situation) -> Array:
        """Return the mask of the faulty robots that a turn on the spot could show to obey."""
        return situation.driven

    def _twists(self, u: Array, wanted: Wanted, heading: Array, allowed: Constraints) -> Array:
        """Return the twists ``(R, d + 1)`` for inputs ``u`` in the frame of the commands."""
        return np.column_stack([u, np.zeros_like(heading)])

    def _linear_input(self, twists: Array, heading: Array) -> Array:
        """Return the linear agent's input ``(R, d)`` in the world frame, for these twists."""
        return self._in_world(twists[:, :-1], heading)

    def _velocities(self, heading: Array) -> Array:
        """Return the controlled point's modelled velocity in the world, and the turn rate."""
        speed = self._speed.copy()
        if self.look_ahead:
            speed[:, 1] += self.look_ahead * speed[:, -1]
        return self._in_world(speed, heading)

    def pulses(self, reach: Array) -> Pulses:
        """The pulses reverse both ways, which shows a rate limit and the changes that it limits."""
        d = self.spec.dimensions
        top = self.spec.max_speed
        axes = np.eye(d, d + 1)
        slowest, fastest = np.outer(self._pulse_speed_range, top)
        level = np.clip(reach / _PULSE_SECONDS, slowest, fastest)
        along_x = np.outer([1, -1, -1, 1], axes[0])
        along_others = np.kron(axes[1:], [[1], [-1]])
        return Pulses(
            pattern=np.vstack([along_x, along_others]),
            level=level,
            seconds=np.minimum(reach / level, _PULSE_SECONDS),
            tops=np.outer(top, axes[0]),
            groups=[Group([0, 1], [0, 1, 2])] if d == 2 else [HORIZONTAL, VERTICAL],
            axes=tuple("xyz"[:d]),
            rounds=2,
            may_drift=d == 3,
            stairs=_STAIRS,
            tail=_USUAL_DELAY,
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
    """Return the mean of a step response over a period, over its last value: 0.5 to 1."""
    travel, speed = lagged(np.zeros_like(damping), damping, damping, period)
    return travel / (speed * period)
