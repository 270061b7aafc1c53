"""Agents' linear models ẋ = Ax + Bu: one for all, or a stack with one each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, as_finite, block_diagonal, check_shape


@dataclass(frozen=True, eq=False)
class Model:
    """A ``(n, n)`` and B ``(n, m)``, or stacks of N of each."""

    A: Array
    B: Array

    @property
    def mixed(self) -> bool:
        """Whether each agent has a model of its own."""
        return self.A.ndim == 3

    def mean(self) -> "Model":
        """One model for all."""
        return Model(self.A.mean(0), self.B.mean(0)) if self.mixed else self

    def of(self, agents: Any) -> "Model":
        """The models of some agents, or of one."""
        return Model(self.A[agents], self.B[agents]) if self.mixed else self

    def stacked(self, count: int) -> "Model":
        """A stack of ``count`` models."""
        return Model(*(np.broadcast_to(M, (count, *M.shape[-2:])) for M in (self.A, self.B)))

    def fleet(self, count: int) -> tuple[Array, Array]:
        """The block-diagonal A and B of ``count`` agents together."""
        each = self.stacked(count)
        return block_diagonal(each.A), block_diagonal(each.B)


def as_model(A: Any, B: Any, N: int, n: int, m: int) -> Model:
    """Check A and B against a fleet's sizes. A stack of equal models becomes one model."""
    A = as_finite("A", A)
    B = as_finite("B", B)
    check_shape("A", A.shape, (n, n), (N, n, n))
    check_shape("B", B.shape, (n, m), (N, n, m))
    A, B = (M[0] if M.ndim == 3 and not np.ptp(M, axis=0).any() else M for M in (A, B))
    model = Model(A.copy(), B.copy())
    return model.stacked(N) if 3 in (A.ndim, B.ndim) else model
