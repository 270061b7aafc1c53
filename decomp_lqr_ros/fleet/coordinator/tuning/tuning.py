"""The entry point of tuning: when the fleet is calibrated, probes, tracks, or has failed.

    a saved gain:  CHECKING ──────────────────────────┐
                      │ refused, or for other robots  ↓
    otherwise:     CALIBRATING ──→ PROBING ⇄───── TRACKING
                      └──→ FAILED ←──┘

A pause, such as a stop, leaves the stage as it is. What was under way begins again after it.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import MOST_TOLD, EventLog
from decomp_lqr_ros.fleet.coordinator.outcome import CANCELLED, Command
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Admission, RobotStatus, Snapshot
from decomp_lqr_ros.fleet.coordinator.tuning.assurance import Announcer
from decomp_lqr_ros.fleet.coordinator.tuning.commissioning import Calibrated, Commissioning, Fit
from decomp_lqr_ros.fleet.coordinator.tuning.gain_design import CertifiedGain
from decomp_lqr_ros.fleet.coordinator.tuning.gain_manager import (
    GainManager,
    LinearAgents,
    SavedGainChecked,
)
from decomp_lqr_ros.fleet.coordinator.tuning.learning_round import LearningResult, LearningRound
from decomp_lqr_ros.fleet.coordinator.tuning.mismatch import MismatchDetector
from decomp_lqr_ros.fleet.coordinator.tuning.newcomers import Cohort, Newcomers
from decomp_lqr_ros.fleet.coordinator.tuning.probation import Probation, alike
from decomp_lqr_ros.fleet.messages import Broadcast, Kappa, Samples
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.jobs import Worker
from decomp_lqr_ros.learning.refinement import why_not_refined
from decomp_lqr_ros.learning.timing import Timing
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.migration import migrate_gain, migrate_model, migrate_table
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Mode
from decomp_lqr_ros.scenario.groups import wheeled_robots
from decomp_lqr_ros.scenario.setup import Graph, Setup

_MOST_NAMED = 6  # mistakes in one message; the others are warnings
_TAKING_OVER = 0.1  # s until the samples of probing agents show new profiles
_PROBATION_LOOKS = 2  # looks at a mismatch, while a saved gain may be for other robots
_FIRST = "Calibrating each robot, with a few small moves"
_OTHER_ROBOTS = "The saved gain is not for these robots, so they are measured anew"


class Stage(Enum):
    """How far the fleet is with its gain."""

    CHECKING = auto()  # the saved gain is being checked
    CALIBRATING = auto()  # no gain is active
    PROBING = auto()  # under the active gain, if there is one
    TRACKING = auto()  # the active gain steers
    FAILED = auto()  # there is no gain, and the robots brake and hold


MODES = {
    Stage.CHECKING: Mode.TRACK,
    Stage.CALIBRATING: Mode.MEASURE,
    Stage.PROBING: Mode.PROBE,
    Stage.TRACKING: Mode.TRACK,
    Stage.FAILED: Mode.BRAKE,
}
"""What the agents are told in each stage, unless the lifecycle overrules it."""


@dataclass(frozen=True, eq=False)
class TuningMemory:
    """What outlasts a restart. ``learning`` says that a gain was still to come."""

    learning: bool
    version: int
    gain: CertifiedGain | None
    profiles: Array | None
    measured: bool
    graph: Graph | None


@dataclass(frozen=True, eq=False)
class Tuned:
    """One tick's outcome. The fields without a word here are those of ``GainManager``.

    ``failure`` says why there is no gain, and ``awaited`` what learning waits for. ``epoch``
    numbers the calibration to run. ``samples`` go to the learners, and ``broadcast`` to all.
    """

    stage: Stage
    failure: str
    awaited: str
    epoch: int
    cohort: Cohort | None
    setup: Setup
    profiles: Profiles
    gain: CertifiedGain | None
    version: int
    words: str
    refusal: str
    stuck: Array
    response: Response | None
    robot_limits: Array | None
    agents: LinearAgents | None
    samples: list[Samples]
    broadcast: Broadcast | None


@dataclass(frozen=True, eq=False)
class _Relearning:
    """An open ``command`` to relearn, and the ``stage`` and the gain's ``version`` before it."""

    command: Command
    stage: Stage
    version: int


