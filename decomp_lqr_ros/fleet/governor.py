"""Which gain is in force: learning, relearning, redesigning and rolling back."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Any

import numpy as np

from decomp_lqr_ros.fleet.bulletin import Bulletin
from decomp_lqr_ros.fleet.messages import Broadcast, Kappa, Samples
from decomp_lqr_ros.fleet.reviews import Approved, Review, Reviewer
from decomp_lqr_ros.fleet.setup import Setup
from decomp_lqr_ros.fleet.shares import Shares
from decomp_lqr_ros.fleet.training import Round, Training
from decomp_lqr_ros.fleet.watchdog import TOLERANCE, Watchdog
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.refinement import why_not_refined
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model

_MEASURING_SECONDS = 1.0  # a saved gain waits this long for the delay to be measured


class Governor:
    """Holds the gain ``in_force``. Long work goes to ``worker``, and the old gain stays meanwhile.

    ``training`` is set while the robots probe. ``failure`` says why learning gave no gain,
    ``refusal`` why the last candidate was not sent, and ``barred`` which robots get no input.
    """

    def __init__(self, setup: Setup, worker: Executor, bulletin: Bulletin) -> None:
        self._setup, self._worker, self._bulletin = setup, worker, bulletin
        self._shares = Shares(setup)
        self.in_force: Approved | None = None
        self.training: Training | None = None
        self.response: Response | None = None
        self.version, self.failure, self.refusal = 0, "", ""
        self.barred = np.zeros(setup.problem.N, bool)
        self._previous: Approved | None = None
        self._whole: Approved | None = None
        self._saved: Gain | None = None
        self._job: tuple[Future[Any], Callable[[Any], None]] | None = None
        self._watchdog = Watchdog(setup)
        self._suspected: Response | None = None
        self._sent = 0
        self._tried: tuple[bytes, float] = (b"", 0.0)

    def begin(self, resumed: Approved | None, learning: bool) -> None:
        """Start from a gain that was in force, from the saved gain, or from nothing."""
        if resumed:
            self._enforce(resumed)
        if not resumed and self._setup.saved_gain:
            self._saved = self._setup.saved_gain
        elif learning or not resumed:
            self.relearn("Probing, to learn the gain")

    def relearn(self, reason: str) -> None:
        """Probe again, with the gain in force kept until a better one passes."""
        time = self._bulletin.time
        self.training = Training(self._setup, self._shares, round(1000 * time), time)
        self.failure, self._saved, self._job = "", None, None
        self.barred[:] = False
        self._bulletin.tell("learning", reason)

    def hear(self, kappa: Kappa) -> None:
        """Take in a learner's result."""
        if not self._shares.fits(kappa):
            self._bulletin.warn(
                f"κ from learner_{kappa.learner} is not for this fleet, and is ignored"
            )
        elif self.training:
            self.training.hear(kappa)

    def add(self, data: Trajectory) -> list[Samples]:
        """Take in aligned samples, and return those for the learners."""
        self._watchdog.add(data)
        return self.training.add(data) if self.training else []

    def step(self, active: Array, delay: float, cost: float) -> Broadcast | None:
        """Move on by one tick, given the tracking error's ``cost``. Return a new broadcast."""
        if self._watchdog.tick(cost):
            self._heed()
        if self._job is None and active.any():
            self._start_job(active, delay)
        if self._job and self._job[0].done():
            (future, then), self._job = self._job, None
            then(future.result())
        if self._sent == self.version:
            return None
        self._sent, held = self.version, self.in_force
        members = held.members if held else self._setup.everyone
        return Broadcast(
            self._setup.fingerprint, self.version, members, held.gain if held else None
        )

    def _heed(self) -> None:
        watchdog = self._watchdog
        if watchdog.diverging(probing=self.training is not None):
            self._bulletin.warn("The cost grows against prediction, so the gain is rolled back")
            back = self._previous and replace(self._previous, origin="rolled-back")
            self._enforce(back)
            self._previous = None
            self.relearn("Probing, to learn why the cost grew")
        elif len(watchdog.changed) and not self.training and not self.failure:
            self._suspected = self.response
            self.relearn(
                f"The model no longer matches {self._setup.named(watchdog.changed)}; probing again"
            )

    def _start_job(self, active: Array, delay: float) -> None:
        setup, held, members = self._setup, self.in_force, np.flatnonzero(active)
        if (saved := self._saved) and saved.model:
            if self._bulletin.time >= _MEASURING_SECONDS:
                reviewer, self._saved = Reviewer(setup, setup.everyone, saved.model, delay), None
                self._submit(self._reviewed_saved, reviewer.review_saved, saved)
        elif held and (reason := self._outdated(held, members, delay)):
            self._tried, whole = (members.tobytes(), delay), self._whole
            reviewer = Reviewer(setup, members, held.model, delay)
            if whole and len(members) == len(active):
                incumbent = held if held is whole else None
                self._submit(self._reviewed, reviewer.review, whole.gain, whole.origin, incumbent)
            else:
                self._submit(self._reviewed, reviewer.design, reason, held)
        elif self.training and (work := self.training.next_round(active, delay, self._whole)):
            self._submit(self._concluded, work)

    def _outdated(self, held: Approved, members: Array, delay: float) -> str:
        """What kind of gain must be made, now that the fleet or its delay has changed."""
        tried_members, tried_delay = self._tried
        if members.tobytes() == tried_members and delay < 1.5 * tried_delay + self._setup.period:
            return ""
        return "whole-fleet" if len(members) == len(self.barred) else "remaining-graph"

    def _submit(self, then: Callable[[Any], None], work: Callable[..., Any], *given: Any) -> None:
        self._job = (self._worker.submit(work, *given), then)

    def _reviewed(self, review: Review) -> None:
        self.refusal = review.refusal
        if review.approved:
            self._enforce(review.approved)
        if warning := review.refusal or review.remark:
            self._bulletin.warn(warning)

    def _reviewed_saved(self, review: Review) -> None:
        self._reviewed(review)
        if review.refusal:
            self.relearn("Probing, to learn a gain in place of the saved one")

    def _concluded(self, result: Round) -> None:
        training, setup = self.training, self._setup
        if training is None:
            return
        training.conclude(result)
        if result.model and (result.review.refusal or result.review.approved):
            self._reviewed(result.review)
        if not result.done:
            return
        self.training = None
        if result.backwards is not None:
            self.barred[result.backwards] = True
            self._enforce(None)
        if not self.in_force:
            self.failure = training.failure(self._bulletin.warnings)
            self._bulletin.tell("failure", self.failure)
            return
        if result.model is None:
            self._bulletin.warn(f"The gain in force is kept: {training.cause}")
        self._trust(result.model or self.in_force.model)
        skipped = setup.learning.refine and why_not_refined(setup.problem, setup.control.hops)
        self._bulletin.tell("learned", f"Probing ends; {skipped}" if skipped else "Probing ends")

    def _trust(self, model: Model) -> None:
        """Adopt the models that a spell of probing ended with."""
        if self.in_force:
            whole = self.in_force is self._whole
            self.in_force = replace(self.in_force, model=model)
            self._whole = self.in_force if whole else self._whole
        self.response, watchdog = Response.of(model, len(self.barred)), self._watchdog
        if self._suspected:
            change = np.abs(self.response.authority / self._suspected.authority - 1).max()
            # An alarm that led to the same models came from friction or the like: be less keen.
            watchdog.tolerance = TOLERANCE if change > TOLERANCE else 3 * watchdog.tolerance
        self._suspected = None
        watchdog.calibrate(self.response)
        watchdog.watch(self.response)

    def _enforce(self, approved: Approved | None) -> None:
        if approved is None and self.in_force is None:
            return
        self._previous, self.in_force = self._whole, approved
        self.version += 1
        if approved is None:
            self.response = self._whole = None
            self._watchdog.watch(None)
            self._bulletin.tell("withdrawn", "The gain is withdrawn", version=self.version)
            return
        if len(approved.members) == len(self.barred):
            self._whole = approved
        self._tried = (approved.members.tobytes(), approved.delay)
        self.response = Response.of(approved.model, len(self.barred))
        self._watchdog.watch(self.response)
        self._bulletin.tell(
            "gain",
            f"Gain {self.version} ({approved.origin}) is in force: {approved.certificate}",
            version=self.version,
            origin=approved.origin,
        )
