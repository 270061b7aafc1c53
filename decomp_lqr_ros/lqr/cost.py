"""The cost of a gain, and its gap to the optimum."""

from typing import Any

import numpy as np

from decomp_lqr_ros.lqr.closed_loop import (
    closed_loops,
    fleet_cost_matrix,
    in_modes,
    loop_cost_matrices,
)
from decomp_lqr_ros.lqr.gain import Gain, ModalGain, as_gain
from decomp_lqr_ros.lqr.matrices import Array, as_finite, check_shape, kron, transposed
from decomp_lqr_ros.lqr.plant import Plant, is_system, plant_of
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.solve import solve
from decomp_lqr_ros.lqr.unequal.mixed import mixed_cost

_NEGLIGIBLE = 1e-8  # of a transformed weight's largest entry, up to which clusters are independent


def cost(
    problem: Problem, gain: Gain | Array, A: Any, B: Any = None, x0: Any = None, *, dt: Any = None
) -> float:
    """Return the cost x0ᵀPx0 of ``gain`` on the models A and B, or ``inf`` if it is unstable.

    Without ``x0`` the cost is trace P. A ``StateSpace`` may take the place of A and B. In discrete
    time the cost is a sum.
    """
    if is_system(A) and x0 is None:  # the later argument has moved up by one
        x0 = B
        B = None
    plant = plant_of(problem, A, B, dt, gain)
    problem = plant.problem
    model = plant.model
    gain = as_gain(gain, problem.N, problem.n, problem.m)
    x0 = None if x0 is None else as_start(x0, problem.N, problem.n)
    if modal := in_modes(gain, model):
        total = _cost_by_cluster(plant, modal, x0)
        if total is not None:
            return total
    if problem.anchored and not plant.dt:
        return mixed_cost(problem, gain, model, x0)
    P = fleet_cost_matrix(plant, gain)
    if P is None:
        return np.inf
    return float(np.trace(P) if x0 is None else x0.ravel() @ P @ x0.ravel())


def gap(problem: Problem, gain: Gain | Array, A: Any, B: Any, x0: Any = None) -> float:
    """Return the optimality gap, cost(gain) / cost(optimal gain) − 1."""
    return cost(problem, gain, A, B, x0) / cost(problem, solve(problem, A, B), A, B, x0) - 1


def as_start(x0: Any, N: int, n: int) -> Array:
    """Check an initial state and return it as ``(N, n)``."""
    x0 = as_finite("x0", x0)
    check_shape("x0", x0.shape, (N, n), (N * n,))
    return x0.reshape(N, n)


def _cost_by_cluster(plant: Plant, gain: ModalGain, x0: Array | None) -> float | None:
    """Return the sum of the clusters' costs, or None if the gain's T does not split the problem."""
    problem = plant.problem
    Phi = gain.T_inv.T @ (problem.G1 @ gain.T_inv)
    Psi = gain.T_inv.T @ (problem.G2 @ gain.T_inv)
    least_weight = problem.rounding * np.abs(Phi).max() * np.abs(problem.Q0).max()
    between_clusters = np.ones(Phi.shape, bool)
    total = 0.0
    all_loops = closed_loops(gain, plant.model)
    for loops, (kappas, modes) in zip(all_loops, gain.with_modes(), strict=True):
        members = np.arange(modes.start, modes.stop).reshape(len(kappas), -1)
        blocks = (members[:, :, None], members[:, None, :])
        between_clusters[blocks] = False
        Q = kron(Phi[blocks], problem.Q0)
        R = kron(Psi[blocks], problem.R0)
        # A common mode with no weight and no input is free, and need not be stable.
        costly = (np.abs(Q).max((1, 2)) > least_weight) | kappas.any((1, 2)) | problem.anchored
        if not costly.any():
            continue
        W = Q + transposed(kappas) @ R @ kappas
        P = loop_cost_matrices(loops.closed[costly], W[costly], plant.dt)
        if P is None:
            return np.inf
        total += float(np.vdot(P, _initial_moments(gain.T[members], x0, problem.n)[costly]))
    for weight in (Phi, Psi):
        sizes = np.abs(weight)
        if sizes.max(where=between_clusters, initial=0) > _NEGLIGIBLE * sizes.max():
            return None
    return total


def _initial_moments(T: Array, x0: Array | None, n: int) -> Array:
    """Return ξ0·ξ0ᵀ for each cluster, given its rows ``T (count, s, N)``.

    Without ``x0``, it is the mean over starts whose covariance is the identity.
    """
    if x0 is None:
        return kron(T @ transposed(T), np.eye(n))
    xi = (T @ x0).reshape(len(T), -1, 1)
    return xi @ transposed(xi)
