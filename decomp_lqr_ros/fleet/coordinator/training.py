"""One spell of probing, from the first sample to the last gain that comes of it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from decomp_lqr_ros.errors import DataError, DecompLqrError, ExcitationError
from decomp_lqr_ros.fleet.coordinator.assembly import GainAssembler
from decomp_lqr_ros.fleet.coordinator.gain_design import CertifiedGain, GainDesigner, Verdict
from decomp_lqr_ros.fleet.coordinator.timing_check import TimingCheck
from decomp_lqr_ros.fleet.messages import Kappa, Samples
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.point_mass import FleetRegression, masses_and_drags, plausible_models
from decomp_lqr_ros.learning.policies import windows_for
from decomp_lqr_ros.learning.refinement import why_not_refined
from decomp_lqr_ros.learning.timing import Timing
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.lqr.matrices import Array, diagonals
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.scenario.setup import Setup

_EACH = 2.0  # times the fleet's error that each robot's own model may have
_FAINT = 1e-4  # of the input limit, which no real drive resolves


@dataclass(frozen=True, eq=False)
class FleetModels:
    """The robots' models, and whether more probing would add little.

    Force-driven robots have ``bodies``, as ``masses_and_drags`` gives them.
    """

    model: Model
    precise: bool
    bodies: list[list[float]]


def estimate_models(setup: Setup, windows: Windows, active: Array, robots: Array) -> FleetModels:
    """Those of the ``robots``. Raises ``DataError`` until every active one is seen to obey."""
    linear, inputs = setup.identification.linear, slice(windows.n, windows.n + windows.m)
    squares = diagonals(windows.gram)[active].sum(0)
    if squares[inputs].sum() < (_FAINT * setup.limits.min()) ** 2 * squares[-1]:
        raise ExcitationError(
            f"Too little excitation: the inputs are under {_FAINT:.2%} of the limit"
        )
    estimate = FleetRegression(windows, linear).shrunk()
    model, error = estimate.model(), estimate.uncertainty
    responds = Response.of(model, len(active)).input_gain.min(1) > 0
    if len(unsure := robots[active & ~responds]):
        raise ExcitationError(f"No clear response to the input yet from {setup.named(unsure)}")
    error = np.sqrt(np.mean(error[active] ** 2)) if model.mixed else error
    error = error / _EACH if model.mixed or len(robots) < setup.problem.N else error
    bodies = masses_and_drags(estimate, len(active)).tolist() if linear else []
    return FleetModels(model, bool(error < setup.identification.precision), bodies)


_FIRST_ATTEMPT = 2.4  # s of data, unless every learner's κ is in before
_BETWEEN_ATTEMPTS = 0.6  # s of data: three new windows


@dataclass(frozen=True, eq=False)
class Attempt:
    """The outcome of looking at the data once.

    ``passed`` says that the learners' gain may be refined, and ``done`` that probing ends.
    It is ``starved`` if the data held too little motion. A ``timing`` that is off spoils them all.
    """

    review: Verdict = field(default_factory=Verdict)
    model: Model | None = None
    passed: bool = False
    done: bool = False
    starved: bool = False
    bodies: list[list[float]] = field(default_factory=list)
    timing: Timing | None = None


class Training:
    """Sends samples to the learners, gathers their κ, and says when to look at the data.

    The learners' decomposed gain goes out first. Probing goes on until the robots' models are
    precise or time is up, and the refined gain follows. There is none without every learner's κ.
    ``running`` says whether a learner is.
    """

    def __init__(
        self,
        setup: Setup,
        assembler: GainAssembler,
        began: float,
        check: TimingCheck,
        running: Callable[[str], bool],
    ) -> None:
        self._running = running
        self._setup, self._assembler, self._began, self.check = setup, assembler, began, check
        self.epoch = round(1000 * began)
        problem = setup.problem
        self._windows = windows_for(problem.N, problem.n, problem.m, setup.period / setup.slowdown)
        self._kappas: dict[int, Kappa] = {}
        self._unseen = self._passed = self._starved = False
        self._seconds, self._due = 0.0, _FIRST_ATTEMPT
        self.cause, self._first, self._active = "", True, np.ones(problem.N, bool)

    def add(self, data: Trajectory) -> list[Samples]:
        """Take in aligned samples, and return each learner's."""
        if data.t[0] < self._began:
            return []
        self._windows.add(data)
        self.check.add(data)
        self._seconds = (data.t[-1] - self._began) / self._setup.slowdown
        return [] if self._setup.given_gain else self._assembler.samples(self.epoch, data)

    def hear(self, kappa: Kappa) -> None:
        """Take in a learner's result."""
        if kappa.epoch == self.epoch:
            self._kappas[kappa.learner], self._unseen = kappa, True

    def next_attempt(
        self, active: Array, delay: float, incumbent: CertifiedGain | None
    ) -> Callable[[], Attempt] | None:
        """The work for the next look at the data, if one is due."""
        self._active = active.copy()
        if self._seconds < self._due and not (self._first and self._unseen and not self._silent()):
            return None
        self._due, kappas = self._seconds + _BETWEEN_ATTEMPTS, []
        if self._unseen and not self._silent():
            self._unseen, self._first, kappas = False, False, list(self._kappas.values())
        windows = copy.deepcopy(self._windows)
        search = self.check.search(windows, self._seconds)
        attempt = partial(
            self._attempt, windows, kappas, active.copy(), delay, incumbent, self._seconds
        )
        return lambda: Attempt(timing=timing) if (timing := search()) else attempt()

    def conclude(self, result: Attempt) -> None:
        """Take in the outcome of an attempt."""
        self._due = 0.0 if result.passed and not self._passed else self._due  # refine at once
        absent = [name for name in self._silent() if not self._running(name)]
        self._passed, self._starved = self._passed or result.passed, result.starved and not absent
        self._unseen |= result.model is None  # κ was not looked at
        silent = f"no κ yet from {', '.join(self._silent())}" if self._silent() else ""
        if absent:
            silent = f"no κ from {', '.join(absent)}, from which nothing is heard"
        self.cause = result.review.refusal or silent or ("" if self._passed else self.cause)

    def failure(self, warnings: list[str]) -> str:
        """Why no gain came of it, given the ``warnings`` that are up, and what may help."""
        lacking = "The gain is not used" if self._setup.given_gain else "No gain was learned"
        parts = [f"{lacking}: {self.cause or 'the run was too short'}"]
        parts += [warning for warning in warnings if warning != self.cause][:3]
        if self._starved:
            parts.append("More learning.probing or a longer learning.timeout may help")
        return ". ".join(parts)

    def _silent(self) -> list[str]:
        needed = [] if self._setup.given_gain else self._assembler.with_data(self._active)
        return [f"learner_{k}" for k in needed if k not in self._kappas]

    def _attempt(
        self,
        windows: Windows,
        kappas: list[Kappa],
        active: Array,
        delay: float,
        incumbent: CertifiedGain | None,
        seconds: float,
    ) -> Attempt:
        setup, late = self._setup, seconds >= self._setup.learning.timeout
        try:
            found = estimate_models(setup, windows, active, setup.everyone)
        except DataError as error:
            starved = Attempt(
                Verdict(refusal=error.cause), done=late, starved=isinstance(error, ExcitationError)
            )
            return (late and not incumbent and self._cautious(windows, active, delay)) or starved
        cautious = partial(self._cautious, windows, active, delay)
        result = self._with_models(found, kappas, delay, incumbent, seconds, cautious)
        return replace(result, bodies=found.bodies)

    def _with_models(
        self,
        found: FleetModels,
        kappas: list[Kappa],
        delay: float,
        incumbent: CertifiedGain | None,
        seconds: float,
        cautious: Callable[[], Attempt | None],
    ) -> Attempt:
        setup, late = self._setup, seconds >= self._setup.learning.timeout
        model, ripe = found.model, found.precise or late
        designer = GainDesigner(setup, setup.everyone, model, delay)
        refines = setup.learning.refine and not why_not_refined(setup.problem, setup.control.hops)
        if setup.given_gain:  # the models are wanted for its check, and for the filter
            verdict = designer.design("given", incumbent) if ripe else Verdict()
            return Attempt(verdict, model, done=ripe)
        if refines and ripe and self._passed:
            refined = designer.design("refined", incumbent)
            return Attempt(refined, model, done=late or bool(incumbent) or not refined.refusal)
        if not kappas and late and not incumbent and setup.learning.method == "regression":
            return cautious() or Attempt(model=model, done=True, starved=True)
        if not kappas:
            return Attempt(model=model, done=late or (ripe and self._passed))
        try:
            review = designer.review(self._assembler.assemble(kappas), "decomposed", incumbent)
        except DecompLqrError as error:
            review = Verdict(refusal=str(error))
        # The mean robot's gain may not suit very unequal ones, and refinement is the remedy.
        passed = not review.refusal or (refines and setup.learning.method == "regression")
        return Attempt(review, model, passed, ripe and not refines if passed else late)

    def _cautious(self, windows: Windows, active: Array, delay: float) -> Attempt | None:
        """A slower gain that is certified across what the data leave open, if there is one."""
        setup = self._setup
        if setup.given_gain or not all(map(self._running, self._silent())):
            return None
        if not setup.learning.probing or not (extremes := plausible_models(windows, active)):
            return None
        verdict = GainDesigner(setup, setup.everyone, extremes[0], delay).cautious(extremes[1:])
        return Attempt(verdict, extremes[0], done=True) if verdict.approved else None
