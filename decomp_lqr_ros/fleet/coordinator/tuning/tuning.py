"""The entry point of tuning: the state machine that goes through the stages of ``stage.py``.

It only decides what comes next. ``Commissioning`` calibrates and probes, ``GainManager`` makes the
gain, ``Newcomers`` takes in late robots, and ``ModelMonitor`` says when to learn again.
"""

from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import MOST_JOURNALLED, EventLog
from decomp_lqr_ros.fleet.coordinator.outcome import CANCELLED, Command
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Admission, Snapshot
from decomp_lqr_ros.fleet.coordinator.tuning.assurance import GuaranteeReporter
from decomp_lqr_ros.fleet.coordinator.tuning.commissioning import Calibrated, Commissioning, Fit
from decomp_lqr_ros.fleet.coordinator.tuning.gain_design import CertifiedGain
from decomp_lqr_ros.fleet.coordinator.tuning.gain_manager import (
    GainManager,
    SavedGainChecked,
)
from decomp_lqr_ros.fleet.coordinator.tuning.learning_round import LearningResult, LearningRound
from decomp_lqr_ros.fleet.coordinator.tuning.model_monitor import ModelMonitor, StageChange
from decomp_lqr_ros.fleet.coordinator.tuning.newcomers import Newcomers
from decomp_lqr_ros.fleet.coordinator.tuning.probation import alike
from decomp_lqr_ros.fleet.coordinator.tuning.stage import Stage, Tuned, TuningMemory
from decomp_lqr_ros.fleet.messages import Kappa, Samples
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.jobs import Worker
from decomp_lqr_ros.learning.refinement import why_not_refined
from decomp_lqr_ros.learning.timing import Timing
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.migration import migrate_gain, migrate_model, migrate_table
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Mode
from decomp_lqr_ros.scenario.groups import wheeled_robots
from decomp_lqr_ros.scenario.setup import Graph, Setup

_MOST_NAMED = 6  # mistakes in one message; the others are warnings
_TAKING_OVER = 0.1  # s until the samples of probing agents show new profiles
_CALIBRATING = "Calibrating each robot, with a few small moves"


@dataclass(frozen=True, eq=False)
class _Relearning:
    """An open ``command`` to relearn, and the ``stage`` and the gain's ``version`` before it."""

    command: Command
    stage: Stage
    version: int


