"""Theorems 7 to 9, corrected: sufficient tests for a decomposed gain on a mixed fleet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from decomp_lqr_ros.lqr.gain import Gain, ModalGain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.numerics.norms import h2_norm, hinf_norm
from decomp_lqr_ros.lqr.numerics.riccati import decay_rates, lyapunov
from decomp_lqr_ros.lqr.problem import Problem

HOLDS = "holds"
FAILS = "fails"
DOES_NOT_APPLY = "does not apply"

_UNSTABLE_NOMINAL = "the gain does not stabilise the nominal fleet"


@dataclass(frozen=True)
class Outcome:
    """One test's ``verdict``, with a ``margin`` that is positive where it holds.

    The margin is NaN where the test does not apply. ``bound`` is Theorem 9's bound on the cost.
    """

    verdict: str
    margin: float
    detail: str
    bound: float = np.inf

    @classmethod
    def by_margin(cls, margin: float, detail: str, bound: float = np.inf) -> "Outcome":
        """Return the outcome of a test that applies. It holds if the ``margin`` is positive."""
        return cls(HOLDS if margin > 0 else FAILS, float(margin), detail, bound)

    @classmethod
    def not_applicable(cls, reason: str) -> "Outcome":
        """Return the outcome of a test whose assumptions are not met."""
        return cls(DOES_NOT_APPLY, np.nan, reason)


class Perturbation:
    """The true closed loop as a nominal one, Â, plus the mismatch E = Ã − B̃K.

    For a gain learned with ``data="agent"`` the nominal fleet is the paper's, in which mode i
    has agent i's model. For any other gain it is N copies of the mean model.
    """

    def __init__(self, problem: Problem, gain: Gain, model: Model) -> None:
        self.A, self.B = model.fleet(problem.N)
        self.K = gain.matrix()
        if isinstance(gain, ModalGain) and gain.by_agent:
            from_modes = np.kron(gain.T_inv, np.eye(problem.n))
            A_hat = from_modes @ self.A @ np.kron(gain.T, np.eye(problem.n))
            B_hat = from_modes @ self.B @ np.kron(gain.T, np.eye(problem.m))
        else:
            A_hat, B_hat = model.mean().fleet(problem.N)
        self.nominal = A_hat - B_hat @ self.K
        self.mismatch = self.A - self.B @ self.K - self.nominal
        Q, R = problem.weights()
        self.weight = Q + self.K.T @ R @ self.K

    def theorem_7(self) -> Outcome:
        """Theorem 7: test whether the nominal cost xᵀP̂x still falls along the true loop."""
        if decay_rates(self.nominal) <= 0:
            return Outcome.not_applicable(_UNSTABLE_NOMINAL)
        spectrum = np.linalg.eigvalsh(self.weight)
        if spectrum[0] <= 1e-12 * spectrum[-1]:
            return Outcome.not_applicable("it needs Q ≻ 0 (Assumption 3)")
        drift = lyapunov(self.nominal, self.weight) @ self.mismatch
        worst = np.linalg.eigvalsh(drift + drift.T - self.weight)[-1]
        return Outcome.by_margin(-worst, f"the derivative's largest eigenvalue is {worst:.3g}")

    def theorem_8(self) -> Outcome:
        """Theorem 8: test the small-gain condition ‖G_Σ‖∞ ‖G_Δ‖∞ < 1."""
        if self._unmet_assumption:
            return Outcome.not_applicable(self._unmet_assumption)
        return Outcome.by_margin(1 - self._loop_gain, f"the loop gain is {self._loop_gain:.3g}")

    def theorem_9(self, x0: Array | None) -> Outcome:
        """Theorem 9: bound the true cost J, given the nominal cost J̄.

        √J ≤ √J̄ + ‖G_ey‖∞ (ε ‖G_δu‖∞ + ‖G_0‖₂) / (1 − loop gain).

        G_0 = E(sI − A)⁻¹x0 is the mismatch's free response, which the paper's proof leaves out.
        Without ``x0`` the costs are traces.
        """
        if self._unmet_assumption:
            return Outcome.not_applicable(self._unmet_assumption)
        margin = 1 - self._loop_gain
        if margin <= 0:
            return Outcome.by_margin(margin, "the loop gain is not below 1, so there is no bound")
        eye = np.eye(len(self.A))
        start = eye if x0 is None else x0.reshape(-1, 1)
        values, vectors = np.linalg.eigh(self.weight)
        output = (vectors * np.sqrt(values.clip(0))).T
        epsilon = h2_norm(self.A, self.B, self.mismatch)
        disturbance = epsilon * hinf_norm(self.nominal, start, self.K)
        disturbance += h2_norm(self.A, start, self.mismatch)
        excess = hinf_norm(self.nominal, eye, output) * disturbance / margin
        bound = (h2_norm(self.nominal, start, output) + excess) ** 2 * (1 + 1e-10)
        return Outcome.by_margin(margin, f"the cost is at most {bound:.6g}", bound)

    @cached_property
    def _unmet_assumption(self) -> str:
        """Why Theorems 8 and 9 do not apply, or "" if they do."""
        if decay_rates(self.A) <= 0:
            return "the open loop is not Hurwitz"
        return _UNSTABLE_NOMINAL if decay_rates(self.nominal) <= 0 else ""

    @cached_property
    def _loop_gain(self) -> float:
        """The product ‖G_Σ‖∞ ‖G_Δ‖∞ of Theorem 8."""
        sigma = hinf_norm(self.A, self.B, self.mismatch)
        return sigma * hinf_norm(self.nominal, np.eye(len(self.A)), self.K)
