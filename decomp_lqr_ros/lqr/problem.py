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

_ROUNDING = 1e-10  # relative error that is allowed for in matrices of double precision
_DENSE_IS_QUICKER = 128  # agents, up to which a dense identity is quicker to use than a sparse one


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """Minimise ∫ xᵀQx + uᵀRu dt over N agents, with Q = G1⊗Q0 and R = G2⊗R0.

    A matrix that does not meet its condition raises an ``InputError`` that names it. A number for
    Q0 or R0 stands for that times the identity, of the plant's size.

    Attributes:
        G1: The N×N coupling of the states, dense or ``scipy.sparse``, with G1 ⪰ 0.
        G2: The N×N coupling of the inputs, with G2 ≻ 0. None gives the identity.
        Q0: One agent's n×n weight on its states, with Q0 ⪰ 0.
        R0: One agent's m×m weight on its inputs, with R0 ≻ 0.
        anchored: Whether G1 ≻ 0, beyond rounding.
        rounding: The relative error of G1's entries.
    """

    G1: Coupling
    G2: Coupling
    Q0: Array
    R0: Array
    anchored: bool
    rounding: float
    _Q0_is_number: bool
    _R0_is_number: bool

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
        Q0_is_number = as_numbers("Q0", Q0).ndim == 0
        R0_is_number = as_numbers("R0", R0).ndim == 0
        Q0_rounding = rounding_of(Q0, _ROUNDING)
        Q0 = as_symmetric("Q0", Q0)
        R0 = as_symmetric("R0", R0)
        _check_definite("R0", R0)
        lowest = np.linalg.eigvalsh(Q0)[0]
        if lowest < -Q0_rounding * np.abs(Q0).max():
            raise InputError(
                f"Q0 must be positive semidefinite, but its smallest eigenvalue is {lowest:.6g}"
            )
        # The class is frozen, so its fields cannot be assigned.
        vars(self).update(
            G1=G1,
            G2=G2,
            Q0=Q0,
            R0=R0,
            anchored=anchored,
            rounding=rounding,
            _Q0_is_number=Q0_is_number,
            _R0_is_number=R0_is_number,
        )

    def sized(self, n: int, m: int) -> "Problem":
        """Return the problem with a Q0 that was a number as n×n, and such an R0 as m×m."""
        if not self._Q0_is_number and not self._R0_is_number:
            return self
        problem = copy(self)
        if self._Q0_is_number:
            vars(problem).update(Q0=self.Q0[0, 0] * np.eye(n))
        if self._R0_is_number:
            vars(problem).update(R0=self.R0[0, 0] * np.eye(m))
        return problem

    @classmethod
    def from_graph(cls, graph: Any, Q0: Any, R0: Any, anchor: Any = 0.5) -> "Problem":
        """Return the problem with G1 = diag(anchor) + L of a networkx graph, and G2 = I.

        The agents are in the order of the graph's nodes, and edges may carry a ``weight``.
        ``anchor`` is a number, one per agent, or a dictionary by node in which the others have 0.
        """
        links = adjacency(graph)
        if isinstance(anchor, Mapping):
            if unknown := [node for node in anchor if node not in graph]:
                raise InputError(f"anchor names {unknown[0]!r}, which is no node of the graph")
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
        """Return the whole fleet's dense Q ``(N·n, N·n)`` and R ``(N·m, N·m)``."""
        check_states(self.N * self.n, "Forming Q and R")
        return np.kron(dense(self.G1), self.Q0), np.kron(dense(self.G2), self.R0)

    def running_cost(self, x: Array, u: Array) -> float:
        """Return xᵀQx + uᵀRu for a state ``(N, n)`` and an input ``(N, m)``."""
        return float(np.vdot(self.G1 @ x, x @ self.Q0) + np.vdot(self.G2 @ u, u @ self.R0))


def check_problem(problem: Any) -> None:
    """Refuse a first argument that is no ``Problem``."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, but is of type {type(problem).__name__}")


def adjacency(graph: Any) -> sparse.csr_matrix:
    """Return the weighted adjacency matrix of a networkx graph, without its self-loops."""
    if not hasattr(graph, "is_directed") or not len(graph):
        raise InputError("graph must be a networkx graph with at least one node")
    # Built from the edges because networkx's own converters were renamed after 2.4.
    index = {node: i for i, node in enumerate(graph)}
    edges = [(index[a], index[b], w) for a, b, w in graph.edges(data="weight", default=1.0)]
    rows, columns, weights = as_finite("The graph's edge list", edges).reshape(-1, 3).T
    places = (rows.astype(int), columns.astype(int))
    weights = np.where(rows == columns, 0, weights)
    matrix = sparse.csr_matrix((weights, places), shape=(len(index), len(index)))
    return matrix if graph.is_directed() else matrix + matrix.T


def anchored_laplacian(links: sparse.csr_matrix, anchor: Any) -> sparse.csr_matrix:
    """Return diag(anchor) + L, where L is the Laplacian of the adjacency matrix ``links``."""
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
    """Return whether G1 ≻ 0. Raises ``InputError`` if it is not even semidefinite."""
    if rounding == _ROUNDING and is_definite(G1):
        return True
    lowest = smallest_eigenvalue(G1)
    negligible = rounding * abs(G1).max()
    if lowest < -negligible:
        raise InputError(
            "G1 must be positive definite or semidefinite, but its smallest eigenvalue is "
            f"{lowest:.6g}"
        )
    return bool(lowest > negligible)


def check_anchored(problem: Problem) -> Problem:
    """Theorem 5: return the problem if G1 ≻ 0, since only then does the cost see every mode."""
    if not problem.anchored:
        raise IllPosedError(
            "G1 must be positive definite, but it is singular, as a bare Laplacian is: the mode "
            "with eigenvalue 0 is not observable through the cost (Theorem 5). Add an anchor, as "
            "in G1 = 0.5·I + L; each connected part of the graph needs one anchored agent"
        )
    return problem
