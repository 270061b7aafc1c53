"""One Kalman filter for each robot, computed as a batch, with dead reckoning beside it.

The filter always follows the sensor, so no model can make it diverge. Dead reckoning is the same
filter with no readings. It sets out from the last estimate that no test doubted, and takes over
while the sensor is silent or faulty.
"""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation import kalman
from decomp_lqr_ros.estimation.corrections import Corrections
from decomp_lqr_ros.estimation.effectiveness import Effectiveness
from decomp_lqr_ros.estimation.faults import (
    BRIDGED,
    GATE,
    SMALL_CORRECTION,
    Evidence,
    Fault,
    FaultMonitor,
    gated,
    shortfall,
)
from decomp_lqr_ros.estimation.motion import P_, V_, W_, InputHistory, Motion, integrals
from decomp_lqr_ros.estimation.noise import SensorNoise
from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array, lengths

FILTERED, RECKONED = range(2)
"""The two estimates about each robot."""

_NO_READING = 1e12  # the variance of what was not measured
_SATURATED = 0.95  # of the input limit
_FADING = 2.0  # s in which a disturbance is forgotten once no sensor shows it


@dataclass(frozen=True, eq=False)
class Estimate:
    """States ``(3, R, axes)``: ``now``, and ``ahead`` when an input that is sent now acts.

    ``deviation`` is the standard deviation of the position now. While a test is undecided or has
    failed, the robot may instead be ``elsewhere (R, dimensions)`` from there. The last ``unseen``
    metres of its way are only predicted.
    """

    now: Array
    ahead: Array
    deviation: Array
    heading_deviation: Array
    elsewhere: Array
    unseen: Array


