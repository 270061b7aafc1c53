"""Random fleets that cross random worlds, and the time that a route takes on a large map."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from decomp_lqr_ros.bench.measure import Session, timed_in_turn, verdict
from decomp_lqr_ros.bench.trials import AT_REST, FORMED, Trial, for_seeds, lab_fleet
from decomp_lqr_ros.formation.grid import Grid
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.route import RouteOptions, field_around
from decomp_lqr_ros.formation.routing import find_route
from decomp_lqr_ros.formation.search import STEP, TRACKING, Lattice, Search
from decomp_lqr_ros.formation.shapes import builtin_shape
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.views.text_tables import duration, table

KINDS = ("pillars", "rooms", "corridors", "dead ends")

_SPACING, _MIDDLE = 0.7, 6.0  # m between slots, and between the halls in which the fleet forms


def _box(x0: float, x1: float, y0: float, y1: float) -> Array:
    return np.array([x0, x1, y0, y1])


def boxes_of(kind: str, half: float, rng: np.random.Generator) -> list[Array]:
    """What stands from x = 0 to 6 in a hall from y = −``half`` to ``half``: (x0, x1, y0, y1)."""

    def wall(x0: float, x1: float, y: float, width: float) -> list[Array]:
        return [_box(x0, x1, -half, y - width / 2), _box(x0, x1, y + width / 2, half)]

    widths = rng.uniform(0.7, 1.4, 3)
    ys = rng.uniform(1 - half, half - 1, 3)
    if kind == "pillars":
        xs, rows = np.meshgrid(np.arange(0.5, _MIDDLE, 1.7), np.arange(0.8 - half, half, 1.7))
        centres = np.column_stack([xs.ravel(), rows.ravel()]) + rng.uniform(
            -0.25, 0.25, (xs.size, 2)
        )
        centres = centres[rng.random(len(centres)) < rng.uniform(0.3, 0.9)]
        return [np.repeat(c, 2) + rng.uniform(0.08, 0.25) * _box(-1, 1, -1, 1) for c in centres]
    if kind == "rooms":
        return [box for k in range(3) for box in wall(2.9 * k, 2.9 * k + 0.1, ys[k], widths[k])]
    if kind == "corridors":  # one that turns twice
        return [*wall(0, 2.5, ys[0], widths[0]), *wall(2.5 + widths[1], _MIDDLE, ys[2], widths[2])]
    side = half - widths[0]  # a pocket that faces the fleet, with a passage on one side
    pocket = [
        _box(4, 4.1, -half, side),
        _box(0.5, 4.1, side - 0.1, side),
        _box(1, 4, ys[0] - 1, ys[0] - 0.9),
    ]
    return [*pocket, *wall(5.6, 5.7, ys[1], widths[1])]


def walled_fleet(seed: int) -> tuple[dict[str, Any], Array, Array]:
    """The settings of 4 to 20 lab robots in a random world, its boxes, and the goal."""
    rng = np.random.default_rng([seed, 12])
    settings = lab_fleet(seed)
    count = int(rng.integers(4, 21))
    shape = str(rng.choice(["circle", "grid", "wedge"]))
    slots = builtin_shape(shape, count, 2, _SPACING).slots
    half = float(lengths(slots).max()) + rng.uniform(1, 2)
    boxes = np.reshape(boxes_of(KINDS[seed // 2 % 4], half, rng), (-1, 4)) + _box(half, half, 0, 0)
    starts = np.column_stack(
        [slots + rng.uniform(-0.1, 0.1, slots.shape), rng.uniform(-3, 3, count)]
    )
    goal = np.array([2 * half + _MIDDLE, rng.uniform(-0.5, 0.5), 0, rng.uniform(-1.5, 1.5)])
    settings |= {
        **{"agents": count, "shape": shape, "spacing": _SPACING},
        "arena": [-half, 3 * half + _MIDDLE, -half, half],
        "obstacles": [
            {"points": [[a, c], [b, c], [b, d], [a, d]]} for a, b, c, d in boxes.tolist()
        ],
        "robots.each": {f"agent_{k}": {"start": start} for k, start in enumerate(starts.tolist())},
    }
    return settings, boxes, goal


def cross(seed: int) -> tuple[float, float, float, float]:
    """The seconds to arrive and those of one robot, and the least distance to walls and robots."""
    settings, boxes, goal = walled_fleet(seed)
    trial = Trial(settings)
    nearest = [math.inf]
    world = trial.setup.world
    arena = np.reshape(settings["arena"], (2, 2))

    def arrived(trial: Trial) -> bool:
        at = trial.positions[:, None]
        outside = np.maximum(boxes[:, ::2] - at, at - boxes[:, 1::2]).clip(0)
        inside = np.minimum(at - arena[:, 0], arena[:, 1] - at).min()
        nearest[0] = min(nearest[0], inside, lengths(outside).min(initial=math.inf))
        there = trial.status.phase != "learning" and trial.at_goal
        return bool(there and trial.errors.max() < FORMED and trial.speeds.max() < AT_REST)

    began = trial.run(30, lambda trial: arrived(trial) or trial.told("learned")).now
    journey = trial.coordinator.commands.go_to(goal)
    seconds = trial.run(600, lambda trial: arrived(trial) or journey.failed).now - began
    alone = _shortest(world, goal) / (trial.scenario.plant.scale * trial.setup.control.max_speed)
    return (
        seconds if arrived(trial) and not journey.failed else math.inf,
        alone,
        nearest[0],
        trial.closest,
    )


def _shortest(world: World, goal: Array) -> float:
    """The metres of one robot's way from the origin, as close to the walls as it may go."""
    if not world.grid:
        return float(lengths(goal[:2]))
    needed = float(world.keep.max()) + TRACKING
    field = field_around(world, np.array([0 * goal, goal]), 3)
    search = Search(Lattice.coarse_to_fine(field, needed)[0])
    path = search.path(search.towards(goal), np.zeros(2))
    return math.inf if path is None else STEP * len(search.straightened(path, needed))


