"""What a learned model says about motion along each axis."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, diagonals
from decomp_lqr_ros.lqr.model import Model


@dataclass(frozen=True, eq=False)
class Response:
    """v̇ = input_gain·u − damping·v, for each robot and axis: arrays ``(N, dimensions)``.

    This leaves out the model's small position terms, which far from the origin would be large.
    """

    input_gain: Array
    damping: Array

    @classmethod
    def of(cls, model: Model, count: int) -> "Response":
        """The response of ``count`` robots whose states are positions, then velocities.

        No robot speeds up by itself, so a damping that was learned just below zero is zero.
        """
        each = model.stacked(count)
        dimensions = model.B.shape[-1]
        damping = -diagonals(each.A)[:, dimensions:]
        return cls(diagonals(each.B[:, dimensions:]), damping.clip(0))

    def part(self, robots: Array) -> "Response":
        """The response of some robots."""
        return Response(self.input_gain[robots], self.damping[robots])

    def input_for(self, velocity: Array | float, acceleration: Array | float) -> Array:
        """The input that gives this motion; zero for a robot with no model."""
        input_gain = np.where(self.input_gain == 0, np.inf, self.input_gain)
        return (acceleration + self.damping * velocity) / input_gain
