"""One Kalman filter for each robot, computed as a batch, with dead reckoning beside it.

The filter always follows the sensor, so no model can make it diverge. Dead reckoning is the same
filter with no readings, from whenever it was last reset. Neither knows of faults.
"""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation import kalman
from decomp_lqr_ros.estimation.jumps import GATE, outside_gate, variance_within
from decomp_lqr_ros.estimation.motion import P_, V_, W_, InputHistory, LastStep, Motion
from decomp_lqr_ros.estimation.noise import SensorNoise
from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array, lengths

FILTERED, RECKONED = range(2)
"""The places of the two estimates about each robot."""

_NO_READING = 1e12  # the variance of what was not measured
_SATURATED = 0.95  # of the input limit


@dataclass(frozen=True, eq=False)
class Estimate:
    """States ``(3, R, axes)``: ``now``, and ``ahead`` when an input that is sent now acts.

    ``deviation`` is the standard deviation of the position now. The other of the two estimates has
    the robot ``elsewhere (R, dimensions)`` from there. The last ``unseen`` metres of its way are
    only predicted.
    """

    now: Array
    ahead: Array
    deviation: Array
    elsewhere: Array
    unseen: Array


@dataclass(frozen=True, eq=False)
class Prediction:
    """The means ``x`` and covariances ``P`` of some ``rows`` at ``stamps``, by their ``motion``.

    Those are ``seconds`` after the filter's last, and ``impulse`` is the inputs' integral since.
    """

    rows: Array
    stamps: Array
    seconds: Array
    motion: Motion
    x: Array
    P: Array
    impulse: Array


@dataclass(frozen=True, eq=False)
class Correction:
    """The ``change (3, k, axes)`` that a reading made to the filter's ``prior``.

    ``steps`` are the position's innovations that lay outside the gate, and else zero. A robot has
    ``surprised`` the filter if any of its innovations did.
    """

    prior: Array
    change: Array
    steps: Array
    surprised: Array


