"""A fleet under a gain: its independent loops, its poles, and the matrix P of its cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from decomp_lqr_ros.errors import IllPosedError
from decomp_lqr_ros.lqr.couplings import dense
from decomp_lqr_ros.lqr.gain import Gain, ModalGain, NeighbourGain, as_gain
from decomp_lqr_ros.lqr.limits import check_states
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.numerics.discrete import are_stable, discrete_lyapunov
from decomp_lqr_ros.lqr.numerics.riccati import decay_rates, lyapunov
from decomp_lqr_ros.lqr.plant import Plant, plant_of
from decomp_lqr_ros.lqr.problem import Problem

_NEGLIGIBLE = 1e-9  # of K's largest entry, below which K gives a motion no input


def poles(problem: Problem, gain: Gain | Array, A: Any, B: Any = None, *, dt: Any = None) -> Array:
    """Return the N·n eigenvalues of the whole fleet's A − BK, with the slowest first."""
    plant = plant_of(problem, A, B, dt, gain)
    values = np.concatenate([np.linalg.eigvals(M).ravel() for M in loop_matrices(plant, gain)])
    slowness = np.abs(values) if plant.dt else values.real
    return values[np.argsort(-slowness, kind="stable")]


def cost_matrix(
    problem: Problem, gain: Gain | Array, A: Any, B: Any = None, *, dt: Any = None
) -> Array:
    """Return the dense P, of shape ``(N·n, N·n)``, for which x0ᵀPx0 is the gain's cost.

    For the optimal gain it solves Riccati's equation. Raises ``IllPosedError`` if the cost is not
    finite.
    """
    P = fleet_cost_matrix(plant_of(problem, A, B, dt, gain), gain)
    if P is None:
        raise IllPosedError("The gain does not stabilise the fleet, so its cost has no matrix P")
    return P


@dataclass(frozen=True, eq=False)
class Loops:
    """A stack of independent loops ẋ = Ax + Bu, u = −Kx. A and B may be shared by all."""

    A: Array
    B: Array
    K: Array

    @property
    def closed(self) -> Array:
        """The stack of the matrices A − BK."""
        return self.A - self.B @ self.K


def in_modes(gain: Gain, model: Model) -> ModalGain | None:
    """Return the gain by clusters, or None if it has no such form or the agents differ."""
    if model.mixed:
        return None
    if isinstance(gain, NeighbourGain):
        return gain.modal()
    return gain if isinstance(gain, ModalGain) else None


def closed_loops(gain: ModalGain, model: Model) -> list[Loops]:
    """Return the clusters' loops for identical agents, with one stack for each size of cluster."""
    _, m, _ = gain.shape
    loops = []
    for kappas in gain.stacks:
        A, B = model.fleet(kappas.shape[1] // m)
        loops.append(Loops(A, B, kappas))
    return loops


def loop_matrices(plant: Plant, gain: Gain | Array) -> list[Array]:
    """Return stacks of A − BK: the clusters' if the gain has any, or else the whole fleet's."""
    problem = plant.problem
    gain = as_gain(gain, problem.N, problem.n, problem.m)
    if modal := in_modes(gain, plant.model):
        return [loops.closed for loops in closed_loops(modal, plant.model)]
    check_states(problem.N * problem.n, "Closing the loop")
    A, B = plant.model.fleet(problem.N)
    return [(A - B @ gain.matrix())[None]]


def loop_cost_matrices(M: Array, W: Array, dt: float) -> Array | None:
    """Return P for a stack of loops M with the running costs W, or None if one is not stable."""
    if dt:
        return discrete_lyapunov(M, W) if are_stable(M).all() else None
    return lyapunov(M, W) if (decay_rates(M) > 0).all() else None


def fleet_cost_matrix(plant: Plant, gain: Gain | Array) -> Array | None:
    """Return the whole fleet's P by dense algebra, or None if the cost is not finite."""
    problem = plant.problem
    Q, R = problem.weights()
    A, B = plant.model.fleet(problem.N)
    K = as_gain(gain, problem.N, problem.n, problem.m).matrix()
    basis = _costly_motions(plant, K)
    if not basis.size:
        return np.zeros_like(A)
    M = basis.T @ (A - B @ K) @ basis
    W = basis.T @ (Q + K.T @ R @ K) @ basis
    P = loop_cost_matrices(M[None], W, plant.dt)
    return None if P is None else basis @ P[0] @ basis.T


def _costly_motions(plant: Plant, K: Array) -> Array:
    """Return an orthonormal basis, as columns, of the fleet's states that can cost anything.

    It leaves out a common motion that neither G1 nor the gain sees, which need not be stable.
    """
    problem = plant.problem
    every_state = np.eye(problem.N * problem.n)
    if problem.anchored or plant.model.mixed:
        return every_state
    common = np.kron(linalg.null_space(dense(problem.G1), problem.rounding), np.eye(problem.n))
    negligible = max(_NEGLIGIBLE, problem.rounding) * np.abs(K).max()
    if np.abs(K @ common).max(initial=0) <= negligible:
        return linalg.null_space(common.T)
    return every_state
