"""Takes robots through a narrow place: each on its own shortest path, waiting for those ahead.

All paths run through one point among the slots, the *hub*, so that a single search serves all
robots.
"""

import numpy as np

from decomp_lqr_ros.formation.distance_field import DistanceField
from decomp_lqr_ros.formation.legs import in_turn, together
from decomp_lqr_ros.formation.search import COMFORT, STEP, Lattice, Search, Tree
from decomp_lqr_ros.formation.separation import separated
from decomp_lqr_ros.formation.shapes import assignment
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array, lengths

_APPROACH = 0.6  # m from the slots, within which a robot is among them
_COARSE_STRIDE = 4  # rows of a path between two checks of whether the slot is in sight
_TOLERANCE = 0.01  # m
_SEARCH_MARGIN = 8.0  # m, and as many radii, that a first search reaches beyond the straight line


def funnel(
    search: Search, world: World, positions: Array, slots: Array, spare: float, exchange: bool
) -> tuple[Array, Array] | None:
    """Plan the robots' paths from ``positions`` to ``slots``, both ``(N, dimensions)``.

    If robots may ``exchange`` their slots, the first to arrive goes farthest in. They keep
    ``spare`` metres apart where they can.

    Returns:
        The paths ``(rows, N, dimensions)`` and the index of each robot's slot, or None if the
        walls leave some robot no path.

    Raises:
        BlockedError: The robots cannot pass each other.
    """
    comfort = search.lattice.needed + COMFORT
    radius = float(lengths(slots - slots.mean(0)).max())
    hub = hub_of(search.lattice, slots)
    margin = _SEARCH_MARGIN * (1 + radius)
    cost_limit = margin + 2 * lengths(positions[:, :2] - hub).max()
    points = np.vstack([positions, slots])
    to_hub = _paths(search, search.towards(hub, cost_limit), points)
    if to_hub is None:
        to_hub = _paths(search, search.towards(hub), points)
    if to_hub is None:
        return None
    from_robots = [search.straightened(path, comfort) for path in to_hub[: len(slots)]]
    from_slots = to_hub[len(slots) :]

    order = np.argsort([len(path) for path in from_robots])
    shortest = from_robots[order[0]]
    approach = shortest[lengths(shortest - hub) > radius + _APPROACH]
    among_slots = len(approach) == 0
    if not exchange:
        chosen = np.arange(len(slots))
    elif among_slots:
        chosen = assignment(positions, slots)
    else:
        farthest_first = np.argsort(-lengths(slots[:, :2] - approach[-1]))
        chosen = farthest_first[np.argsort(order)]

    paths = []
    for robot, slot in enumerate(chosen):
        path = np.vstack([from_robots[robot], from_slots[slot][::-1]])
        if among_slots:
            direct = search.path(search.towards(slots[slot], margin), path[0])
            if direct is not None:
                path = np.vstack([direct, path[-1]])
        else:
            path = _straight_once_in_sight(search.lattice.field, path, comfort)
        path = search.straightened(path, comfort)
        heights = np.linspace(positions[robot, 2:], slots[slot, 2:], len(path))
        paths.append(np.hstack([path, heights]))

    order = _oncoming_last(order, slots[chosen] - positions)
    in_file = in_turn(paths, order, world.radii + spare / 2)
    candidates = [together(paths), in_file] if among_slots else [in_file]
    return separated(candidates, np.zeros(len(slots), bool), world, spare), chosen


def _oncoming_last(order: Array, moves: Array) -> Array:
    """The robots' ``order``, with those last whose ``moves`` oppose the first robot's."""
    oncoming = (moves @ moves[order[0]])[order] < 0
    return order[np.argsort(oncoming, kind="stable")]


def hub_of(lattice: Lattice, points: Array) -> Array:
    """A free point ``(2,)`` among the ``points``.

    It is their mean if a robot can stand there and see most of them. Otherwise it is the point
    nearest to the mean.
    """
    field = lattice.field
    needed = lattice.needed
    middle = points[:, :2].mean(0)
    seen = field.in_sight(middle, points[:, :2], needed)
    if field.clearance(middle) > needed and seen.mean() > 0.5:
        return middle
    return points[lengths(points[:, :2] - middle).argmin(), :2]


def _straight_once_in_sight(field: DistanceField, path: Array, room: float) -> Array:
    """The ``path``, cut short from where a straight line to its end has ``room`` metres.

    So a robot does not go on to the hub and back, past those that have arrived before it.
    """
    room = min(room, float(field.clearance(path[-1])) - _TOLERANCE)
    samples = int(lengths(path - path[-1]).max() / max(room, STEP)) + 2
    rows = np.arange(0, len(path), _COARSE_STRIDE)
    lines = np.linspace(path[rows], np.broadcast_to(path[-1], (len(rows), 2)), 2 * samples)
    first = rows[field.clearance(lines).min(0) >= room].min(initial=len(path) - 2)
    return np.vstack([path[: first + 1], path[-1]])


def _paths(search: Search, tree: Tree, points: Array) -> list[Array] | None:
    """The path from each of the ``points`` to the tree's goal, or None if any has none."""
    found = [search.path(tree, point) for point in points]
    paths = [path for path in found if path is not None]
    return paths if len(paths) == len(found) else None
