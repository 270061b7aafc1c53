"""The barriers against what a robot's lidar shows, and against what it cannot show."""

import math

import numpy as np

from decomp_lqr_ros.formation.walls import wall_distance
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.safety.barrier import SECTORS, Gaps, Scene, Sight

_PLANES = 4
_ROUGH = 0.5  # rad by which a robot must head away from a point that is within its radius
_BEHIND = 0.05  # m; what stands out less from a nearer surface is that surface's noise


def scan_gaps(scene: Scene) -> Gaps | None:
    """The gaps to a few planes that part each robot from its points.

    The nearest point gives the first, and each later one is the nearest that no earlier one hides.
    Only the robot's motion since its scan is in doubt, so its margin does not count.
    """
    if not (sight := scene.sight):
        return None
    keep = wall_distance(scene.radii[sight.rows])
    away = (scene.points[sight.rows] @ [1, 1j])[:, None] - sight.points
    distances = np.nan_to_num(np.abs(away), nan=np.inf)
    each = np.arange(len(away))
    parts = []
    for _ in range(_PLANES):
        nearest = distances.argmin(1)
        distance = distances[each, nearest]
        if not (near := distance - keep < scene.horizon).any():
            break
        normal = away[each, nearest] / distance.clip(1e-9, 1e9)
        sizes = (distance - keep).clip(0)
        parts.append(_standing(sight.rows[near], normal[near], sizes[near]))
        # A scan gives the normal only roughly, so a robot that slides along could creep in.
        if (within := distance < scene.radii[sight.rows]).any():
            for turn in np.exp([1j * _ROUGH, -1j * _ROUGH]):
                parts.append(_standing(sight.rows[within], turn * normal[within], sizes[within]))
        distances[(away * normal.conj()[:, None]).real > (distance - _BEHIND)[:, None]] = np.inf
    return Gaps.joined(parts, 2)


def blind_gaps(sight: Sight, ways: Array, horizon: float) -> Gaps:
    """A robot must be able to stop within the space that it knows to be free.

    That space is not convex, so it is judged along the complex ``ways (k, R)`` that each robot may
    take.
    """
    ways = ways[:, sight.rows]
    depths = depths_along(sight, ways)
    bounded = (depths < horizon) & (ways != 0)
    rows = np.broadcast_to(sight.rows, ways.shape)[bounded]
    return _standing(rows, -np.exp(1j * np.angle(ways[bounded])), depths[bounded])


def depths_along(sight: Sight, ways: Array) -> Array:
    """How far the robots that have lidars may go along their complex ``ways (..., rows)``."""
    sectors = np.round(np.angle(ways) * len(SECTORS) / math.tau).astype(int) % len(SECTORS)
    return sight.depths[np.arange(len(sight.rows)), sectors]


def _standing(rows: Array, normals: Array, sizes: Array) -> Gaps:
    """Gaps to things that stand, against complex ``normals``."""
    zeros = np.zeros(len(rows))
    return Gaps(rows, np.column_stack([normals.real, normals.imag]), sizes, zeros, zeros)
