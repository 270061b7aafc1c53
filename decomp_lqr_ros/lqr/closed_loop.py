"""A fleet under a gain: its poles, and the matrix P of its cost."""

from typing import Any

import numpy as np
from scipy import linalg

from decomp_lqr_ros.errors import IllPosedError
from decomp_lqr_ros.lqr.couplings import dense
from decomp_lqr_ros.lqr.gain import Gain, as_gain
from decomp_lqr_ros.lqr.limits import check_states
from decomp_lqr_ros.lqr.loops import closed_loops, in_modes
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.numerics.discrete import are_stable, discrete_lyapunov
from decomp_lqr_ros.lqr.numerics.riccati import decay_rates, lyapunov
from decomp_lqr_ros.lqr.plant import Plant, plant_of
from decomp_lqr_ros.lqr.problem import Problem

_NEGLIGIBLE = 1e-9


def poles(problem: Problem, gain: Gain | Array, A: Any, B: Any = None, *, dt: Any = None) -> Array:
    """The eigenvalues of the whole fleet's A − BK, the slowest first."""
    plant = plant_of(problem, A, B, dt, gain)
    found = np.concatenate([np.linalg.eigvals(M).ravel() for M in loop_matrices(plant, gain)])
    return found[np.argsort(-np.abs(found) if plant.dt else -found.real, kind="stable")]


def cost_matrix(
    problem: Problem, gain: Gain | Array, A: Any, B: Any = None, *, dt: Any = None
) -> Array:
    """The dense P for which x0ᵀPx0 is the cost. For the optimal gain it solves Riccati's equation.

    Raises ``IllPosedError`` if the cost is not finite.
    """
    if (P := whole_cost(plant_of(problem, A, B, dt, gain), gain)) is None:
        raise IllPosedError("The gain does not stabilise the fleet, so its cost has no matrix P")
    return P


def loop_matrices(plant: Plant, gain: Gain | Array) -> list[Array]:
    """Stacks of A − BK: for the clusters of a gain that has them, or else for the whole fleet."""
    problem = plant.problem
    gain = as_gain(gain, problem.N, problem.n, problem.m)
    if modal := in_modes(gain, plant.model):
        return [each.closed for each in closed_loops(modal, plant.model)]
    check_states(problem.N * problem.n, "Closing the loop")
    A, B = plant.model.fleet(problem.N)
    return [(A - B @ gain.matrix())[None]]


def costs_of(M: Array, W: Array, dt: float) -> Array | None:
    """P for a stack of loops M with the running costs W, or None if one is not stable."""
    if not (are_stable(M) if dt else decay_rates(M) > 0).all():
        return None
    return discrete_lyapunov(M, W) if dt else lyapunov(M, W)


def whole_cost(plant: Plant, gain: Gain | Array) -> Array | None:
    """P, or None. A common motion that neither G1 nor the gain sees costs nothing."""
    problem = plant.problem
    (Q, R) = problem.weights()
    (A, B) = plant.model.fleet(problem.N)
    K = as_gain(gain, problem.N, problem.n, problem.m).matrix()
    M = A - B @ K
    W = Q + K.T @ R @ K
    seen = np.eye(len(A))
    if not (problem.anchored or plant.model.mixed):
        common = np.kron(linalg.null_space(dense(problem.G1), problem.rounding), np.eye(problem.n))
        if (
            np.abs(K @ common).max(initial=0)
            <= max(_NEGLIGIBLE, problem.rounding) * np.abs(K).max()
        ):
            seen = linalg.null_space(common.T)
    if not seen.size:
        return 0 * M
    P = costs_of((seen.T @ M @ seen)[None], seen.T @ W @ seen, plant.dt)
    return None if P is None else seen @ P[0] @ seen.T
