"""The check that every gain passes before it is broadcast. It knows estimated models only."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros import workload
from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.learning.refinement import MAX_REFINED_STATES
from decomp_lqr_ros.lqr.cost import cost, gap
from decomp_lqr_ros.lqr.decomposition import decompose
from decomp_lqr_ros.lqr.gain import DenseGain, Gain, NeighbourGain
from decomp_lqr_ros.lqr.matrices import frobenius
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.neighbours.design import neighbour_gain
from decomp_lqr_ros.lqr.neighbours.gap_bound import gap_bound
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.stability.certificate import Certificate
from decomp_lqr_ros.lqr.stability.sampled import DETUNINGS, sampled_gain

_KEPT_DECAY = 0.3  # of its decay rate a gain must keep when sampled, or it is redesigned
_WORTHWHILE = 1e-5  # the least relative saving for which a gain is replaced


class GainRefusedError(DecompLqrError):
    """A gain did not pass the stability check."""


@dataclass(frozen=True, eq=False)
class StabilityCheck:
    """Judges gains for ``problem`` on ``model``, sampled at ``period`` and ``delay`` late."""

    problem: Problem
    model: Model
    period: float
    delay: float

    def admit(self, gain: Gain) -> tuple[Certificate, bool]:
        """Certify ``gain``, or else a gain that is redesigned for the sampled loop.

        Returns the certificate, and whether its gain is a redesign. Raises ``GainRefusedError`` if
        no gain passes.
        """
        first = self.certificate(bounded(gain, self.problem, self.model))
        if first.spectrum.margin <= 0:
            raise GainRefusedError(
                f"it would destabilise the learned models ({first.spectrum.detail})"
            )
        if first.stable and _decay(first) >= _KEPT_DECAY * first.spectrum.margin:
            return first, False
        for other in map(self.certificate, self._for_sampled_loop(gain)):
            if other.stable and _decay(other) > _decay(first):
                return other, True
        if first.stable:
            return first, False
        raise GainRefusedError(
            f"{first.sampled.detail}, and no slower gain is stable either. Raise the rate"
        )

    def prefers(self, gain: Gain, incumbent: Gain) -> bool:
        """Whether ``gain`` should replace ``incumbent``: it is cheaper, or that one is unstable."""
        if isinstance(gain, NeighbourGain) and self._large:
            return True  # comparing would take the eigendecomposition that hops avoids
        model = self.model.mean() if self._large else self.model
        new = cost(self.problem, gain, model.A, model.B)
        old = cost(self.problem, incumbent, model.A, model.B)
        return new < old * (1 - _WORTHWHILE) or not self.certificate(incumbent).stable

    def excess(self, gain: Gain) -> float:
        """The gap of ``gain`` on the models; NaN where that would take long."""
        return math.nan if self._large else gap(self.problem, gain, self.model.A, self.model.B)

    @property
    def _large(self) -> bool:
        return self.problem.N * self.problem.n > MAX_REFINED_STATES

    def _extremes(self) -> list[Model]:
        """The mean model, then those of the most and the least agile robot."""
        if not self.model.mixed:
            return [self.model]
        agility = frobenius(self.model.B)
        return [self.model.mean(), *map(self.model.of, (agility.argmax(), agility.argmin()))]

    def certificate(self, gain: Gain) -> Certificate:
        """The gain's certificate. A large mixed fleet gets the worst of three uniform fleets'.

        A refined gain suits no uniform fleet, so it is always judged on the mixed one.
        """
        coupled = self.problem.N * self.problem.n if self.model.mixed else self.problem.N
        workload.count(workload.Work.CERTIFICATE)
        workload.count(workload.Work.CERTIFICATE_CUBE, min(coupled, MAX_REFINED_STATES) ** 3)
        uniform = self._large and not isinstance(gain, DenseGain)
        models = self._extremes() if uniform else [self.model]
        gain = replace(gain, model=self.model)
        found = [
            Certificate(self.problem, gain, model, self.period, self.delay) for model in models
        ]
        return min(found, key=lambda each: (each.spectrum.margin > 0, each.sampled.margin))

    def _for_sampled_loop(self, gain: Gain) -> Iterator[Gain]:
        """Slower gains to try in the place of one that the sampled loop does not bear."""
        problem = self.problem
        mean = self.model.mean()
        if isinstance(gain, NeighbourGain):
            for factor in DETUNINGS[2::2]:
                slower = Problem(problem.G1, problem.G2, problem.Q0, factor * problem.R0)
                yield replace(neighbour_gain(slower, mean, gain.hops), gap_bound=np.inf)
        else:
            for model in self._extremes()[:2]:
                yield sampled_gain(decompose(problem), model, self.period, self.delay)


def bounded(gain: Gain, problem: Problem, model: Model) -> Gain:
    """``gain`` with this ``model``; a neighbour-only one has its ``gap_bound`` renewed to match."""
    if isinstance(gain, NeighbourGain):
        same_cost = not abs(gain.G1 - problem.G1).max()
        same_cost = same_cost and np.array_equal(gain.weights, problem.G2.diagonal())
        gain = replace(gain, gap_bound=gap_bound(gain, problem, model) if same_cost else np.inf)
    return replace(gain, model=model)


def _decay(certificate: Certificate) -> float:
    """The sampled loop's slowest decay rate, in 1/s."""
    return -math.log(max(1 - certificate.sampled.margin, 1e-300)) / certificate.period
