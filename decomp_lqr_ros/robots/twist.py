"""What all robots share that take a velocity, and follow it with a lag: v̇ = (scale·u − v)/lag."""

import numpy as np

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths
from decomp_lqr_ros.robots.kind import Identification, Kind, Spec
from decomp_lqr_ros.robots.situation import Situation
from decomp_lqr_ros.safety.barrier import Constraints, Gaps

SHORTEST_LAG = 0.15
"""Seconds. Learners average over 0.4 s, and would not see a much shorter lag, so one is added."""

_LEARNED_ERROR = 0.05  # relative error of a scale that a few seconds of probing give
_CHANGED = 4.0  # standard errors between two scales, beyond which the robot has changed
_MOST_SCALE_CHANGE = 4  # the factor by which a learned scale may differ from the calibrated one
_UNMEASURED_DAMPING = 1e3  # 1/s, so an axis that is not calibrated has almost no lag
_LEAST_LAG_PERIODS = 1.5  # control periods that the linear agent's lag lasts at least
_GUST_SHARE = 0.6  # of the top speed
_GUST_RANGE = (0.2, 0.4)  # m/s
_REACTION = 0.2  # s until a robot brakes, if it need not tilt first
_LEAST_BRAKING = 1.0  # m/s² that a robot is taken to have until it is calibrated
_STARTING_GAIN = 0.7  # 1/s, on the position error
_PROBING_SPEED = 0.4  # m/s that count as the limit for probing, however fast the robot is
_TEMPO = 0.6  # of probing, for robots that settle within a second
_SIGNAL_TO_NOISE = 10.0  # how many times its pose's error a robot should move while it is probed
_SQUARING = 6.0  # a squarer wave stays out of the dead band, and excites more in less time
_TRACKING_SHARE = 0.8  # of the top speed, for a reference that leaves room for feedback
_PLANNED_SHARE = 0.96  # of the top speed, for a reference on a planned path
_ACCELERATION_SHARE = 0.6  # of the acceleration that a step to the top speed begins with


