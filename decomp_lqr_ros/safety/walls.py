"""The barrier against walls, obstacles, the arena's sides and the floor."""

import numpy as np

from decomp_lqr_ros.formation.walls import wall_distance
from decomp_lqr_ros.safety.barrier import Gaps, Scene


def wall_gaps(scene: Scene) -> Gaps | None:
    """The gaps to a few planes that part each robot from the walls."""
    if not scene.walls:
        return None
    normals, distances = scene.walls.planes(scene.points)
    sizes = distances - (wall_distance(scene.radii) + scene.margin)[:, None]
    # Only a robot that is being steered, and is on the free side, is eased away.
    sizes = np.where((distances > 0) & scene.steered, sizes, sizes.clip(0))
    floor = (normals[..., -1] == 1) & scene.landing[:, None]
    rows, planes = np.nonzero(~floor & (sizes < scene.horizon))
    return Gaps(rows, normals[rows, planes], sizes[rows, planes], *np.zeros((2, len(rows))))
