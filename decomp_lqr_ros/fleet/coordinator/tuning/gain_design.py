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
from decomp_lqr_ros.lqr.stability.certificate import Certificate
from decomp_lqr_ros.lqr.stability.sampled import DETUNINGS
from decomp_lqr_ros.scenario.setup import Setup

_NOTABLE_GAP = 0.05  # of the optimal cost; a saved gain that loses less is not worth a warning
_CAUTIOUS = (
    "The model stays uncertain by ± {:.0%}, so a slower gain is used, which is certified across "
    "that range"
)
# A robot is stuck if its input gain falls below this share of the earlier one. No load explains
# that, since it would take fifty times the mass.
STUCK_SHARE = 0.02
_SLOWED = "The optimal gain is too fast for this rate and delay, so a slower one is used"


@dataclass(frozen=True, eq=False)
class CertifiedGain:
    """A gain that has passed the stability check.

    Attributes:
        gain: The gain.
        members: The numbers of the robots that it is for.
        model: The whole fleet's model, on which it was checked.
        origin: How it was made, such as "decomposed" or "saved".
        delay: The seconds of delay at which it was checked.
        certificate: The check's result in words.
        stands_for: If it was slowed for that delay, the original gain and its origin.
    """

    gain: Gain
    members: Array
    model: Model
    origin: str
    delay: float
    certificate: str
    stands_for: tuple[Gain, str] | None = None


@dataclass(frozen=True, eq=False)
class GainVerdict:
    """The result of reviewing a gain. With no gain and no refusal, the candidate was no better.

    Attributes:
        approved: The gain to broadcast.
        refusal: Why the candidate was refused.
        remark: A warning about an approved gain.
    """

    approved: CertifiedGain | None = None
    refusal: str = ""
    remark: str = ""


def stuck_robots(model: Model, before: Model, count: int) -> Array:
    """The mask of the robots whose input hardly moves them along some axis, unlike ``before``."""
    input_gain = Response.of(model, count).input_gain
    previous = Response.of(before, count).input_gain
    return np.asarray((np.abs(input_gain) < STUCK_SHARE * previous).any(1))


def why_implausible(setup: Setup, model: Model, incumbent: CertifiedGain | None) -> str:
    """Why a ``model`` of all robots, members or not, cannot be true; or empty."""
    count = setup.problem.N
    backwards = np.flatnonzero(Response.of(model, count).input_gain.min(1) <= 0)
    if len(backwards):
        names = setup.named(backwards)
        return f"its model has {names} move against the input, which calibration rules out"
    if incumbent:
        stuck = np.flatnonzero(stuck_robots(model, incumbent.model, count))
        if len(stuck):
            return f"its model has {setup.named(stuck)} hardly move at all, as if blocked"
    return ""


