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
from decomp_lqr_ros.lqr.problem import Problem

DETUNINGS = 2.0 ** np.arange(16)
"""Factors on R. A dearer input gives a slower loop, which bears more delay."""

_MOST_WAITING = 1000  # periods in a delay
_DOUBLINGS = 20  # of the horizon over which a detuned gain's cost is summed, from one period


def discretise(A: Array, B: Array, period: float) -> tuple[Array, Array]:
    """Return A_d and B_d of x⁺ = A_d x + B_d u, for one model or a stack, by a zero-order hold."""
    *stack, n, m = B.shape
    joint = np.concatenate([np.concatenate([A, B], -1), np.zeros((*stack, m, n + m))], -2)
    each = [linalg.expm(M * period) for M in joint.reshape(-1, n + m, n + m)]
    whole = np.reshape(each, joint.shape)
    return whole[..., :n, :n], whole[..., :n, n:]


@dataclass(frozen=True, eq=False)
class DelayedPlant:
    """A sampled plant with a delay, x⁺ = A·x + newer·u₁ + older·u₂.

    The delay is ``whole`` periods and a fraction, so two inputs act within each period: u₁ from
    ``whole`` periods ago, and u₂ from one period before that.
    """

    A: Array
    newer: Array
    older: Array
    whole: int

    @classmethod
    def of(cls, A: Array, B: Array, period: float, delay: float) -> "DelayedPlant":
        """Sample one model or a stack, with u held for ``period`` and acting ``delay`` late."""
        if delay > _MOST_WAITING * period * (1 + 1e-12):
            raise TooLargeError(
                f"A delay of {delay:g} s is too many periods of {period:g} s to judge"
            )
        whole = math.floor(delay / period + 1e-9)
        fraction = delay - whole * period
        A_d, B_d = discretise(A, B, period)
        newer = B_d
        if fraction > 1e-9 * period:
            _, newer = discretise(A, B, period - fraction)
        return cls(A_d, newer, older=B_d - newer, whole=whole)

    @property
    def waiting(self) -> int:
        """The number of past inputs that have yet to act, and so are states of the loop."""
        return self.whole + 1 if self.older.any() else self.whole

    def joined(self) -> "DelayedPlant":
        """Return a stack of agents as one block-diagonal plant."""
        return DelayedPlant(
            block_diagonal(self.A),
            block_diagonal(self.newer),
            block_diagonal(self.older),
            self.whole,
        )


def transitions(plant: DelayedPlant, K: Array) -> Array:
    """Return the one-period transition matrix for each gain of a stack ``K (count, m, n)``.

    The loop's state is x, followed by the waiting inputs with the newest first.
    """
    count, m, n = K.shape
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
    """Return a gain for identical agents in the sampled, late loop.

    Each cluster gets the discrete-time LQR gain, detuned as far as lowers its cost under the
    delay. The caller must still certify it: no static gain bears every delay.
    """
    stacks = tuple(
        _best_detuned(group, split.problem, model, period=period, delay=delay)
        for group in split.groups
    )
    return ModalGain(split.T, split.T_inv, stacks, model=model)


def _best_detuned(
    group: Clusters, problem: Problem, model: Model, period: float, delay: float
) -> Array:
    """Return each cluster's κ, with the factor on R that costs least in the late loop."""
    A, B = model.fleet(group.size)
    Q, R = group.weights(problem.Q0, problem.R0)
    A_d, B_d = discretise(A, B, period)
    plant = DelayedPlant.of(A, B, period, delay)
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
