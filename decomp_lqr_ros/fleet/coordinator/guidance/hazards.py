"""What a plan must keep clear of, and whether a change in that blocks the plan."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.coordinator.guidance.planning.legs import passes
from decomp_lqr_ros.fleet.coordinator.guidance.planning.request import Plan
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.formation.hull import outline_of
from decomp_lqr_ros.formation.world import ROOMY, World, placed
from decomp_lqr_ros.lqr.matrices import Array, lengths

_MOVED = 0.1  # m, from which a robot that is not led stands somewhere else
_TOLERANCE = 0.01  # m


@dataclass(frozen=True, eq=False)
class Hazards:
    """The ``world``, and the places of the ``standing`` robots, with NaN for all others."""

    world: World
    standing: Array

    @classmethod
    def of(cls, snapshot: Snapshot, world: World) -> "Hazards":
        """The hazards at this tick. Every robot that is not active counts as standing."""
        return cls(world, np.where(snapshot.active[:, None], np.nan, snapshot.positions))

    def differ_from(self, before: "Hazards") -> bool:
        """Whether the world has changed, or a robot that stands has come, gone or moved."""
        came_or_went = np.isnan(self.standing[:, 0]) != np.isnan(before.standing[:, 0])
        moved = lengths(self.standing - before.standing) > _MOVED
        return self.world is not before.world or bool((came_or_went | moved).any())

    def block(self, paths: Array, active: Array, before: "Hazards", rigid: bool) -> bool:
        """Whether something that is new since ``before`` blocks the ``active`` robots' ``paths``.

        Nothing may come between the robots of a ``rigid`` shape either.
        """
        world = self.world
        if world is not before.world:
            points, keep = outline_of(paths[:, active], world.keep[active], rigid)
            needed = np.minimum(before.world.walls.clearance(points), keep + ROOMY / 2)
            if (world.walls.clearance(points) < needed - _TOLERANCE).any():
                return True
        stayed = lengths(self.standing - before.standing) <= _MOVED
        new = np.where(stayed[:, None], np.nan, self.standing)
        return not passes(paths, active, new, world.radii)


def cramped(plan: Plan, pose: Array, world: World) -> Array:
    """The robots that would meet a wall, if a plan in a moving frame were begun at ``pose``."""
    room = world.walls.clearance(placed(plan.legs[0].frames.positions, pose))
    return (room < np.minimum(room[[0, -1]].min(0), world.keep) - _TOLERANCE).any(0)
