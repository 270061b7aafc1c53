"""The loop as a computer closes it: inputs held for a period, and computed from old states."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from decomp_lqr_ros.errors import TooLargeError
from decomp_lqr_ros.lqr.clusters import Clusters
from decomp_lqr_ros.lqr.decomposition import Decomposition
from decomp_lqr_ros.lqr.gain import ModalGain
from decomp_lqr_ros.lqr.limits import check_states
from decomp_lqr_ros.lqr.matrices import Array, block_diagonal, traces, transposed
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.numerics.discrete import doubled_gains, spectral_radii

DETUNINGS = 2.0 ** np.arange(16)
"""Factors on R. A dearer input gives a slower loop, which bears more delay."""

_MOST_WAITING = 1000  # periods in a delay

_DOUBLINGS = 20


def discretise(A: Array, B: Array, period: float) -> tuple[Array, Array]:
    """x⁺ = A_d x + B_d u for an input held for ``period``, for one model or a stack."""
    *stack, n, m = B.shape
    joint = np.concatenate([np.concatenate([A, B], -1), np.zeros((*stack, m, n + m))], -2)
    each = [linalg.expm(M * period) for M in joint.reshape(-1, n + m, n + m)]
    whole = np.reshape(each, joint.shape)
    return whole[..., :n, :n], whole[..., :n, n:]


@dataclass(frozen=True, eq=False)
class LatePlant:
    """x⁺ = A·x + newer·u₁ + older·u₂, for the inputs of ``whole`` and ``whole + 1`` periods ago."""

    A: Array
    newer: Array
    older: Array
    whole: int

    @classmethod
    def of(cls, A: Array, B: Array, period: float, delay: float) -> "LatePlant":
        """ẋ = Ax + Bu, for one model or a stack, with u held for ``period`` and ``delay`` late."""
        if delay > _MOST_WAITING * period * (1 + 1e-12):
            raise TooLargeError(
                f"A delay of {delay:g} s is too many periods of {period:g} s to judge"
            )
        whole = math.floor(delay / period + 1e-9)
        part = delay - whole * period
        A_d, B_d = discretise(A, B, period)
        newer = discretise(A, B, period - part)[1] if part > 1e-9 * period else B_d
        return cls(A_d, newer, B_d - newer, whole)

    @property
    def waiting(self) -> int:
        """The number of inputs that are on their way."""
        return self.whole + bool(self.older.any())

    def joined(self) -> "LatePlant":
        """A stack of agents as one plant."""
        A, newer, older = map(block_diagonal, (self.A, self.newer, self.older))
        return LatePlant(A, newer, older, self.whole)


def transitions(plant: LatePlant, K: Array) -> Array:
    """For each gain, the one-period transition matrix on the state and the inputs on their way."""
    (count, m, n) = K.shape
    waiting = plant.waiting
    check_states(n + waiting * m, "Judging the sampled loop with its delay")
    M = np.zeros((count, n + waiting * m, n + waiting * m))
    # inputs[:, j] gives the input computed j periods ago from the augmented state.
    inputs = np.zeros((count, waiting + 1, m, M.shape[1]))
    inputs[:, 0, :, :n] = -K
    inputs[:, 1:, :, n:] = np.eye(waiting * m).reshape(waiting, m, waiting * m)
    M[:, :n] = plant.newer @ inputs[:, plant.whole] + plant.older @ inputs[:, waiting]
    M[:, :n, :n] += plant.A
    M[:, n:] = inputs[:, :-1].reshape(count, waiting * m, M.shape[1])
    return M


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
    (A_d, B_d) = discretise(A, B, period)
    plant = LatePlant.of(A, B, period, delay)
    n = len(A)
    gains = []
    costs = []
    for factor in DETUNINGS:
        K = doubled_gains(A_d, B_d, Q, factor * R)
        M = transitions(plant, K)
        stable = spectral_radii(M) < 1
        M[~stable] = 0
        P = np.zeros_like(M)
        P[:, :n, :n] = Q + transposed(K) @ R @ K
        for _ in range(_DOUBLINGS):
            P = P + transposed(M) @ P @ M
            M = M @ M
        gains.append(K)
        costs.append(np.where(stable, traces(P[:, :n, :n]), np.inf))
    return np.array(gains)[np.argmin(costs, axis=0), np.arange(group.count)]