@dataclass(frozen=True, eq=False)
class GainDesigner:
    """Designs and reviews gains for the robots ``members``, on ``model``, at ``delay`` seconds.

    In each method, ``origin`` names how the gain was made, and ``incumbent`` is the gain that it
    would replace.
    """

    setup: Setup
    members: Array
    model: Model
    delay: float

    def review(
        self, gain: Gain, origin: str, incumbent: CertifiedGain | None = None
    ) -> GainVerdict:
        """Put ``gain`` through the stability check, unless its models cannot be true."""
        if reason := why_implausible(self.setup, self.model, incumbent):
            return GainVerdict(refusal=f"The {origin} gain is refused: {reason}")
        if self.setup.given_gain:
            return self._review_given(self.setup.given_gain, incumbent)
        setup = self.setup
        members = self.members
        check = self._check(setup.problem_of(members), self.model.of(members))
        try:
            certificate, redesigned = check.admit(gain)
        except DecompLqrError as error:
            return GainVerdict(refusal=f"The {origin} gain is refused: {error}")
        # A gain for the same members must improve on the incumbent, unless it is a redesign.
        same_members = incumbent and incumbent.members.tolist() == members.tolist()
        if (
            incumbent
            and same_members
            and not redesigned
            and not check.prefers(gain, incumbent.gain)
        ):
            return GainVerdict()
        named = replace(certificate.gain, agents=tuple(setup.names[i] for i in members))
        approved = self._certified(named, members, origin, certificate)
        if not redesigned:
            return GainVerdict(approved)
        slower = replace(approved, origin="sampled-loop", stands_for=(gain, origin))
        return GainVerdict(slower, remark=_SLOWED)

    def review_saved(self, gain: Gain) -> GainVerdict:
        """Review a saved gain, and warn if it is stable but suits another graph or cost."""
        review = self.review(gain, "saved")
        setup = self.setup
        if review.refusal or review.remark:
            return review
        excess = self._check(setup.problem, self.model).excess(gain)
        remark = (
            f"The saved gain costs {excess:.0%} more than the optimum for this graph and cost. "
            "Call formation/relearn for a better one"
        )
        return replace(review, remark=remark) if excess > _NOTABLE_GAP else review

    def design(self, origin: str, incumbent: CertifiedGain | None = None) -> GainVerdict:
        """Review the best gain that the models give, which needs no new data."""
        if self.setup.given_gain:
            return self._review_given(self.setup.given_gain, incumbent)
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
            return GainVerdict(refusal=f"There is no {origin} gain: {error}")
        return self.review(gain, origin, incumbent)

    def cautious(self, plants: ConfidenceSet) -> GainVerdict:
        """The fastest of the detuned gains that is guaranteed to stabilise all ``plants``.

        The sampled loop is checked too, at the set's centre and at the ends of its axes.
        ``model`` must be that centre: one model that all robots share. The gain is designed for the
        least damped of those plants, since too little damping is what would make a loop unstable.
        """
        setup = self.setup
        problem = setup.problem
        extremes = plants.extremes(CONFIDENCE)
        least_damped = max(extremes, key=lambda model: np.trace(model.A))
        for factor in DETUNINGS[2:]:  # R times 4, 8, 16 and so on
            slower = Problem(problem.G1, problem.G2, problem.Q0, factor * problem.R0)
            try:
                gain = solve(slower, least_damped.A, least_damped.B, hops=setup.control.hops)
            except DecompLqrError:
                continue
            certificates = [
                self._check(problem, model).certificate(gain) for model in (self.model, *extremes)
            ]
            if not all(each.stable for each in certificates):
                continue
            if guarantee(problem, replace(gain, evidence=plants)).stable:
                # The relative uncertainty of the input gain, which is the largest entry of B.
                spread = max(model.B.max() for model in extremes) / self.model.B.max() - 1
                gain = replace(bounded(gain, problem, self.model), agents=setup.names)
                approved = self._certified(gain, self.members, "cautious", certificates[0])
                return GainVerdict(approved, remark=_CAUTIOUS.format(spread))
        return GainVerdict(refusal="no gain is stable for every model that the data allow")

    def _review_given(self, gain: Gain, incumbent: CertifiedGain | None) -> GainVerdict:
        """Check the user's own gain. No other ever takes its place."""
        setup = self.setup
        gain = replace(gain, agents=setup.names, dt=0.0)  # the models are in continuous time
        certificate = self._check(setup.problem, self.model).certificate(gain)
        if not certificate.stable:
            return GainVerdict(
                refusal=f"The given gain is not stable: {certificate.sampled.detail}"
            )
        if incumbent:
            return GainVerdict()
        return GainVerdict(self._certified(certificate.gain, setup.everyone, "given", certificate))

    def _check(self, problem: Problem, model: Model) -> StabilityCheck:
        return StabilityCheck(problem, model, self.setup.period, self.delay)

    def _certified(
        self, gain: Gain, members: Array, origin: str, certificate: Certificate
    ) -> CertifiedGain:
        return CertifiedGain(
            gain=gain,
            members=members,
            model=self.model,
            origin=origin,
            delay=self.delay,
            certificate=certificate.sampled.detail,
        )
