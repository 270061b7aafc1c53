"""The decoupled problems of the paper's equation (17), and their gains κ for a known model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, block_diagonal, kron, transposed
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.numerics.riccati import ACCURACY, residuals, riccati
from decomp_lqr_ros.lqr.wellposed import check_semidefinite, explained


@dataclass(frozen=True, eq=False)
class Clusters:
    """Clusters of one size s: their blocks Φ of G1 and Ψ of G2, each ``(count, s, s)``."""

    Phi: Array
    Psi: Array

    @property
    def count(self) -> int:
        """The number of clusters."""
        return len(self.Phi)

    @property
    def size(self) -> int:
        """The number of modes in each."""
        return int(self.Phi.shape[-1])

    def part(self, chosen: Array) -> "Clusters":
        """Some of them."""
        return Clusters(self.Phi[chosen], self.Psi[chosen])

    def weights(self, Q0: Array, R0: Array) -> tuple[Array, Array]:
        """Each cluster's Φ⊗Q0 and Ψ⊗R0."""
        return kron(self.Phi, Q0), kron(self.Psi, R0)

    def plant(self, model: Model) -> tuple[Array, Array]:
        """Each cluster's A and B, from one model or from one for each mode."""
        each = model.stacked(self.count * self.size)
        A, B = (M.reshape(self.count, self.size, *M.shape[1:]) for M in (each.A, each.B))
        return block_diagonal(A), block_diagonal(B)


def with_modes(groups: Sequence[Clusters]) -> Iterator[tuple[Clusters, slice]]:
    """Each group of clusters, with the rows of T that belong to it."""
    start = 0
    for group in groups:
        stop = start + group.count * group.size
        yield group, slice(start, stop)
        start = stop


def cluster_gains(group: Clusters, Q0: Array, R0: Array, model: Model) -> Array:
    """Each cluster's optimal κ, of shape ``(count, s·m, s·n)``."""
    if group.size == 1 and not model.mixed:
        return mode_gains((group.Phi / group.Psi).ravel(), Q0, R0, model)
    return optimal_gains(*group.plant(model), *group.weights(Q0, R0), model, Q0)


def optimal_gains(A: Array, B: Array, Q: Array, R: Array, model: Model, Q0: Array) -> Array:
    """R⁻¹BᵀP for a stack of systems made of agents with ``model`` and ``Q0``."""
    check_semidefinite(model, Q0)
    steer = np.linalg.solve(R, transposed(B))
    with explained(model, Q0):
        return steer @ riccati(A, B @ steer, Q)


def mode_gains(lambdas: Array, Q0: Array, R0: Array, model: Model) -> Array:
    """The optimal κ of one agent under the weights λQ0 and R0, for each λ.

    P is a smooth function of log λ, so a few solutions and a Chebyshev interpolant give the
    rest. Each interpolated P must pass the solver's own residual test, or is solved directly.
    """
    check_semidefinite(model, Q0)
    A = model.A
    steer = np.linalg.solve(R0, model.B.T)
    S = model.B @ steer
    Q = lambdas[:, None, None] * Q0
    logs = np.log(lambdas)
    middle = (logs.max() + logs.min()) / 2
    half = max(np.ptp(logs) / 2, 1e-3)
    count = int(9 + 4 * half)
    with explained(model, Q0):
        if len(lambdas) <= count:
            return steer @ riccati(A, S, Q)
        angles = (np.arange(count) + 0.5) * np.pi / count
        degrees = np.arange(count)
        known = riccati(A, S, np.exp(middle + half * np.cos(angles))[:, None, None] * Q0)
        fit = np.cos(np.outer(degrees, angles)) * (2 / count)
        fit[0] /= 2
        basis = np.cos(np.outer(np.arccos(((logs - middle) / half).clip(-1, 1)), degrees))
        P = (basis @ (fit @ known.reshape(count, -1))).reshape(Q.shape)
        rough = residuals(A, S, Q, P) > ACCURACY
        if rough.any():
            P[rough] = riccati(A, S, Q[rough])
    return steer @ P
