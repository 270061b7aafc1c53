"""The optimal gain for a known model."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from decomp_lqr_ros.lqr.clusters import cluster_gains, optimal_gains
from decomp_lqr_ros.lqr.couplings import dense
from decomp_lqr_ros.lqr.decomposition import Decomposition, decompose
from decomp_lqr_ros.lqr.gain import DenseGain, Gain, ModalGain
from decomp_lqr_ros.lqr.limits import check_states
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model, as_model
from decomp_lqr_ros.lqr.neighbour import neighbour_gain
from decomp_lqr_ros.lqr.problem import Problem, check_problem


def solve(
    problem: Problem, A: Any, B: Any, *, hops: int | None = None, decomposition: str = "congruence"
) -> Gain:
    """The gain that minimises the cost for agents ẋ = Ax + Bu.

    One model is solved cluster by cluster, after ``decompose(problem, decomposition)``. A stack
    of N models gives that mixed fleet's true optimum. With ``hops`` the result is the
    neighbour-only gain, made for the mean model. Raises ``IllPosedError``, naming the mode, if
    there is no stabilising solution.
    """
    check_problem(problem)
    model = as_model(A, B, problem.N, problem.n, problem.m)
    if hops is not None:
        return neighbour_gain(problem, model, hops)
    if model.mixed:
        return mixed_optimum(problem, model)
    return decomposed_gain(decompose(problem, decomposition), model)


def decomposed_gain(split: Decomposition, model: Model) -> ModalGain:
    """K* for identical agents, from each cluster's κ."""
    Q0, R0 = split.problem.Q0, split.problem.R0
    check_states(split.groups[-1].size * len(Q0), "Solving a cluster")
    stacks = tuple(cluster_gains(group, Q0, R0, model) for group in split.groups)
    return ModalGain(split.T, split.T_inv, stacks, model=model)


def mixed_optimum(problem: Problem, model: Model) -> DenseGain:
    """The solution of the whole fleet's Riccati equation.

    Axes that nothing couples, as x and y of a point mass, are solved apart, and equal ones once.
    """
    N, n, m = problem.N, problem.n, problem.m
    check_states(N * n, "Solving for a mixed fleet")
    model, solved = model.stacked(N), dict[bytes, Array]()
    K = np.zeros((N, m, N, n))
    for states, inputs in _axes(problem, model):
        own = Model(model.A[:, states][:, :, states], model.B[:, states][:, :, inputs])
        Q0, R0 = problem.Q0[np.ix_(states, states)], problem.R0[np.ix_(inputs, inputs)]
        key = b" ".join(M.tobytes() for M in (own.A, own.B, Q0, R0))
        if key not in solved:
            weights = (np.kron(dense(G), W) for G, W in ((problem.G1, Q0), (problem.G2, R0)))
            A, B, Q, R = (M[None] for M in (*own.fleet(N), *weights))
            solved[key] = optimal_gains(A, B, Q, R, model, problem.Q0)
        K[np.ix_(np.arange(N), inputs, np.arange(N), states)] = solved[key].reshape(
            N, len(inputs), N, -1
        )
    return DenseGain(K, model=model)


def _axes(problem: Problem, model: Model) -> list[tuple[Array, Array]]:
    """The states and inputs of each independent part; one part if some would have no input."""
    n, steered = problem.n, model.B.any(0)
    links = np.block([[model.A.any(0) | (problem.Q0 != 0), steered], [steered.T, problem.R0 != 0]])
    count, part = connected_components(links, directed=False)
    parts = [(np.flatnonzero(part[:n] == k), np.flatnonzero(part[n:] == k)) for k in range(count)]
    whole = all(len(states) and len(inputs) for states, inputs in parts)
    return parts if whole else [(np.arange(n), np.arange(problem.m))]