class Tuning:
    """Takes the fleet from calibration to a gain, and back when that is needed.

    Long work goes to ``worker``. Unless the ``gain_steers``, a user's control law does once probing
    has ended.

    Attributes:
        stage: How far the fleet is with its gain.
        failure: Why there is no gain, in the stage ``FAILED``.
        gains: The owner of the active gain.
    """

    def __init__(
        self,
        setup: Setup,
        worker: Worker,
        events: EventLog,
        memory: TuningMemory | None,
        gain_steers: bool,
    ) -> None:
        count = setup.problem.N
        self._setup = setup
        self._events = events
        self._gain_steers = gain_steers
        self.gains = GainManager(setup, worker, events, version=memory.version if memory else 0)
        self._commissioning = Commissioning(np.ones(count, bool), worker)
        self._newcomers = Newcomers(count, worker, events)
        self._guarantees = GuaranteeReporter(worker, events)
        self._monitor = ModelMonitor(setup, self.gains, events, gain_steers)

        self.stage = Stage.CHECKING if self._monitor.on_probation else Stage.CALIBRATING
        self.failure = ""
        self._stage_begun = False
        self._stage_message = _CALIBRATING  # for the event with which the stage begins
        self._relearning: _Relearning | None = None
        self._barred = np.zeros(count, bool)  # robots that failed their calibration
        self._delays_are_fresh = False  # whether the delays were measured just before this probing
        self._lead_in = 0.0  # s before the samples of this probing count
        # Drones use a saved gain only if their first calibration agrees with its profiles.
        self._expected_profiles = setup.saved_profiles if setup.takes_off else None
        if memory:
            self._carry_on(memory)

    @property
    def has_models(self) -> bool:
        """Whether the robots have models, without which they cannot be led."""
        return self.gains.response is not None

    @property
    def active_gain(self) -> CertifiedGain | None:
        """The gain that the agents are to use, if there is one."""
        return self.gains.active

    @property
    def graph(self) -> Graph | None:
        """The graph that has replaced the scenario's, if any."""
        return self.gains.graph

    @property
    def admission(self) -> Admission:
        """Which robots may drive with the fleet, for the tracker."""
        profiles = self._profiles()
        measured = self.gains.profiles.measured
        calibration_is_over = measured.any() and self.stage not in (Stage.CALIBRATING, Stage.FAILED)
        # A robot that missed it is a newcomer. For a late drone, all are calibrated again.
        has_newcomers = calibration_is_over and not self._setup.takes_off
        return Admission(
            calibrated=profiles.measured,
            unmodelled=~measured if has_newcomers else np.zeros_like(measured),
            barred=self._barred,
            slowdown=profiles.slowdown,
        )

    @property
    def why_no_gain(self) -> str:
        """The message for a run that ends with no gain."""
        if self.failure:
            return self.failure
        if self.gains.round:
            return self.gains.round.failure(self._events.warnings)
        return "No gain was learned: the run was too short"

    def memory(self) -> TuningMemory:
        """What a restarted coordinator needs to carry on."""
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
            self._go_to(Stage.CALIBRATING, _CALIBRATING)

    def set_graph(self, graph: Graph, command: Command) -> None:
        """Change the graph, with no new probing. Raises ``InputError`` if it cannot be."""
        self.gains.set_graph(graph, command)

    def retry_newcomers(self) -> None:
        """Commission those newcomers again that have failed."""
        self._newcomers.retry()

    def update(
        self, snapshot: Snapshot, overruled: Mode | None, reference: Array, loaded: bool
    ) -> Tuned:
        """Advance by one tick.

        Args:
            snapshot: The robots at this tick.
            overruled: The mode that the lifecycle imposes on the agents, which pauses tuning; or
                None.
            reference: The robots' reference states, ``(N, 2·dimensions)``.
            loaded: Whether the fleet may carry a load. It then learns again only on request.
        """
        samples: list[Samples] = []
        if snapshot.begun:
            self._stop_cancelled_relearning()
            if overruled is None:
                samples = self._run(snapshot, reference, loaded)
            else:
                self._pause(snapshot, overruled)
            self._on_gain_result(self.gains.update(snapshot, self._is_tracking(overruled)))
            if not self._stage_begun and overruled is None:
                self._begin_stage(snapshot)
            if self.stage is Stage.TRACKING and self._gain_steers and self.gains.active:
                self._guarantees.update(self.gains.setup, self.gains.active)
        self._report_on_commands(overruled)
        return self._tuned(samples, snapshot.begun)

    def _carry_on(self, memory: TuningMemory) -> None:
        """Take up the gain from before a restart, and any probing that was unfinished."""
        if memory.graph:
            self.gains.use_graph(memory.graph)
        if memory.gain is None:
            if memory.learning:
                self.stage = Stage.CALIBRATING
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
        self._expected_profiles = None
        stage = Stage.PROBING if memory.learning else Stage.TRACKING
        self._go_to(stage, "Probing, as before the restart")

    def _go_to(self, stage: Stage, message: str = "") -> None:
        """Leave the present stage. The new one is begun as soon as the fleet runs."""
        was_probing = self.gains.round is not None
        self._lead_in = _TAKING_OVER if was_probing else 0.0
        if not was_probing:
            self._delays_are_fresh = self.stage is Stage.CALIBRATING
        self._commissioning.halt()
        self.gains.halt()
        self.stage = stage
        self._stage_begun = False
        self._stage_message = message
        if stage is not Stage.FAILED:
            self.failure = ""
            self._barred = np.zeros_like(self._barred)

    def _begin_stage(self, snapshot: Snapshot) -> None:
        self._stage_begun = True
        if self.stage is Stage.CALIBRATING:
            self._monitor.end_probation()
            self.gains.activate(None)
            self._events.record("measuring", self._stage_message)
            self._commissioning.calibrate(snapshot)
        elif self.stage is Stage.PROBING:
            self._events.record("learning", self._stage_message)
            began = snapshot.time + self._lead_in
            self._commissioning.probe(
                self.gains.setup, self.gains.profiles, began, self._delays_are_fresh
            )
            self.gains.begin_learning(began)
        elif self.stage is Stage.CHECKING and self._setup.saved_gain:
            saved = self._setup.saved_gain
            profiles = self._setup.saved_profiles
            if self._monitor.on_probation and profiles and (profiles["input_gain"] >= 0).all():
                self._adopt(profiles, measured=saved.drives is not None)
                self._monitor.begin_probation()
            self.gains.check_saved(saved)

    def _pause(self, snapshot: Snapshot, mode: Mode) -> None:
        """Drop what is under way, so that the stage begins again after the pause."""
        self._newcomers.halt()
        if self.stage is Stage.FAILED and mode == Mode.TAKE_OFF:
            self._go_to(Stage.CALIBRATING, _CALIBRATING)
        elif self._stage_begun and self.stage not in (Stage.TRACKING, Stage.FAILED):
            message = (
                "Probing again after the stop" if self.stage is Stage.PROBING else _CALIBRATING
            )
            self._go_to(self.stage, message)
            self._delays_are_fresh = False
        self._monitor.pause(snapshot, mode)

    def _run(self, snapshot: Snapshot, reference: Array, loaded: bool) -> list[Samples]:
        """Do one tick of the present stage, and return the learners' samples."""
        samples = []
        if snapshot.samples:
            motion = snapshot.samples.motion
            self._monitor.add(motion)
            if self._commissioning.add(motion):
                samples = self.gains.share_out(motion, self._commissioning.prior)
        self._apply(self._monitor.check_profiles(snapshot, self.stage, loaded))
        self._apply(self._monitor.check_models(snapshot, reference, self.stage, loaded))
        self._commission_newcomers(snapshot)
        self._commission_fleet(snapshot)
        return samples

    def _apply(self, change: StageChange | None) -> None:
        if change:
            self._go_to(change.stage, change.message)

    def _commission_newcomers(self, snapshot: Snapshot) -> None:
        gains = self.gains
        if self.stage not in (Stage.PROBING, Stage.TRACKING):
            self._newcomers.halt()
            return
        tracking = self.stage is Stage.TRACKING
        if joined := self._newcomers.update(snapshot, gains.setup, gains.profiles, tracking):
            gains.enrol(joined.robots, joined.profiles, joined.models)

    def _commission_fleet(self, snapshot: Snapshot) -> None:
        commissioning = self._commissioning
        learning = self.gains.round
        if (
            learning
            and not self.gains.busy
            and (commissioning.fit_is_due or learning.awaits_models)
        ):
            commissioning.fit(snapshot.active)
        result = commissioning.update(snapshot, snapshot.active, go_ahead=not self._setup.takes_off)
        if isinstance(result, Calibrated):
            self._on_calibration(result)
        elif isinstance(result, Timing):
            self._on_timing(result)
        elif isinstance(result, Fit):
            self.gains.queue_fit(result)

    def _on_calibration(self, found: Calibrated) -> None:
        """Fail on a wiring mistake. Otherwise go on to probing, or to the drones' saved gain."""
        if found.mistakes:
            self._adopt(found.profiles, measured=False)
            texts = [mistake.text for mistake in found.mistakes[:_MOST_NAMED]]
            if len(found.mistakes) > _MOST_NAMED:
                texts.append(f"And {len(found.mistakes) - _MOST_NAMED} more")
            self._fail(". ".join(texts))
            self._barred[[mistake.robot for mistake in found.mistakes]] = True
            return
        if not found.profiles.measured.any():
            self._go_to(Stage.CALIBRATING, _CALIBRATING)
            return

        self._adopt(found.profiles, measured=True)
        if found.pending.any():
            self._newcomers.take_over(found.pending, self._commissioning.epoch)
            names = self._setup.named(np.flatnonzero(found.pending))
            self._events.record("joining", f"Calibrating {names} further; the others go ahead")
        expected = self._expected_profiles
        self._expected_profiles = None
        if expected and alike(found.profiles, expected):
            self._go_to(Stage.CHECKING)
        else:
            aim = "check the given gain" if self._setup.given_gain else "learn the gain"
            reason = "; the saved one is not for these drones" if expected else ""
            self._go_to(Stage.PROBING, f"Probing, to {aim}{reason}")

    def _on_timing(self, timing: Timing) -> None:
        """Start again, since the data show a filter or a delay that the learners did not assume."""
        if timing.low_pass:
            seen = f"The velocities are low-passed over about {1e3 * timing.low_pass:.0f} ms"
            self._go_to(Stage.PROBING, f"{seen}; probing again, with those of the poses")
            self.gains.take_velocities_from_poses()
        else:
            when = f"{1e3 * abs(timing.delay):.0f} ms {'later' if timing.delay > 0 else 'sooner'}"
            self._go_to(Stage.CALIBRATING, f"Inputs seem to act {when} now; measuring again")

    def _on_gain_result(self, result: LearningResult | SavedGainChecked | None) -> None:
        """Change the stage if the check of a saved gain, or a round of learning, has ended."""
        if isinstance(result, SavedGainChecked):
            if result.refusal:
                message = "Measuring, to learn a gain in place of the saved one"
                self._go_to(Stage.CALIBRATING, message)
            else:
                self._go_to(Stage.TRACKING)
        elif result and result.done and self.gains.round:
            self._end_probing(result, self.gains.round)
        self._monitor.follow_gain()

    def _end_probing(self, result: LearningResult, learning: LearningRound) -> None:
        gains = self.gains
        if gains.active is None:
            self._fail(learning.failure(self._events.warnings))
            return
        kept_because = gains.refusal or "the new models give no better one"
        if result.model is None:
            kept_because = learning.cause
            self._events.warn(f"The active gain is kept: {learning.cause}")
        gains.adopt_models(result.model or result.rejected or gains.active.model)
        self._monitor.take_baseline()
        setup = gains.setup
        skipped = setup.learning.refine and why_not_refined(setup.problem, setup.control.hops)
        message = f"Probing ends; {skipped}" if skipped else "Probing ends"
        self._events.record("learned", message, bodies=result.bodies[:MOST_JOURNALLED])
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
        self._events.record("failure", reason)
        if self._relearning:
            self._relearning.command.give_up(reason)
            self._relearning = None

    def _stop_cancelled_relearning(self) -> None:
        """If relearning was cancelled, stop it, unless the fleet would be learning anyway."""
        if self._relearning is None or self._relearning.command.open:
            return
        before = self._relearning.stage
        self._relearning = None
        if before is Stage.TRACKING and self.gains.active:
            self._go_to(Stage.TRACKING)
        elif before is Stage.FAILED and not self.gains.active:
            self._fail(f"No gain was learned. {CANCELLED}")

    def _report_on_commands(self, overruled: Mode | None) -> None:
        """Mark the open commands to relearn and to change the graph as under way or waiting."""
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
        self._monitor.restart()

    def _profiles(self) -> Profiles:
        """The fleet's profiles, with those of any newcomers that are probing."""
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
            gain_status=gains.gain_status,
            refusal=gains.refusal,
            stuck=gains.stuck,
            response=gains.response,
            robot_limits=gains.agents.motion_limits if gains.agents else None,
            agents=gains.agents,
            samples=samples,
            broadcast=gains.broadcast() if begun else None,
        )
