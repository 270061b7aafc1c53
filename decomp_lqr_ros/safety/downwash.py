"""The barrier that keeps drones out of each other's downwash."""

import numpy as np

from decomp_lqr_ros.safety.barrier import Gaps, Scene
from decomp_lqr_ros.safety.robots import ellipsoid_gaps


def gaps(scene: Scene) -> Gaps | None:
    """Return the gaps to ellipsoids around the other robots, which reach further up and down."""
    if scene.downwash <= 1:
        return None
    return ellipsoid_gaps(scene, stretch=np.array([1, 1, scene.downwash]))