class Tuning:
    """Owns the ``stage``, and the reason for a ``failure``. Long work goes to ``worker``."""

    def __init__(
        self, setup: Setup, worker: Worker, events: EventLog, memory: TuningMemory | None
    ) -> None:
        count = setup.problem.N
        self._setup = setup
        self._events = events
        self.gains = GainManager(setup, worker, events, memory.version if memory else 0)
        self._commissioning = Commissioning(np.ones(count, bool), worker)
        self._newcomers = Newcomers(count, worker, events)
        self._announcer = Announcer(worker, events)
        self._mismatch = MismatchDetector(setup)
        # A wrong gain cannot be tried out in the air, so drones are measured before theirs acts.
        self._expected = setup.saved_profiles if setup.takes_off else None
        self._probation = Probation(count) if setup.saved_gain and not setup.takes_off else None
        self._barred = np.zeros(count, bool)
        self._relearning: _Relearning | None = None
        self._fresh = False  # whether the delays were measured just before this probing
        self._lead_in = 0.0  # s before the samples of this probing count
        self.gain_tracks = True  # as against a user's law, whose cost says nothing of the gain
        self._loaded = False
        self._cost = 0.0  # that of the tracking error
        self.failure = ""
        self.stage = Stage.CHECKING if self._probation else Stage.CALIBRATING
        self._stage_begun = False
        self._why = _FIRST  # what people are told when the stage begins
        if memory:
            self._carry_on(memory)

    @property
    def admission(self) -> Admission:
        """Robots that missed the calibration are newcomers. For a drone, all are measured again."""
        profiles = self._profiles()
        measured = self.gains.profiles.measured
        over = measured.any() and self.stage not in (Stage.CALIBRATING, Stage.FAILED)
        unmodelled = ~measured if over and not self._setup.takes_off else np.zeros_like(measured)
        return Admission(profiles.measured, unmodelled, self._barred, profiles.slowdown)

    @property
    def why_no_gain(self) -> str:
        """For the end of a run that has none."""
        if self.failure:
            return self.failure
        if self.gains.round:
            return self.gains.round.failure(self._events.warnings)
        return "No gain was learned: the run was too short"

    def memory(self) -> TuningMemory:
        """What a successor needs."""
        gains = self.gains
        return TuningMemory(
            learning=self.stage not in (Stage.CHECKING, Stage.TRACKING),
            version=gains.version,
            gain=gains.active,
            profiles=gains.profiles.table,
            measured=gains.measured,
            graph=gains.graph,
        )

    def hear(self, kappa: Kappa) -> None:
        """Take in a learner's result."""
        self.gains.hear(kappa)

    def relearn(self, command: Command) -> None:
        """Probe again, or start from the beginning if there is no gain."""
        before = self.stage
        if self._relearning:
            before = self._relearning.stage
            self._relearning.command.cancel("Another request to relearn took its place")
        self._relearning = _Relearning(command, before, self.gains.version)
        if self.gains.active:
            self._go_to(Stage.PROBING, "Probing again, on request")
        else:
            self._go_to(Stage.CALIBRATING, _FIRST)

    def set_graph(self, graph: Graph, command: Command) -> None:
        """Change the graph, with no new probing. Raises ``InputError`` if it cannot be."""
        self.gains.set_graph(graph, command)

    def retry_newcomers(self) -> None:
        """Commission those newcomers again that have failed."""
        self._newcomers.retry()

    def update(
        self, snapshot: Snapshot, overruled: Mode | None, reference: Array, loaded: bool
    ) -> Tuned:
        """Move on by a tick, with the robots' ``reference`` states.

        The fleet is paused while the lifecycle has ``overruled`` the agents' mode. One that may
        be ``loaded`` learns again only on request, since that would bend its load.
        """
        self._loaded = loaded
        samples: list[Samples] = []
        if snapshot.begun:
            self._heed_cancelled_relearning()
            if overruled is None:
                samples = self._run(snapshot, reference)
            else:
                self._pause(snapshot, overruled)
            self._heed_gain(self.gains.update(snapshot, self._is_tracking(overruled)))
            if not self._stage_begun and overruled is None:
                self._begin_stage(snapshot)
            if self.stage is Stage.TRACKING and self.gain_tracks and self.gains.active:
                self._announcer.update(self.gains.setup, self.gains.active)
        self._report_on_commands(overruled)
        return self._tuned(samples, snapshot.begun)

    def _carry_on(self, memory: TuningMemory) -> None:
        """Take up a predecessor's gain, and what it left unfinished."""
        if memory.graph:
            self.gains.use_graph(memory.graph)
        if memory.gain is None:
            self.stage = Stage.CALIBRATING if memory.learning else self.stage
            return
        stored = memory.gain
        if memory.profiles is None:
            response = Response.of(stored.model, self._setup.problem.N)
            self._adopt(Profiles.assumed(response, self._setup.robots.smoothing), memory.measured)
        else:
            self._adopt(Profiles(migrate_table(memory.profiles)), memory.measured)
            wheeled = wheeled_robots(self._setup.groups)
            stored = replace(
                stored,
                gain=migrate_gain(stored.gain, wheeled[stored.members]),
                model=migrate_model(stored.model, memory.profiles, wheeled),
            )
        self.gains.resume(stored)
        self._expected = None
        stage = Stage.PROBING if memory.learning else Stage.TRACKING
        self._go_to(stage, "Probing, as before the restart")

    def _go_to(self, stage: Stage, why: str = "") -> None:
        """Leave the present stage. The new one is begun as soon as the fleet runs."""
        was_probing = self.gains.round is not None
        self._lead_in = _TAKING_OVER if was_probing else 0.0
        self._fresh = self._fresh if was_probing else self.stage is Stage.CALIBRATING
        self._commissioning.halt()
        self.gains.halt()
        self.stage = stage
        self._stage_begun = False
        self._why = why
        if stage is not Stage.FAILED:
            self.failure = ""
            self._barred = np.zeros_like(self._barred)

    def _begin_stage(self, snapshot: Snapshot) -> None:
        self._stage_begun = True
        if self.stage is Stage.CALIBRATING:
            self._probation = None
            self.gains.activate(None)
            self._events.tell("measuring", self._why)
            self._commissioning.calibrate(snapshot)
        elif self.stage is Stage.PROBING:
            self._events.tell("learning", self._why)
            began = snapshot.time + self._lead_in
            self._commissioning.probe(self.gains.setup, self.gains.profiles, began, self._fresh)
            self.gains.begin_learning(began)
        elif self.stage is Stage.CHECKING and self._setup.saved_gain:
            saved = self._setup.saved_gain
            profiles = self._setup.saved_profiles
            if self._probation and profiles and (profiles["input_gain"] >= 0).all():
                self._adopt(profiles, measured=saved.drives is not None)
                self._probation.begin()
            self.gains.check_saved(saved)

    def _pause(self, snapshot: Snapshot, mode: Mode) -> None:
        self._newcomers.halt()
        if self.stage is Stage.FAILED and mode == Mode.TAKE_OFF:
            self._go_to(Stage.CALIBRATING, _FIRST)
        elif self._stage_begun and self.stage not in (Stage.TRACKING, Stage.FAILED):
            why = "Probing again after the stop" if self.stage is Stage.PROBING else _FIRST
            self._go_to(self.stage, why)
            self._fresh = False
        if mode in (Mode.TAKE_OFF, Mode.LAND):
            self._mismatch.watch(self.gains.response)  # the floor is in no model
        if snapshot.samples:  # as a gap, or the whole pause would pass for one step
            motion = snapshot.samples.motion
            self._mismatch.add(Trajectory(motion.t, np.nan * motion.x, motion.u))

    def _run(self, snapshot: Snapshot, reference: Array) -> list[Samples]:
        """One tick of the present stage. Return the learners' samples."""
        samples = []
        if snapshot.samples:
            self._mismatch.add(snapshot.samples.motion)
            if self._commissioning.add(snapshot.samples.motion):
                samples = self.gains.share_out(snapshot.samples.motion, self._commissioning.prior)
        if self.stage in (Stage.PROBING, Stage.TRACKING):
            self._heed_robots(snapshot)
        self._watch_models(snapshot, reference)
        self._commission_newcomers(snapshot)
        self._commission_fleet(snapshot)
        return samples

    def _commission_newcomers(self, snapshot: Snapshot) -> None:
        gains = self.gains
        if self.stage not in (Stage.PROBING, Stage.TRACKING):
            self._newcomers.halt()
            return
        tracking = self.stage is Stage.TRACKING
        if joined := self._newcomers.update(snapshot, gains.setup, gains.profiles, tracking):
            gains.enrol(joined.robots, joined.profiles, joined.models)

    def _commission_fleet(self, snapshot: Snapshot) -> None:
        work = self._commissioning
        round = self.gains.round
        if round and not self.gains.busy and (work.fit_is_due or round.awaits_models):
            work.fit(snapshot.active)
        result = work.update(snapshot, snapshot.active, go_ahead=not self._setup.takes_off)
        if isinstance(result, Calibrated):
            self._heed_calibration(result)
        elif isinstance(result, Timing):
            self._heed_timing(result)
        elif isinstance(result, Fit):
            self.gains.queue_fit(result)

    def _heed_calibration(self, found: Calibrated) -> None:
        if found.mistakes:
            self._adopt(found.profiles, measured=False)
            texts = [mistake.text for mistake in found.mistakes[:_MOST_NAMED]]
            if len(found.mistakes) > _MOST_NAMED:
                texts.append(f"And {len(found.mistakes) - _MOST_NAMED} more")
            self._fail(". ".join(texts))
            self._barred[[mistake.robot for mistake in found.mistakes]] = True
        elif not found.profiles.measured.any():
            self._go_to(Stage.CALIBRATING, _FIRST)
        else:
            self._adopt(found.profiles, measured=True)
            if found.pending.any():
                self._newcomers.take_over(found.pending, self._commissioning.epoch)
                names = self._setup.named(np.flatnonzero(found.pending))
                self._events.tell("joining", f"Calibrating {names} further; the others go ahead")
            expected = self._expected
            self._expected = None
            if expected and alike(found.profiles, expected):
                self._go_to(Stage.CHECKING)
                return
            aim = "check the given gain" if self._setup.given_gain else "learn the gain"
            why = "; the saved one is not for these drones" if expected else ""
            self._go_to(Stage.PROBING, f"Probing, to {aim}{why}")

    def _heed_timing(self, timing: Timing) -> None:
        """Start afresh, since the samples so far were not what the learners took them for."""
        if timing.low_pass:
            seen = f"The velocities are low-passed over about {1e3 * timing.low_pass:.0f} ms"
            self._go_to(Stage.PROBING, f"{seen}; probing again, with those of the poses")
            self.gains.take_velocities_from_poses()
        else:
            when = f"{1e3 * abs(timing.delay):.0f} ms {'later' if timing.delay > 0 else 'sooner'}"
            self._go_to(Stage.CALIBRATING, f"Inputs seem to act {when} now; measuring again")

    def _heed_gain(self, result: LearningResult | SavedGainChecked | None) -> None:
        if isinstance(result, SavedGainChecked):
            if result.refusal:
                why = "Measuring, to learn a gain in place of the saved one"
                self._go_to(Stage.CALIBRATING, why)
            else:
                self._go_to(Stage.TRACKING)
        elif result and result.done and self.gains.round:
            self._end_probing(result, self.gains.round)
        if self.gains.response is not self._mismatch.response:
            self._mismatch.watch(self.gains.response)

    def _end_probing(self, result: LearningResult, round: LearningRound) -> None:
        gains = self.gains
        if gains.active is None:
            self._fail(round.failure(self._events.warnings))
            return
        kept_because = gains.refusal or "the new models give no better one"
        if result.model is None:
            kept_because = round.cause
            self._events.warn(f"The active gain is kept: {round.cause}")
        gains.trust(result.model or gains.active.model)
        if gains.response:
            self._mismatch.calibrate(gains.response)
        setup = gains.setup
        skipped = setup.learning.refine and why_not_refined(setup.problem, setup.control.hops)
        news = f"Probing ends; {skipped}" if skipped else "Probing ends"
        self._events.tell("learned", news, bodies=result.bodies[:MOST_TOLD])
        self._go_to(Stage.TRACKING)
        if self._relearning:
            is_new = gains.version != self._relearning.version
            self._relearning.command.succeed(
                "A new gain is active" if is_new else f"The gain is kept: {kept_because}"
            )
            self._relearning = None

    def _fail(self, reason: str) -> None:
        self._go_to(Stage.FAILED)
        self.failure = reason
        self._events.tell("failure", reason)
        if self._relearning:
            self._relearning.command.give_up(reason)
            self._relearning = None

    def _heed_robots(self, snapshot: Snapshot) -> None:
        """Calibrate again for a robot that contradicts a saved profile, or cannot get its own.

        A newcomer is commissioned alone once the others track. That does not serve a drone, or a
        probing fleet that has only newcomers left.
        """
        probation = self._probation
        if probation:
            probation.note(snapshot.travelled * snapshot.active, snapshot.time)
        unmeasured = snapshot.active & ~self.gains.profiles.measured & self._setup.takes_off
        if self.stage is Stage.PROBING and not (snapshot.status < RobotStatus.NEW).any():
            unmeasured = snapshot.status == RobotStatus.NEW
        if unmeasured.any() and self._may_learn("A drone has joined that has no model"):
            names = self._setup.named(np.flatnonzero(unmeasured))
            self._go_to(Stage.CALIBRATING, f"Measuring again, now with {names}")
        elif (
            probation
            and any(map(probation.contradicted_by, snapshot.reports.findings))
            and self._may_learn("The robots do not move as the saved gain expects")
        ):
            self._go_to(Stage.CALIBRATING, _OTHER_ROBOTS)

    def _watch_models(self, snapshot: Snapshot, reference: Array) -> None:
        """Learn again if a robot has changed, or the cost grows.

        A robot that is slow is waited for, and says nothing against the gain.
        """
        tracks = snapshot.tracks
        if snapshot.samples:  # which is often enough for a mean over a second
            errors = np.where(snapshot.active[:, None], tracks["ahead"] - reference, 0)
            self._cost = self.gains.setup.problem.running_cost(errors, np.zeros_like(tracks["u"]))
        if not self._mismatch.tick(self._cost, snapshot.active & (tracks["share"] >= 1)):
            return
        probing = self.stage is Stage.PROBING
        tracking = self.stage is Stage.TRACKING
        checks = _PROBATION_LOOKS if self._probation else self._setup.identification.looks
        if (probing or (tracking and self.gain_tracks)) and self._mismatch.diverging(probing):
            self._events.warn("The cost grows against prediction, so the gain is rolled back")
            self.gains.roll_back()
            self._learn_again("The cost grew")
        elif tracking and len(changed := self._mismatch.raise_alarm(checks)):
            self._learn_again(f"The model no longer matches {self._setup.named(changed)}")

    def _learn_again(self, reason: str) -> None:
        """Probe. If the profiles came from a file, they may be what is wrong, so measure first."""
        if not self._may_learn(reason):
            return
        can_probe = self._setup.identification.linear and self.gains.active
        if self._probation and (self._probation.fails_on_mismatch() or not can_probe):
            self._go_to(Stage.CALIBRATING, f"{reason}. {_OTHER_ROBOTS}")
        else:
            self._go_to(Stage.PROBING, f"{reason}; probing again")

    def _may_learn(self, reason: str) -> bool:
        """Whether the fleet may learn again unasked. If not, people are told the ``reason`` to."""
        if self._loaded and self.stage is Stage.TRACKING:
            self._events.warn(
                f"{reason}. A rigid shape does not learn by itself: take any load off, and relearn"
            )
            return False
        return True

    def _heed_cancelled_relearning(self) -> None:
        """The robots stop probing, unless they would have been learning anyway."""
        if self._relearning is None or self._relearning.command.open:
            return
        before = self._relearning.stage
        self._relearning = None
        if before is Stage.TRACKING and self.gains.active:
            self._go_to(Stage.TRACKING)
        elif before is Stage.FAILED and not self.gains.active:
            self._fail(f"No gain was learned. {CANCELLED}")

    def _report_on_commands(self, overruled: Mode | None) -> None:
        if self._relearning and overruled is None:
            self._relearning.command.proceed()
        elif self._relearning:
            self._relearning.command.wait("the fleet runs again")
        if command := self.gains.graph_command:
            if self.failure:
                command.refuse(f"There is no gain: {self.failure}")
            elif self._is_tracking(overruled):
                command.proceed()
            else:
                command.wait("the fleet runs under a gain")

    def _is_tracking(self, overruled: Mode | None) -> bool:
        return self.stage is Stage.TRACKING and overruled is None

    def _adopt(self, profiles: Profiles, measured: bool) -> None:
        self.gains.adopt(profiles, measured)
        self._mismatch = MismatchDetector(self.gains.setup)

    def _profiles(self) -> Profiles:
        """The fleet's, with those of newcomers that are probing."""
        cohort = self._newcomers.cohort
        return cohort.profiles if cohort and cohort.profiles else self.gains.profiles

    def _tuned(self, samples: list[Samples], begun: bool) -> Tuned:
        gains = self.gains
        cohort = self._newcomers.cohort
        return Tuned(
            stage=self.stage,
            failure=self.failure,
            awaited=gains.round.cause if gains.round else "",
            epoch=cohort.epoch if cohort else self._commissioning.epoch,
            cohort=cohort,
            setup=gains.setup,
            profiles=self._profiles(),
            gain=gains.active,
            version=gains.version,
            words=gains.words,
            refusal=gains.refusal,
            stuck=gains.stuck,
            response=gains.response,
            robot_limits=gains.robot_limits,
            agents=gains.agents,
            samples=samples,
            broadcast=gains.broadcast() if begun else None,
        )
