"""The barriers against what a robot's lidar shows, and against what it cannot show."""

import math

import numpy as np

from decomp_lqr_ros.formation.walls import wall_distance
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.safety.barrier import SECTORS, Gaps, Scene, Sight

_MOST_PLANES = 4
_NORMAL_ERROR = 0.5  # rad by which a robot must head away from a point that is within its radius
_SURFACE_NOISE = 0.05  # m; what stands out less from a nearer surface is that surface's noise


def gaps(scene: Scene) -> Gaps | None:
    """Return the gaps to a few planes that separate each robot from its lidar's points.

    The nearest point gives the first plane. Each later one is from the nearest point that no
    earlier plane hides. The points are measured from the robot itself, so its margin does not
    count.
    """
    sight = scene.sight
    if sight is None:
        return None
    clearance = wall_distance(scene.radii[sight.rows])
    away = (scene.points[sight.rows] @ [1, 1j])[:, None] - sight.points
    distances = np.nan_to_num(np.abs(away), nan=np.inf)
    each = np.arange(len(away))
    parts = []
    for _ in range(_MOST_PLANES):
        nearest = distances.argmin(1)
        distance = distances[each, nearest]
        near = distance - clearance < scene.horizon
        if not near.any():
            break
        normal = away[each, nearest] / distance.clip(1e-9, 1e9)
        sizes = (distance - clearance).clip(0)
        parts.append(_planar_gaps(sight.rows[near], normal[near], sizes[near]))
        # A scan gives the normal only roughly, so a robot that slides along could creep in.
        within = distance < scene.radii[sight.rows]
        if within.any():
            for turn in np.exp([1j * _NORMAL_ERROR, -1j * _NORMAL_ERROR]):
                parts.append(_planar_gaps(sight.rows[within], turn * normal[within], sizes[within]))
        along_normal = (away * normal.conj()[:, None]).real
        hidden = along_normal > (distance - _SURFACE_NOISE)[:, None]
        distances[hidden] = np.inf
    return Gaps.joined(parts, dimensions=2)


def blind_gaps(sight: Sight, directions: Array, horizon: float) -> Gaps:
    """Return gaps under which each robot can stop within the space that it knows to be free.

    That space is not convex, so it is judged only along the k complex ``directions (k, R)`` that
    each robot may take. Gaps wider than ``horizon`` (m) are left out.
    """
    directions = directions[:, sight.rows]
    depths = depths_along(sight, directions)
    bounded = (depths < horizon) & (directions != 0)
    rows = np.broadcast_to(sight.rows, directions.shape)[bounded]
    return _planar_gaps(rows, -np.exp(1j * np.angle(directions[bounded])), depths[bounded])


def depths_along(sight: Sight, directions: Array) -> Array:
    """Return the metres that the L robots with lidars may go along ``directions (..., L)``."""
    sectors = np.round(np.angle(directions) * len(SECTORS) / math.tau).astype(int) % len(SECTORS)
    return sight.depths[np.arange(len(sight.rows)), sectors]


def _planar_gaps(rows: Array, normals: Array, sizes: Array) -> Gaps:
    """Return gaps to static obstacles, from ``normals`` that are complex numbers."""
    return Gaps.to_static_obstacles(rows, np.column_stack([normals.real, normals.imag]), sizes)
