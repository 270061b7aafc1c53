"""One round of learning: the learners' κ, and the gains that come of each fit of the models.

The learners' decomposed gain goes out first. Probing goes on until the guarantee is good enough
or time is up, and the refined gain follows. There is none without every learner's κ.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from decomp_lqr_ros.errors import DataError, DecompLqrError, ExcitationError
from decomp_lqr_ros.fleet.coordinator.tuning.assembly import GainAssembler
from decomp_lqr_ros.fleet.coordinator.tuning.assurance import Probed
from decomp_lqr_ros.fleet.coordinator.tuning.commissioning import Fit
from decomp_lqr_ros.fleet.coordinator.tuning.gain_design import (
    CertifiedGain,
    GainDesigner,
    GainVerdict,
)
from decomp_lqr_ros.fleet.coordinator.tuning.probing_data import FleetModels, NoResponseError
from decomp_lqr_ros.fleet.messages import Kappa
from decomp_lqr_ros.learning.point_mass import likeliest_point_mass
from decomp_lqr_ros.learning.refinement import why_not_refined
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.scenario.setup import Setup

_MOST_WARNINGS = 3  # in the message of a failure


@dataclass(frozen=True, eq=False)
class LearningResult:
    """What came of one fit of the models.

    Attributes:
        verdict: The result of reviewing any new gain.
        model: The fleet's model, if the data gave one.
        probed: That model's confidence set.
        rejected: Any model that was not used, since some robots do not respond in it.
        passed: Whether the learners' gain is good enough to be refined.
        done: Whether probing ends.
        under_excited: Whether the data held too little motion.
        corrupted: Whether early data were disturbed, so that the learners must begin again.
        bodies: The masses and drags of force-driven robots.
    """

    verdict: GainVerdict = field(default_factory=GainVerdict)
    model: Model | None = None
    probed: Probed | None = None
    rejected: Model | None = None
    passed: bool = False
    done: bool = False
    under_excited: bool = False
    corrupted: bool = False
    bodies: list[list[float]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Review:
    """All that is needed to judge a fit and the learners' κ, off the control thread.

    Attributes:
        setup: The scenario.
        assembler: What makes K* from the κ.
        fit: The robots' models.
        kappas: Every learner's κ, or none if they are incomplete or were judged before.
        active: The mask of the robots that drive with the fleet.
        delay: The seconds of delay to check a gain at.
        incumbent: The whole fleet's present gain, if any.
        since: The time from which the learners have had the data.
        passed: Whether the learners' gain has passed an earlier review.
        learners_running: Whether all learners that are awaited still report.
    """

    setup: Setup
    assembler: GainAssembler
    fit: Fit
    kappas: list[Kappa]
    active: Array
    delay: float
    incumbent: CertifiedGain | None
    since: float
    passed: bool
    learners_running: bool

    def result(self) -> LearningResult:
        """The gain that follows, if any, and whether probing can end."""
        fit = self.fit
        if fit.models is None:
            return self._without_models()
        needs_sound_kappas = not (fit.timed_out or self._refines or self.setup.given_gain)
        if fit.models.since > self.since and needs_sound_kappas:
            return LearningResult(corrupted=True)
        result = self._with_models(fit.models)
        return replace(result, probed=result.probed or fit.models.probed, bodies=fit.models.bodies)

    @property
    def _refines(self) -> bool:
        setup = self.setup
        return setup.learning.refine and not why_not_refined(setup.problem, setup.control.hops)

    def _without_models(self) -> LearningResult:
        """The result for a fit that failed. Probing goes on while more data could help."""
        fit = self.fit
        if fit.timed_out and not self.incumbent and (cautious := self._cautious()):
            return cautious
        result = LearningResult(
            GainVerdict(refusal=fit.error.cause if fit.error else ""),
            done=fit.timed_out,
            under_excited=isinstance(fit.error, ExcitationError),
        )
        if self.incumbent and isinstance(fit.error, NoResponseError):
            return replace(
                result, rejected=fit.error.model, done=fit.timed_out or fit.error.certain
            )
        return result

    def _with_models(self, models: FleetModels) -> LearningResult:
        """The result for a fit that gave ``models``: the given, refined or decomposed gain."""
        setup = self.setup
        model = models.model
        sufficient = self.fit.sufficient
        timed_out = self.fit.timed_out
        by_regression = setup.learning.method == "regression"
        designer = GainDesigner(setup, setup.everyone, model, self.delay)
        if setup.given_gain:  # the models are wanted for its check, and for the filter
            verdict = designer.design("given", self.incumbent) if sufficient else GainVerdict()
            return LearningResult(verdict, model, done=sufficient)
        if self._refines and sufficient and self.passed:
            verdict = designer.design("refined", self.incumbent)
            has_gain = bool(self.incumbent) or not verdict.refusal
            return LearningResult(verdict, model, done=has_gain or timed_out)

        if not self.kappas and timed_out and not self.incumbent and by_regression:
            return self._cautious() or LearningResult(model=model, done=True, under_excited=True)
        if not self.kappas:
            return LearningResult(model=model, done=timed_out or (sufficient and self.passed))
        try:
            gain = self.assembler.assemble(self.kappas)
            verdict = designer.review(gain, "decomposed", self.incumbent)
        except DecompLqrError as error:
            verdict = GainVerdict(refusal=str(error))
        # The mean robot's gain may not suit very unequal ones, and refinement is the remedy.
        passed = not verdict.refusal or (self._refines and by_regression)
        done = (sufficient and not self._refines) if passed else timed_out
        return LearningResult(verdict, model, passed=passed, done=done)

    def _cautious(self) -> LearningResult | None:
        """A slower gain that is certified across what the data leave open, if there is one."""
        setup = self.setup
        if setup.given_gain or not (self.learners_running and setup.learning.probing):
            return None
        try:
            plants = likeliest_point_mass(self.fit.windows.only(self.active)).confidence_set()
        except DataError:
            return None
        verdict = GainDesigner(setup, setup.everyone, plants.centre, self.delay).cautious(plants)
        if not verdict.approved:
            return None
        probed = Probed(np.flatnonzero(self.active), plants)
        return LearningResult(verdict, plants.centre, probed, done=True)


class LearningRound:
    """Gathers κ for the data from the time ``began`` on. ``cause`` says why there is no gain."""

    def __init__(self, setup: Setup, assembler: GainAssembler, began: float) -> None:
        self._setup = setup
        self._assembler = assembler
        self.cause = ""
        self.newest_sample = began
        self._active = np.ones(setup.problem.N, bool)
        self._reviewed_once = False
        self._under_excited = False
        self._refine_now = False
        self._passed = False
        self._begin_epoch()

    @property
    def epoch(self) -> int:
        """What the learners' samples and their κ are marked with."""
        return round(1000 * self._since)

    @property
    def awaits_models(self) -> bool:
        """Whether a fit of the models is wanted at once: for the first κ, or to refine its gain."""
        return self._refine_now or (self._has_new_kappas and not self._reviewed_once)

    def hear(self, kappa: Kappa) -> None:
        """Take in a learner's result."""
        if kappa.epoch == self.epoch:
            self._kappas[kappa.learner] = kappa
            self._unreviewed = True

    def review(
        self,
        fit: Fit,
        active: Array,
        delay: float,
        incumbent: CertifiedGain | None,
        running: frozenset[str],
    ) -> Review:
        """The work of judging ``fit``, with the nodes that are ``running``."""
        self._active = active
        self._refine_now = False
        kappas = []
        if self._has_new_kappas:
            kappas = list(self._kappas.values())
            self._unreviewed = False
            self._reviewed_once = True
        return Review(
            setup=self._setup,
            assembler=self._assembler,
            fit=fit,
            kappas=kappas,
            active=active,
            delay=delay,
            incumbent=incumbent,
            since=self._since,
            passed=self._passed,
            learners_running=running.issuperset(self._awaited()),
        )

    def conclude(self, result: LearningResult, running: frozenset[str]) -> None:
        """Take in the ``result`` of a review, and note what still stands in the way of a gain."""
        if result.corrupted:
            self._begin_epoch()
        self._refine_now = result.passed and not self._passed
        self._passed = self._passed or result.passed
        if result.model is None:  # κ was not looked at
            self._unreviewed = True
        awaited = self._awaited()
        absent = [name for name in awaited if name not in running]
        self._under_excited = result.under_excited and not absent
        if result.verdict.refusal:
            self.cause = result.verdict.refusal
        elif absent:
            self.cause = f"no κ from {', '.join(absent)}, from which nothing is heard"
        elif awaited:
            self.cause = f"no κ yet from {', '.join(awaited)}"
        elif self._passed:
            self.cause = ""

    def failure(self, warnings: list[str]) -> str:
        """Why no gain came of it, given the ``warnings`` that are up, and what may help."""
        lacking = "The gain is not used" if self._setup.given_gain else "No gain was learned"
        parts = [f"{lacking}: {self.cause or 'the run was too short'}"]
        parts += [warning for warning in warnings if warning != self.cause][:_MOST_WARNINGS]
        if self._under_excited:
            parts.append("More learning.probing or a longer learning.timeout may help")
        return ". ".join(parts)

    @property
    def _has_new_kappas(self) -> bool:
        return self._unreviewed and not self._awaited()

    def _begin_epoch(self) -> None:
        self._since = self.newest_sample
        self._kappas: dict[int, Kappa] = {}
        self._unreviewed = False
        self._passed = False

    def _awaited(self) -> list[str]:
        """The learners whose κ is still missing."""
        needed = [] if self._setup.given_gain else self._assembler.with_data(self._active)
        return [f"learner_{k}" for k in needed if k not in self._kappas]