class Filter:
    """Means ``x (3, 2, R, axes)`` and covariances ``P``, each at its robot's time in ``stamps``.

    A robot is ``begun`` by its first reading.
    """

    def __init__(self, motion: Motion, period: float) -> None:
        shape = motion.gain.shape
        count = shape[0]
        self.motion = motion.completed()
        self.noise = SensorNoise(shape)
        self.x = np.zeros((3, 2, *shape))
        self.P = np.zeros((3, 3, 2, *shape))
        self.stamps = np.zeros(count)
        self.begun = np.zeros(count, bool)
        self._inputs = InputHistory(shape, period)
        self._to_reading = LastStep()
        self._to_present = LastStep()
        self._now = 0.0
        self._rolled = np.zeros(shape)  # the way that was predicted since the last reading
        self._run_on = np.zeros((2, *shape))  # variances of position and velocity
        self._run_on_until = np.full(count, -np.inf)
        self.forget_disturbance(self.motion.steady)

    def use(self, motion: Motion) -> Array:
        """Predict by this model from now on. Return the robots for which it is of another kind."""
        before = self.motion
        self.motion = motion.completed()
        other = (self.motion.known != before.known) | (self.motion.steady != before.steady)
        self.forget_disturbance(other)
        return other.any(1)

    def forget_disturbance(self, axes: Array) -> None:
        """Estimate the disturbance anew on the marked ``axes (R, axes)``."""
        variance = np.zeros((2, *axes.shape))
        variance[FILTERED] = np.where(self.motion.steady, self.motion.gust**2, 0)
        kalman.reset(self.x, self.P, W_, axes, np.zeros_like(variance), variance)

    def place(self, rows: Array, filtered: Array, reckoned: Array) -> None:
        """Begin some ``rows`` at rest, at these positions ``(k, axes)``."""
        self.x[:, :, rows] = 0
        self.x[P_, FILTERED, rows] = filtered
        self.x[P_, RECKONED, rows] = reckoned
        self.P[:W_, :, :, rows] = 0
        self.P[:, :W_, :, rows] = 0
        self.begun[rows] = True

    def advance(self, now: float, u: Array, periods: int, jump: float = 0.0) -> None:
        """Move on to ``now``, by ``periods`` under the input ``u`` and a ``jump`` of the clock."""
        self._now = now
        self.stamps = np.where(self.begun, self.stamps + jump, now)
        self._run_on_until += jump
        self._inputs.add(u, periods)

    def allow_for(self, rows: Array, bounds: Array) -> None:
        """Until now, some ``rows`` may have left the model by these ``bounds (2, k, axes)``.

        They are of the position and of the velocity.
        """
        self._run_on[:, rows] = variance_within(bounds)
        self._run_on_until[rows] = self._now + self.motion.delay[rows].max(1).clip(0)

    def running_on(self, rows: Array) -> Array:
        """Which of the ``rows`` have had no reading from after the time that was allowed for."""
        return self.stamps[rows] <= self._run_on_until[rows]

    def roll_on(self, rows: Array, seconds: float) -> None:
        """Carry some ``rows`` on with no reading, while their inputs are still remembered."""
        prediction = self.predict(rows, self.stamps[rows] + seconds)
        self._rolled[rows] += prediction.x[P_, FILTERED] - self.x[P_, FILTERED, rows]
        self._keep(prediction)

    def predict(self, rows: Array, stamps: Array) -> Prediction:
        """Both estimates of some ``rows`` at their ``stamps``. The filter stays as it is."""
        motion = self.motion.part(rows)
        elapsed = np.maximum(stamps - self.stamps[rows], 1e-6)
        age = self._now - stamps
        seconds = elapsed[:, None]
        last = self._to_reading
        if not last.holds_for(motion, np.array([age, elapsed])):
            ago = age[:, None] + motion.delay
            last.step = self._inputs.step(motion, ago, np.broadcast_to(seconds, ago.shape))
        forced, impulse = self._inputs.effect(last.step, rows)
        F = last.step.F[:, :, None]
        Q = motion.noise(impulse / seconds) * seconds
        x, P = kalman.predict(self.x.take(rows, -2), self.P.take(rows, -2), F, forced[:, None], Q)
        if (running_on := self.running_on(rows)).any():
            for state in (P_, V_):
                P[state, state] += np.where(running_on[:, None], self._run_on[state, rows], 0)
        return Prediction(rows, stamps, elapsed, motion, x, P, impulse)

    def correct(self, prediction: Prediction, z: Array, outliers: Array) -> Correction:
        """Take in readings ``z (2, k, axes)`` of position and velocity, with NaN for none.

        This changes the ``prediction`` into the new estimates. ``outliers`` are no sample of noise.
        """
        rows = prediction.rows
        x = prediction.x[:, FILTERED]
        prior = x.copy()
        innovations = z - prior[:W_]
        innovations[P_, :, -1] = wrapped(innovations[P_, :, -1])
        begun = self.begun[rows]
        R = self.noise.variance.take(rows, 1)
        outside, wild = _correct(prediction, innovations, R, begun)
        change = x - prior
        steps = np.where(outside & begun[:, None], innovations[P_], 0)[:, :-1]
        innovations[:, ~begun | outliers] = np.nan
        self.noise.update(rows, prediction.seconds, innovations, innovations - change[:W_])
        self._keep(prediction)
        self.begun[rows] = True
        self._rolled[rows] = 0
        return Correction(prior, change, steps, surprised=(outside | wild).any(1) & begun)

    def reset_reckoning(self, robots: Array, offset: Array | None = None) -> None:
        """Begin the marked ``robots``' dead reckoning at the filter, less an ``offset``.

        An offset was itself reckoned, so the position is then no surer than it has been.
        """
        x = self.x
        P = self.P
        before = P[P_, P_, RECKONED].copy()
        chosen = robots[:, None]
        np.copyto(x[:, RECKONED], x[:, FILTERED], where=chosen)
        np.copyto(P[:W_, :W_, RECKONED], P[:W_, :W_, FILTERED], where=chosen)
        if offset is not None:
            x[P_, RECKONED] -= chosen * offset
            np.maximum(P[P_, P_, RECKONED], before, out=P[P_, P_, RECKONED], where=offset != 0)

    def estimate(self, reckoned: Array) -> Estimate:
        """Dead reckoning's for the robots that are marked ``reckoned``, and else the filter's."""
        motion = self.motion
        age = self._now - self.stamps
        last = self._to_present
        if not last.holds_for(motion, age):
            ago = np.array([np.maximum(motion.delay, 0), np.zeros_like(motion.delay)])
            seconds = np.maximum(age[:, None] + motion.delay - ago, 0)
            last.step = self._inputs.step(motion, ago, seconds)
        F = last.step.F
        forced, _ = self._inputs.effect(last.step, np.arange(len(reckoned)))
        x = self.x[:, FILTERED]
        other = self.x[:, RECKONED]
        P = self.P[:, :, FILTERED]
        if reckoned.any():
            x, other = np.where(reckoned[:, None], [other, x], [x, other])
            P = np.where(reckoned[:, None], self.P[:, :, RECKONED], P)
        now, ahead = (np.einsum("ij...,j...->i...", F, x) + forced).swapaxes(0, 1)
        to_position = F[P_, :, 0]
        variance = np.einsum("i...,ij...,j...", to_position, P, to_position).clip(0)
        return Estimate(
            now=now,
            ahead=ahead,
            deviation=np.sqrt(variance[:, :-1].max(1)),
            elsewhere=(to_position * (other - x)).sum(0)[:, :-1],
            unseen=(now[P_] - x[P_] + self._rolled)[:, :-1],
        )

    def _keep(self, prediction: Prediction) -> None:
        rows = prediction.rows
        self.stamps[rows] = prediction.stamps
        if len(rows) == len(self.stamps):
            self.x = prediction.x
            self.P = prediction.P
        else:
            self.x[..., rows, :] = prediction.x
            self.P[..., rows, :] = prediction.P


