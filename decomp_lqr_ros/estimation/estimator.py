"""Turns poses in the world into estimates and health: Kalman filter → tests → health.

Dead reckoning starts from the last estimate that passed every test, and takes over while the sensor
is silent or faulty. A pose that jumps thus becomes an offset between the two.
"""

from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros.estimation import jumps
from decomp_lqr_ros.estimation.corrections import Corrections
from decomp_lqr_ros.estimation.effectiveness import Effectiveness
from decomp_lqr_ros.estimation.evidence import BRIDGED, Evidence, Observation, PoseTests, shortfall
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
_AT_REST = 0.02  # m/s and rad/s of an input that counts as zero
_SILENT_INTERVALS = 1.5  # of a sensor's usual ones, after which dead reckoning takes over
_SETTLED = 2.0  # time constants, after which a robot with no input has nearly stopped
# False motion begins before any test notices, so dead reckoning starts from a false pose. That
# pose's standard deviation is this share of the distance between the two at the alarm.
_LATE_ONSET = 0.25


@dataclass(frozen=True, eq=False)
class Conditions:
    """What is known of each robot apart from its poses. Every array is ``(R,)``.

    Attributes:
        watched: The mask of the robots whose poses are tested.
        commanded: The mask of those that follow the inputs. Anybody may drive the others.
        interval: The usual time between a sensor's reports, in s.
        stated: The standard deviation that a sensor states for its position, in m.
        wander: The standard deviation of its slowly changing errors, in m.
    """

    watched: Array
    commanded: Array
    interval: Array
    stated: Array
    wander: Array


@dataclass(frozen=True, eq=False)
class Alarm:
    """The pose with which a robot's fault began.

    Attributes:
        pose: ``(axes,)`` the pose that failed a test.
        apart: ``(axes,)`` that pose less dead reckoning's.
        seconds: For how long dead reckoning had run by then.
        stamp: The pose's time, in s.
    """

    pose: Array
    apart: Array
    seconds: float
    stamp: float