class Estimator:
    """Means ``x (3, 2, R, axes)`` and covariances ``P``, each at its robot's time in ``stamps``.

    ``unexplained (R, axes)`` sums the input that the filter's corrections amount to. Whoever feeds
    it readings sets their usual ``interval``.
    """

    def __init__(self, motion: Motion, period: float) -> None:
        shape = motion.gain.shape
        self.motion, self._inputs = motion.completed(), InputHistory(shape, period)
        self.noise, self.monitor = SensorNoise(shape), FaultMonitor(shape)
        self.x, self.P = np.zeros((3, 2, *shape)), np.zeros((3, 3, 2, *shape))
        self.forget_disturbance(self.motion.steady)
        self.stamps, self._silence, self._now = np.zeros(shape[0]), np.zeros(shape[0]), 0.0
        self.seen, self.unexplained = np.zeros(shape[0], bool), np.zeros(shape)
        self._period, self.interval = period, np.zeros(shape[0])
        self.corrections = Corrections(shape[0], shape[1] - 1)
        self.effectiveness = Effectiveness(shape[0])

    @property
    def _silent(self) -> Array:
        return self._silence > np.maximum(BRIDGED, 1.5 * self.interval)

    @property
    def _blind(self) -> Array:
        return (self.monitor.fault > Fault.UNRESPONSIVE) | self._silent

    def use(self, motion: Motion) -> None:
        """Predict by this model from now on."""
        before, self.motion = self.motion, motion.completed()
        other = (self.motion.known != before.known) | (self.motion.steady != before.steady)
        self.forget_disturbance(other)
        _reckon_from(self.x, self.P, other.any(1) & (self.monitor.fault == Fault.NONE), 0.0)

    def forget_disturbance(self, axes: Array) -> None:
        """Estimate the disturbance anew on the marked ``axes (R, axes)``."""
        variance = np.multiply.outer([1, 0], self.motion.steady * self.motion.gust**2)
        kalman.reset(self.x, self.P, W_, axes, 0 * variance, variance)

    def accept(self, robots: Array) -> None:
        """Take these robots to be where their sensors say."""
        self.monitor.clear(robots)
        _reckon_from(self.x, self.P, robots, 0.0)

    def restart(self, robots: Array) -> None:
        """Begin again at these robots' next readings, wherever those are."""
        self.accept(robots)
        self.seen[robots] = False

    def shift(self, rows: Array, offsets: Array) -> None:
        """Follow frames that a localiser has moved. A jump that may be a fault meets the gate."""
        honest = ~gated(offsets, 0.0, self.corrections.large[rows])
        rows, offsets = rows[honest], offsets[honest]
        self.x[P_, FILTERED, rows] += offsets
        noticed = gated(offsets, 0.0, np.full(len(rows), SMALL_CORRECTION))
        self.x[P_, RECKONED, rows[~noticed]] += offsets[~noticed]
        self.monitor.surprise(rows[noticed])
        self.corrections.note(rows, lengths(offsets[:, :-1]))

    def advance(self, now: float, u: Array, periods: int, jump: float = 0.0) -> None:
        """Move on to ``now``, by ``periods`` under the input ``u`` and a ``jump`` of the clock."""
        self._now, self.stamps = now, np.where(self.seen, self.stamps + jump, now)
        u = np.where(self.motion.known, u, 0)
        u[:, :-1] *= self.effectiveness.share[:, None]
        self._inputs.add(u, periods)
        self._silence += periods * self._period
        if (blind := self._blind).any():
            unseen = np.array([self._silent, blind])
            self.x[W_, unseen] *= np.exp(-periods * self._period / _FADING)
        if len(rows := np.flatnonzero(self.seen & self._silent)):
            stamps = self.stamps[rows] + periods * self._period
            self._keep(rows, stamps, *self._predicted(self.motion.part(rows), rows, stamps)[:2])

    def observe(self, rows: Array, stamps: Array, z: Array, armed: Array) -> None:
        """Take in one reading ``z (2, k, axes)`` for each row: positions and velocities, or NaN."""
        motion, seen = self.motion.part(rows), self.seen[rows]
        seconds = np.maximum(stamps - self.stamps[rows], 1e-6)
        x, P, impulse = self._predicted(motion, rows, stamps)
        R, trusted = self.noise.variance.take(rows, 1), self.monitor.fault[rows] == Fault.NONE
        innovation, evidence = self._tested(rows, x, P, z[P_], R[P_], armed & seen)
        outside = (innovation**2 > GATE**2 * (P[P_, P_, FILTERED] + R[P_]))[:, :-1].any(1)
        steps = np.where((outside & seen)[:, None], innovation[:, :-1], 0)
        travel = lengths((x[P_, FILTERED] - self.x[P_, FILTERED].take(rows, 0))[:, :-1])
        beyond = self.corrections.beyond_motion(rows, motion, steps, travel, seconds)
        self.corrections.note(rows, np.where(trusted & ~evidence.jumped, lengths(steps), 0), travel)
        if (back := evidence.jumped & evidence.plausible & ~trusted).any():
            x[V_:, FILTERED, back] = x[V_:, RECKONED, back]  # a glitch has spoiled these
        prior, u = x[:, FILTERED].copy(), impulse / seconds[:, None]
        offset = prior[P_] - x[P_, RECKONED]
        innovations = np.array([innovation, z[V_] - prior[V_]])
        surprised = _correct(motion, x[:, FILTERED], P[:, :, FILTERED], innovations, R, u, seen)

        change = x[:, FILTERED] - prior
        innovations[:, ~seen | evidence.jumped] = np.nan  # or a flicker would pass for noise
        self.noise.update(rows, seconds, innovations, innovations - change[:W_])
        change[P_, :, :-1] -= beyond
        unexplained = (change[V_] + motion.damping * change[P_]) / motion.gain
        self.unexplained[rows] += unexplained
        # Whether the input acts backwards is judged by the inputs alone, with no new disturbance.
        whole = unexplained + (prior[W_] - x[W_, RECKONED]) * seconds[:, None]
        increments = [
            shortfall(impulse / motion.gust, each / motion.gust, seconds, effect)
            for each, effect in ((unexplained, 1), (whole, 0))
        ]
        if not motion.coasts:  # a force that does less is a grown mass, which is learned anew
            suspect = (self.monitor.cusum[rows, 0] > 0) & trusted
            missed = (unexplained + prior[W_] * seconds[:, None])[:, :-1]
            noise = np.sqrt(R[P_, :, 0])
            slow = self.effectiveness.update(rows, impulse[:, :-1], missed, suspect, noise)
            self.monitor.cusum[rows[slow]], x[W_, :, slow] = 0, 0
        sound = self.monitor.judge(rows, seconds, evidence, np.transpose(increments), surprised)

        faulty = self.monitor.fault[rows] != Fault.NONE
        # After a jump the sensor still shows the motion, which a robot that coasts is braked on.
        follows = np.where(faulty, sound & motion.coasts, sound | ~trusted)
        _reckon_from(x, P, follows, np.where(faulty[:, None], offset, 0))
        self._keep(rows, stamps, x, P)
        self.seen[rows], self._silence[rows] = True, 0

    def estimate(self) -> Estimate:
        """The filter's where it is trusted, and otherwise dead reckoning's."""
        motion, everyone = self.motion, np.arange(len(self.seen))
        ago = np.array([np.maximum(motion.delay, 0), 0 * motion.delay])
        seconds = np.maximum(self._now - self.stamps[:, None] + motion.delay - ago, 0)
        F = motion.transition(seconds)
        forced, _ = self._inputs.effect(motion, everyone, ago, seconds)
        x, other, P = self.x[:, FILTERED], self.x[:, RECKONED], self.P[:, :, FILTERED]
        if (blind := self._blind).any():
            x, other = np.where(blind[:, None], [other, x], [x, other])
            P = np.where(blind[:, None], self.P[:, :, RECKONED], P)
        now, ahead = (np.einsum("ij...,j...->i...", F, x) + forced).swapaxes(0, 1)
        row = F[P_, :, 0]
        variance = np.einsum("i...,ij...,j...", row, P, row).clip(0)
        deviations = np.sqrt([variance[:, :-1].max(1), variance[:, -1]])
        elsewhere, unseen = (row * (other - x)).sum(0)[:, :-1], (now[P_] - x[P_])[:, :-1]
        return Estimate(now, ahead, deviations[0], deviations[1], elsewhere, unseen)

    def _predicted(self, motion: Motion, rows: Array, stamps: Array) -> tuple[Array, Array, Array]:
        """The means and covariances at ``stamps``, and the integral of the inputs until then."""
        ago = self._now - stamps[:, None] + motion.delay
        seconds = np.maximum(stamps - self.stamps[rows], 1e-6)[:, None] + 0 * ago
        forced, impulse = self._inputs.effect(motion, rows, ago, seconds)
        x, P, Q = self.x.take(rows, -2), self.P.take(rows, -2), motion.noise(impulse / seconds)
        F = motion.transition(seconds[None])
        return *kalman.predict(x, P, F, forced[:, None], Q * seconds), impulse

    def _tested(
        self, rows: Array, x: Array, P: Array, pose: Array, R: Array, armed: Array
    ) -> tuple[Array, Evidence]:
        """A pose's innovation, and what the gate makes of it."""
        last, S = self.x[P_, FILTERED].take(rows, 0), P[P_, P_, FILTERED] + R
        offsets = pose - np.array([x[P_, FILTERED], last, x[P_, RECKONED], x[P_, RECKONED]])
        offsets[..., -1] = wrapped(offsets[..., -1])
        innovation, offsets = offsets[0], np.where(np.isnan(offsets), 0, offsets)
        large, small = self.corrections.large[rows], self.corrections.small[rows]
        large = np.where(self.monitor.fault[rows] == Fault.NONE, large, small)
        surprising, moved, far, implausible = gated(
            offsets,
            np.array([S, S, S, S + P[P_, P_, RECKONED]]),
            np.array([large, large, small, small]),
        )
        jumped = armed & surprising & moved  # a robot that was stopped dead has not jumped
        speed = np.where(self.motion.known[rows, 0], lengths(x[V_, RECKONED, :, :-1]), 0)
        return innovation, Evidence(armed, pose, jumped, offsets[2], speed, ~far, ~implausible)

    def _keep(self, rows: Array, stamps: Array, x: Array, P: Array) -> None:
        self.stamps[rows] = stamps
        if len(rows) == len(self.stamps):
            self.x, self.P = x, P
        else:
            self.x[..., rows, :], self.P[..., rows, :] = x, P


