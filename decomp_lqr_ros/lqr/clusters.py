"""The decoupled problems of the paper's equation (17), and their gains κ for a known model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, block_diagonal, kron, transposed
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.numerics.interpolation import scaled_riccati
from decomp_lqr_ros.lqr.numerics.riccati import riccati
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
        """The number of modes in each cluster."""
        return int(self.Phi.shape[-1])

    def part(self, chosen: Array) -> "Clusters":
        """Return the clusters that are ``chosen``, by a mask or by their indices."""
        return Clusters(self.Phi[chosen], self.Psi[chosen])

    def weights(self, Q0: Array, R0: Array) -> tuple[Array, Array]:
        """Return the stacks of the clusters' weights Φ⊗Q0 and Ψ⊗R0."""
        return kron(self.Phi, Q0), kron(self.Psi, R0)

    def plant(self, model: Model) -> tuple[Array, Array]:
        """Return the stacks of the clusters' A and B, from one model or from one for each mode."""
        of_modes = model.stacked(self.count * self.size)
        A = of_modes.A.reshape(self.count, self.size, *of_modes.A.shape[1:])
        B = of_modes.B.reshape(self.count, self.size, *of_modes.B.shape[1:])
        return block_diagonal(A), block_diagonal(B)


def with_modes(groups: Sequence[Clusters]) -> Iterator[tuple[Clusters, slice]]:
    """Yield each group of clusters, with the rows of T that belong to it."""
    start = 0
    for group in groups:
        stop = start + group.count * group.size
        yield group, slice(start, stop)
        start = stop


def cluster_gains(group: Clusters, Q0: Array, R0: Array, model: Model) -> Array:
    """Return each cluster's optimal κ, as a stack of shape ``(count, s·m, s·n)``."""
    if group.size == 1 and not model.mixed:
        return mode_gains((group.Phi / group.Psi).ravel(), Q0, R0, model)
    A, B = group.plant(model)
    Q, R = group.weights(Q0, R0)
    return optimal_gains(A, B, Q, R, model=model, Q0=Q0)


def optimal_gains(A: Array, B: Array, Q: Array, R: Array, *, model: Model, Q0: Array) -> Array:
    """Return the LQR gains R⁻¹BᵀP of a stack of systems.

    The systems are made of agents with this ``model`` and ``Q0``, which serve only to name the
    mode at fault in an ``IllPosedError``.
    """
    check_semidefinite(model, Q0)
    R_inv_Bt = np.linalg.solve(R, transposed(B))
    with explained(model, Q0):
        return R_inv_Bt @ riccati(A, B @ R_inv_Bt, Q)


def mode_gains(lambdas: Array, Q0: Array, R0: Array, model: Model) -> Array:
    """Return one agent's optimal κ under the weights λQ0 and R0, as ``(len(lambdas), m, n)``."""
    check_semidefinite(model, Q0)
    R_inv_Bt = np.linalg.solve(R0, model.B.T)
    with explained(model, Q0):
        return R_inv_Bt @ scaled_riccati(model.A, model.B @ R_inv_Bt, Q0, lambdas)
