"""The barriers against what a robot's lidar shows, and against what it cannot show."""

import numpy as np

from decomp_lqr_ros.safety.barrier import SECTORS, Gaps, Scene

_PLANES = 4
_BEHIND = 0.05  # m; what stands out less from a nearer surface is that surface's noise


def scan_gaps(scene: Scene) -> Gaps | None:
    """The gaps to a few planes that part each robot from its points.

    The nearest point gives the first, and each later one is the nearest that no earlier one hides.
    Only the robot's motion since its scan is in doubt, so its margin does not count.
    """
    if not (sight := scene.sight):
        return None
    away = (scene.points[sight.rows] @ [1, 1j])[:, None] - sight.points
    distances, each = np.nan_to_num(np.abs(away), nan=np.inf), np.arange(len(away))
    parts = []
    for _ in range(_PLANES):
        nearest = distances.argmin(1)
        distance = distances[each, nearest]
        if not (near := distance - scene.wall_distance < scene.horizon).any():
            break
        normal = away[each, nearest] / distance.clip(1e-9, 1e9)
        sizes = (distance - scene.wall_distance).clip(0)
        normals = np.column_stack([normal.real, normal.imag])
        parts.append(Gaps(sight.rows[near], normals[near], sizes[near], *np.zeros((2, near.sum()))))
        distances[(away * normal.conj()[:, None]).real > (distance - _BEHIND)[:, None]] = np.inf
    return Gaps.joined(parts, 2)


def blind_gaps(scene: Scene) -> Gaps | None:
    """A robot must be able to stop within the depth that it sees, in every direction."""
    if not (sight := scene.sight):
        return None
    rows, sectors = np.nonzero(sight.depths < scene.horizon)
    normals = -np.column_stack([SECTORS.real, SECTORS.imag])[sectors]
    return Gaps(sight.rows[rows], normals, sight.depths[rows, sectors], *np.zeros((2, len(rows))))