def _correct(
    prediction: Prediction, innovations: Array, R: Array, begun: Array
) -> tuple[Array, Array]:
    """Correct the filtered estimate in place. A robot that has not ``begun`` starts at its pose.

    Return the axes whose position, and those whose velocity, lay outside the gate.
    """
    motion = prediction.motion
    x = prediction.x[:, FILTERED]
    P = prediction.P[:, :, FILTERED]
    missing = np.isnan(innovations)
    step, speed_up = np.where(missing, 0, innovations)
    R = np.where(missing, _NO_READING, R)
    velocity = x[V_] + speed_up
    # Outside the gate the position has been corrected, or a gust has begun. Either may be so.
    outside = outside_gate(step, P[P_, P_] + R[P_]) | ~(begun[:, None] | missing[P_])
    if outside.any():
        kalman.reset(x, P, P_, outside, x[P_] + step, R[P_])
        P[V_, V_, outside] += motion.gust_speed[outside] ** 2
        step[outside] = 0
        R[P_, outside] = _NO_READING
    # What the largest input cannot balance is no steady disturbance, and must not become one.
    u = prediction.impulse[:, :-1] / prediction.seconds[:, None]
    free = np.ones((3, len(u), 1), bool)
    free[W_, :, 0] = lengths(u) < _SATURATED * motion.limit
    x[:], P[:] = kalman.correct(x, P, P_, step, R[P_], free)
    if missing[V_].all():
        return outside, np.zeros_like(outside)
    # A wild velocity counts as noisy enough to lie just on the gate.
    on_gate = (speed_up / GATE) ** 2 - P[V_, V_]
    x[:], P[:] = kalman.correct(x, P, V_, velocity - x[V_], np.maximum(R[V_], on_gate), free)
    return outside, on_gate > R[V_]
