"""Plans how the robots get to their slots, in the shape's frame, where no wall is to be heeded."""

import numpy as np

from decomp_lqr_ros.formation.separation import among, separated, widened
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array


def plan_transition(
    world: World, spare: float, starts: Array, slots: Array, active: Array, others: Array
) -> Array:
    """The table ``(rows, N, dimensions)`` from ``starts`` to ``slots``.

    Robots that are not ``active`` stay where they are, as do ``others``, such as a leader. One
    whose start is NaN is nowhere, and its reference is on its slot. The ``world`` has the radii of
    the robots, and then those of the others.
    """
    ends = np.where(active[:, None], slots, starts)
    there = np.isfinite(starts[:, 0])
    straight = np.array([np.vstack([each[there], others]) for each in (starts, ends)])
    standing = np.append(~active[there], np.ones(len(others), bool))
    present = np.append(there, np.ones(len(others), bool))
    with among(present):
        table = separated([straight], standing, world.of(present), spare)[:, : there.sum()]
    return widened(table, there, slots)
