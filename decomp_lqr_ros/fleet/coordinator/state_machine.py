"""Walks through the phases: when the fleet probes, flies, learns again, stops and fails."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

import numpy as np

from decomp_lqr_ros.fleet.coordinator import phases
from decomp_lqr_ros.fleet.coordinator.assembly import GainAssembler
from decomp_lqr_ros.fleet.coordinator.clock import Checkpoint
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.gain_design import GainDesigner, Verdict
from decomp_lqr_ros.fleet.coordinator.gain_keeper import GainKeeper
from decomp_lqr_ros.fleet.coordinator.phases import TRANSITIONS, Change, Phase, Trigger
from decomp_lqr_ros.fleet.coordinator.training import Attempt, Training
from decomp_lqr_ros.fleet.messages import Kappa, Samples
from decomp_lqr_ros.learning.refinement import why_not_refined
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

_DELAY_KNOWN = 1.0  # s that a saved gain waits for the delay to be measured
_FIRST = Change(Trigger.LEARN, "Probing, to learn the gain")


class StateMachine:
    """Holds the ``phase`` and the ``gains``. Long work goes to ``worker``, one job at a time.

    A job belongs to the phase that began it, so a late result never acts in another.
    """

    def __init__(
        self, setup: Setup, worker: Executor, events: EventLog, resume: Checkpoint | None
    ) -> None:
        self._setup, self._worker, self._events, self._resume = setup, worker, events, resume
        self._assembler = GainAssembler(setup)
        self.gains = GainKeeper(setup, events, resume.version if resume else 0)
        stopped = resume and resume.stopped
        self.phase: Phase = phases.WaitingStopped() if stopped else phases.Waiting()
        self._job: tuple[Future[Any], Callable[[Any], None]] | None = None

    @property
    def training(self) -> Training | None:
        """The spell of probing that is under way."""
        return self.phase.training if isinstance(self.phase, phases.Probing) else None

    @property
    def unfinished(self) -> Change | None:
        """What would bring this phase back after a stop or a restart; None for flying."""
        match self.phase:
            case phases.Probing():
                return Change(Trigger.LEARN, "Probing again after the stop")
            case phases.Failed(change) | phases.Stopped(change):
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
            self.gains.enforce(self._resume.in_force)
            pending, self._resume = _FIRST if self._resume.learning else None, None
        self.phase = self._entered(kind, change, pending)
        if kind is phases.Starting and (pending or self.gains.in_force):
            self.fire(pending or Change(Trigger.TRACK))
        elif kind is phases.Starting and not self._setup.saved_gain:
            self.fire(_FIRST)
        return True

    def _entered(self, kind: type[Phase], change: Change, pending: Change | None) -> Phase:
        if kind is phases.Probing:
            self._events.tell("learning", change.reason)
            return phases.Probing(Training(self._setup, self._assembler, self._events.time))
        if kind is phases.Failed:
            self._events.tell("failure", change.reason)
            return phases.Failed(change)
        return phases.Stopped(pending) if kind is phases.Stopped else kind()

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

    def step(self, active: Array, delay: float, cost: float) -> None:
        """Move on by one tick, given the ``cost`` of the tracking error."""
        if self.gains.mismatch.tick(cost):
            self._heed_mismatch()
        if self._job is None and active.any():
            self._start_job(active, delay)
        if self._job and self._job[0].done():
            (future, then), self._job = self._job, None
            then(future.result())

    def _heed_mismatch(self) -> None:
        mismatch, tracking = self.gains.mismatch, isinstance(self.phase, phases.Tracking)
        if (tracking or self.training) and mismatch.diverging(probing=not tracking):
            self._events.warn("The cost grows against prediction, so the gain is rolled back")
            self.gains.roll_back()
            self.fire(Change(Trigger.LEARN, "Probing, to learn why the cost grew"))
        elif tracking and len(changed := mismatch.raise_alarm()):
            reason = f"The model no longer matches {self._setup.named(changed)}; probing again"
            self.fire(Change(Trigger.LEARN, reason))

    def _start_job(self, active: Array, delay: float) -> None:
        setup, gains, members = self._setup, self.gains, np.flatnonzero(active)
        submit, saved = self._worker.submit, setup.saved_gain
        if isinstance(self.phase, phases.Starting) and saved and saved.model:
            if self._events.time >= _DELAY_KNOWN:
                designer = GainDesigner(setup, setup.everyone, saved.model, delay)
                self._job = submit(designer.review_saved, saved), self._saved_gain_judged
        elif redesign := gains.redesign(members, delay):
            self._job = submit(redesign), partial(gains.redesigned, members, delay)
        elif (training := self.training) and (
            attempt := training.next_attempt(active, delay, gains.whole)
        ):
            self._job = submit(attempt), partial(self._attempted, training)

    def _saved_gain_judged(self, verdict: Verdict) -> None:
        self.gains.accept(verdict)
        again = Change(Trigger.LEARN, "Probing, to learn a gain in place of the saved one")
        self.fire(again if verdict.refusal else Change(Trigger.TRACK))

    def _attempted(self, training: Training, result: Attempt) -> None:
        setup, gains = self._setup, self.gains
        training.conclude(result)
        if result.model and (result.review.refusal or result.review.approved):
            gains.accept(result.review)
        if not result.done:
            return
        if result.backwards:
            gains.enforce(None)
        if not gains.in_force:
            failure = training.failure(self._events.warnings)
            self.fire(Change(Trigger.FAIL, failure, result.backwards))
            return
        if result.model is None:
            self._events.warn(f"The gain in force is kept: {training.cause}")
        gains.trust(result.model or gains.in_force.model)
        skipped = setup.learning.refine and why_not_refined(setup.problem, setup.control.hops)
        self._events.tell("learned", f"Probing ends; {skipped}" if skipped else "Probing ends")
        self.fire(Change(Trigger.TRACK))
