"""The barrier against walls, obstacles, the arena's sides and the floor."""

import numpy as np

from decomp_lqr_ros.formation.walls import wall_distance
from decomp_lqr_ros.safety.barrier import Gaps, Scene


def gaps(scene: Scene) -> Gaps | None:
    """Return the gaps to a few planes that separate each robot from the walls."""
    if not scene.walls:
        return None
    normals, distances = scene.walls.planes(scene.points)
    sizes = distances - (wall_distance(scene.radii) + scene.margin)[:, None]
    # Only a robot that is being steered, and is on the free side, is eased away.
    sizes = np.where((distances > 0) & scene.steered, sizes, sizes.clip(0))
    is_floor = normals[..., -1] == 1
    may_touch = is_floor & scene.landing[:, None]
    rows, planes = np.nonzero(~may_touch & (sizes < scene.horizon))
    return Gaps.to_static_obstacles(rows, normals[rows, planes], sizes[rows, planes])
