"""A mixed fleet's optimum, and a gain's cost on it: by the mean robot's modes, or else densely."""

import numpy as np

from decomp_lqr_ros.lqr.clusters import optimal_gains
from decomp_lqr_ros.lqr.gain import DenseGain, Gain
from decomp_lqr_ros.lqr.limits import check_matrix
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.numerics.riccati import cost_matrices, decay_rates
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.unequal.axes import Axis, independent_axes
from decomp_lqr_ros.lqr.unequal.mean_modes import EXACT, cost_matrix, optimal_gain
from decomp_lqr_ros.lqr.wellposed import check_semidefinite

_FEW_TO_SOLVE = 80  # states of an axis, up to which the dense Riccati solver is quicker
_FEW_TO_COST = 250  # states of an axis, up to which the dense Lyapunov solver is quicker


def mixed_optimum(problem: Problem, model: Model, accuracy: float = EXACT) -> DenseGain:
    """Return the optimal gain of agents that differ, to a relative ``accuracy``."""
    N = problem.N
    model = model.stacked(problem.N)
    axes = independent_axes(problem, model)
    check_matrix(N, problem.m, problem.n)
    check_semidefinite(model, problem.Q0)
    blocks = np.zeros((N, problem.m, N, problem.n))
    everyone = np.arange(N)
    for axis in axes:
        K = optimal_gain(axis, accuracy) if axis.states > _FEW_TO_SOLVE else None
        if K is None:
            A, B = axis.plant()
            Q, R = axis.weights()
            K = optimal_gains(A[None], B[None], Q[None], R[None], model=model, Q0=problem.Q0)
        for states, inputs in axis.places:
            blocks[np.ix_(everyone, inputs, everyone, states)] = K.reshape(N, len(inputs), N, -1)
    return DenseGain(blocks, model=model)


def mixed_cost(problem: Problem, gain: Gain, model: Model, x0: Array | None = None) -> float:
    """Return x0ᵀPx0 for a start ``(N, n)``, or else trace P. It is ``inf`` for an unstable loop."""
    return sum(_on_axis(axis, x0) for axis in independent_axes(problem, model, gain))


def _on_axis(axis: Axis, x0: Array | None) -> float:
    """Return the cost of an axis, together with those that are equal to it."""
    P = cost_matrix(axis) if axis.states > _FEW_TO_COST else None
    if P is None:
        A, B = axis.plant()
        if decay_rates(A - B @ axis.K) <= 0:
            return np.inf
        Q, R = axis.weights()
        P = cost_matrices(A, B, Q, R, axis.K)
    if x0 is None:
        return float(len(axis.places) * np.trace(P))
    starts = (x0[:, states].ravel() for states, _ in axis.places)
    return float(sum(x @ P @ x for x in starts))
