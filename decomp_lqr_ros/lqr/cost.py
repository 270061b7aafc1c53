"""The cost of a gain, and its gap to the optimum."""

from typing import Any

import numpy as np

from decomp_lqr_ros.lqr.closed_loop import costs_of, whole_cost
from decomp_lqr_ros.lqr.gain import Gain, ModalGain, as_gain
from decomp_lqr_ros.lqr.loops import closed_loops, in_modes
from decomp_lqr_ros.lqr.matrices import Array, as_finite, check_shape, kron, transposed
from decomp_lqr_ros.lqr.plant import Plant, is_system, plant_of
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.solve import solve
from decomp_lqr_ros.lqr.unequal.mixed import mixed_cost


def cost(
    problem: Problem, gain: Gain | Array, A: Any, B: Any = None, x0: Any = None, *, dt: Any = None
) -> float:
    """x0ᵀPx0 under ``gain`` on the models A, B; trace P without ``x0``; ``inf`` if unstable.

    A ``StateSpace`` may take the place of A and B. In discrete time the cost is a sum.
    """
    if is_system(A) and x0 is None:
        B, x0 = None, B
    plant = plant_of(problem, A, B, dt, gain)
    problem = plant.problem
    model = plant.model
    gain = as_gain(gain, problem.N, problem.n, problem.m)
    x0 = None if x0 is None else as_start(x0, problem.N, problem.n)
    if (modal := in_modes(gain, model)) and (total := _by_cluster(plant, modal, x0)) is not None:
        return total
    if problem.anchored and not plant.dt:
        return mixed_cost(problem, gain, model, x0)
    if (P := whole_cost(plant, gain)) is None:
        return np.inf
    return float(np.trace(P) if x0 is None else x0.ravel() @ P @ x0.ravel())


def gap(problem: Problem, gain: Gain | Array, A: Any, B: Any, x0: Any = None) -> float:
    """cost(gain) / cost(optimal gain) − 1."""
    return cost(problem, gain, A, B, x0) / cost(problem, solve(problem, A, B), A, B, x0) - 1


def as_start(x0: Any, N: int, n: int) -> Array:
    """Check an initial state and return it as ``(N, n)``."""
    x0 = as_finite("x0", x0)
    check_shape("x0", x0.shape, (N, n), (N * n,))
    return x0.reshape(N, n)


def _by_cluster(plant: Plant, gain: ModalGain, x0: Array | None) -> float | None:
    """The sum of the clusters' costs, or None if the gain's T does not split this problem."""
    problem = plant.problem
    model = plant.model
    weights = [gain.T_inv.T @ (G @ gain.T_inv) for G in (problem.G1, problem.G2)]
    negligible = [1e-8 * np.abs(W).max() for W in weights]
    total = 0.0
    least = problem.rounding * np.abs(weights[0]).max() * np.abs(problem.Q0).max()
    for loop, (kappa, modes) in zip(closed_loops(gain, model), gain.with_modes(), strict=True):
        index = np.arange(modes.start, modes.stop).reshape(len(kappa), -1)
        blocks = (index[:, :, None], index[:, None, :])
        Q = kron(weights[0][blocks], problem.Q0)
        R = kron(weights[1][blocks], problem.R0)
        weights[0][blocks] = weights[1][blocks] = 0
        T = gain.T[index]
        if x0 is None:
            spread = kron(T @ transposed(T), np.eye(problem.n))
        else:
            xi = (T @ x0).reshape(len(kappa), -1, 1)
            spread = xi @ transposed(xi)
        counts = (np.abs(Q).max((1, 2)) > least) | kappa.any((1, 2)) | problem.anchored
        if counts.any():  # all but a common mode that is left free
            W = (Q + transposed(kappa) @ R @ kappa)[counts]
            if (P := costs_of(loop.closed[counts], W, plant.dt)) is None:
                return np.inf
            total += float(np.vdot(P, spread[counts]))
    splits = all(np.abs(W).max() <= small for W, small in zip(weights, negligible, strict=True))
    return total if splits else None
