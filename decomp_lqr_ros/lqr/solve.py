"""The optimal gain for a known model."""

from typing import Any

from decomp_lqr_ros.lqr.clusters import cluster_gains
from decomp_lqr_ros.lqr.decomposition import Decomposition, decompose
from decomp_lqr_ros.lqr.gain import Gain, ModalGain
from decomp_lqr_ros.lqr.limits import check_states
from decomp_lqr_ros.lqr.mixed import mixed_optimum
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
