"""Where simulated robots start: at their ``start`` keys, or scattered around the shape."""

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.estimation.frames import HEADING
from decomp_lqr_ros.formation.shapes import assignment, builtin_shape, closest_pair, turned
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup, pose_from

_LEAST_ROOM = 0.6  # m between two robots
_MOST_STRETCH = 8  # times the shape's size
_SCATTER_STEPS = 30
_WALL_MARGIN = 0.15  # m beyond what a robot must keep from a wall
_SEARCH_CELLS = 40  # each way, in which a free spot is looked for


def start_positions(scenario: Scenario, setup: Setup) -> Array:
    """Return the positions ``(N, dimensions)``. They are random, but the same for each seed."""
    d = setup.dimensions
    slots = setup.shape.slots
    diameter = 2 * setup.radii.max()
    if setup.takes_off:  # they stand on the floor, so a shape that is stacked will not do
        if closest_pair(slots[:, :2])[0] < diameter:
            slots = builtin_shape("grid", len(slots), 3, 1.0).slots
        slots = slots[:, :2]
    room = max(2 * diameter, _LEAST_ROOM)
    points = _scattered(slots, room, np.random.default_rng([scenario.seed, 3]))
    if setup.takes_off:
        points = np.column_stack([points, np.full(len(points), setup.altitude)])

    if setup.path:
        points = _around(points, setup.path.poses[0])
    elif setup.leader:
        points = _around(points, pose_from(scenario.robots.start(setup.leader) or (0, 0), d))
    if setup.world.walls:
        points = _clear_of_walls(points, setup, room)
    if setup.takes_off:
        points[:, 2] = setup.world.arena[-1, 0]
    for robot, name in enumerate(setup.names):
        if start := scenario.robots.start(name):
            points[robot] = pose_from(start, d)[:d]
    return points


def start_places(scenario: Scenario, setup: Setup) -> Array:
    """Return the start positions with a last column of headings, which are random for twists."""
    rng = np.random.default_rng([scenario.seed, 9])
    headings = rng.uniform(-np.pi, np.pi, scenario.count)
    for robot, name in enumerate(setup.names):
        if start := scenario.robots.start(name):
            headings[robot] = pose_from(start, setup.dimensions)[HEADING]
        elif scenario.robots.of(name).command == "wrench":
            headings[robot] = 0
    return np.column_stack([start_positions(scenario, setup), headings])


def _scattered(slots: Array, room: float, rng: np.random.Generator) -> Array:
    """Return a point near each slot, by a random walk that keeps the points ``room`` apart."""
    count = len(slots)
    centre = slots.mean(0)
    stretch = np.clip(1.2 * room / max(closest_pair(slots)[0], 1e-3), 1, _MOST_STRETCH)
    points = centre + stretch * (slots - centre)
    for _ in range(_SCATTER_STEPS):
        moved = points + 0.5 * room * rng.uniform(-1, 1, points.shape)
        # A step is refused if it ends near another point's old or new place.
        pairs = cKDTree(np.vstack([points, moved])).query_pairs(room, output_type="ndarray")
        first, second = pairs.T
        clashes = pairs[(second >= count) & (second - first != count)]
        refused = clashes[clashes >= count] - count
        moved[refused] = points[refused]
        points = moved
    return points[assignment(slots, points)]


def _around(points: Array, pose: Array) -> Array:
    """Return the points in the world, if they are given in the frame of this ``pose (4,)``."""
    return pose[: points.shape[1]] + turned(points, pose[HEADING])


def _clear_of_walls(points: Array, setup: Setup, room: float) -> Array:
    """Return the points, with each that is too near a wall moved to the nearest free spot."""
    walls = setup.world.walls
    enough = setup.world.keep.max() + _WALL_MARGIN
    placed = walls.clearance(points) > enough
    if placed.all():
        return points
    low, high = walls.arena.T
    points = points.clip(low + 1.01 * enough, high - 1.01 * enough)

    side = 2 * _SEARCH_CELLS + 1
    cells = np.argwhere(np.ones((side, side))) - _SEARCH_CELLS
    offsets = np.pad(cells, ((0, 0), (0, points.shape[1] - 2))) * room / 3
    offsets = offsets[np.argsort(np.hypot(*offsets[:, :2].T))]  # the nearest first
    for robot in np.flatnonzero(~placed):
        spots = points[robot] + offsets
        free = walls.clearance(spots) > enough
        if placed.any():
            free &= cKDTree(points[placed]).query(spots)[0] > 0.9 * room
        points[robot] = spots[free.argmax()]
        placed[robot] = True
    return points
