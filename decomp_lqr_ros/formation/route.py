"""What the route planners share: a route, its options, and the reasons why there may be none."""

import math
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.formation.distance_field import DistanceField
from decomp_lqr_ros.formation.keyframes import Keyframes, offsets_of
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.world import World, spelled
from decomp_lqr_ros.lqr.matrices import Array

_LONGEST = 10_000.0  # m to a goal


class NoRouteError(DecompLqrError):
    """The shape does not fit at the goal, or cannot get there."""


class TooNarrowError(NoRouteError):
    """No passage is as wide as the widest robot needs."""

    def __init__(self, width: float) -> None:
        super().__init__(f"no way there is {width:.2f} m wide")


@dataclass(frozen=True, eq=False)
class Route:
    """The ``frames`` that lead to the placement ``end``.

    If that is not the placement that was asked for, ``moved_because`` gives the reason.
    """

    frames: Keyframes
    end: Placement
    moved_because: str = ""


@dataclass(frozen=True, eq=False)
class RouteOptions:
    """What a route may do, and what it should prefer.

    Attributes:
        spare: The metres that robots keep between them where they can.
        nearby: Whether a shape that has no room at the end may form near it.
        may_exchange: Whether robots of one size may exchange their slots.
        via: Points ``(k, 2)`` that the route prefers to stay near.
    """

    spare: float
    nearby: bool = False
    may_exchange: bool = True
    via: Array | None = None


def check_distance(metres: float) -> None:
    """Raise ``NoRouteError`` for a goal that is too far away to plan for."""
    if metres > _LONGEST:
        raise NoRouteError(f"it is more than {_LONGEST:g} m away")


def check_fit(world: World, slots: Array) -> None:
    """Raise ``NoRouteError`` if a robot would be too close to a wall on its slot."""
    clearance = world.walls.clearance(slots)
    robot = (clearance - world.keep).argmin()
    if clearance[robot] >= world.keep[robot]:
        return
    slot = slots[robot]
    if len(slot) == 3 and slot[2] < world.arena[2, 0] + world.keep[robot]:
        how = "too low"
    elif clearance[robot] <= 0:
        how = "inside a wall or off the map"
    else:
        how = "too close to a wall"
    raise NoRouteError(f"the shape does not fit there: its slot at {spelled(slot)} is {how}")


def field_around(world: World, points: Array, margin: float) -> DistanceField:
    """The world's distance field, which reaches at least ``margin`` metres beyond the points."""
    if not world.grid:
        raise NoRouteError("the arena leaves no way there")
    check_distance(np.ptp(points, axis=0).max())
    grid = world.grid.covering(points, margin, "The area up to the goal")
    return DistanceField(grid, world.walls)


def nearest_turn(heading: float, to: float) -> float:
    """``heading``, give or take whole turns, as near as it can be ``to`` another."""
    return to + math.remainder(heading - to, math.tau)


def keyframes_of(paths: Array, first: Array, last: Array) -> Keyframes:
    """Keyframes for the robots' ``paths (rows, N, dimensions)``.

    The pose goes from ``first`` to ``last``. It keeps to the robots' centre, and turns evenly.
    """
    first = np.append(first[:3], nearest_turn(first[3], last[3]))
    centres = np.zeros((len(paths), 4))
    centres[:, : paths.shape[2]] = paths.mean(1)
    poses = centres + np.linspace(first - centres[0], last - centres[-1], len(paths))
    return Keyframes.of(poses, offsets_of(paths, poses[:, None]))
