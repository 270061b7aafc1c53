"""A shape at a pose."""

from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros.formation.shapes import assignment, turned
from decomp_lqr_ros.formation.world import placed
from decomp_lqr_ros.lqr.matrices import Array, lengths


@dataclass(frozen=True, eq=False)
class Placement:
    """A shape's ``offsets`` at a ``pose (x, y, z, heading)``."""

    offsets: Array
    pose: Array

    @property
    def slots(self) -> Array:
        """In the world."""
        return placed(self.offsets, self.pose)

    def of(self, robots: Array) -> "Placement":
        """With only some robots' slots."""
        return replace(self, offsets=self.offsets[robots])

    def fitted(self, positions: Array, active: Array, turn: bool = True) -> Array:
        """The pose at which the shape lies nearest to the ``active`` robots, with any ``turn``."""
        offsets, points = self.offsets[active], positions[active]
        a, b = ((each - each.mean(0))[:, :2] @ [1, 1j] for each in (offsets, points))
        pose, match = self.pose.copy(), (b * a.conj()).sum()
        pose[3] = (
            np.angle(match) if turn and abs(match) > 0.9 * (abs(a) ** 2).sum() > 0 else pose[3]
        )
        pose[: points.shape[1]] += (points - replace(self, pose=pose).slots[active]).mean(0)
        return pose

    def reassigned(self, positions: Array) -> "Placement":
        """With the slots exchanged, if that brings the shape nearer to robots at ``positions``."""
        order = assignment(positions - positions.mean(0), self.slots - self.slots.mean(0))
        both = (self, replace(self, offsets=self.offsets[order]))
        return min(both, key=lambda each: float(misshape(positions, each.slots).sum()))


def misshape(positions: Array, slots: Array) -> Array:
    """Each robot's distance from its slot, once the shape is moved and turned to fit best."""
    points, offsets = positions - positions.mean(0), slots - slots.mean(0)
    turn = np.angle(((points[:, :2] @ [1, 1j]) * (offsets[:, :2] @ [1, -1j])).sum())
    return lengths(points - turned(offsets, turn))
