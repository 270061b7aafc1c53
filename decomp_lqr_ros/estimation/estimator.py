"""Poses in the world in, estimates and health out: Kalman filter → tests → health.

Dead reckoning sets out from the last estimate that no test doubted, and takes over while the
sensor is silent or faulty. A pose that jumps thus becomes an offset between the two.
"""

from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros.estimation import jumps
from decomp_lqr_ros.estimation.corrections import Corrections
from decomp_lqr_ros.estimation.effectiveness import Effectiveness
from decomp_lqr_ros.estimation.evidence import BRIDGED, Evidence, Observation, Tests, shortfall
from decomp_lqr_ros.estimation.filter import (
    FILTERED,
    RECKONED,
    Correction,
    Estimate,
    Filter,
    Prediction,
)
from decomp_lqr_ros.estimation.health import Event, Health, State
from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.estimation.motion import P_, V_, W_, Motion, RunOn, faster
from decomp_lqr_ros.lqr.matrices import Array, lengths

_FADING = 2.0  # s in which a disturbance is forgotten once no sensor shows it
_LONGEST_WAIT = 1.5  # s that dead reckoning runs on, beside a pose that repeats or has surprised
_AT_REST = 0.02  # m/s and rad/s of a command
# False motion begins before any test notices, and dead reckoning sets out from a false pose.
_LATE_ONSET = 0.25  # of the distance between the two at the alarm: that pose's standard deviation
_SETTLED = 2.0  # lags, after which a robot has little of its way left


@dataclass(frozen=True, eq=False)
class Conditions:
    """What is known of each robot's circumstances, apart from its poses.

    Its poses are tested once it is ``watched``. One that is not ``commanded`` may be driven by
    anybody. Its sensor reports at an ``interval``, has ``stated`` a standard deviation of its own,
    and has errors that ``wander`` by so much. Its last command had this ``turn_rate``, which may
    be far more than the model's input where a dead band is made up for.
    """

    watched: Array
    commanded: Array
    interval: Array
    stated: Array
    wander: Array
    turn_rate: Array


@dataclass(frozen=True, eq=False)
class Alarm:
    """The ``pose`` that failed a test, ``apart`` from dead reckoning of so many ``seconds``.

    It is of the time ``stamp``.
    """

    pose: Array
    apart: Array
    seconds: float
    stamp: float