def _correct(
    motion: Motion, x: Array, P: Array, innovations: Array, R: Array, u: Array, seen: Array
) -> Array:
    """Correct the filter in place by a pose and a velocity. A robot not ``seen`` starts there.

    Return which robots' readings lay outside the gate.
    """
    missing = np.isnan(innovations)
    (step, change), R = np.where(missing, 0, innovations), np.where(missing, _NO_READING, R)
    velocity = x[V_] + change
    # Outside the gate the position has been corrected, or a gust has begun. Either may be so.
    outside = (step**2 > GATE**2 * (P[P_, P_] + R[P_])) | ~(seen[:, None] | missing[P_])
    if outside.any():
        kalman.reset(x, P, P_, outside, x[P_] + step, R[P_])
        speed = motion.gain * motion.gust * integrals(motion.damping, BRIDGED)[0]
        P[V_, V_, outside] += speed[outside] ** 2
        step[outside], R[P_, outside] = 0, _NO_READING
    # What the largest input cannot balance is no steady disturbance, and must not become one.
    free = np.ones((3, len(u), 1), bool)
    free[W_, :, 0] = lengths(u[:, :-1]) < _SATURATED * motion.limit
    x[:], P[:] = kalman.correct(x, P, P_, step, R[P_], free)
    if not missing[V_].all():  # a wild velocity counts as noisy enough to lie just on the gate
        wild = (change / GATE) ** 2 - P[V_, V_]
        x[:], P[:] = kalman.correct(x, P, V_, velocity - x[V_], np.maximum(R[V_], wild), free)
        outside |= wild > R[V_]
    return outside.any(1) & seen


def _reckon_from(x: Array, P: Array, robots: Array, offset: Array | float) -> None:
    """Begin dead reckoning from the filter, less the ``offset`` by which the sensor is wrong."""
    chosen = np.repeat(robots[:, None], x.shape[-1], axis=1)
    np.copyto(x[P_, RECKONED], x[P_, FILTERED] - offset, where=chosen)
    np.copyto(x[V_:, RECKONED], x[V_:, FILTERED], where=chosen)
    np.copyto(P[:W_, :W_, RECKONED], P[:W_, :W_, FILTERED], where=chosen)
