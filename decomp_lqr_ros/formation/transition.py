"""Plans how the robots get to their slots, in the shape's frame, where no wall is to be heeded."""

import numpy as np

from decomp_lqr_ros.formation.separation import separated
from decomp_lqr_ros.formation.shapes import assignment
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array


def plan_transition(
    world: World,
    gap: float,
    starts: Array,
    slots: Array,
    assigned: bool,
    active: Array,
    others: Array,
) -> tuple[Array, Array]:
    """The table from ``starts``, and each robot's slot: its own, if they are ``assigned``.

    Robots that are not ``active`` stay where they are, as do ``others``, such as a leader.
    """
    slots = slots if assigned else slots[assignment(starts, slots)]
    ends = np.where(active[:, None], slots, starts)
    straight = np.array([np.vstack([each, others]) for each in (starts, ends)])
    standing = np.append(~active, np.ones(len(others), bool))
    return separated([straight], standing, world, gap)[:, : len(starts)], slots
