"""The transformation T that splits a problem into independent clusters (Theorem 1)."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy import linalg

from decomp_lqr_ros.errors import IllPosedError, check_choice
from decomp_lqr_ros.lqr.clusters import Clusters, with_modes
from decomp_lqr_ros.lqr.couplings import Coupling, dense, is_diagonal
from decomp_lqr_ros.lqr.limits import check_agents
from decomp_lqr_ros.lqr.matrices import Array, block_diagonal
from decomp_lqr_ros.lqr.orthogonal import TOLERANCE, invariant_subspaces
from decomp_lqr_ros.lqr.problem import Problem, check_problem

METHODS = ("congruence", "orthogonal")


@dataclass(frozen=True, eq=False)
class Decomposition:
    """With ξ = (T⊗I)x and v = (T⊗I)u, the cost is a sum over clusters.

    T⁻ᵀ G1 T⁻¹ = diag(Φ) and T⁻ᵀ G2 T⁻¹ = diag(Ψ). ``groups`` holds the blocks, smallest
    clusters first. A coupling below ``tolerance``, relative to its matrix, counts as zero.
    """

    problem: Problem
    T: Array
    T_inv: Array
    groups: tuple[Clusters, ...]
    tolerance: float = TOLERANCE

    @property
    def sizes(self) -> list[int]:
        """The number of modes in each cluster."""
        return [group.size for group in self.groups for _ in range(group.count)]

    @property
    def decomposable(self) -> bool:
        """Definition 1: there is more than one cluster."""
        return len(self.sizes) > 1

    @property
    def completely_decomposable(self) -> bool:
        """Definition 2: every cluster is a single mode."""
        return self.groups[-1].size == 1

    @property
    def subspaces(self) -> list[Array]:
        """Each cluster's N×s basis Γ.

        By the orthogonal method these are the orthonormal common invariant subspaces of
        Theorem 2, and a single column is a common eigenvector (Corollary 1).
        """
        return np.split(self.T_inv, np.cumsum(self.sizes)[:-1], axis=1)

    @cached_property
    def residual(self) -> float:
        """The largest entry that the blocks leave out, relative to the largest they hold."""
        worst = 0.0
        for G, name in ((self.problem.G1, "Phi"), (self.problem.G2, "Psi")):
            rest = self.T_inv.T @ (G @ self.T_inv)
            scale = np.abs(rest).max()
            for group, modes in with_modes(self.groups):
                rest[modes, modes] -= block_diagonal(getattr(group, name))
            worst = max(worst, np.abs(rest).max() / scale)
        return float(worst)


def decompose(problem: Problem, method: str = "congruence") -> Decomposition:
    """Find T.

    ``"congruence"`` splits any problem into N single modes, with a T that is orthogonal only
    if G2 = I. ``"orthogonal"`` is the paper's: the finest split that an orthogonal T allows,
    which for most pairs G1, G2 is one cluster.
    """
    check_problem(problem)
    method = check_choice("The decomposition method", method, METHODS)
    check_agents(problem.N, "Decomposing")
    if method == "orthogonal":
        return _orthogonal(problem)
    lambdas, T, T_inv = congruence(problem.G1, problem.G2, problem.anchored)
    if not problem.anchored:
        lambdas[lambdas < max(problem.rounding * lambdas[-1], np.nextafter(lambdas[0], 1))] = 0
    modes = Clusters(lambdas.reshape(-1, 1, 1), np.ones((problem.N, 1, 1)))
    return Decomposition(problem, T, T_inv, (modes,))


def congruence(G1: Coupling, G2: Coupling, anchored: bool = True) -> tuple[Array, Array, Array]:
    """λ, T and T⁻¹ with T⁻ᵀ G1 T⁻¹ = diag(λ) and T⁻ᵀ G2 T⁻¹ = I."""
    root = np.sqrt(G2.diagonal())
    if not is_diagonal(G2):
        lambdas, W = linalg.eigh(dense(G1), dense(G2), check_finite=False)
        T = (G2 @ W).T
    elif (root == 1).all():
        lambdas, W = np.linalg.eigh(dense(G1))
        T = W.T
    else:
        lambdas, V = np.linalg.eigh(dense(G1) / np.outer(root, root))
        T = V.T * root
        W = V / root[:, None]
    if anchored and lambdas[0] <= 0:
        raise IllPosedError("G1 is singular to working precision, relative to G2 (Theorem 5)")
    return lambdas, T, W


def _orthogonal(problem: Problem) -> Decomposition:
    G1 = dense(problem.G1)
    G2 = dense(problem.G2)
    bases = invariant_subspaces(G1, G2)
    bases.sort(key=lambda basis: (basis.shape[1], np.vdot(basis, G1 @ basis)))
    groups = []
    for _, alike in groupby(bases, key=lambda basis: basis.shape[1]):
        stack = np.stack(list(alike))
        Phi, Psi = (stack.swapaxes(1, 2) @ G @ stack for G in (G1, G2))
        if not problem.anchored:
            Phi[np.abs(Phi) < problem.rounding * np.abs(G1).max()] = 0
        groups.append(Clusters(Phi, Psi))
    T_inv = np.hstack(bases)
    found = Decomposition(problem, T_inv.T, T_inv, tuple(groups))
    if found.residual > problem.N * TOLERANCE:
        raise IllPosedError(
            f"The orthogonal decomposition leaves a residual of {found.residual:.1e}: G1 and G2 "
            'are too close to a decomposable pair to tell. Use method="congruence"'
        )
    return found
