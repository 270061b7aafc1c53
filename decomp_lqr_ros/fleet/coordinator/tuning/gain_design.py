"""The coordinator's long algebra. Each function runs off the control thread, on copies."""

from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.fleet.coordinator.tuning.stability_check import StabilityCheck, bounded
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.refinement import refined_gain, why_not_refined
from decomp_lqr_ros.lqr.confidence.confidence_set import ConfidenceSet
from decomp_lqr_ros.lqr.confidence.guarantee import CONFIDENCE, guarantee
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.solve import solve
from decomp_lqr_ros.lqr.stability.sampled import DETUNINGS
from decomp_lqr_ros.scenario.setup import Setup

_NOTABLE_GAP = 0.05  # of the optimal cost; a saved gain that loses less is not worth a warning
_CAUTIOUS = (
    "The model stays uncertain by ± {:.0%}, so a slower gain is used, which is certified across "
    "that range"
)
_HEAVIEST = 0.02  # of a robot's input gain, which is fifty times its mass
_SLOWED = "The optimal gain is too fast for this rate and delay, so a slower one is used"


@dataclass(frozen=True, eq=False)
class CertifiedGain:
    """A ``gain`` for ``members`` that passed the stability check on ``model``, the whole fleet's.

    One that is slower because of the ``delay`` keeps the gain and origin that it ``stands_for``.
    """

    gain: Gain
    members: Array
    model: Model
    origin: str
    delay: float
    certificate: str
    stands_for: tuple[Gain, str] | None = None


@dataclass(frozen=True, eq=False)
class Verdict:
    """A gain to broadcast, or why the candidate was refused, or neither if it is no better."""

    approved: CertifiedGain | None = None
    refusal: str = ""
    remark: str = ""


def stuck_robots(model: Model, before: Model, count: int) -> Array:
    """The mask of the robots whose input does less than any load explains, in either direction."""
    now, then = (Response.of(each, count).input_gain for each in (model, before))
    return np.asarray((np.abs(now) < _HEAVIEST * then).any(1))


def impossibility(setup: Setup, model: Model, incumbent: CertifiedGain | None) -> str:
    """Why a ``model`` of all robots, members or not, cannot be true; or nothing."""
    input_gain = Response.of(model, setup.problem.N).input_gain
    if len(backwards := np.flatnonzero(input_gain.min(1) <= 0)):
        names = setup.named(backwards)
        return f"its model has {names} move against the input, which calibration rules out"
    if incumbent and len(
        stuck := np.flatnonzero(stuck_robots(model, incumbent.model, len(input_gain)))
    ):
        return f"its model has {setup.named(stuck)} hardly move at all, as if blocked"
    return ""


@dataclass(frozen=True, eq=False)
class GainDesigner:
    """Reviews gains for ``members`` on ``model`` at the measured ``delay``."""

    setup: Setup
    members: Array
    model: Model
    delay: float

    def review(self, gain: Gain, origin: str, incumbent: CertifiedGain | None = None) -> Verdict:
        """Put ``gain`` through the stability check, unless its models cannot be true."""
        if reason := impossibility(self.setup, self.model, incumbent):
            return Verdict(refusal=f"The {origin} gain is refused: {reason}")
        if self.setup.given_gain:
            return self._keep(self.setup.given_gain, incumbent)
        setup = self.setup
        members = self.members
        check = StabilityCheck(
            setup.problem_of(members), self.model.of(members), setup.period, self.delay
        )
        try:
            certificate, redesigned = check.admit(gain)
        except DecompLqrError as error:
            return Verdict(refusal=f"The {origin} gain is refused: {error}")
        rival = incumbent and incumbent.members.tolist() == members.tolist()
        if incumbent and rival and not redesigned and not check.prefers(gain, incumbent.gain):
            return Verdict()
        named = replace(certificate.gain, agents=tuple(setup.names[i] for i in members))
        approved = CertifiedGain(
            named, members, self.model, origin, self.delay, certificate.sampled.detail
        )
        if not redesigned:
            return Verdict(approved)
        slower = replace(approved, origin="sampled-loop", stands_for=(gain, origin))
        return Verdict(slower, remark=_SLOWED)

    def _keep(self, gain: Gain, incumbent: CertifiedGain | None) -> Verdict:
        """The user's own gain is only ever checked. No other takes its place."""
        setup = self.setup
        gain = replace(gain, agents=self.setup.names, dt=0.0)
        found = StabilityCheck(setup.problem, self.model, setup.period, self.delay).certificate(
            gain
        )
        if not found.stable:
            return Verdict(refusal=f"The given gain is not stable: {found.sampled.detail}")
        kept = CertifiedGain(
            found.gain, setup.everyone, self.model, "given", self.delay, found.sampled.detail
        )
        return Verdict(None if incumbent else kept)

    def review_saved(self, gain: Gain) -> Verdict:
        """Also notice a gain that is stable, but was made for another graph or cost."""
        review = self.review(gain, "saved")
        setup = self.setup
        if review.refusal or review.remark:
            return review
        excess = StabilityCheck(setup.problem, self.model, setup.period, self.delay).excess(gain)
        remark = (
            f"The saved gain costs {excess:.0%} more than the optimum for this graph and cost. "
            "Call formation/relearn for a better one"
        )
        return replace(review, remark=remark) if excess > _NOTABLE_GAP else review

    def design(self, origin: str, incumbent: CertifiedGain | None = None) -> Verdict:
        """Review the best gain that the models give, which needs no new data."""
        if self.setup.given_gain:
            return self._keep(self.setup.given_gain, incumbent)
        setup = self.setup
        model = self.model.of(self.members)
        problem = setup.problem_of(self.members)
        hops = setup.control.hops
        try:
            if model.mixed and setup.learning.refine and not why_not_refined(problem, hops):
                gain: Gain = refined_gain(problem, model)
            else:
                gain = solve(problem, model.mean().A, model.mean().B, hops=hops)
        except DecompLqrError as error:
            return Verdict(refusal=f"There is no {origin} gain: {error}")
        return self.review(gain, origin, incumbent)

    def cautious(self, plants: ConfidenceSet) -> Verdict:
        """The fastest of the detuned gains that is guaranteed to stabilise all ``plants``.

        The sampled loop is checked too, at the set's centre and at the ends of its axes.
        """
        setup = self.setup
        problem = setup.problem
        extremes = plants.extremes(CONFIDENCE)
        for factor in DETUNINGS[2:]:
            slower = Problem(problem.G1, problem.G2, problem.Q0, factor * problem.R0)
            try:
                gain = solve(slower, self.model.A, self.model.B, hops=setup.control.hops)
            except DecompLqrError:
                continue
            certificates = [
                StabilityCheck(problem, model, setup.period, self.delay).certificate(gain)
                for model in (self.model, *extremes)
            ]
            if not all(each.stable for each in certificates):
                continue
            if guarantee(problem, replace(gain, evidence=plants)).stable:
                spread = max(model.B.max() for model in extremes) / self.model.B.max() - 1
                gain = replace(bounded(gain, problem, self.model), agents=setup.names)
                detail = certificates[0].sampled.detail
                held = CertifiedGain(gain, self.members, self.model, "cautious", self.delay, detail)
                return Verdict(held, remark=_CAUTIOUS.format(spread))
        return Verdict(refusal="no gain is stable for every model that the data allow")
