"""One Kalman filter for each robot, computed as a batch, with dead reckoning beside it.

The filter always follows the sensor, so no model can make it diverge. Dead reckoning is the same
filter with no readings, from whenever it was last reset. Neither knows of faults.
"""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation import kalman
from decomp_lqr_ros.estimation.jumps import GATE, outside_gate, variance_within
from decomp_lqr_ros.estimation.motion import P_, V_, W_, InputHistory, Motion, StepCache
from decomp_lqr_ros.estimation.noise import SensorNoise
from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array, lengths

FILTERED, RECKONED = range(2)
"""The indices of each robot's two estimates: the Kalman filter's, and dead reckoning's."""

_NO_READING = 1e12  # the variance of what was not measured
_SATURATED = 0.95  # share of the input limit, from which an input counts as saturated


@dataclass(frozen=True, eq=False)
class Estimate:
    """The robots' estimated states. The first index of a state is ``P_``, ``V_`` or ``W_``.

    Attributes:
        now: ``(3, R, axes)`` states at present.
        ahead: ``(3, R, axes)`` states at the time when an input that is sent now acts.
        deviation: ``(R,)`` standard deviations of the present positions, in m.
        elsewhere: ``(R, dimensions)`` offsets to the other of the two estimates, in m.
        unseen: ``(R, dimensions)`` predicted displacements since the last readings, in m.
    """

    now: Array
    ahead: Array
    deviation: Array
    elsewhere: Array
    unseen: Array


