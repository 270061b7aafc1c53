"""Plans how the robots get to their slots, in the shape's frame and with no walls."""

import numpy as np

from decomp_lqr_ros.formation.separation import among, separated, widened
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array


def plan_transition(
    world: World, spare: float, starts: Array, slots: Array, active: Array, others: Array
) -> Array:
    """The robots' paths ``(rows, N, dimensions)`` from ``starts`` to ``slots``.

    Robots that are not ``active`` stay where they are, as do ``others``, such as a leader. A robot
    whose start is NaN is no obstacle, and its path is on its slot. The ``world`` has the radii of
    the robots, and then those of the others.
    """
    ends = np.where(active[:, None], slots, starts)
    has_place = np.isfinite(starts[:, 0])
    straight = np.array([np.vstack([each[has_place], others]) for each in (starts, ends)])
    standing = np.append(~active[has_place], np.ones(len(others), bool))
    present = np.append(has_place, np.ones(len(others), bool))
    with among(present):
        paths = separated([straight], standing, world.of(present), spare)[:, : has_place.sum()]
    return widened(paths, has_place, slots)
