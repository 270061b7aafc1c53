"""The multi-agent LQR problem: the paper's equations (2) and (3)."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from decomp_lqr_ros.errors import IllPosedError, InputError
from decomp_lqr_ros.lqr.couplings import (
    Coupling,
    as_coupling,
    dense,
    is_definite,
    smallest_eigenvalue,
)
from decomp_lqr_ros.lqr.limits import check_states
from decomp_lqr_ros.lqr.matrices import (
    Array,
    as_finite,
    as_numbers,
    as_symmetric,
    check_shape,
    rounding_of,
)

_ROUNDING = 1e-10
_DENSE_IS_QUICKER = 128  # agents


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """Minimise ∫ xᵀQx + uᵀRu dt over N agents, with Q = G1⊗Q0 and R = G2⊗R0.

    G1 ⪰ 0 and G2 ≻ 0 are N×N, dense or ``scipy.sparse``; ``G2=None`` is the identity.
    Q0 ⪰ 0 is n×n and R0 ≻ 0 is m×m. A number stands for that times the identity, of the plant's
    size. Anything else raises an error that names the matrix. It is ``anchored`` if G1 ≻ 0 beyond
    the ``rounding`` of its entries.
    """

    G1: Coupling
    G2: Coupling
    Q0: Array
    R0: Array
    anchored: bool
    rounding: float
    _numbers: tuple[bool, bool]

    def __init__(self, G1: Any, G2: Any, Q0: Any, R0: Any) -> None:
        rounding = rounding_of(G1, _ROUNDING)
        G1 = as_coupling("G1", G1)
        anchored = _is_anchored(G1, rounding)
        if G2 is None:
            G2 = _identity_like(G1)
        else:
            G2 = as_coupling("G2", G2)
            check_shape("G2", G2.shape, G1.shape)
            _check_definite("G2", G2)
        numbers = tuple(as_numbers(*each).ndim == 0 for each in (("Q0", Q0), ("R0", R0)))
        least = rounding_of(Q0, _ROUNDING)
        Q0 = as_symmetric("Q0", Q0)
        R0 = as_symmetric("R0", R0)
        _check_definite("R0", R0)
        lowest = np.linalg.eigvalsh(Q0)[0]
        if lowest < -least * np.abs(Q0).max():
            raise InputError(
                f"Q0 must be positive semidefinite, but its smallest eigenvalue is {lowest:.6g}"
            )
        vars(self).update(G1=G1, G2=G2, Q0=Q0, R0=R0, _numbers=numbers)
        vars(self).update(anchored=anchored, rounding=rounding)

    def sized(self, n: int, m: int) -> "Problem":
        """For agents with n states and m inputs, where the weights were given as numbers."""
        if not any(self._numbers):
            return self
        pairs = zip((self.Q0, self.R0), self._numbers, (n, m), strict=True)
        problem = copy(self)
        Q0, R0 = (W[0, 0] * np.eye(size) if number else W for W, number, size in pairs)
        vars(problem).update(Q0=Q0, R0=R0)
        return problem

    @classmethod
    def from_graph(cls, graph: Any, Q0: Any, R0: Any, anchor: Any = 0.5) -> "Problem":
        """G1 = diag(anchor) + L of a networkx graph, with agents in the order of its nodes.

        ``anchor`` is a number, one per agent, or a dictionary by node in which the others have
        none. Edges may carry a ``weight``.
        """
        links = adjacency(graph)
        if isinstance(anchor, Mapping):
            if strangers := [node for node in anchor if node not in graph]:
                raise InputError(f"anchor names {strangers[0]!r}, which is no node of the graph")
            anchor = [anchor.get(node, 0) for node in graph]
        return cls(anchored_laplacian(links, anchor), None, Q0, R0)

    @property
    def N(self) -> int:
        """The number of agents."""
        return int(self.G1.shape[0])

    @property
    def n(self) -> int:
        """The number of states of one agent."""
        return len(self.Q0)

    @property
    def m(self) -> int:
        """The number of inputs of one agent."""
        return len(self.R0)

    def weights(self) -> tuple[Array, Array]:
        """The dense Q and R of the whole fleet."""
        check_states(self.N * self.n, "Forming Q and R")
        return np.kron(dense(self.G1), self.Q0), np.kron(dense(self.G2), self.R0)

    def running_cost(self, x: Array, u: Array) -> float:
        """xᵀQx + uᵀRu for a state ``(N, n)`` and an input ``(N, m)``."""
        return float(np.vdot(self.G1 @ x, x @ self.Q0) + np.vdot(self.G2 @ u, u @ self.R0))


def check_problem(problem: Any) -> None:
    """Refuse a first argument that is no ``Problem``."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, but is of type {type(problem).__name__}")


def adjacency(graph: Any) -> sparse.csr_matrix:
    """The weighted adjacency matrix of a networkx graph."""
    if not hasattr(graph, "is_directed") or not len(graph):
        raise InputError("graph must be a networkx graph with at least one node")
    # Built from the edges because networkx's own converters were renamed after 2.4.
    index = {node: i for i, node in enumerate(graph)}
    edges = [(index[a], index[b], w) for a, b, w in graph.edges(data="weight", default=1.0)]
    rows, columns, weights = as_finite("The graph's edge list", edges).reshape(-1, 3).T
    places = (rows.astype(int), columns.astype(int))
    matrix = sparse.csr_matrix((weights * (rows != columns), places), shape=(len(index),) * 2)
    return matrix if graph.is_directed() else matrix + matrix.T


def anchored_laplacian(links: sparse.csr_matrix, anchor: Any) -> sparse.csr_matrix:
    """diag(anchor) + L for the adjacency matrix ``links``."""
    anchor = as_finite("anchor", anchor)
    check_shape("anchor", anchor.shape, (), links.shape[:1])
    return (sparse.diags(anchor + links @ np.ones(links.shape[0])) - links).tocsr()


def _identity_like(G1: Coupling) -> Coupling:
    size = G1.shape[0]
    if not sparse.issparse(G1) and size <= _DENSE_IS_QUICKER:
        return np.eye(size)
    return sparse.identity(size, format="csr")


def _check_definite(name: str, matrix: Coupling) -> None:
    if not is_definite(matrix):
        raise InputError(
            f"{name} must be positive definite, but its smallest eigenvalue is "
            f"{smallest_eigenvalue(matrix):.6g}"
        )


def _is_anchored(G1: Coupling, rounding: float) -> bool:
    """Raises for a G1 that is not even semidefinite."""
    if rounding == _ROUNDING and is_definite(G1):
        return True
    if (lowest := smallest_eigenvalue(G1)) < -rounding * abs(G1).max():
        raise InputError(
            "G1 must be positive definite or semidefinite, but its smallest eigenvalue is "
            f"{lowest:.6g}"
        )
    return bool(lowest > rounding * abs(G1).max())


def check_anchored(problem: Problem) -> Problem:
    """Theorem 5: the cost sees every mode of the fleet only if G1 ≻ 0."""
    if not problem.anchored:
        raise IllPosedError(
            "G1 must be positive definite, but it is singular, as a bare Laplacian is: the mode "
            "with eigenvalue 0 is not observable through the cost (Theorem 5). Add an anchor, as "
            "in G1 = 0.5·I + L; each connected part of the graph needs one anchored agent"
        )
    return problem
