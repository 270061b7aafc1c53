"""The optimal gain for a known model."""

from dataclasses import replace
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import IllPosedError, InputError
from decomp_lqr_ros.lqr.clusters import Clusters, cluster_gains, optimal_gains
from decomp_lqr_ros.lqr.decomposition import Decomposition, decompose
from decomp_lqr_ros.lqr.gain import Gain, ModalGain, as_gain
from decomp_lqr_ros.lqr.limits import check_modes, check_states
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.neighbours.design import neighbour_gain
from decomp_lqr_ros.lqr.numerics.discrete import discrete_gains
from decomp_lqr_ros.lqr.plant import Plant, plant_of
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.unequal.mixed import mixed_optimum

_ON_THE_EDGE = 1e-6  # of stability; rounding moves a double pole by the root of 1e-16


def solve(
    problem: Problem,
    A: Any,
    B: Any = None,
    *,
    hops: int | None = None,
    decomposition: str = "congruence",
    dt: float | None = None,
    consensus: bool = False,
) -> Gain:
    """The gain that minimises the cost for agents ẋ = Ax + Bu, or x⁺ = Ax + Bu with a ``dt``.

    A ``StateSpace`` may take the place of A and B, and brings its own ``dt``. One model is solved
    cluster by cluster, after ``decompose(problem, decomposition)``. A stack of N models gives that
    mixed fleet's true optimum. With ``hops`` the result is the neighbour-only gain, made for the
    mean model. With ``consensus``, the modes that a singular G1 does not weigh get no input.
    Raises ``IllPosedError``, naming the mode, if there is no stabilising solution.
    """
    plant = plant_of(problem, A, B, dt)
    problem = plant.problem
    model = plant.model
    if hops is not None and plant.dt:
        raise InputError("hops is for continuous time. Leave it out, or give the continuous model")
    if hops is not None:
        return neighbour_gain(problem, model, hops)
    if model.mixed and consensus and not problem.anchored:
        raise InputError("consensus needs one model for all: unequal agents have no common mode")
    if model.mixed:
        return _whole(plant) if plant.dt or not problem.anchored else mixed_optimum(problem, model)
    check_modes(problem.N, problem.n)
    return decomposed_gain(decompose(problem, decomposition), model, plant.dt, consensus)


def decomposed_gain(
    split: Decomposition, model: Model, dt: float = 0.0, consensus: bool = False
) -> ModalGain:
    """K* for identical agents, from each cluster's κ."""
    problem = split.problem
    stacks = []
    check_states(split.groups[-1].size * problem.n, "Solving a cluster")
    for group in split.groups:
        if problem.anchored:
            stacks.append(_kappas(group, problem, model, dt))
            continue
        common = ~np.asarray(group.Phi.any((1, 2)))
        stacks.append(np.zeros((group.count, group.size * problem.m, group.size * problem.n)))
        if not common.all():
            stacks[-1][~common] = _kappas(group.part(~common), problem, model, dt)
        if common.any() and not consensus and _needs_input(model, dt):
            stacks[-1][common] = _kappas(group.part(common), problem, model, dt)
    return ModalGain(split.T, split.T_inv, tuple(stacks), model=model, dt=dt)


def _kappas(group: Clusters, problem: Problem, model: Model, dt: float) -> Array:
    Q0 = problem.Q0
    R0 = problem.R0
    if dt:
        return discrete_gains(*model.fleet(group.size), *group.weights(Q0, R0))
    if not group.Phi.any():
        return optimal_gains(*group.plant(model), *group.weights(Q0, R0), model, 0 * Q0)
    return cluster_gains(group, Q0, R0, model)


def _needs_input(model: Model, dt: float) -> bool:
    """Whether a mode with no weight is unstable. Raises if it is on the edge of that."""
    poles = np.linalg.eigvals(model.A)
    beyond = np.abs(poles) - 1 if dt else poles.real / (np.abs(model.A).max() or 1)
    if (np.abs(beyond) < _ON_THE_EDGE).any():
        raise IllPosedError(
            "G1 is singular, as a bare Laplacian is, so the cost does not see the agents' common "
            f"motion. A has a pole on the {'unit circle' if dt else 'imaginary axis'}, so no "
            "optimal gain stabilises that motion (Theorem 5). Add an anchor to each connected "
            "part of the graph, as in G1 = 0.5·I + L, or call solve with consensus=True, which "
            "leaves that motion free and makes the agents agree"
        )
    return bool(beyond.max() > 0)


def _whole(plant: Plant) -> Gain:
    """By the Riccati equation of the whole fleet."""
    problem = plant.problem
    model = plant.model
    (Q, R) = (M[None] for M in problem.weights())
    (A, B) = model.fleet(problem.N)
    if plant.dt:
        K = discrete_gains(A, B, Q, R)
    else:
        K = optimal_gains(A[None], B[None], Q, R, model, problem.Q0)
    return replace(as_gain(K[0], problem.N, problem.n, problem.m), model=model, dt=plant.dt)
