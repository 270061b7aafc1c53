"""Chooses where the fleet forms for the first time."""

import numpy as np

from decomp_lqr_ros.fleet.coordinator.guidance.planning.planner import MAX_UNCOMMANDED_MOVE
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.formation.placement import best_placement
from decomp_lqr_ros.formation.shapes import Shape
from decomp_lqr_ros.formation.world import spelled
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.scenario.setup import Setup


def first_pose(setup: Setup, shape: Shape, snapshot: Snapshot) -> tuple[Array, str]:
    """The first shape's pose (x, y, z, heading), and a message if that may surprise the user.

    The shape forms at the origin if the robots are near it, and otherwise where they are. A rigid
    shape that the robots have already stays as it stands, since it may carry a load.
    """
    if setup.is_rigid and snapshot.known.all():
        found = best_placement(shape.slots, snapshot.positions, exchange=not shape.assigned)
        if (lengths(found.slots - snapshot.positions) < setup.world.radii).all():
            return found.pose, ""

    axes = 2 if setup.takes_off else setup.dimensions  # drones' slots hold their altitude
    centre = snapshot.positions[snapshot.known & snapshot.members].mean(0)
    pose = np.zeros(4)
    pose[:axes] = (centre - shape.slots.mean(0))[:axes]
    metres = float(lengths(pose))
    if metres <= MAX_UNCOMMANDED_MOVE:
        return np.zeros(4), ""
    return pose, (
        f"The robots are {metres:.1f} m from the origin, so they form where they stand, "
        f"at {spelled(pose[:axes])}"
    )