class Estimator:
    """Estimates the states and the health of R robots, with a tick of ``period`` seconds.

    Call ``advance`` at every tick, then ``observe`` with any readings, and then ``estimate``.

    Attributes:
        alarms: What began each robot's latest fault, by row.
        unexplained: ``(R, axes)`` sums of the impulses (input times seconds) that the filter's
            corrections amount to.
    """

    def __init__(self, motion: Motion, period: float) -> None:
        shape = motion.gain.shape
        count, axes = shape
        self.filter = Filter(motion, period)
        self.tests = PoseTests(shape)
        self.health = Health(count)
        self.corrections = Corrections(count, axes - 1)
        self.effectiveness = Effectiveness(count)
        self.alarms: dict[int, Alarm] = {}
        self.unexplained = np.zeros(shape)
        self._period = period
        self._silence = np.zeros(count)  # s since the last pose
        self._silent = np.zeros(count, bool)
        self._downtime = np.zeros(count)  # s before that, in which no filter ran
        self._zero_input_for = np.zeros(count)  # s for which the input has been zero
        self._dead_reckoned_for = np.zeros(count)  # s since dead reckoning was last reset
        self._surprised = np.zeros(count, bool)  # whether an innovation has left the gate since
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
        """Apply an ``event`` that comes from no test to the robots in the mask ``robots``."""
        before = self.health.state.copy()
        self.health.apply(event, robots)
        changed = self.health.state != before
        self.tests.clear(changed)
        self.filter.reset_reckoning(changed & self.health.trusted)

    def restart(self, robots: Array) -> None:
        """Restart the masked ``robots``' filters at their next poses, unless they are suspect."""
        self.filter.begun[robots & self.health.trusted] = False
        self.tests.clear(robots)

    def recall(
        self, rows: Array, states: Array, poses: Array, elsewhere: Array, age: Array
    ) -> None:
        """Carry on for some ``rows`` from a predecessor's estimates, which are ``age (k,)`` s old.

        ``states (k,)`` is their health. ``poses (k, axes)`` are the estimates that were in use, and
        ``elsewhere (k, axes)`` the offsets from those to the other of the two estimates.
        """
        self._downtime[rows] = age
        self.health.state[rows] = states
        others = poses + np.where(self.health.trusted[rows, None], 0, elsewhere)
        by_reckoning = self.health.reckoned[rows, None]
        filtered = np.where(by_reckoning, others, poses)
        reckoned = np.where(by_reckoning, poses, others)
        self.filter.place(rows, filtered, reckoned)
        for row in rows[~self.health.trusted[rows]].tolist():
            reported, reckoning = self.filter.x[P_, :, row].copy()
            self.alarms[row] = Alarm(
                pose=reported,
                apart=reported - reckoning,
                seconds=0.0,
                stamp=self.filter.stamps[row],
            )

    def allow_for(self, rows: Array, run_on: RunOn) -> None:
        """Allow for some ``rows`` to have ``run_on`` with no commands since their last poses."""
        self._left_at[rows] = self.filter.x[P_, FILTERED, rows]
        self._run_on.put(rows, run_on)
        self.filter.allow_for(rows, run_on.bounds)

    def move(self, rows: Array, offsets: Array) -> None:
        """Move both estimates of some ``rows`` by ``offsets (k, axes)``, with no test."""
        self.filter.x[P_, FILTERED, rows] += offsets
        self.filter.x[P_, RECKONED, rows] += offsets
        self._left_at[rows] += offsets

    def shift(self, rows: Array, offsets: Array, stated: Array) -> None:
        """Follow the ``offsets (k, axes)`` by which localisers have corrected some frames.

        An offset that is a jump, by the ``stated (R,)`` standard deviations, is left to the tests.
        One that is a step moves only the filter, since it may be the start of a fault.
        """
        valid = ~jumps.is_jump(offsets, stated=stated[rows])
        rows = rows[valid]
        offsets = offsets[valid]
        noticed = jumps.is_step(offsets)
        self.move(rows[~noticed], offsets[~noticed])
        self.filter.x[P_, FILTERED, rows[noticed]] += offsets[noticed]
        self._surprised[rows[noticed]] = True
        self.corrections.update(rows, lengths(offsets[:, :-1]))

    def advance(
        self,
        now: float,
        u: Array,
        periods: int,
        jump: float,
        conditions: Conditions,
        turn_rate: Array | float = 0.0,
    ) -> None:
        """Move on to the time ``now``.

        Args:
            u: ``(R, axes)`` inputs since the last tick, in the world frame.
            periods: The control periods since the last tick.
            jump: The seconds by which the clock has jumped meanwhile.
            turn_rate: ``(R,)`` turn rates that were last commanded, in rad/s. Where a dead band is
                made up for, they may be far more than the model's input.
        """
        seconds = periods * self._period
        self._zero_input_for = np.where(lengths(u) < _AT_REST, self._zero_input_for + seconds, 0)
        if seconds + max(jump, 0) > BRIDGED:
            self._after_stall(now, u, periods, jump, turn_rate)
        else:
            self.filter.advance(now, self._modelled_input(u), periods, jump)
        self._silence += seconds
        self._settling -= seconds
        self._silent = self._silence > np.maximum(BRIDGED, _SILENT_INTERVALS * conditions.interval)
        if self._on_dead_reckoning.any():
            self._advance_without_sensor(seconds, conditions.commanded)

    def observe(self, rows: Array, stamps: Array, z: Array, conditions: Conditions) -> None:
        """Take in one reading for each of the ``rows``, at ``stamps (k,)``.

        ``z (2, k, axes)`` holds the positions and the velocities, with NaN for what is not
        measured.
        """
        filter = self.filter
        health = self.health
        trusted = health.trusted[rows]
        driven = (~conditions.commanded | health.driven)[rows]
        predictable = filter.begun[rows] & ~filter.running_on(rows) & (self._settling[rows] <= 0)
        scatter = np.maximum(self.corrections.scatter[rows] / 2, conditions.wander[rows])

        # Predict, and compare the poses with that.
        prediction = filter.predict(rows, stamps)
        gate = self._gate(prediction, z[P_], scatter, driven, conditions)
        x = prediction.x
        offset = x[P_, FILTERED] - x[P_, RECKONED]
        travel = lengths((x[P_, FILTERED] - filter.x[P_, FILTERED, rows])[:, :-1])
        returned = gate.returned & ~trusted
        if returned.any():  # the glitch has spoiled the filter's velocity and disturbance
            x[V_:, FILTERED, returned] = x[V_:, RECKONED, returned]

        # Correct, which changes x in place.
        correction = filter.correct(prediction, z, outliers=gate.jumped | (gate.stepped & ~trusted))
        valid_steps = np.where(trusted & ~gate.jumped, lengths(correction.steps), 0)
        self.corrections.update(rows, valid_steps, travel)

        # Test.
        idle, backwards = self._cusum_increments(prediction, correction, travel, trusted)
        has_model = prediction.motion.known[:, 0]
        observation = Observation(
            rows=rows,
            seconds=prediction.seconds,
            pose=z[P_],
            filtered=x[P_, FILTERED],
            noise=filter.noise.variance[P_, rows],
            scatter=scatter,
            idle=idle,
            backwards=backwards,
            speed=np.where(has_model, lengths(x[V_, RECKONED, :, :-1]), 0),
            commanded=conditions.watched[rows] & predictable & ~driven,
            standing=self._must_be_at_rest(prediction),
            stopped=(health.stopped | health.reckoned)[rows],
        )
        evidence = self.tests.update(observation, gate, suspect=~trusted)

        # Decide.
        self._update_health(observation, evidence)
        if correction.surprised.any():
            self._surprised[rows] |= correction.surprised & ~health.driven[rows]
        self._reset_dead_reckoning(observation, evidence, offset, trusted, conditions)
        self._silence[rows] = 0
        self._downtime[rows] = 0
        self._silent[rows] = False

    def estimate(self) -> Estimate:
        """Return the filter's estimate where the sensor is valid, and else dead reckoning's."""
        return self.filter.estimate(self._on_dead_reckoning)

    def expected(self, row: int, stamp: float) -> tuple[Array, Array]:
        """Return one robot's pose ``(axes,)`` at ``stamp`` by that estimate, and its variance."""
        prediction = self.filter.predict(np.array([row]), np.array([stamp]))
        which = RECKONED if self._on_dead_reckoning[row] else FILTERED
        return prediction.x[P_, which, 0], prediction.P[P_, P_, which, 0]

    @property
    def _on_dead_reckoning(self) -> Array:
        """The mask ``(R,)`` of the robots whose sensor is faulty or silent."""
        return self.health.reckoned | self._silent

    def _modelled_input(self, u: Array) -> Array:
        """Return as much of the input ``u (R, axes)`` as the model can predict from."""
        u = np.where(self.filter.motion.known, u, 0)
        u[:, :-1] *= self.effectiveness.share[:, None]
        return u

    def _advance_without_sensor(self, seconds: float, commanded: Array) -> None:
        """Let what no sensor shows any more fade, and predict for the silent robots."""
        filter = self.filter
        unobserved = np.zeros((2, len(commanded)), bool)
        unobserved[FILTERED] = self._silent
        unobserved[RECKONED] = self._on_dead_reckoning
        fading = np.exp(-seconds / _FADING)
        filter.x[W_, unobserved] *= fading
        if not filter.motion.coasts:
            # With no model, the disturbance stood for a command that has ended.
            filter.x[W_, unobserved & ~filter.motion.known[:, 0]] = 0
        filter.x[V_, unobserved & ~commanded] *= fading
        rows = np.flatnonzero(filter.begun & self._silent)
        if len(rows):
            filter.predict_without_reading(rows, seconds)

    def _after_stall(
        self, now: float, u: Array, periods: int, jump: float, turn_rate: Array | float
    ) -> None:
        """Advance over missed ticks. The robots should have timed out, but may have run on."""
        filter = self.filter
        velocity = filter.x[V_, RECKONED].copy()
        velocity[:, -1] = faster(velocity[:, -1], np.asarray(turn_rate))
        unseen = self._silence + periods * self._period + max(jump, 0)
        run_on = filter.motion.run_on(velocity, u, unseen + filter.motion.delay[:, 0].clip(0))
        until_timeout = min(periods, round(STALE_SECONDS / self._period))
        filter.advance(now, self._modelled_input(u), until_timeout, jump)
        filter.advance(now, np.zeros_like(u), periods - until_timeout)
        self.allow_for(np.arange(len(u)), run_on)

    def _gate(
        self,
        prediction: Prediction,
        poses: Array,
        scatter: Array,
        driven: Array,
        conditions: Conditions,
    ) -> jumps.Comparison:
        """Return which ``poses (k, axes)`` have stepped or jumped from the ``prediction``.

        The gate is wider for the robots that somebody else has ``driven``.
        """
        rows = prediction.rows
        noise = self.filter.noise.variance[P_, rows]
        variance = prediction.P[P_, P_, FILTERED] + noise
        if driven.any():
            unseen = np.maximum(prediction.seconds, self._silence[rows]) + self._downtime[rows]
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
        running_on = self.filter.running_on(rows) & ~driven
        if running_on.any():
            moved = poses - self._left_at[rows]
            stated = conditions.stated[rows]
            off_course = running_on & jumps.is_off_course(
                moved, self._run_on.part(rows), noise, stated
            )
            gate = replace(gate, jumped=gate.jumped | off_course, stepped=gate.stepped | off_course)
            self._left_at[rows[off_course]] = poses[off_course]  # a jump counts once
        if not gate.stepped.any():
            return gate
        tested = conditions.watched[rows] & self.filter.begun[rows]
        stepped = gate.stepped & tested
        return replace(
            gate, jumped=gate.jumped & stepped, stepped=stepped, returned=gate.returned & stepped
        )

    def _cusum_increments(
        self, prediction: Prediction, correction: Correction, travel: Array, trusted: Array
    ) -> tuple[Array, Array]:
        """Return the increments ``(k,)`` of the CUSUMs for an idle and for a backwards input.

        Both follow from the impulse that the filter's ``correction`` amounts to. That impulse also
        goes into ``unexplained``, and into the estimate of a slow robot's effectiveness.
        """
        rows = prediction.rows
        motion = prediction.motion
        seconds = prediction.seconds
        moved = correction.change[P_].copy()
        moved[:, :-1] -= self.corrections.beyond_motion(prediction, correction.steps, travel)
        unexplained = (correction.change[V_] + motion.damping * moved) / motion.gain
        self.unexplained[rows] += unexplained
        disturbance = correction.prior[W_]
        # Whether the input acts backwards is judged by the inputs alone, with no new disturbance.
        without_new_disturbance = (
            unexplained + (disturbance - prediction.x[W_, RECKONED]) * seconds[:, None]
        )
        impulse = prediction.impulse / motion.gust
        idle = shortfall(impulse, unexplained / motion.gust, seconds, effect=1)
        backwards = shortfall(impulse, without_new_disturbance / motion.gust, seconds, effect=0)
        if not motion.coasts:  # a force that does less is a grown mass, which is learned anew
            suspect = (self.tests.idle[rows] > 0) & trusted
            if suspect.any() or self.effectiveness.is_watching:
                missed = unexplained + disturbance * seconds[:, None]
                self._update_effectiveness(prediction, missed, suspect)
        return idle, backwards

    def _update_effectiveness(self, prediction: Prediction, missed: Array, suspect: Array) -> None:
        """Take in the ``missed`` impulse, and clear robots that prove to be merely slow."""
        rows = prediction.rows
        noise = np.sqrt(self.filter.noise.variance[P_, rows, 0])
        impulse = prediction.impulse[:, :-1]
        slow = rows[self.effectiveness.update(rows, impulse, missed[:, :-1], suspect, noise)]
        self.tests.clear(slow)
        self.filter.x[W_, :, slow] = 0

    def _must_be_at_rest(self, prediction: Prediction) -> Array:
        """Return the mask ``(k,)`` of robots that must have stopped. One that coasts need not."""
        motion = prediction.motion
        if motion.coasts:
            return np.zeros(len(prediction.rows), bool)
        settling = motion.delay[:, 0] + _SETTLED / motion.damping[:, 0]
        return self._zero_input_for[prediction.rows] > settling

    def _update_health(self, observation: Observation, evidence: Evidence) -> None:
        """Hand the evidence to ``health``, and keep an alarm for each fault that begins."""
        rows = observation.rows
        health = self.health
        self._dead_reckoned_for[rows] += observation.seconds
        before = health.state[rows]
        health.update(rows, observation.seconds, evidence)
        for k in np.flatnonzero(health.state[rows] != before):
            row = int(rows[k])
            if health.trusted[row] or health.state[row] == State.RETRYING:
                self.tests.clear(rows[[k]])
            elif not observation.stopped[k] or evidence.jumped[k]:
                self.alarms[row] = Alarm(
                    pose=observation.pose[k],
                    apart=evidence.apart[k],
                    seconds=self._dead_reckoned_for[row],
                    stamp=self.filter.stamps[row],
                )
                if health.state[row] == State.FALSE_MOTION:
                    variance = (_LATE_ONSET * lengths(evidence.apart[k, :-1])) ** 2
                    self.filter.P[P_, P_, RECKONED, row, :-1] += variance

    def _reset_dead_reckoning(
        self,
        observation: Observation,
        evidence: Evidence,
        offset: Array,
        was_trusted: Array,
        conditions: Conditions,
    ) -> None:
        """Reset dead reckoning to the filter where no test has anything against the motion.

        A suspect sensor keeps its ``offset (k, axes)`` from dead reckoning. It may still show the
        motion, which a robot that coasts needs in order to brake.
        """
        rows = observation.rows
        trusted = self.health.trusted[rows]
        drives = self.health.drives[rows]
        unsettled = self._settling > 0

        # A pose that repeats, or has surprised the filter, may begin a fault that shows only later.
        undecided = observation.commanded & evidence.repeated
        undecided |= (conditions.watched & self._surprised & ~unsettled)[rows]
        undecided &= ~drives | (self._dead_reckoned_for[rows] <= _LONGEST_WAIT)
        motion_is_valid = self.health.shows_motion[rows] & ~(undecided | evidence.suspicious)
        self._dead_reckoned_for[rows[motion_is_valid]] = 0
        self._surprised[rows[motion_is_valid | ~trusted]] = False

        may_move = drives | ~conditions.commanded[rows] | self.filter.motion.coasts
        resets = np.zeros(len(unsettled), bool)
        resets[rows] = np.where(trusted, motion_is_valid | ~was_trusted, motion_is_valid & may_move)
        offsets = None
        if not trusted.all():
            offsets = np.zeros_like(self.unexplained)
            offsets[rows[~trusted]] = offset[~trusted]
        self.filter.reset_reckoning(resets, offsets)
        # No test has watched a first model's disturbance yet, so it may be a sensor's fault.
        self.filter.x[W_, RECKONED, unsettled] = 0
