"""The optimal gain for a known model: Algorithm 2, with a Riccati solver in its step 2."""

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

_MARGINAL = 1e-6  # distance from the stability boundary; rounding moves a double pole by 1e-8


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
    """Return the gain that minimises the cost for agents ẋ = Ax + Bu.

    Args:
        problem: The cost to minimise.
        A, B: One model, which is solved cluster by cluster. Stacks of N models give that mixed
            fleet's true optimum. A ``StateSpace`` may take the place of both, with its own ``dt``.
        hops: If given, the result is the neighbour-only gain, made for the mean model.
        decomposition: The method of ``decompose``.
        dt: If given, the agents are x⁺ = Ax + Bu with this sampling time.
        consensus: Whether the modes that a singular G1 does not weigh get no input.

    Raises:
        IllPosedError: There is no stabilising solution. The message names the mode at fault.
    """
    plant = plant_of(problem, A, B, dt)
    problem = plant.problem
    model = plant.model
    if hops is not None:
        if plant.dt:
            raise InputError(
                "hops is for continuous time. Leave it out, or give the continuous model"
            )
        return neighbour_gain(problem, model, hops)
    if model.mixed:
        if consensus and not problem.anchored:
            raise InputError(
                "consensus needs one model for all: unequal agents have no common mode"
            )
        if plant.dt or not problem.anchored:
            return _dense_optimum(plant)
        return mixed_optimum(problem, model)
    check_modes(problem.N, problem.n)
    return decomposed_gain(decompose(problem, decomposition), model, plant.dt, consensus)


def decomposed_gain(
    split: Decomposition, model: Model, dt: float = 0.0, consensus: bool = False
) -> ModalGain:
    """Return the optimal gain K* of identical agents: steps 2 and 3 of Algorithm 2."""
    problem = split.problem
    check_states(split.groups[-1].size * problem.n, "Solving a cluster")
    stacks = []
    for group in split.groups:
        if problem.anchored:
            stacks.append(_kappas(group, problem, model, dt))
            continue
        # A cluster with no weight is a common motion. It gets an input only to be stabilised.
        weighted = np.asarray(group.Phi.any((1, 2)))
        common = ~weighted
        kappas = np.zeros((group.count, group.size * problem.m, group.size * problem.n))
        if weighted.any():
            kappas[weighted] = _kappas(group.part(weighted), problem, model, dt)
        if common.any() and not consensus and _needs_input(model, dt):
            kappas[common] = _kappas(group.part(common), problem, model, dt)
        stacks.append(kappas)
    return ModalGain(split.T, split.T_inv, tuple(stacks), model=model, dt=dt)


def _kappas(group: Clusters, problem: Problem, model: Model, dt: float) -> Array:
    """Return the optimal κ of each cluster of a group, as a stack."""
    if not dt and group.Phi.any():
        return cluster_gains(group, problem.Q0, problem.R0, model)
    Q, R = group.weights(problem.Q0, problem.R0)
    if dt:
        A, B = model.fleet(group.size)
        return discrete_gains(A, B, Q, R)
    A, B = group.plant(model)
    return optimal_gains(A, B, Q, R, model=model, Q0=np.zeros_like(problem.Q0))


def _needs_input(model: Model, dt: float) -> bool:
    """Return whether a mode with no weight is unstable. Raises if it is marginally stable."""
    poles = np.linalg.eigvals(model.A)
    instability = np.abs(poles) - 1 if dt else poles.real / (np.abs(model.A).max() or 1)
    if (np.abs(instability) < _MARGINAL).any():
        raise IllPosedError(
            "G1 is singular, as a bare Laplacian is, so the cost does not see the agents' common "
            f"motion. A has a pole on the {'unit circle' if dt else 'imaginary axis'}, so no "
            "optimal gain stabilises that motion (Theorem 5). Add an anchor to each connected "
            "part of the graph, as in G1 = 0.5·I + L, or call solve with consensus=True, which "
            "leaves that motion free and makes the agents agree"
        )
    return bool(instability.max() > 0)


def _dense_optimum(plant: Plant) -> Gain:
    """Return the optimal gain from the Riccati equation of the whole fleet."""
    problem = plant.problem
    model = plant.model
    Q, R = problem.weights()
    A, B = model.fleet(problem.N)
    if plant.dt:
        K = discrete_gains(A, B, Q[None], R[None])
    else:
        K = optimal_gains(A[None], B[None], Q[None], R[None], model=model, Q0=problem.Q0)
    return replace(as_gain(K[0], problem.N, problem.n, problem.m), model=model, dt=plant.dt)