class Estimator:
    """``alarms`` holds, by row, what began each robot's latest fault.

    ``unexplained (R, axes)`` sums the input that the filter's corrections amount to.
    """

    def __init__(self, motion: Motion, period: float) -> None:
        shape = motion.gain.shape
        count, axes = shape
        self.filter = Filter(motion, period)
        self.tests = Tests(shape)
        self.health = Health(count)
        self.corrections = Corrections(count, axes - 1)
        self.effectiveness = Effectiveness(count)
        self.alarms: dict[int, Alarm] = {}
        self.unexplained = np.zeros(shape)
        self._period = period
        self._silence = np.zeros(count)  # s since the last pose
        self._silent = np.zeros(count, bool)
        self._unwatched = np.zeros(count)  # s before that, in which no filter ran
        self._standing = np.zeros(count)  # s for which the input has been zero
        self._reckoned_for = np.zeros(count)  # s since dead reckoning was last reset
        self._surprised = np.zeros(count, bool)
        self._settling = np.zeros(count)  # s until a first model shows the motion
        self._left_at = np.zeros(shape)  # where each robot was when its commands last ceased
        self._run_on = RunOn.nowhere(shape)  # and how it may have run on from there

    def use(self, motion: Motion) -> None:
        """Predict by this model from now on. A first one takes a moment to show the motion."""
        first = self.filter.use(motion)
        self.filter.reset_reckoning(first & self.health.trusted)
        self._settling[first] = (
            BRIDGED + self.filter.motion.delay[first].max(1).clip(0) - self._period
        )

    def apply(self, event: Event, robots: Array) -> None:
        """Let an event that is no test's happen to the marked ``robots``."""
        before = self.health.state.copy()
        self.health.apply(event, robots)
        changed = self.health.state != before
        self.tests.clear(changed)
        self.filter.reset_reckoning(changed & self.health.trusted)

    def restart(self, robots: Array) -> None:
        """Begin again wherever the marked robots' next poses are, unless a robot is suspect."""
        self.filter.begun[robots & self.health.trusted] = False
        self.tests.clear(robots)

    def recall(
        self, rows: Array, states: Array, poses: Array, elsewhere: Array, age: Array
    ) -> None:
        """Take up the health ``states`` of some ``rows``, and ``poses`` of this ``age``."""
        self._unwatched[rows] = age
        self.health.state[rows] = states
        others = poses + np.where(self.health.trusted[rows, None], 0, elsewhere)
        by_reckoning = self.health.reckoned[rows, None]
        filtered = np.where(by_reckoning, others, poses)
        reckoned = np.where(by_reckoning, poses, others)
        self.filter.place(rows, filtered, reckoned)
        for row in rows[~self.health.trusted[rows]].tolist():
            reported, reckoning = self.filter.x[P_, :, row].copy()
            self.alarms[row] = Alarm(reported, reported - reckoning, 0.0, self.filter.stamps[row])

    def allow_for(self, rows: Array, run_on: RunOn) -> None:
        """Some ``rows`` have had no commands since their last poses, and may have ``run_on``."""
        self._left_at[rows] = self.filter.x[P_, FILTERED, rows]
        self._run_on.put(rows, run_on)
        self.filter.allow_for(rows, run_on.bounds)

    def move(self, rows: Array, offsets: Array) -> None:
        """Move both estimates by ``offsets (k, axes)``, with frames that the fleet has moved."""
        self.filter.x[P_, FILTERED, rows] += offsets
        self.filter.x[P_, RECKONED, rows] += offsets
        self._left_at[rows] += offsets

    def shift(self, rows: Array, offsets: Array, stated: Array) -> None:
        """Follow frames that a localiser has corrected. One that jumps is left to the tests."""
        valid = ~jumps.is_jump(offsets, stated=stated[rows])
        rows = rows[valid]
        offsets = offsets[valid]
        noticed = jumps.is_step(offsets)
        self.move(rows[~noticed], offsets[~noticed])
        self.filter.x[P_, FILTERED, rows[noticed]] += offsets[noticed]
        self._surprised[rows[noticed]] = True
        self.corrections.note(rows, lengths(offsets[:, :-1]))

    def advance(
        self, now: float, u: Array, periods: int, jump: float, conditions: Conditions
    ) -> None:
        """Move on to ``now``, by ``periods`` and a ``jump`` of the clock, after the input ``u``."""
        filter = self.filter
        seconds = periods * self._period
        self._standing = np.where(lengths(u) < _AT_REST, self._standing + seconds, 0)
        if seconds + max(jump, 0) > BRIDGED:
            self._after_stall(now, u, periods, jump, conditions.turn_rate)
        else:
            filter.advance(now, self._modelled(u), periods, jump)
        self._silence += seconds
        self._settling -= seconds
        self._silent = self._silence > np.maximum(BRIDGED, 1.5 * conditions.interval)
        if (blind := self._blind).any():
            unseen = np.array([self._silent, blind])
            fading = np.exp(-seconds / _FADING)
            filter.x[W_, unseen] *= fading
            if not filter.motion.coasts:  # with no model, it stood for the command that has ended
                filter.x[W_, unseen & ~filter.motion.known[:, 0]] = 0
            filter.x[V_, unseen & ~conditions.commanded] *= fading
            if len(rows := np.flatnonzero(filter.begun & self._silent)):
                filter.roll_on(rows, seconds)

    def observe(self, rows: Array, stamps: Array, z: Array, conditions: Conditions) -> None:
        """Take in one reading ``z (2, k, axes)`` for each row: positions and velocities, or NaN."""
        filter = self.filter
        trusted = self.health.trusted[rows]
        driven = (~conditions.commanded | self.health.driven)[rows]
        predictable = filter.begun[rows] & ~filter.running_on(rows) & (self._settling[rows] <= 0)
        commanded = conditions.watched[rows] & predictable & ~driven
        scatter = np.maximum(self.corrections.scatter[rows] / 2, conditions.wander[rows])

        prediction = filter.predict(rows, stamps)
        gate = self._gate(prediction, z[P_], scatter, driven, conditions)
        x = prediction.x
        offset = x[P_, FILTERED] - x[P_, RECKONED]
        travel = lengths((x[P_, FILTERED] - filter.x[P_, FILTERED, rows])[:, :-1])
        if (returned := gate.returned & ~trusted).any():
            x[V_:, FILTERED, returned] = x[V_:, RECKONED, returned]  # a glitch has spoiled these
        outliers = gate.jumped | (gate.stepped & ~trusted)
        correction = filter.correct(prediction, z, outliers)
        corrected = np.where(trusted & ~gate.jumped, lengths(correction.steps), 0)
        self.corrections.note(rows, corrected, travel)

        idle, backwards = self._increments(prediction, correction, travel, trusted)
        known = prediction.motion.known[:, 0]
        seen = Observation(
            rows=rows,
            seconds=prediction.seconds,
            pose=z[P_],
            filtered=x[P_, FILTERED],
            noise=filter.noise.variance[P_, rows],
            scatter=scatter,
            idle=idle,
            backwards=backwards,
            speed=np.where(known, lengths(x[V_, RECKONED, :, :-1]), 0),
            commanded=commanded,
            standing=self._stands(prediction),
            stopped=(self.health.stopped | self.health.reckoned)[rows],
        )
        evidence = self.tests.update(seen, gate, suspect=~trusted)
        self._judge(seen, evidence)
        if correction.surprised.any():
            self._surprised[rows] |= correction.surprised & ~self.health.driven[rows]
        self._reckon(seen, evidence, offset, trusted, conditions)
        self._silence[rows] = self._unwatched[rows] = 0
        self._silent[rows] = False

    def estimate(self) -> Estimate:
        """The filter's where its sensor is believed, and otherwise dead reckoning's."""
        return self.filter.estimate(self._blind)

    def expected(self, row: int, stamp: float) -> tuple[Array, Array]:
        """One robot's pose at ``stamp`` by that estimate, and its variance."""
        prediction = self.filter.predict(np.array([row]), np.array([stamp]))
        which = RECKONED if self._blind[row] else FILTERED
        return prediction.x[P_, which, 0], prediction.P[P_, P_, which, 0]

    @property
    def _blind(self) -> Array:
        return self.health.reckoned | self._silent

    def _modelled(self, u: Array) -> Array:
        """As much of the input ``u`` as the filter can predict from."""
        u = np.where(self.filter.motion.known, u, 0)
        u[:, :-1] *= self.effectiveness.share[:, None]
        return u

    def _after_stall(
        self, now: float, u: Array, periods: int, jump: float, turn_rate: Array
    ) -> None:
        """Nothing was commanded meanwhile. Robots should have timed out, but may have run on."""
        filter = self.filter
        held = min(periods, round(STALE_SECONDS / self._period))
        velocity = filter.x[V_, RECKONED].copy()
        velocity[:, -1] = faster(velocity[:, -1], turn_rate)
        unseen = self._silence + periods * self._period + max(jump, 0)
        run_on = filter.motion.run_on(velocity, u, unseen + filter.motion.delay[:, 0].clip(0))
        filter.advance(now, self._modelled(u), held, jump)
        filter.advance(now, np.zeros_like(u), periods - held)
        self.allow_for(np.arange(len(u)), run_on)

    def _gate(
        self,
        prediction: Prediction,
        poses: Array,
        scatter: Array,
        driven: Array,
        conditions: Conditions,
    ) -> jumps.Comparison:
        rows = prediction.rows
        noise = self.filter.noise.variance[P_, rows]
        variance = prediction.P[P_, P_, FILTERED] + noise
        if driven.any():
            unseen = np.maximum(prediction.seconds, self._silence[rows]) + self._unwatched[rows]
            seconds = np.where(driven, unseen, 0)
            variance = variance + jumps.driven_variance(seconds, poses.shape[1])
        expected = jumps.Expectation(
            last=self.filter.x[P_, FILTERED, rows],
            predicted=prediction.x[P_, FILTERED],
            reckoned=prediction.x[P_, RECKONED],
            variance=variance,
            noise=noise,
            reckoning_variance=prediction.P[P_, P_, RECKONED],
        )
        gate = jumps.compare(poses, expected, scatter, conditions.stated[rows])
        if (running_on := self.filter.running_on(rows) & ~driven).any():
            moved = poses - self._left_at[rows]
            stated = conditions.stated[rows]
            off = running_on & jumps.is_off_course(moved, self._run_on.part(rows), noise, stated)
            gate = replace(gate, jumped=gate.jumped | off, stepped=gate.stepped | off)
            self._left_at[rows[off]] = poses[off]  # a jump counts once
        if not gate.stepped.any():
            return gate
        tested = conditions.watched[rows] & self.filter.begun[rows]
        stepped = gate.stepped & tested
        return replace(
            gate, jumped=gate.jumped & stepped, stepped=stepped, returned=gate.returned & stepped
        )

    def _increments(
        self, prediction: Prediction, correction: Correction, travel: Array, trusted: Array
    ) -> tuple[Array, Array]:
        """Those of the two CUSUMs, from the input that the filter's correction amounts to."""
        rows = prediction.rows
        motion = prediction.motion
        seconds = prediction.seconds
        moved = correction.change[P_].copy()
        moved[:, :-1] -= self.corrections.beyond_motion(prediction, correction.steps, travel)
        unexplained = (correction.change[V_] + motion.damping * moved) / motion.gain
        self.unexplained[rows] += unexplained
        disturbance = correction.prior[W_]
        # Whether the input acts backwards is judged by the inputs alone, with no new disturbance.
        whole = unexplained + (disturbance - prediction.x[W_, RECKONED]) * seconds[:, None]
        impulse = prediction.impulse / motion.gust
        idle = shortfall(impulse, unexplained / motion.gust, seconds, effect=1)
        backwards = shortfall(impulse, whole / motion.gust, seconds, effect=0)
        if not motion.coasts:  # a force that does less is a grown mass, which is learned anew
            suspect = (self.tests.idle[rows] > 0) & trusted
            if suspect.any() or self.effectiveness.is_watching:
                self._watch_effect(
                    prediction, unexplained + disturbance * seconds[:, None], suspect
                )
        return idle, backwards

    def _watch_effect(self, prediction: Prediction, missed: Array, suspect: Array) -> None:
        """A robot that proves to be merely slow is cleared of the evidence against it."""
        rows = prediction.rows
        noise = np.sqrt(self.filter.noise.variance[P_, rows, 0])
        impulse = prediction.impulse[:, :-1]
        slow = rows[self.effectiveness.update(rows, impulse, missed[:, :-1], suspect, noise)]
        self.tests.clear(slow)
        self.filter.x[W_, :, slow] = 0

    def _stands(self, prediction: Prediction) -> Array:
        """Which robots must be at rest by now. One that coasts may move with no command."""
        motion = prediction.motion
        if motion.coasts:
            return np.zeros(len(prediction.rows), bool)
        settling = motion.delay[:, 0] + _SETTLED / motion.damping[:, 0]
        return self._standing[prediction.rows] > settling

    def _judge(self, seen: Observation, evidence: Evidence) -> None:
        """Hand the evidence to ``health``, and keep what began a fault."""
        rows = seen.rows
        health = self.health
        self._reckoned_for[rows] += seen.seconds
        before = health.state[rows]
        was_driving = ~seen.stopped
        health.update(rows, seen.seconds, evidence)
        for k in np.flatnonzero(health.state[rows] != before):
            row = int(rows[k])
            if health.trusted[row] or health.state[row] == State.RETRYING:
                self.tests.clear(rows[[k]])
            elif was_driving[k] or evidence.jumped[k]:
                self.alarms[row] = Alarm(
                    seen.pose[k],
                    evidence.apart[k],
                    self._reckoned_for[row],
                    self.filter.stamps[row],
                )
                if health.state[row] == State.FALSE_MOTION:
                    variance = (_LATE_ONSET * lengths(evidence.apart[k, :-1])) ** 2
                    self.filter.P[P_, P_, RECKONED, row, :-1] += variance

    def _reckon(
        self,
        seen: Observation,
        evidence: Evidence,
        offset: Array,
        was_trusted: Array,
        conditions: Conditions,
    ) -> None:
        """Reset dead reckoning to the filter where no test has anything against the motion.

        A pose that repeats, or has surprised the filter, may begin a fault that shows only later.
        A suspect sensor keeps its ``offset``, and still shows the motion that a robot which
        coasts is braked on.
        """
        rows = seen.rows
        trusted = self.health.trusted[rows]
        unsettled = self._settling > 0
        resets = np.zeros(len(unsettled), bool)
        if (trusted & ~(evidence.repeated | self._surprised[rows] | unsettled[rows])).all():
            sound = ~evidence.suspicious
            self._reckoned_for[rows[sound]] = 0
            resets[rows] = sound | ~was_trusted
            self.filter.reset_reckoning(resets)
        else:
            drives = self.health.drives[rows]
            undecided = seen.commanded & evidence.repeated
            undecided |= conditions.watched[rows] & self._surprised[rows] & ~unsettled[rows]
            undecided &= ~drives | (self._reckoned_for[rows] <= _LONGEST_WAIT)
            sound = self.health.shows_motion[rows] & ~undecided & ~evidence.suspicious
            self._reckoned_for[rows[sound]] = 0
            self._surprised[rows] &= ~sound & trusted
            may_move = drives | ~conditions.commanded[rows] | self.filter.motion.coasts
            resets[rows] = np.where(trusted, sound | ~was_trusted, sound & may_move)
            offsets = np.zeros_like(self.unexplained)
            offsets[rows[~trusted]] = offset[~trusted]
            self.filter.reset_reckoning(resets, offsets)
        # No test has watched a first model's disturbance yet, so it may be a sensor's fault.
        self.filter.x[W_, RECKONED, unsettled] = 0