def worlds(session: Session) -> Iterator[str]:
    """How many fleets arrive, how near they come to anything, and how long they take."""
    count = 1 if session.quick else 100
    seconds, alone, walls, robots = np.transpose(for_seeds(cross, range(count)))
    kinds = np.array(KINDS)[np.arange(count) // 2 % 4]
    rows = []
    met = np.isfinite(seconds).mean() >= 0.98 and walls.min() > 0.12 and robots.min() > 0.2
    for kind in (*dict.fromkeys(kinds), "all"):
        some = (kinds == kind) | (kind == "all")
        times = (f"{np.median(each[some]):.0f} s" for each in (seconds, alone))
        least = (f"{each[some].min():.3f} m" for each in (walls, robots))
        target = verdict(met, "≥ 98 %, no touch") if kind == "all" else ""
        rows.append(
            [kind, f"{np.isfinite(seconds[some]).sum()} of {some.sum()}", *times, *least, target]
        )
    header = ("world", "arrived", "median", "one robot", "to a wall", "to a robot", "target")
    yield table(
        "4 to 20 robots cross a world; one robot takes the shortest way at top speed", header, rows
    )


def route(session: Session) -> Iterator[str]:
    """Twelve robots' route across a map of rooms, beside that map's distance transform."""
    side = 400 if session.quick else 2000
    rng = np.random.default_rng(0)
    blocked = np.zeros((side, side), bool)
    for lines in (blocked, blocked.T):  # rooms of 10 m, with a 1 m door in each wall
        lines[200::200] = True
        for row in range(200, side, 200):
            for column in np.arange(0, side, 200) + rng.integers(20, 160, side // 200):
                lines[row, column : column + 20] = False
    grid = Grid(blocked, 0.05, np.zeros(3), True)
    shape = builtin_shape("circle", 12, 2, 0.7)
    start, end = (Placement(shape.slots, np.array([at, at, 0, 0])) for at in (5, side / 20 - 5))

    def planned() -> None:
        world = World(np.tile([-np.inf, np.inf], (2, 1)), [], grid, np.full(12, 0.15))
        find_route(world, start.slots, np.ones(12, bool), start, end, RouteOptions(0.2))

    ours, theirs = timed_in_turn(
        [planned, lambda: ndimage.distance_transform_edt(~blocked)], 0.01, 3
    )
    cells = [
        duration(ours),
        duration(theirs),
        f"{ours / theirs:.1f}",
        verdict(ours < 5 * theirs, "≤ 5"),
    ]
    header = ("route", "distance transform", "ratio", "target")
    yield table(f"From corner to corner of a map of {side} × {side} cells", header, [cells])
