"""The loop as a computer closes it: inputs held for a period, and computed from old states."""

import math

import numpy as np
from scipy import linalg

from decomp_lqr_ros.errors import TooLargeError
from decomp_lqr_ros.lqr.clusters import Clusters
from decomp_lqr_ros.lqr.decomposition import Decomposition
from decomp_lqr_ros.lqr.gain import ModalGain
from decomp_lqr_ros.lqr.limits import check_states
from decomp_lqr_ros.lqr.loops import Loops
from decomp_lqr_ros.lqr.matrices import Array, symmetrised, traces, transposed
from decomp_lqr_ros.lqr.model import Model

DETUNINGS = 2.0 ** np.arange(16)
"""Factors on R. A dearer input gives a slower loop, which bears more delay."""

_MOST_WAITING = 1000  # periods in a delay

_DOUBLINGS = 40


def discretise(A: Array, B: Array, period: float) -> tuple[Array, Array]:
    """x⁺ = A_d x + B_d u for an input held for ``period``."""
    n, m = B.shape
    whole = linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * period)
    return whole[:n, :n], whole[:n, n:]


def transitions(loops: Loops, period: float, delay: float) -> Array:
    """Each loop's one-period transition matrix, on its state and the inputs still on their way."""
    count, m, n = loops.K.shape
    whole = math.floor(delay / period + 1e-9)
    part = delay - whole * period if delay - whole * period > 1e-9 * period else 0.0
    waiting = whole + (part > 0)
    if waiting > _MOST_WAITING:
        raise TooLargeError(f"A delay of {delay:g} s is too many periods of {period:g} s to judge")
    check_states(n + waiting * m, "Judging the sampled loop with its delay")
    A_d, B_d = discretise(loops.A, loops.B, period)
    M = np.zeros((count, n + waiting * m, n + waiting * m))
    # inputs[:, j] gives the input computed j periods ago from the augmented state.
    inputs = np.zeros((count, waiting + 1, m, M.shape[1]))
    inputs[:, 0, :, :n] = -loops.K
    inputs[:, 1:, :, n:] = np.eye(waiting * m).reshape(waiting, m, waiting * m)
    newer = discretise(loops.A, loops.B, period - part)[1] if part else B_d
    M[:, :n] = newer @ inputs[:, whole] + (B_d - newer) @ inputs[:, waiting]
    M[:, :n, :n] += A_d
    M[:, n:] = inputs[:, :-1].reshape(count, waiting * m, M.shape[1])
    return M


def spectral_radii(M: Array) -> Array:
    """The largest modulus of each matrix's eigenvalues; ``inf`` where it overflowed."""
    finite = np.asarray(np.isfinite(M).all((1, 2)))
    radii = np.abs(np.linalg.eigvals(np.where(finite[:, None, None], M, 0))).max(-1)
    return np.where(finite, radii, np.inf)


def sampled_gain(split: Decomposition, model: Model, period: float, delay: float) -> ModalGain:
    """A gain for identical agents in the sampled, late loop.

    Each cluster gets the discrete-time LQR gain, detuned as far as lowers its cost under the
    delay. The caller must still certify it: no static gain bears every delay.
    """
    stacks = tuple(_best_detuned(group, split, model, period, delay) for group in split.groups)
    return ModalGain(split.T, split.T_inv, stacks, model=model)


def _best_detuned(
    group: Clusters, split: Decomposition, model: Model, period: float, delay: float
) -> Array:
    A, B = model.fleet(group.size)
    Q, R = group.weights(split.problem.Q0, split.problem.R0)
    A_d, B_d = discretise(A, B, period)
    n, gains, costs = len(A), [], []
    for factor in DETUNINGS:
        K = _discrete_gains(A_d, B_d, Q, factor * R)
        M = transitions(Loops(A, B, K), period, delay)
        stable = spectral_radii(M) < 1
        M[~stable] = 0
        P = np.zeros_like(M)
        P[:, :n, :n] = Q + transposed(K) @ R @ K
        for _ in range(_DOUBLINGS // 2):
            P, M = P + transposed(M) @ P @ M, M @ M
        gains.append(K)
        costs.append(np.where(stable, traces(P[:, :n, :n]), np.inf))
    return np.array(gains)[np.argmin(costs, axis=0), np.arange(group.count)]


def _discrete_gains(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """Discrete-time LQR gains for a stack of weights, by the doubling algorithm."""
    F, G, P = np.broadcast_to(A, Q.shape), B @ np.linalg.inv(R) @ B.T, Q
    for _ in range(_DOUBLINGS):
        W = np.linalg.inv(np.eye(len(A)) + G @ P)
        P = symmetrised(P + transposed(F) @ P @ W @ F)
        F, G = F @ W @ F, G + F @ W @ G @ transposed(F)
        if np.abs(F).max() < 1e-9:
            break
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
