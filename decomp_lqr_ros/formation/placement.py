"""A shape at a pose."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import pdist, squareform

from decomp_lqr_ros.formation.shapes import assignment, turned
from decomp_lqr_ros.formation.world import placed
from decomp_lqr_ros.lqr.matrices import Array, lengths

_FEW = 12  # robots
_MOST_PAIRED = 200  # robots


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
        offsets = self.offsets[active]
        points = positions[active]
        a, b = ((each - each.mean(0))[:, :2] @ [1, 1j] for each in (offsets, points))
        pose = self.pose.copy()
        match = (b * a.conj()).sum()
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


def best_placement(offsets: Array, positions: Array, exchange: bool) -> Placement:
    """The shape as it lies nearest to robots at ``positions``, who may ``exchange`` slots.

    Among headings that fit as well, as a symmetric shape's do, it takes the one nearest to zero.
    """
    everyone = np.ones(len(positions), bool)
    found = []
    for heading in np.arange(-12, 12) * np.pi / 12 if exchange else [0.0]:
        tried = Placement(offsets, np.array([0, 0, 0, heading]))
        tried = tried.reassigned(positions) if exchange else tried
        found.append(replace(tried, pose=tried.fitted(positions, everyone)))
    errors = np.array([lengths(each.slots - positions).max() for each in found])
    best = (each for each, error in zip(found, errors, strict=True) if error < errors.min() + 1e-6)
    return min(best, key=lambda each: abs(each.pose[3]))


def misshape(positions: Array, slots: Array) -> Array:
    """Each robot's distance from its slot, once the shape is moved and turned to fit best."""
    points = positions - positions.mean(0)
    offsets = slots - slots.mean(0)
    turn = np.angle(((points[:, :2] @ [1, 1j]) * (offsets[:, :2] @ [1, -1j])).sum())
    return lengths(points - turned(offsets, turn))


def deformation(positions: Array, slots: Array) -> float:
    """The most that the distance between two robots differs from that between their ``slots``.

    In a large fleet it is taken among the robots that are farthest from their slots.
    """
    if len(slots) > _MOST_PAIRED:
        farthest = np.argsort(-misshape(positions, slots))[:_MOST_PAIRED]
        positions = positions[farthest]
        slots = slots[farthest]
    if len(slots) <= _FEW:  # for which SciPy's checks take longer than the sums
        changes = lengths(positions[:, None] - positions) - lengths(slots[:, None] - slots)
    else:
        changes = pdist(positions) - pdist(slots)
    return float(np.abs(changes).max(initial=0))


def similarity_error(positions: Array, slots: Array) -> float:
    """‖L − L_des‖²_F of Quan, Yin, Xu and Gao (arXiv 2109.07682), which no move or scaling changes.

    L is the normalised Laplacian of the complete graph, with squared distances as its weights.
    """

    def normalised(points: Array) -> Array:
        weights = squareform(pdist(points, "sqeuclidean"))
        degrees = weights.sum(1)
        return weights / np.sqrt(np.outer(degrees, degrees))

    return float(((normalised(positions) - normalised(slots)) ** 2).sum())
