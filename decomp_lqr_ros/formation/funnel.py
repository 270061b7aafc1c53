"""A narrow place: each robot takes its own shortest path, and waits for those before it."""

import numpy as np

from decomp_lqr_ros.formation.distance_field import DistanceField
from decomp_lqr_ros.formation.legs import in_turn, together
from decomp_lqr_ros.formation.search import COMFORT, STEP, Lattice, Search, Tree
from decomp_lqr_ros.formation.separation import separated
from decomp_lqr_ros.formation.shapes import assignment
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array, lengths

_APPROACH = 0.6  # m from the slots, within which a robot is among them
_GLANCE = 4  # rows of a path between two looks for the slot
_GRAZE = 0.01  # m
_AROUND = 8.0  # m, and as many radii, that a search reaches beyond the straight line at first


def funnel(
    search: Search, world: World, positions: Array, slots: Array, spare: float, exchange: bool
) -> tuple[Array, Array] | None:
    """The table from ``positions`` to ``slots``, and each robot's slot; None if there is no way.

    If robots may ``exchange`` their slots, the first to arrive goes farthest in. They keep
    ``spare`` metres apart where they can. Raises ``BlockedError``.
    """
    comfort = search.lattice.needed + COMFORT
    radius = float(lengths(slots - slots.mean(0)).max())
    hub = hub_of(search.lattice, slots)
    around = _AROUND * (1 + radius)
    near = around + 2 * lengths(positions[:, :2] - hub).max()
    points = np.vstack([positions, slots])
    paths = _paths(search, search.towards(hub, near), points)
    paths = paths or _paths(search, search.towards(hub), points)
    if paths is None:
        return None
    inward = [search.straightened(path, comfort) for path in paths[: len(slots)]]
    outward = paths[len(slots) :]

    order = np.argsort([len(path) for path in inward])
    leading = inward[order[0]]
    outside = leading[lengths(leading - hub) > radius + _APPROACH]
    if not exchange:
        chosen = np.arange(len(slots))
    elif len(outside):
        chosen = np.argsort(-lengths(slots[:, :2] - outside[-1]))[np.argsort(order)]
    else:
        chosen = assignment(positions, slots)

    paths = []
    for robot, slot in enumerate(chosen):
        path = np.vstack([inward[robot], outward[slot][::-1]])
        if len(outside):
            path = _straight_once_in_sight(search.lattice.field, path, comfort)
        else:  # the robots are among the slots already
            own = search.path(search.towards(slots[slot], around), path[0])
            path = path if own is None else np.vstack([own, path[-1]])
        path = search.straightened(path, comfort)
        heights = np.linspace(positions[robot, 2:], slots[slot, 2:], len(path))
        paths.append(np.hstack([path, heights]))

    # Those that go the other way wait until all of the first stream have passed.
    moves = slots[chosen] - positions
    order = order[np.argsort((moves @ moves[order[0]])[order] < 0, kind="stable")]
    in_file = in_turn(paths, order, world.radii + spare / 2)
    tables = [in_file] if len(outside) else [together(paths), in_file]
    return separated(tables, np.zeros(len(slots), bool), world, spare), chosen


def hub_of(lattice: Lattice, points: Array) -> Array:
    """The middle of some points if a robot can stand there and sees most, or else the nearest."""
    field = lattice.field
    needed = lattice.needed
    middle = points[:, :2].mean(0)
    seen = field.in_sight(middle, points[:, :2], needed)
    if field.clearance(middle) > needed and seen.mean() > 0.5:
        return middle
    return points[lengths(points[:, :2] - middle).argmin(), :2]


def _straight_once_in_sight(field: DistanceField, path: Array, room: float) -> Array:
    """A robot does not go on to the hub and back, past those that have arrived before it."""
    room = min(room, float(field.clearance(path[-1])) - _GRAZE)
    looks = int(lengths(path - path[-1]).max() / max(room, STEP)) + 2
    rows = np.arange(0, len(path), _GLANCE)
    lines = np.linspace(path[rows], np.broadcast_to(path[-1], (len(rows), 2)), 2 * looks)
    first = rows[field.clearance(lines).min(0) >= room].min(initial=len(path) - 2)
    return np.vstack([path[: first + 1], path[-1]])


def _paths(search: Search, tree: Tree, points: Array) -> list[Array] | None:
    found = [search.path(tree, point) for point in points]
    paths = [path for path in found if path is not None]
    return paths if len(paths) == len(found) else None
