"""One spell of probing, from the first sample to the last gain that comes of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from decomp_lqr_ros.errors import DataError, DecompLqrError, ExcitationError
from decomp_lqr_ros.fleet.coordinator.assembly import GainAssembler
from decomp_lqr_ros.fleet.coordinator.gain_design import CertifiedGain, GainDesigner, Verdict
from decomp_lqr_ros.fleet.coordinator.probing_data import (
    BETWEEN_ATTEMPTS,
    FIRST_ATTEMPT,
    FleetModels,
    ProbingData,
)
from decomp_lqr_ros.fleet.coordinator.timing_check import TimingCheck
from decomp_lqr_ros.fleet.messages import Kappa, Samples
from decomp_lqr_ros.learning.point_mass import plausible_models
from decomp_lqr_ros.learning.refinement import why_not_refined
from decomp_lqr_ros.learning.timing import Timing
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.scenario.setup import Setup


@dataclass(frozen=True, eq=False)
class Attempt:
    """The outcome of looking at the data once.

    ``passed`` says that the learners' gain may be refined, and ``done`` that probing ends.
    It is ``starved`` if the data held too little motion. A ``timing`` that is off spoils them all.
    If the learners' share is ``spoiled``, they must begin anew.
    """

    review: Verdict = field(default_factory=Verdict)
    model: Model | None = None
    passed: bool = False
    done: bool = False
    starved: bool = False
    bodies: list[list[float]] = field(default_factory=list)
    timing: Timing | None = None
    spoiled: bool = False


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
        self._setup, self._assembler, self.check = setup, assembler, check
        self._data = ProbingData(setup, setup.everyone, began, setup.slowdown)
        hindrance = why_not_refined(setup.problem, setup.control.hops)
        self._refines, self._starved = setup.learning.refine and not hindrance, False
        self._due, self._newest = FIRST_ATTEMPT, began
        self.cause, self._first, self._active = "", True, np.ones(setup.problem.N, bool)
        self._begin_epoch()

    @property
    def epoch(self) -> int:
        """What the learners' samples and their κ are marked with."""
        return round(1000 * self._since)

    def _begin_epoch(self) -> None:
        self._since, self._kappas = self._newest, dict[int, Kappa]()
        self._unseen = self._passed = False

    def add(self, data: Trajectory) -> list[Samples]:
        """Take in aligned samples, and return each learner's."""
        if data.t[0] < self._data.began:
            return []
        self._data.add(data)
        self.check.add(data)
        self._newest = data.t[-1]
        return [] if self._setup.given_gain else self._assembler.samples(self.epoch, data)

    def hear(self, kappa: Kappa) -> None:
        """Take in a learner's result."""
        if kappa.epoch == self.epoch:
            self._kappas[kappa.learner], self._unseen = kappa, True

    def next_attempt(
        self, active: Array, delay: float, incumbent: CertifiedGain | None
    ) -> Callable[[], Attempt] | None:
        """The work for the next look at the data, if one is due."""
        self._active, seconds = active.copy(), self._data.seconds
        if seconds < self._due and not (self._first and self._unseen and not self._silent()):
            return None
        self._due, kappas = seconds + BETWEEN_ATTEMPTS, []
        if self._unseen and not self._silent():
            self._unseen, self._first, kappas = False, False, list(self._kappas.values())
        data = self._data.snapshot()
        search = self.check.search(data.windows, seconds)
        attempt = partial(self._attempt, data, kappas, active.copy(), delay, incumbent)
        return lambda: Attempt(timing=timing) if (timing := search()) else attempt()

    def conclude(self, result: Attempt) -> None:
        """Take in the outcome of an attempt."""
        if result.spoiled:
            self._begin_epoch()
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
        data: ProbingData,
        kappas: list[Kappa],
        active: Array,
        delay: float,
        incumbent: CertifiedGain | None,
    ) -> Attempt:
        setup, late = self._setup, data.seconds >= self._setup.learning.timeout
        cautious = partial(self._cautious, data.windows, active, delay)
        try:
            found = data.models(active)
        except DataError as error:
            starved = Attempt(
                Verdict(refusal=error.cause), done=late, starved=isinstance(error, ExcitationError)
            )
            return (late and not incumbent and cautious()) or starved
        if found.since > self._since and not (late or self._refines or setup.given_gain):
            return Attempt(spoiled=True)
        result = self._with_models(found, kappas, delay, incumbent, late, cautious)
        return replace(result, bodies=found.bodies)

    def _with_models(
        self,
        found: FleetModels,
        kappas: list[Kappa],
        delay: float,
        incumbent: CertifiedGain | None,
        late: bool,
        cautious: Callable[[], Attempt | None],
    ) -> Attempt:
        setup, refines = self._setup, self._refines
        model, ripe = found.model, found.precise or late
        designer = GainDesigner(setup, setup.everyone, model, delay)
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
