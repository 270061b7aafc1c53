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
from decomp_lqr_ros.lqr.matrices import Array, block_diagonal, transposed
from decomp_lqr_ros.lqr.orthogonal import TOLERANCE, invariant_subspaces
from decomp_lqr_ros.lqr.problem import Problem, check_problem

METHODS = ("congruence", "orthogonal")


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Theorem 1: with ξ = (T⊗I)x and v = (T⊗I)u, the cost is a sum over independent clusters.

    Attributes:
        problem: The problem that is split.
        T: The N×N transformation, with T⁻ᵀ G1 T⁻¹ = diag(Φ) and T⁻ᵀ G2 T⁻¹ = diag(Ψ).
        T_inv: Its inverse.
        groups: The blocks Φ and Ψ, grouped by size, with the smallest clusters first.
        tolerance: A coupling below this, relative to its matrix, counts as zero.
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
        left_out_1 = self.T_inv.T @ (self.problem.G1 @ self.T_inv)
        left_out_2 = self.T_inv.T @ (self.problem.G2 @ self.T_inv)
        scale_1 = np.abs(left_out_1).max()
        scale_2 = np.abs(left_out_2).max()
        for group, modes in with_modes(self.groups):
            left_out_1[modes, modes] -= block_diagonal(group.Phi)
            left_out_2[modes, modes] -= block_diagonal(group.Psi)
        return float(
            max(0.0, np.abs(left_out_1).max() / scale_1, np.abs(left_out_2).max() / scale_2)
        )


def decompose(problem: Problem, method: str = "congruence") -> Decomposition:
    """Return the transformation T of Theorem 1, with the clusters into which it splits the problem.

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
        # G1 is singular, so its smallest eigenvalue is zero, however it was rounded.
        is_zero = (lambdas <= lambdas[0]) | (lambdas < problem.rounding * lambdas[-1])
        lambdas[is_zero] = 0
    modes = Clusters(lambdas.reshape(-1, 1, 1), np.ones((problem.N, 1, 1)))
    return Decomposition(problem, T, T_inv, (modes,))


def congruence(G1: Coupling, G2: Coupling, anchored: bool = True) -> tuple[Array, Array, Array]:
    """Return the rising λ ``(N,)``, T and T⁻¹, with T⁻ᵀ G1 T⁻¹ = diag(λ) and T⁻ᵀ G2 T⁻¹ = I.

    Raises ``IllPosedError`` if G1 is said to be ``anchored``, but some λ is not positive.
    """
    root = np.sqrt(G2.diagonal())
    if not is_diagonal(G2):
        lambdas, T_inv = linalg.eigh(dense(G1), dense(G2), check_finite=False)
        T = (G2 @ T_inv).T
    elif (root == 1).all():  # T is then a view of T⁻¹, which halves a large fleet's memory
        lambdas, T_inv = np.linalg.eigh(dense(G1))
        T = T_inv.T
    else:
        lambdas, vectors = np.linalg.eigh(dense(G1) / np.outer(root, root))
        T = vectors.T * root
        T_inv = vectors / root[:, None]
    if anchored and lambdas[0] <= 0:
        raise IllPosedError("G1 is singular to working precision, relative to G2 (Theorem 5)")
    return lambdas, T, T_inv


def _orthogonal(problem: Problem) -> Decomposition:
    """Return the paper's decomposition, whose clusters are the common invariant subspaces."""
    G1 = dense(problem.G1)
    G2 = dense(problem.G2)
    bases = invariant_subspaces(G1, G2)
    bases.sort(key=lambda basis: (basis.shape[1], np.vdot(basis, G1 @ basis)))
    groups = []
    for _, alike in groupby(bases, key=lambda basis: basis.shape[1]):
        stack = np.stack(list(alike))
        Phi = transposed(stack) @ G1 @ stack
        Psi = transposed(stack) @ G2 @ stack
        if not problem.anchored:
            Phi[np.abs(Phi) < problem.rounding * np.abs(G1).max()] = 0
        groups.append(Clusters(Phi, Psi))
    T_inv = np.hstack(bases)
    split = Decomposition(problem, T_inv.T, T_inv, tuple(groups))
    if split.residual > problem.N * TOLERANCE:
        raise IllPosedError(
            f"The orthogonal decomposition leaves a residual of {split.residual:.1e}: G1 and G2 "
            'are too close to a decomposable pair to tell. Use method="congruence"'
        )
    return split