class TwistDriven(Kind):
    """The base class of the kinds that take a twist.

    Attributes:
        scale: The speed at which an input of 1 settles, ``(R, d + 1)``.
        own_lag: The real robot's time constant, ``(R, d + 1)`` in s. The linear agent's is longer
            where the kind smooths its commands.
    """

    takes = ("twist", "twist_stamped")
    # A gap goes as the square of a model's error, and hardly depends on the lag.
    identification = Identification(
        linear=False,
        gap=0.1,
        precision=0.1,
        first_try=0.7,
        patience=1.6,
        tolerance=0.6,
        change_seconds=7,
    )

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.in_body = spec.command_frame == "body"

    def adopt(self, learned: Response | None) -> None:
        """Refine the scale by the ``learned`` response.

        The lag stays as calibrated, since only calibration can tell a lag from a delay.
        """
        spec = self.spec
        profiles = self.profiles
        self.scale = profiles.scale.copy()
        if learned:
            calibrated = self.scale[:, :-1]
            scale = learned.input_gain / learned.damping.clip(1e-9)
            scale = scale.clip(calibrated / _MOST_SCALE_CHANGE, _MOST_SCALE_CHANGE * calibrated)
            self.scale[:, :-1] = _fused_scale(calibrated, profiles["scale_error"][:, :-1], scale)
        measured = profiles["input_gain"] != 0
        self.own_lag = 1 / np.where(measured, profiles["damping"], _UNMEASURED_DAMPING)
        least_lag = max(SHORTEST_LAG * profiles.slowdown, _LEAST_LAG_PERIODS * spec.period)
        lag = np.maximum(self.own_lag, least_lag)
        if spec.smoothing:
            lag[:, :-1] = self.own_lag[:, :-1] + spec.smoothing
        self.gain = self.scale / lag
        self.damping = 1 / lag
        self.limit = spec.max_speed / self.scale[:, :-1].max(1).clip(1)
        self.braking = profiles.braking
        self.reaction = _REACTION + profiles["tilting"].max()
        # Faster waves would show mostly what a model of first order lacks.
        self.tempo = _TEMPO / max((self.own_lag + profiles["tilting"]).max(), profiles.slowdown)

    def disturbances(self) -> tuple[Array, bool]:
        return np.clip(_GUST_SHARE * self.spec.max_speed, *_GUST_RANGE), True

    @staticmethod
    def starting_input(error: Array, response: Response) -> Array:
        return -_STARTING_GAIN * halves(error)[0]

    def probe(self, waves: Array, heading: Array) -> Array:
        peak = np.minimum(np.minimum(self.limit, _PROBING_SPEED), self.braking / 2)
        return peak[:, None] * self._probe_direction(np.tanh(_SQUARING * waves), heading)

    def _probe_direction(self, waves: Array, heading: Array) -> Array:
        """Return an input of length 1 at most, from one wave for each axis."""
        return waves / np.sqrt(self.spec.dimensions)

    def resolution(self, rows: Array, drift: Array, jitter: Array) -> Array:
        """A robot that reports its twist needs no extra time, however noisy its pose is."""
        stride = np.minimum(self.spec.max_speed[rows], _PROBING_SPEED) / _SIGNAL_TO_NOISE
        seconds = np.maximum((drift / stride) ** 2, (jitter / stride) ** (2 / 3))
        return np.where(self.spec.has_twist[rows], 0, seconds)

    def hold(self, situation: Situation, robots: Array) -> Array:
        return np.zeros_like(self.applied)

    def constraints(self, gaps: Gaps, situation: Situation) -> tuple[Constraints, Array]:
        """The point x + lag·v moves at exactly scale·u, so these barriers are of first order."""
        if not len(gaps.rows):
            return Constraints.none(self.spec.dimensions), np.zeros_like(self.applied)
        allowed, _ = gaps.speeds(self.braking, self.reaction)
        slopes = gaps.normals * self.scale[gaps.rows, :-1]
        return Constraints.scaled(gaps.rows, slopes, -allowed), np.zeros_like(self.applied)

    def restrained(self, moves: Array, gaps: Gaps, situation: Situation) -> Array:
        velocity = self._in_world(moves[:, :-1], situation.heading)
        speed = np.maximum(lengths(velocity), 1e-9)
        allowed, _ = gaps.speeds(np.full(len(moves), _LEAST_BRAKING), _REACTION)
        _, most = Constraints(gaps.rows, gaps.normals, -allowed).along(velocity / speed[:, None])
        share = np.minimum(most / speed, 1)
        return np.column_stack([share[:, None] * moves[:, :-1], moves[:, -1]])

    def _in_command_frame(self, u: Array, heading: Array) -> Array:
        return turned(u, -heading) if self.in_body else u

    def _in_world(self, vectors: Array, heading: Array) -> Array:
        return turned(vectors, heading) if self.in_body else vectors

    def _input_for_step(self, before: Array, after: Array) -> Array:
        """Return the input that takes the linear agent's velocity from ``before`` to ``after``."""
        share_per_period = -np.expm1(-self.damping * self.spec.period)
        return (before + (after - before) / share_per_period) / self.scale

    def motion_limits(self) -> tuple[Array, Array, Array]:
        top_speed = self.limit * self.scale[:, :-1].min(1)
        within_lag = _ACCELERATION_SHARE * top_speed * self.damping[:, :-1].min(1)
        acceleration = np.minimum(within_lag, self.braking / 2)
        return _TRACKING_SHARE * top_speed, _PLANNED_SHARE * top_speed, acceleration


def _fused_scale(calibrated: Array, error: Array, learned: Array) -> Array:
    """Return the inverse-variance mean of two scales, of which the first has a relative ``error``.

    Where they disagree, or that error is unknown, the learned scale is returned.
    """
    variance = error**2 + _LEARNED_ERROR**2
    agree = (error > 0) & ((learned / calibrated - 1) ** 2 < _CHANGED**2 * variance)
    return np.where(agree, calibrated + error**2 / variance * (learned - calibrated), learned)
