"""Shapes: where each slot lies, in metres, and which robot takes which."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.lqr.matrices import Array, lengths

SHAPES = ("circle", "line", "grid", "wedge")

DOWNWASH = 2.5
"""Times the safe distance that drones keep above each other."""

MAX_ASSIGNED = 2000
"""Above this many robots, robot i takes slot i: an assignment needs an N×N array."""

_FEW = 60  # points, up to which all pairs are quicker than a tree


@dataclass(frozen=True, eq=False)
class Shape:
    """Slots ``(N, dimensions)`` around the shape's origin, with x pointing ahead."""

    name: str
    slots: Array

    @property
    def assigned(self) -> bool:
        """Whether robot i is to take slot i. A file says who goes where."""
        return self.name not in SHAPES

    def check_clearance(
        self, radii: Array, names: Sequence[str], stretch: Array | float = 1.0
    ) -> None:
        """Refuse slots that lie closer together than robots of these ``radii`` may come.

        Unless the slots are assigned, any two may go to the two widest robots.
        """
        if len(radii) < 2:
            return
        if self.assigned:
            distance, i, j = tightest_pair(self.slots / stretch, radii)
            robots = [i, j]
        else:
            distance, i, j = closest_pair(self.slots / stretch)
            robots = np.argsort(-radii, kind="stable")[:2].tolist()
        needed = radii[robots].sum()
        if distance >= needed * (1 - 1e-9):
            return
        limit = "control.safe_distance"
        who = "robots"
        if np.ptp(radii):
            limit = "the robots' radii allow"
            who = " and ".join(names[robot] for robot in robots)
        reasons = [
            f"The shape {self.name} is tighter than {limit}: slots {i + 1} and {j + 1} "
            f"are {distance:.3g} m apart, and {who} keep {needed:g} m"
        ]
        if np.ndim(stretch):
            reasons.append(f"For downwash, heights count {DOWNWASH:g} times less")
        reasons.append("Widen the shape (spacing), or lower control.safe_distance or any radius")
        raise InputError(". ".join(reasons))


def builtin_shape(kind: str, count: int, dimensions: int, spacing: float) -> Shape:
    """One of ``SHAPES``, level and centred, with neighbours ``spacing`` apart."""
    index: Array = np.arange(count, dtype=float)
    if kind == "circle":
        radius = 0.5 / math.sin(math.pi / max(count, 2))
        x = radius * np.cos(2 * np.pi * index / count)
        y = radius * np.sin(2 * np.pi * index / count)
    elif kind == "line":
        x = index
        y = np.zeros(count)
    elif kind == "grid":
        y, x = np.divmod(index, math.ceil(math.sqrt(count)))
    else:
        along = index - count // 2
        x = -np.abs(along) / math.sqrt(2)
        y = along / math.sqrt(2)
    slots = spacing * np.column_stack([x, y, np.zeros(count)])[:, :dimensions]
    return Shape(kind, slots - slots.mean(0))


def closest_pair(points: Array) -> tuple[float, int, int]:
    """The least distance between two points, and which two; ``inf`` if there is one point."""
    if len(points) < 2:
        return math.inf, 0, 0
    if len(points) <= _FEW:
        apart = lengths(points[:, None] - points)
        apart.flat[:: len(points) + 1] = np.inf
        nearest = int(apart.argmin())
        return (float(apart.flat[nearest]), *divmod(nearest, len(points)))
    distances, others = cKDTree(points).query(points, 2)
    nearest = int(distances[:, 1].argmin())
    return float(distances[nearest, 1]), int(others[nearest].min()), int(others[nearest].max())


def tightest_pair(points: Array, radii: Array) -> tuple[float, int, int]:
    """As ``closest_pair``, but the two that are nearest for the sum of their ``radii``."""
    distance, i, j = closest_pair(points)
    if len(points) < 2 or not np.ptp(radii):
        return distance, i, j
    reach = distance * 2 * radii.max() / max(radii[i] + radii[j], 1e-9) + 1e-9
    first, second = cKDTree(points).query_pairs(reach, output_type="ndarray").T
    distances = lengths(points[first] - points[second])
    tightest = (distances / np.maximum(radii[first] + radii[second], 1e-9)).argmin()
    return float(distances[tightest]), int(first[tightest]), int(second[tightest])


def assignment(positions: Array, slots: Array, first: Array | None = None) -> Array:
    """Each robot's slot, for the least sum of squared distances.

    Straight, synchronised moves then keep 1/√2 of the starts' and slots' least distance. This is
    CAPT (Turpin, Michael and Kumar, 2014). If some robots choose ``first``, others get the rest.
    """
    if len(slots) > MAX_ASSIGNED:
        return np.arange(len(slots))
    costs = cdist(positions, slots, "sqeuclidean")
    return linear_sum_assignment(costs if first is None else np.where(first[:, None], costs, 0))[1]


def turned(vectors: Array, heading: float | Array) -> Array:
    """Vectors ``(..., 2 or 3)`` turned about the z axis."""
    result = np.array(vectors, float, order="C")
    if result.shape[-1] == 2:
        result.view(complex)[..., 0] *= np.exp(1j * heading)
        return result
    cos = np.cos(heading)
    sin = np.sin(heading)
    result[..., 0] = cos * vectors[..., 0] - sin * vectors[..., 1]
    result[..., 1] = sin * vectors[..., 0] + cos * vectors[..., 1]
    return result
