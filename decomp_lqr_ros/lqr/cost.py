"""The cost of a gain, and its gap to the optimum."""

from typing import Any

import numpy as np

from decomp_lqr_ros.lqr.gain import Gain, ModalGain, as_gain
from decomp_lqr_ros.lqr.loops import closed_loops, in_modes
from decomp_lqr_ros.lqr.matrices import Array, as_finite, check_shape, kron, transposed
from decomp_lqr_ros.lqr.mixed import mixed_cost
from decomp_lqr_ros.lqr.model import Model, as_model
from decomp_lqr_ros.lqr.problem import Problem, check_problem
from decomp_lqr_ros.lqr.riccati import cost_matrices, decay_rates
from decomp_lqr_ros.lqr.solve import solve


def cost(problem: Problem, gain: Gain | Array, A: Any, B: Any, x0: Any = None) -> float:
    """x0ᵀPx0 under ``gain`` on the models A, B; trace P without ``x0``; ``inf`` if unstable."""
    check_problem(problem)
    N, n, m = problem.N, problem.n, problem.m
    model, gain = as_model(A, B, N, n, m), as_gain(gain, N, n, m)
    if x0 is not None:
        x0 = as_start(x0, N, n)
    if modal := in_modes(gain, model):
        total = _by_cluster(problem, modal, model, x0)
        if total is not None:
            return total
    return mixed_cost(problem, gain, model, x0)


def gap(problem: Problem, gain: Gain | Array, A: Any, B: Any, x0: Any = None) -> float:
    """cost(gain) / cost(optimal gain) − 1."""
    return cost(problem, gain, A, B, x0) / cost(problem, solve(problem, A, B), A, B, x0) - 1


def as_start(x0: Any, N: int, n: int) -> Array:
    """Check an initial state and return it as ``(N, n)``."""
    x0 = as_finite("x0", x0)
    check_shape("x0", x0.shape, (N, n), (N * n,))
    return x0.reshape(N, n)


def _by_cluster(problem: Problem, gain: ModalGain, model: Model, x0: Array | None) -> float | None:
    """The sum of the clusters' costs, or None if the gain's T does not split this problem."""
    weights = [gain.T_inv.T @ (G @ gain.T_inv) for G in (problem.G1, problem.G2)]
    negligible = [1e-8 * np.abs(W).max() for W in weights]
    total = 0.0
    for loop, (kappa, modes) in zip(closed_loops(gain, model), gain.with_modes(), strict=True):
        if decay_rates(loop.closed).min() <= 0:
            return np.inf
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
        total += float(np.vdot(cost_matrices(loop.A, loop.B, Q, R, kappa), spread))
    splits = all(np.abs(W).max() <= small for W, small in zip(weights, negligible, strict=True))
    return total if splits else None
