"""A shape at a pose."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import pdist, squareform

from decomp_lqr_ros.formation.shapes import assignment, turned
from decomp_lqr_ros.formation.world import placed
from decomp_lqr_ros.lqr.matrices import Array, lengths

_FEW = 12  # robots, up to which SciPy's checks take longer than NumPy's sums
_MOST_PAIRED = 200  # robots among which all distances are compared
_LEAST_MATCH = 0.9  # of a perfect correlation with the shape, for the robots to show a heading


@dataclass(frozen=True, eq=False)
class Placement:
    """A shape's ``offsets`` at a ``pose (x, y, z, heading)``."""

    offsets: Array
    pose: Array

    @property
    def slots(self) -> Array:
        """The slots' positions in the world, ``(N, dimensions)``."""
        return placed(self.offsets, self.pose)

    def of(self, robots: Array) -> "Placement":
        """The placement of only these robots' slots."""
        return replace(self, offsets=self.offsets[robots])

    def shifted(self, shift: Array) -> "Placement":
        """The placement, moved by a ``shift`` of (x, y) or (x, y, z)."""
        return replace(self, pose=self.pose + np.pad(shift, (0, 4 - len(shift))))

    def fitted(self, positions: Array, active: Array, turn: bool = True) -> Array:
        """The pose at which the slots lie nearest to the ``active`` robots, by least squares.

        The heading changes only if it may ``turn``, and the robots roughly have the shape.
        """
        points = positions[active]
        pose = self.pose.copy()
        shape = _centred_complex(self.offsets[active])
        correlation = (_centred_complex(points) * shape.conj()).sum()
        if turn and abs(correlation) > _LEAST_MATCH * (abs(shape) ** 2).sum() > 0:
            pose[3] = np.angle(correlation)
        pose[: points.shape[1]] += (points - replace(self, pose=pose).slots[active]).mean(0)
        return pose

    def reassigned(self, positions: Array) -> "Placement":
        """The placement with slots exchanged, if that suits robots at ``positions`` better."""
        order = assignment(positions - positions.mean(0), self.slots - self.slots.mean(0))
        both = (self, replace(self, offsets=self.offsets[order]))
        return min(both, key=lambda each: float(shape_errors(positions, each.slots).sum()))


def best_placement(offsets: Array, positions: Array, exchange: bool) -> Placement:
    """The shape as it lies nearest to robots at ``positions``, who may ``exchange`` slots.

    Among headings that fit as well, as a symmetric shape's do, it takes the one nearest to zero.
    """
    everyone = np.ones(len(positions), bool)
    found = []
    headings = np.arange(-12, 12) * np.pi / 12 if exchange else [0.0]  # every 15°
    for heading in headings:
        tried = Placement(offsets, np.array([0, 0, 0, heading]))
        tried = tried.reassigned(positions) if exchange else tried
        found.append(replace(tried, pose=tried.fitted(positions, everyone)))
    errors = np.array([lengths(each.slots - positions).max() for each in found])
    best = (each for each, error in zip(found, errors, strict=True) if error < errors.min() + 1e-6)
    return min(best, key=lambda each: abs(each.pose[3]))


def shape_errors(positions: Array, slots: Array) -> Array:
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
        farthest = np.argsort(-shape_errors(positions, slots))[:_MOST_PAIRED]
        positions = positions[farthest]
        slots = slots[farthest]
    if len(slots) <= _FEW:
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


def _centred_complex(points: Array) -> Array:
    """The ``points`` as x + iy from their mean, so that a turn is a product."""
    return np.asarray((points - points.mean(0))[:, :2] @ [1, 1j])
