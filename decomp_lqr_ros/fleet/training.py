"""One spell of probing, from the first sample to the last gain that comes of it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from decomp_lqr_ros.errors import DataError, DecompLqrError
from decomp_lqr_ros.fleet.appraisal import ReversedRobotError, appraise
from decomp_lqr_ros.fleet.messages import Kappa, Samples
from decomp_lqr_ros.fleet.reviews import Approved, Review, Reviewer
from decomp_lqr_ros.fleet.setup import Setup
from decomp_lqr_ros.fleet.shares import Shares
from decomp_lqr_ros.learning.policies import windows_for
from decomp_lqr_ros.learning.refinement import why_not_refined
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model

_FIRST_ROUND, _BETWEEN_ROUNDS = 2.4, 0.6  # seconds of data
_PATIENCE = 7.0  # seconds that precise models of unequal robots wait for the learners


@dataclass(frozen=True, eq=False)
class Round:
    """The outcome of looking at the data once.

    ``passed`` says that the learners' gain got through the gate, and ``done`` that probing ends.
    """

    review: Review = field(default_factory=Review)
    model: Model | None = None
    passed: bool = False
    done: bool = False
    backwards: Array | None = None


class Training:
    """Sends samples to the learners, gathers their κ, and says when to look at the data.

    The learners' decomposed gain goes out first. Probing goes on until the robots' models are
    precise or time is up, and the refined gain follows.
    """

    def __init__(self, setup: Setup, shares: Shares, epoch: int, began: float) -> None:
        self._setup, self._shares, self.epoch, self._began = setup, shares, epoch, began
        problem = setup.problem
        self._windows = windows_for(problem.N, problem.n, problem.m, setup.period)
        self._kappas: dict[int, Kappa] = {}
        self._unseen = self._passed = False
        self._seconds, self._due = 0.0, _FIRST_ROUND
        self.cause = ""

    def add(self, data: Trajectory) -> list[Samples]:
        """Take in aligned samples, and return each learner's."""
        if data.t[0] < self._began:
            return []
        self._windows.add(data)
        self._seconds = data.t[-1] - self._began
        return self._shares.samples(self.epoch, data)

    def hear(self, kappa: Kappa) -> None:
        """Take in a learner's result."""
        if kappa.epoch == self.epoch:
            self._kappas[kappa.learner], self._unseen = kappa, True

    def next_round(
        self, active: Array, delay: float, incumbent: Approved | None
    ) -> Callable[[], Round] | None:
        """The work for the next look at the data, if one is due."""
        if self._seconds < self._due:
            return None
        self._due, kappas = self._seconds + _BETWEEN_ROUNDS, []
        if self._unseen and not self._silent():
            self._unseen, kappas = False, list(self._kappas.values())
        windows = copy.deepcopy(self._windows)
        return partial(self._round, windows, kappas, active.copy(), delay, incumbent, self._seconds)

    def conclude(self, result: Round) -> None:
        """Take in the outcome of a round."""
        self._passed |= result.passed
        self._unseen |= result.model is None  # κ was not looked at
        silent = f"no κ yet from {', '.join(self._silent())}" if self._silent() else ""
        self.cause = result.review.refusal or silent or ("" if self._passed else self.cause)

    def failure(self, warnings: list[str]) -> str:
        """Why no gain came of it, given the ``warnings`` that are up, and what may help."""
        parts = [f"No gain was learned: {self.cause or 'the run was too short'}"]
        parts += [warning for warning in warnings if warning != self.cause][:3]
        if "Too little" in "".join(parts):
            parts.append("More learning.probing or a longer learning.timeout may help")
        if self._setup.by_velocity:
            parts.append("Robots that follow a twist at once need robots.smoothing")
        return ". ".join(parts)

    def _silent(self) -> list[str]:
        return [f"learner_{k}" for k in range(len(self._shares.each)) if k not in self._kappas]

    def _round(
        self,
        windows: Windows,
        kappas: list[Kappa],
        active: Array,
        delay: float,
        incumbent: Approved | None,
        seconds: float,
    ) -> Round:
        setup, late = self._setup, seconds >= self._setup.learning.timeout
        try:
            appraisal = appraise(setup, windows, active)
        except ReversedRobotError as error:
            return Round(Review(refusal=str(error)), done=True, backwards=error.robots)
        except DataError as error:
            return Round(Review(refusal=error.cause), done=late)
        model, ripe = appraisal.model, appraisal.precise or late
        reviewer = Reviewer(setup, setup.everyone, model, delay)
        refines = setup.learning.refine and not why_not_refined(setup.problem, setup.control.hops)
        # One or two modes of unequal robots obey no single model, so a learner may never be sure.
        stuck = model.mixed and setup.learning.method == "regression" and seconds > _PATIENCE
        if refines and ((ripe and stuck) or (incumbent and ((ripe and self._passed) or late))):
            return Round(reviewer.design("refined", incumbent), model, done=True)
        if not kappas:
            return Round(model=model, done=late or (ripe and self._passed))
        try:
            review = reviewer.review(self._shares.assemble(kappas), "decomposed", incumbent)
        except DecompLqrError as error:
            review = Review(refusal=str(error))
        passed = not review.refusal
        return Round(review, model, passed, late or (ripe and passed and not refines))
