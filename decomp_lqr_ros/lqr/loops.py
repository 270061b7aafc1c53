"""A fleet's closed loop, in the smallest independent pieces that its gain allows."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.lqr.gain import Gain, ModalGain, NeighbourGain
from decomp_lqr_ros.lqr.limits import check_states
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model


@dataclass(frozen=True, eq=False)
class Loops:
    """A stack of independent loops ẋ = Ax + Bu, u = −Kx. A and B may be shared by all."""

    A: Array
    B: Array
    K: Array

    @property
    def closed(self) -> Array:
        """A − BK."""
        return self.A - self.B @ self.K


def closed_loops(gain: Gain, model: Model) -> list[Loops]:
    """One loop for each cluster if the agents are identical, else one for the whole fleet."""
    N, m, n = gain.shape
    if isinstance(gain, NeighbourGain) and not model.mixed:
        gain = gain.modal()
    if isinstance(gain, ModalGain) and not model.mixed:
        return [Loops(*model.fleet(stack.shape[1] // m), stack) for stack in gain.stacks]
    check_states(N * n, "Judging a gain without the decomposition")
    return [Loops(*model.fleet(N), gain.matrix()[np.newaxis])]
