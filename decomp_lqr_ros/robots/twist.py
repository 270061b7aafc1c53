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

_LEARNED_ERROR = 0.05  # of a scale that a few seconds of probing give
_CHANGED = 4.0  # standard errors between two scales, beyond which the robot is no longer the same
_GUST = 0.6, (0.2, 0.4)  # of the top speed, but within these m/s
_REACTION = 0.2  # s until a robot brakes, if it need not tilt first
_LEAST_BRAKING = 1.0  # m/s² that a robot is taken to have until it is calibrated
_PROBED = 0.4  # m/s that count as the limit for probing, however fast the robot is
_TEMPO = 0.6  # of probing, for robots that settle within a second
_CLEAR = 10.0  # times the errors of a pose, that a robot should go at its limit for probing
_SQUARING = 6.0  # a squarer wave stays out of the dead band, and tells more in less time


class TwistDriven(Kind):
    """``scale (R, dimensions + 1)`` is the speed at which an input of 1 settles."""

    takes = ("twist", "twist_stamped")
    # A gap goes as the square of a model's error, and hardly depends on the lag.
    identification = Identification(
        linear=False, gap=0.1, precision=0.1, first_try=0.7, patience=1.6, tolerance=0.6, looks=7
    )

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.in_body = spec.command_frame == "body"

    def adopt(self, learned: Response | None) -> None:
        """The learners add to the scale. The lag stays calibration's, which parts it from delay."""
        spec = self.spec
        profiles = self.profiles
        self.scale = profiles.scale.copy()
        if learned:
            level = self.scale[:, :-1]
            settled = learned.input_gain / learned.damping.clip(1e-9)
            settled = settled.clip(level / 4, 4 * level)
            self.scale[:, :-1] = _weighed(level, profiles["scale_error"][:, :-1], settled)
        self.own_lag = 1 / np.where(profiles["input_gain"] != 0, profiles["damping"], 1e3)
        lag = np.maximum(self.own_lag, max(SHORTEST_LAG * profiles.slowdown, 1.5 * spec.period))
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
        return np.clip(_GUST[0] * self.spec.max_speed, *_GUST[1]), True

    @staticmethod
    def starting_input(error: Array, response: Response) -> Array:
        return -0.7 * halves(error)[0]

    def probe(self, waves: Array, heading: Array) -> Array:
        peak = np.minimum(np.minimum(self.limit, _PROBED), self.braking / 2)
        return peak[:, None] * self._spread(np.tanh(_SQUARING * waves), heading)

    def _spread(self, waves: Array, heading: Array) -> Array:
        """One wave for each axis, as an input of length 1 at most."""
        return waves / np.sqrt(self.spec.dimensions)

    def resolution(self, rows: Array, drift: Array, jitter: Array) -> Array:
        """A twist shows the motion whatever the pose does."""
        stride = np.minimum(self.spec.max_speed[rows], _PROBED) / _CLEAR
        seconds = np.maximum((drift / stride) ** 2, (jitter / stride) ** (2 / 3))
        return np.where(self.spec.has_twist[rows], 0, seconds)

    def hold(self, situation: Situation, robots: Array) -> Array:
        return 0 * self.applied

    def constraints(self, gaps: Gaps, situation: Situation) -> tuple[Constraints, Array]:
        """The point x + lag·v moves at exactly scale·u, so these barriers are of first order."""
        if not len(gaps.rows):
            return Constraints.none(self.spec.dimensions), 0 * self.applied
        allowed, _ = gaps.speeds(self.braking, self.reaction)
        slopes = gaps.normals * self.scale[gaps.rows, :-1]
        return Constraints.scaled(gaps.rows, slopes, -allowed), 0 * self.applied

    def restrained(self, moves: Array, gaps: Gaps, situation: Situation) -> Array:
        velocity = self._in_world(moves[:, :-1], situation.heading)
        speed = np.maximum(lengths(velocity), 1e-9)
        allowed = gaps.speeds(np.full(len(moves), _LEAST_BRAKING), _REACTION)[0]
        most = Constraints(gaps.rows, gaps.normals, -allowed).along(velocity / speed[:, None])[1]
        share = np.minimum(most / speed, 1)
        return np.column_stack([share[:, None] * moves[:, :-1], moves[:, -1]])

    def _in_command_frame(self, u: Array, heading: Array) -> Array:
        return turned(u, -heading) if self.in_body else u

    def _in_world(self, vectors: Array, heading: Array) -> Array:
        return turned(vectors, heading) if self.in_body else vectors

    def _input_for_step(self, before: Array, after: Array) -> Array:
        """The input that takes the linear agent's velocities from ``before`` to ``after``."""
        return (
            before + (after - before) / -np.expm1(-self.damping * self.spec.period)
        ) / self.scale

    def pace(self) -> tuple[Array, Array, Array]:
        top = self.limit * self.scale[:, :-1].min(1)
        acceleration = np.minimum(0.6 * top * self.damping[:, :-1].min(1), self.braking / 2)
        return 0.8 * top, 0.96 * top, acceleration


def _weighed(calibrated: Array, error: Array, learned: Array) -> Array:
    """The mean of two scales by their variances, if the first has a relative ``error``."""
    variance = error**2 + _LEARNED_ERROR**2
    agree = (error > 0) & ((learned / calibrated - 1) ** 2 < _CHANGED**2 * variance)
    return np.where(agree, calibrated + error**2 / variance * (learned - calibrated), learned)
