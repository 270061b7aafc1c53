"""Walks through the phases: when the fleet probes, tracks, learns again, stops and fails."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from decomp_lqr_ros.fleet.coordinator import phases
from decomp_lqr_ros.fleet.coordinator.assembly import GainAssembler
from decomp_lqr_ros.fleet.coordinator.checkpoint import Checkpoint
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.gain_design import GainDesigner, Verdict
from decomp_lqr_ros.fleet.coordinator.gain_keeper import MOST_TOLD, GainKeeper
from decomp_lqr_ros.fleet.coordinator.phases import TRANSITIONS, Change, Phase, Trigger
from decomp_lqr_ros.fleet.coordinator.presence import Presence
from decomp_lqr_ros.fleet.coordinator.probation import Probation, alike
from decomp_lqr_ros.fleet.coordinator.tasks import State, Task
from decomp_lqr_ros.fleet.coordinator.timing_check import TimingCheck
from decomp_lqr_ros.fleet.coordinator.training import Attempt, Training
from decomp_lqr_ros.fleet.messages import Kappa, Samples
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.refinement import why_not_refined
from decomp_lqr_ros.learning.timing import Timing
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Flight, Mode
from decomp_lqr_ros.scenario.setup import Graph, Setup

_MOST_NAMED = 6  # mistakes in one message; the others are warnings
_TAKING_OVER = 0.1  # s until the samples of probing agents show new profiles
_HASTY = 2  # looks at a mismatch, while a saved gain may be for other robots
_FIRST = Change(Trigger.MEASURE, "Calibrating each robot, with a few small moves")
_OTHER_ROBOTS = "The saved gain is not for these robots, so they are measured anew"


class StateMachine:
    """Holds the ``phase``, the ``gains`` and any new ``graph``.

    Long work goes to ``worker``, one job at a time.

    A job belongs to the phase that began it, so a late result never acts in another.
    """

    def __init__(
        self,
        setup: Setup,
        worker: Executor,
        events: EventLog,
        presence: Presence,
        resume: Checkpoint | None,
    ) -> None:
        self._given, self._worker, self._events, self._resume = setup, worker, events, resume
        self._presence, self._assembler = presence, GainAssembler(setup)
        self.graph: Graph | None = None
        self.kept_because = ""  # why the last probing gave no new gain, if it gave none
        self._next_graph: tuple[Graph, Task] | None = None
        # A wrong gain cannot be tried out in the air, so drones are measured before theirs acts.
        self._expected = setup.saved_profiles if setup.takes_off else None
        on_trial = setup.saved_gain and not setup.takes_off
        self._probation = Probation(setup.problem.N) if on_trial else None
        self.gains = GainKeeper(setup, events, resume.version if resume else 0)
        stopped = resume and resume.stopped
        self.phase: Phase = phases.WaitingStopped() if stopped else phases.Waiting()
        self._job: tuple[Future[Any], Callable[[Any], None]] | None = None

    @property
    def _setup(self) -> Setup:
        return self.gains.setup

    @property
    def training(self) -> Training | None:
        """The spell of probing that is under way."""
        return self.phase.training if isinstance(self.phase, phases.Probing) else None

    @property
    def unfinished(self) -> Change | None:
        """What would bring this phase back after a stop or a restart; None for tracking."""
        match self.phase:
            case phases.Measuring():
                return _FIRST
            case phases.Probing():
                return Change(Trigger.LEARN, "Probing again after the stop")
            case phases.Failed(change) | phases.Stopped(change) | phases.Starting(change):
                return change
            case phases.TakingOff(change) | phases.Landing(change):
                return change
        return None

    @property
    def failure(self) -> Change | None:
        """Why learning gave no gain, if it gave none."""
        change = self.unfinished
        return change if change and change.trigger is Trigger.FAIL else None

    def fire(self, change: Change) -> bool:
        """Make the transition that the table has for ``change``. Return whether it has one."""
        kind = TRANSITIONS.get((type(self.phase), change.trigger))
        if kind is None:
            return False
        pending, self._job = self.unfinished, None
        if change.trigger is Trigger.READY and self._resume:
            pending = self._carry_on(self._resume)
        self.phase = self._entered(kind, change, pending)
        if kind is phases.Starting and change.trigger is not Trigger.RECOGNISE:
            if self._given.takes_off and change.trigger is not Trigger.AIRBORNE:
                self.fire(Change(Trigger.TAKE_OFF))
            else:
                self._set_out(pending)
        elif kind is phases.Failed and self._given.takes_off:
            self.fire(Change(Trigger.LAND, "Landing, since there is no gain"))
        return True

    def _set_out(self, pending: Change | None) -> None:
        """Take up what was unfinished, or try the saved gain, or measure."""
        saved, profiles = self._given.saved_gain, self._given.saved_profiles
        if pending or self.gains.active_gain:
            self.fire(pending or Change(Trigger.TRACK))
        elif saved and profiles and self._probation:
            self._adopt(profiles, measured=saved.drives is not None)
            self._probation.unproven[:] = True
        else:
            self.fire(_FIRST)

    def _entered(self, kind: type[Phase], change: Change, pending: Change | None) -> Phase:
        if kind is phases.Measuring:
            self.gains.enforce(None)
            self._probation = None
            self._events.tell("measuring", change.reason)
            return phases.Measuring(self._presence.new_epoch(self._events.time), self._events.time)
        if kind is phases.Probing:
            self._events.tell("learning", change.reason)
            before, began = self.training, self._events.time + _TAKING_OVER * bool(self.training)
            fresh = before.check.fresh if before else isinstance(self.phase, phases.Measuring)
            check, running = TimingCheck(self.gains.profiles, fresh), self._presence.running
            return phases.Probing(Training(self._setup, self._assembler, began, check, running))
        if kind is phases.Failed:
            self._events.tell("failure", change.reason)
            return phases.Failed(change)
        if kind is phases.TakingOff:
            self._events.tell("takeoff", "Taking off")
            return phases.TakingOff(_FIRST if self.failure else pending)
        if kind is phases.Landing:
            self._events.tell("landing", change.reason)
            return phases.Landing(pending)
        if kind is phases.Starting:
            return phases.Starting(None if change.trigger is Trigger.RECOGNISE else pending)
        return phases.Stopped(pending) if kind is phases.Stopped else kind()

    def _carry_on(self, resume: Checkpoint) -> Change | None:
        """Take up a predecessor's gain, and return what it left unfinished."""
        held, self._resume = resume.active_gain, None
        if resume.graph:
            self._regraph(resume.graph, GainAssembler(self._given.on_graph(resume.graph.links)))
        if held is None:
            return _FIRST if resume.learning else None
        assumed = Profiles.assumed(
            Response.of(held.model, self._given.problem.N), self._given.robots.smoothing
        )
        self._adopt(
            assumed if resume.profiles is None else Profiles.stored(resume.profiles),
            resume.measured,
        )
        self.gains.enforce(held)
        return Change(Trigger.LEARN, "Probing, as before the restart") if resume.learning else None

    def _adopt(self, profiles: Profiles, measured: bool) -> None:
        """Run with ``profiles``, and with a cost that suits them if they were measured."""
        setup = self._given.scaled_to(profiles) if measured else self._given
        self.gains.adopt(setup, profiles, measured)
        self._assembler.weigh(setup)
        if measured:
            self.gains.tell_profiles()
        if setup.problem is not self._given.problem:
            Q0, R0 = setup.problem.Q0.diagonal().tolist(), float(setup.problem.R0[0, 0])
            news = f"The default cost does not suit these robots, so it is scaled: cost.Q0 {Q0}"
            self._events.tell("cost", f"{news}, cost.R0 {R0:g}", Q0=Q0, R0=R0)

    def relearn(self) -> bool:
        """Probe again, or start from the beginning if there is no gain. Return whether it could."""
        again = Change(Trigger.LEARN, "Probing again, on request")
        return self.fire(again if self.gains.active_gain else _FIRST)

    def set_graph(self, graph: Graph) -> Task:
        """Change the graph, once the fleet tracks and a gain for it has passed the check."""
        self._given.on_graph(graph.links)
        if self._next_graph:
            self._next_graph[1].end(State.GIVEN_UP, "Another graph took its place")
        self._next_graph = (graph, Task())
        return self._next_graph[1]

    def _regraph(self, graph: Graph, assembler: GainAssembler) -> None:
        self.graph, self._given, self._assembler = (
            graph,
            self._given.on_graph(graph.links),
            assembler,
        )
        self.gains.setup, self.gains.whole = self._setup.on_graph(graph.links), None

    def _graph_judged(
        self, asked: tuple[Graph, Task], result: tuple[Verdict, GainAssembler]
    ) -> None:
        (graph, task), (verdict, assembler) = asked, result
        self._next_graph = None if self._next_graph is asked else self._next_graph
        if verdict.approved:
            self._regraph(graph, assembler)
            links = np.transpose(sparse.find(sparse.triu(graph.links))).tolist()
            self._events.tell("graph", f"The graph is now {graph.name}", links=links)
        task.end(State.DONE if verdict.approved else State.REFUSED, verdict.refusal)
        self.gains.accept(verdict)

    def hear(self, kappa: Kappa) -> None:
        """Take in a learner's result."""
        if not self._assembler.fits(kappa):
            self._events.warn(
                f"κ from learner_{kappa.learner} is not for this fleet, and is ignored"
            )
        elif self.training:
            self.training.hear(kappa)

    def add(self, data: Trajectory) -> list[Samples]:
        """Take in aligned samples, and return those for the learners."""
        self.gains.mismatch.add(data)
        return self.training.add(data) if self.training else []

    def step(
        self, active: Array, delay: float, cost: float, travelled: Array, slow: Array | bool = False
    ) -> None:
        """Move on by one tick, given the error's ``cost`` and each robot's way from its start.

        A robot that is ``slow`` is waited for, and says nothing against the gain.
        """
        if self._probation:
            self._probation.note(travelled, self._events.time)
        flights = self._presence.flights
        if isinstance(self.phase, phases.TakingOff):
            if flights == {Flight.UP} and active.any():
                self.gains.mismatch.watch(self.gains.response)  # the floor is in no model
                self.fire(Change(Trigger.AIRBORNE))
        elif flights & {Flight.DESCENDING, Flight.DOWN} and self.phase.mode != Mode.STOP:
            self.fire(Change(Trigger.LAND, "Landing, as some drones are already"))
        if isinstance(self.phase, phases.Measuring):
            self._gather_profiles(self.phase, active)
        elif isinstance(self.phase, phases.Probing | phases.Tracking):
            self._heed_robots(active)
        if self.gains.mismatch.tick(cost, active & np.logical_not(slow)):
            self._heed_mismatch()
        if self._job is None and active.any():
            self._start_job(active, delay + self.gains.unmodelled)
        if self._job and self._job[0].done():
            (future, then), self._job = self._job, None
            then(future.result())

    def _gather_profiles(self, phase: phases.Measuring, active: Array) -> None:
        presence = self._presence
        if (profiles := presence.profiles(phase.epoch, active)) is None:
            return
        if mistakes := [each for each in presence.findings if each.fatal]:
            self.gains.adopt(self._given, profiles, measured=False)
            more = len(mistakes) - _MOST_NAMED
            texts = [each.text for each in mistakes[:_MOST_NAMED]]
            reason = ". ".join(texts + [f"And {more} more"] * (more > 0))
            self.fire(Change(Trigger.FAIL, reason, tuple(each.robot for each in mistakes)))
        elif profiles.measured.any():
            self._adopt(profiles, measured=True)
            expected, self._expected = self._expected, None
            if expected and alike(profiles, expected):
                self.fire(Change(Trigger.RECOGNISE))
            else:
                why = "; the saved one is not for these drones" if expected else ""
                aim = "check the given gain" if self._given.given_gain else "learn the gain"
                self.fire(Change(Trigger.LEARN, f"Probing, to {aim}{why}"))
        elif active.any():
            self.fire(_FIRST)

    def _heed_robots(self, active: Array) -> None:
        """Calibrate again for a drone with no profile, or a robot that contradicts a saved one."""
        if len(new := np.flatnonzero(active & ~self.gains.profiles.measured)):
            self.fire(
                Change(Trigger.MEASURE, f"Measuring again, now with {self._setup.named(new)}")
            )
        elif self._probation and any(map(self._probation.contradicted_by, self._presence.findings)):
            self.fire(Change(Trigger.MEASURE, _OTHER_ROBOTS))

    def _heed_mismatch(self) -> None:
        mismatch, tracking = self.gains.mismatch, isinstance(self.phase, phases.Tracking)
        looks = _HASTY if self._probation else self._setup.identification.looks
        if (tracking or self.training) and mismatch.diverging(probing=not tracking):
            self._events.warn("The cost grows against prediction, so the gain is rolled back")
            self.gains.roll_back()
            self._learn_again("The cost grew")
        elif tracking and len(changed := mismatch.raise_alarm(looks)):
            self._learn_again(f"The model no longer matches {self._setup.named(changed)}")

    def _learn_again(self, reason: str) -> None:
        """Probe. If the profiles came from a file, they may be what is wrong, so measure first."""
        trial, linear = self._probation, self._setup.identification.linear
        if trial and (trial.fails_on_mismatch() or not (linear and self.gains.active_gain)):
            self.fire(Change(Trigger.MEASURE, f"{reason}. {_OTHER_ROBOTS}"))
        else:
            self.fire(Change(Trigger.LEARN, f"{reason}; probing again"))

    def _start_job(self, active: Array, delay: float) -> None:
        setup, gains, members = self._setup, self.gains, np.flatnonzero(active)
        submit, saved = self._worker.submit, setup.saved_gain
        if isinstance(self.phase, phases.Starting) and saved and saved.model:
            if self._presence.delay_known:
                designer = GainDesigner(setup, setup.everyone, saved.model, delay)
                self._job = submit(designer.review_saved, saved), self._saved_gain_judged
        elif (
            (asked := self._next_graph)
            and gains.active_gain
            and isinstance(self.phase, phases.Tracking)
        ):
            designer = GainDesigner(
                setup.on_graph(asked[0].links), members, gains.active_gain.model, delay
            )
            work = submit(lambda: (designer.design("new-graph"), GainAssembler(designer.setup)))
            self._job = work, partial(self._graph_judged, asked)
        elif redesign := gains.redesign(members, delay):
            self._job = submit(redesign), partial(gains.redesigned, members, delay)
        elif (training := self.training) and (
            attempt := training.next_attempt(active, delay, gains.whole)
        ):
            self._job = submit(attempt), partial(self._attempted, training)

    def _saved_gain_judged(self, verdict: Verdict) -> None:
        self.gains.accept(verdict)
        again = Change(Trigger.MEASURE, "Measuring, to learn a gain in place of the saved one")
        self.fire(again if verdict.refusal else Change(Trigger.TRACK))

    def _heed_timing(self, timing: Timing) -> None:
        """Start afresh, since the samples so far were not what the learners took them for."""
        if timing.low_pass:
            self.gains.profiles = self.gains.profiles.by_poses()
            seen = f"The velocities are low-passed over about {1e3 * timing.low_pass:.0f} ms"
            self.fire(Change(Trigger.LEARN, f"{seen}; probing again, with those of the poses"))
        else:
            when = f"{1e3 * abs(timing.delay):.0f} ms {'later' if timing.delay > 0 else 'sooner'}"
            self.fire(Change(Trigger.MEASURE, f"Inputs seem to act {when} now; measuring again"))

    def _attempted(self, training: Training, result: Attempt) -> None:
        setup, gains = self._setup, self.gains
        if result.timing:
            self._heed_timing(result.timing)
            return
        training.conclude(result)
        if result.model and (result.review.refusal or result.review.approved):
            gains.accept(result.review)
        if not result.done:
            return
        if not gains.active_gain:
            self.fire(Change(Trigger.FAIL, training.failure(self._events.warnings)))
            return
        self.kept_because = gains.refusal or "the new models give no better one"
        if result.model is None:
            self.kept_because = training.cause
            self._events.warn(f"The active gain is kept: {training.cause}")
        gains.trust(result.model or gains.active_gain.model)
        skipped = setup.learning.refine and why_not_refined(setup.problem, setup.control.hops)
        news = f"Probing ends; {skipped}" if skipped else "Probing ends"
        self._events.tell("learned", news, bodies=result.bodies[:MOST_TOLD])
        self.fire(Change(Trigger.TRACK))
