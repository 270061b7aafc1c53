"""A fleet's closed loop, in the smallest independent pieces that its gain allows."""

from dataclasses import dataclass

from decomp_lqr_ros.lqr.gain import Gain, ModalGain, NeighbourGain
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


def in_modes(gain: Gain, model: Model) -> ModalGain | None:
    """The gain by clusters, if it has that form and the agents are identical."""
    if isinstance(gain, NeighbourGain) and not model.mixed:
        gain = gain.modal()
    return gain if isinstance(gain, ModalGain) and not model.mixed else None


def closed_loops(gain: ModalGain, model: Model) -> list[Loops]:
    """One loop for each cluster of identical agents."""
    m = gain.shape[1]
    return [Loops(*model.fleet(stack.shape[1] // m), stack) for stack in gain.stacks]