@dataclass(frozen=True, eq=False)
class Prediction:
    """Both estimates of k robots, predicted to the times of their readings.

    Attributes:
        rows: ``(k,)`` indices of the robots.
        stamps: ``(k,)`` times of the readings, in s.
        seconds: ``(k,)`` times since the readings before.
        motion: The model of these robots.
        x: ``(3, 2, k, axes)`` means, indexed as in ``Filter``.
        P: ``(3, 3, 2, k, axes)`` covariances.
        impulse: ``(k, axes)`` integrals of the inputs over those seconds.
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
    """What one reading of each of k robots did to the filter.

    Attributes:
        prior: ``(3, k, axes)`` states before the reading.
        change: ``(3, k, axes)`` states after it, less those.
        steps: ``(k, dimensions)`` innovations of the position that lay outside the gate, and else
            zero, in m.
        surprised: ``(k,)`` mask of the robots with any innovation outside the gate.
    """

    prior: Array
    change: Array
    steps: Array
    surprised: Array


class Filter:
    """The Kalman filters and the dead reckoning of R robots, with a tick of ``period`` seconds.

    Attributes:
        x: ``(3, 2, R, axes)`` means. The first index is ``P_``, ``V_`` or ``W_``, and the second
            ``FILTERED`` or ``RECKONED``.
        P: ``(3, 3, 2, R, axes)`` covariances. The axes are independent of each changed.
        stamps: ``(R,)`` times that each robot's ``x`` and ``P`` are of, in s.
        begun: ``(R,)`` mask of the robots that have had a reading.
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
        self._to_reading = StepCache()
        self._to_present = StepCache()
        self._now = 0.0
        self._unseen_travel = np.zeros(shape)  # as predicted since the last reading
        self._run_on = np.zeros((2, *shape))  # variances of position and velocity
        self._run_on_until = np.full(count, -np.inf)
        self.forget_disturbance(self.motion.steady)

    def use(self, motion: Motion) -> Array:
        """Predict by this model. Return the mask of robots whose known or steady axes are new."""
        before = self.motion
        self.motion = motion.completed()
        changed = (self.motion.known != before.known) | (self.motion.steady != before.steady)
        self.forget_disturbance(changed)
        return changed.any(1)

    def forget_disturbance(self, axes: Array) -> None:
        """Estimate the disturbance anew on the marked ``axes (R, axes)``."""
        variance = np.zeros((2, *axes.shape))
        variance[FILTERED] = np.where(self.motion.steady, self.motion.gust**2, 0)
        kalman.reset(self.x, self.P, W_, axes, value=np.zeros_like(variance), variance=variance)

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
        """Allow for some ``rows`` to have left the model until now, by ``bounds (2, k, axes)``.

        The bounds are on the position and on the velocity.
        """
        self._run_on[:, rows] = variance_within(bounds)
        self._run_on_until[rows] = self._now + self.motion.delay[rows].max(1).clip(0)

    def running_on(self, rows: Array) -> Array:
        """Return the mask of the ``rows`` with no reading since the time that was allowed for."""
        return self.stamps[rows] <= self._run_on_until[rows]

    def predict_without_reading(self, rows: Array, seconds: float) -> None:
        """Move some ``rows`` on by ``seconds``, before the inputs of that time are forgotten."""
        prediction = self.predict(rows, self.stamps[rows] + seconds)
        self._unseen_travel[rows] += prediction.x[P_, FILTERED] - self.x[P_, FILTERED, rows]
        self._keep(prediction)

    def predict(self, rows: Array, stamps: Array) -> Prediction:
        """Return both estimates of some ``rows`` at their ``stamps``. The filter stays as it is."""
        motion = self.motion.part(rows)
        elapsed = np.maximum(stamps - self.stamps[rows], 1e-6)
        age = self._now - stamps
        seconds = elapsed[:, None]
        times = np.array([age, elapsed])
        step = self._to_reading.get(motion, times)
        if step is None:
            ago = age[:, None] + motion.delay
            step = self._inputs.step(motion, ago, np.broadcast_to(seconds, ago.shape))
            self._to_reading.put(motion, times, step)
        forced, impulse = self._inputs.effect(step, rows)
        F = step.F[:, :, None]
        Q = motion.noise(impulse / seconds) * seconds
        x, P = kalman.predict(self.x.take(rows, -2), self.P.take(rows, -2), F, forced[:, None], Q)
        running_on = self.running_on(rows)
        if running_on.any():
            for state in (P_, V_):
                P[state, state] += np.where(running_on[:, None], self._run_on[state, rows], 0)
        return Prediction(
            rows=rows, stamps=stamps, seconds=elapsed, motion=motion, x=x, P=P, impulse=impulse
        )

    def correct(self, prediction: Prediction, z: Array, outliers: Array) -> Correction:
        """Take in readings ``z (2, k, axes)`` of position and velocity, with NaN for none.

        This changes the ``prediction`` in place into the new estimates. The readings in the mask
        ``outliers (k,)`` are left out of the estimate of the sensor's noise.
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
        self._unseen_travel[rows] = 0
        return Correction(prior, change, steps, surprised=(outside | wild).any(1) & begun)

    def reset_reckoning(self, robots: Array, offset: Array | None = None) -> None:
        """Restart the masked ``robots``' dead reckoning at the filter, less ``offset (R, axes)``.

        An offset comes from dead reckoning itself, so with one the position's variance does not
        shrink.
        """
        x = self.x
        P = self.P
        before = P[P_, P_, RECKONED].copy()
        chosen = robots[:, None]
        np.copyto(x[:, RECKONED], x[:, FILTERED], where=chosen)
        np.copyto(P[:W_, :W_, RECKONED], P[:W_, :W_, FILTERED], where=chosen)
        if offset is not None:
            x[P_, RECKONED] -= np.where(chosen, offset, 0)
            np.maximum(P[P_, P_, RECKONED], before, out=P[P_, P_, RECKONED], where=offset != 0)

    def estimate(self, reckoned: Array) -> Estimate:
        """Return dead reckoning's estimate for the mask ``reckoned (R,)``, else the filter's."""
        motion = self.motion
        age = self._now - self.stamps
        step = self._to_present.get(motion, age)
        if step is None:
            # Two steps at once: to the present, and to when an input that is sent now acts.
            ago = np.array([np.maximum(motion.delay, 0), np.zeros_like(motion.delay)])
            seconds = np.maximum(age[:, None] + motion.delay - ago, 0)
            step = self._inputs.step(motion, ago, seconds)
            self._to_present.put(motion, age, step)
        forced, _ = self._inputs.effect(step, np.arange(len(reckoned)))

        x = self.x[:, FILTERED]
        other = self.x[:, RECKONED]
        P = self.P[:, :, FILTERED]
        if reckoned.any():
            swapped = reckoned[:, None]
            x = np.where(swapped, self.x[:, RECKONED], x)
            other = np.where(swapped, self.x[:, FILTERED], other)
            P = np.where(swapped, self.P[:, :, RECKONED], P)
        now, ahead = (np.einsum("ij...,j...->i...", step.F, x) + forced).swapaxes(0, 1)
        to_position = step.F[P_, :, 0]  # the row of F that gives the present position
        variance = np.einsum("i...,ij...,j...", to_position, P, to_position).clip(0)
        return Estimate(
            now=now,
            ahead=ahead,
            deviation=np.sqrt(variance[:, :-1].max(1)),
            elsewhere=(to_position * (other - x)).sum(0)[:, :-1],
            unseen=(now[P_] - x[P_] + self._unseen_travel)[:, :-1],
        )

    def _keep(self, prediction: Prediction) -> None:
        """Make the ``prediction`` the filter's own state for its rows."""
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

    Return two masks ``(k, axes)``: where the position, and where the velocity, lay outside the
    gate.
    """
    motion = prediction.motion
    x = prediction.x[:, FILTERED]
    P = prediction.P[:, :, FILTERED]
    missing = np.isnan(innovations)
    step, velocity_innovation = np.where(missing, 0, innovations)
    R = np.where(missing, _NO_READING, R)
    velocity = x[V_] + velocity_innovation
    # Outside the gate the position has been corrected, or a gust has begun. Either may be so.
    outside = outside_gate(step, P[P_, P_] + R[P_])
    outside |= ~begun[:, None] & ~missing[P_]
    if outside.any():
        kalman.reset(x, P, P_, outside, value=x[P_] + step, variance=R[P_])
        P[V_, V_, outside] += motion.gust_speed[outside] ** 2
        step[outside] = 0
        R[P_, outside] = _NO_READING
    # What the largest input cannot balance is no steady disturbance, and must not become one.
    u = prediction.impulse[:, :-1] / prediction.seconds[:, None]
    free = np.ones((3, len(u), 1), bool)
    free[W_, :, 0] = lengths(u) < _SATURATED * motion.limit
    x[:], P[:] = kalman.correct(x, P, P_, innovation=step, R=R[P_], free=free)
    if missing[V_].all():
        return outside, np.zeros_like(outside)
    # A wild velocity counts as noisy enough to lie just on the gate.
    on_gate = (velocity_innovation / GATE) ** 2 - P[V_, V_]
    R_velocity = np.maximum(R[V_], on_gate)
    x[:], P[:] = kalman.correct(x, P, V_, innovation=velocity - x[V_], R=R_velocity, free=free)
    return outside, on_gate > R[V_]
