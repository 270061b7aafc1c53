"""Shapes: where each slot lies, in metres, and which robot takes which."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.lqr.matrices import Array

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

    def check_clearance(self, safe_distance: float, stretch: Array | float = 1.0) -> None:
        """Refuse slots that lie closer together than robots may come."""
        distance, i, j = closest_pair(self.slots / stretch)
        if distance < safe_distance * (1 - 1e-9):
            raise InputError(
                f"The shape {self.name} is tighter than control.safe_distance: slots {i + 1} and "
                f"{j + 1} are {distance:.3g} m apart, and robots keep {safe_distance:g} m. "
                + f"For downwash, heights count {DOWNWASH:g} times less. " * bool(np.ndim(stretch))
                + "Widen the shape (spacing) or lower control.safe_distance"
            )


def builtin_shape(kind: str, count: int, dimensions: int, spacing: float) -> Shape:
    """One of ``SHAPES``, level and centred, with neighbours ``spacing`` apart."""
    k: Array = np.arange(count, dtype=float)
    if kind == "circle":
        radius = 0.5 / math.sin(math.pi / max(count, 2))
        x = radius * np.cos(2 * np.pi * k / count)
        y = radius * np.sin(2 * np.pi * k / count)
    elif kind == "line":
        x, y = k, 0 * k
    elif kind == "grid":
        y, x = np.divmod(k, math.ceil(math.sqrt(count)))
    else:
        along = k - count // 2
        x, y = -np.abs(along) / math.sqrt(2), along / math.sqrt(2)
    slots = spacing * np.column_stack([x, y, 0 * k])[:, :dimensions]
    return Shape(kind, slots - slots.mean(0))


def closest_pair(points: Array) -> tuple[float, int, int]:
    """The least distance between two points, and which two; ``inf`` if there is one point."""
    if len(points) < 2:
        return math.inf, 0, 0
    if len(points) <= _FEW:
        apart = cdist(points, points) + np.diag(np.full(len(points), np.inf))
        return (float(apart.min()), *divmod(int(apart.argmin()), len(points)))
    distances, others = cKDTree(points).query(points, 2)
    nearest = int(distances[:, 1].argmin())
    return float(distances[nearest, 1]), int(others[nearest].min()), int(others[nearest].max())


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
    cos, sin, x, y = np.cos(heading), np.sin(heading), vectors[..., 0], vectors[..., 1]
    result = vectors.astype(float)
    result[..., 0], result[..., 1] = cos * x - sin * y, sin * x + cos * y
    return result
