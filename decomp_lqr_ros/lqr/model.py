"""Agents' linear models ẋ = Ax + Bu: one for all, or a stack with one each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, as_finite, block_diagonal, check_shape


@dataclass(frozen=True, eq=False)
class Model:
    """One model, with A ``(n, n)`` and B ``(n, m)``, or stacks with one of each for every agent."""

    A: Array
    B: Array

    @property
    def mixed(self) -> bool:
        """Whether each agent has a model of its own."""
        return self.A.ndim == 3

    def mean(self) -> "Model":
        """Return the mean over the agents, as one model for all."""
        return Model(self.A.mean(0), self.B.mean(0)) if self.mixed else self

    def of(self, agents: Any) -> "Model":
        """Return the models of some agents, or of one."""
        return Model(self.A[agents], self.B[agents]) if self.mixed else self

    def stacked(self, count: int) -> "Model":
        """Return a stack of ``count`` models, as read-only views."""
        A = np.broadcast_to(self.A, (count, *self.A.shape[-2:]))
        B = np.broadcast_to(self.B, (count, *self.B.shape[-2:]))
        return Model(A, B)

    def fleet(self, count: int) -> tuple[Array, Array]:
        """Return the block-diagonal A and B of ``count`` agents together."""
        each = self.stacked(count)
        return block_diagonal(each.A), block_diagonal(each.B)


def as_model(A: Any, B: Any, N: int, n: int, m: int) -> Model:
    """Check A and B against a fleet's sizes. A stack of equal models becomes one model."""
    A = as_finite("A", A)
    B = as_finite("B", B)
    check_shape("A", A.shape, (n, n), (N, n, n))
    check_shape("B", B.shape, (n, m), (N, n, m))
    A = _one_if_equal(A)
    B = _one_if_equal(B)
    model = Model(A.copy(), B.copy())
    return model.stacked(N) if A.ndim == 3 or B.ndim == 3 else model


def _one_if_equal(matrices: Array) -> Array:
    """Return the first matrix of a stack of equal ones, and anything else unchanged."""
    if matrices.ndim == 3 and (matrices == matrices[0]).all():
        return matrices[0]
    return matrices
