"""Random fleets that cross random worlds, and the time that a route takes on a large map."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from decomp_lqr_ros.bench.measure import Session, timed_in_turn
from decomp_lqr_ros.bench.trials import Trial, for_seeds, grouped, lab_fleet, starting_at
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

_SPACING = 0.7  # m between slots
_MIDDLE = 6.0  # m between the two halls in which the fleet forms

_CELL = 0.05  # m, of the large map
_ROOM_CELLS = 200  # along each side of its rooms
_DOOR_CELLS = 20


@dataclass(frozen=True)
class Crossing:
    """One run through one ``kind`` of world, by the true positions.

    Attributes:
        seconds: The time until the fleet rested at its goal, or infinity.
        seconds_alone: The time of one robot on the shortest path, at top speed.
        clearance: The least distance from a robot's centre to a wall, in metres.
        closest: The least distance between two robots, in metres.
    """

    kind: str
    seconds: float
    seconds_alone: float
    clearance: float
    closest: float


def _kind_of(seed: int) -> str:
    """Two seeds in a row have the same kind of world, so that both drives meet it."""
    return KINDS[seed // 2 % len(KINDS)]


def _box(x0: float, x1: float, y0: float, y1: float) -> Array:
    return np.array([x0, x1, y0, y1])


def boxes_of(kind: str, half: float, rng: np.random.Generator) -> list[Array]:
    """The obstacles from x = 0 to 6 in a hall from y = −``half`` to ``half``.

    Each is a box (x0, x1, y0, y1).
    """
    door_widths = rng.uniform(0.7, 1.4, 3)
    door_ys = rng.uniform(1 - half, half - 1, 3)

    def wall(x0: float, x1: float, door: int) -> list[Array]:
        """The two boxes of a wall across the hall, on either side of one of the three doors."""
        low = door_ys[door] - door_widths[door] / 2
        high = door_ys[door] + door_widths[door] / 2
        return [_box(x0, x1, -half, low), _box(x0, x1, high, half)]

    if kind == "pillars":
        return _pillars(half, rng)
    if kind == "rooms":
        return [box for door in range(3) for box in wall(2.9 * door, 2.9 * door + 0.1, door)]
    if kind == "corridors":  # one that turns twice, through the gap between two thick walls
        gap = door_widths[1]
        return [*wall(0, 2.5, door=0), *wall(2.5 + gap, _MIDDLE, door=2)]
    side = half - door_widths[0]  # a pocket that faces the fleet, with a passage on one side
    pocket = [
        _box(4, 4.1, -half, side),
        _box(0.5, 4.1, side - 0.1, side),
        _box(1, 4, door_ys[0] - 1, door_ys[0] - 0.9),
    ]
    return [*pocket, *wall(5.6, 5.7, door=1)]


def _pillars(half: float, rng: np.random.Generator) -> list[Array]:
    """Square pillars near some of the points of a grid of 1.7 m."""
    xs, ys = np.meshgrid(np.arange(0.5, _MIDDLE, 1.7), np.arange(0.8 - half, half, 1.7))
    centres = np.column_stack([xs.ravel(), ys.ravel()]) + rng.uniform(-0.25, 0.25, (xs.size, 2))
    is_kept = rng.random(len(centres)) < rng.uniform(0.3, 0.9)
    boxes = []
    for x, y in centres[is_kept]:
        reach = rng.uniform(0.08, 0.25)
        boxes.append(_box(x - reach, x + reach, y - reach, y + reach))
    return boxes


def walled_fleet(seed: int) -> tuple[dict[str, Any], Array, Array]:
    """The settings of 4 to 20 lab robots in a random world, its boxes, and the goal."""
    rng = np.random.default_rng([seed, 12])
    settings = lab_fleet(seed)
    count = int(rng.integers(4, 21))
    shape = str(rng.choice(["circle", "grid", "wedge"]))
    slots = builtin_shape(shape, count, 2, _SPACING).slots
    half = float(lengths(slots).max()) + rng.uniform(1, 2)
    past_first_hall = _box(half, half, 0, 0)
    boxes = np.reshape(boxes_of(_kind_of(seed), half, rng), (-1, 4)) + past_first_hall
    places = slots + rng.uniform(-0.1, 0.1, slots.shape)
    headings = rng.uniform(-3, 3, count)
    goal = np.array([2 * half + _MIDDLE, rng.uniform(-0.5, 0.5), 0, rng.uniform(-1.5, 1.5)])
    settings |= {
        "agents": count,
        "shape": shape,
        "spacing": _SPACING,
        "arena": [-half, 3 * half + _MIDDLE, -half, half],
        "obstacles": [
            {"points": [[x0, y0], [x1, y0], [x1, y1], [x0, y1]]}
            for x0, x1, y0, y1 in boxes.tolist()
        ],
        "robots.each": starting_at(np.column_stack([places, headings])),
    }
    return settings, boxes, goal


def cross(seed: int) -> Crossing:
    """One run: a seed's fleet learns in one hall, and is sent to the other."""
    settings, boxes, goal = walled_fleet(seed)
    trial = Trial(settings)
    arena = np.reshape(settings["arena"], (2, 2))
    clearances = []

    def measure_and_see_if_arrived() -> bool:
        clearances.append(_clearance(trial.positions, boxes, arena))
        return trial.status.phase != "learning" and trial.at_goal and trial.rests_on_slots

    trial.run(30, lambda _: measure_and_see_if_arrived() or trial.events_of("learned"))
    began = trial.now
    journey = trial.coordinator.commands.go_to(goal)
    trial.run(600, lambda _: measure_and_see_if_arrived() or journey.failed)
    arrived = measure_and_see_if_arrived() and not journey.failed
    top_speed = trial.scenario.plant.scale * trial.setup.control.max_speed
    return Crossing(
        kind=_kind_of(seed),
        seconds=trial.now - began if arrived else math.inf,
        seconds_alone=_shortest(trial.setup.world, goal) / top_speed,
        clearance=min(clearances),
        closest=trial.closest,
    )


def _clearance(positions: Array, boxes: Array, arena: Array) -> float:
    """The least distance from any of the ``positions`` to a box, or to the arena's fence."""
    points = positions[:, None]
    lower_corners = boxes[:, ::2]
    upper_corners = boxes[:, 1::2]
    to_boxes = lengths(np.maximum(lower_corners - points, points - upper_corners).clip(0))
    low, high = arena.T
    to_fence = np.minimum(positions - low, high - positions)
    return float(min(to_fence.min(), to_boxes.min(initial=math.inf)))


def _shortest(world: World, goal: Array) -> float:
    """The metres of one robot's path from the origin, as close to the walls as it may go."""
    if not world.grid:
        return float(lengths(goal[:2]))
    needed = float(world.keep.max()) + TRACKING
    field = field_around(world, np.array([np.zeros_like(goal), goal]), 3)
    search = Search(Lattice.coarse_to_fine(field, needed)[0])
    path = search.path(search.towards(goal), np.zeros(2))
    return math.inf if path is None else STEP * len(search.straightened(path, needed))


def worlds(session: Session) -> Iterator[str]:
    """How many fleets arrive, how near they come to anything, and how long they take."""
    runs = for_seeds(cross, range(1 if session.quick else 100))
    by_kind = grouped(runs, lambda run: run.kind) | {"all": runs}
    rows = [_row(kind, group) for kind, group in by_kind.items()]
    title = "4 to 20 robots cross a world; one robot takes the shortest path at top speed"
    yield table(title, ("world", "arrived", "median", "one robot", "to a wall", "to a robot"), rows)


def _row(kind: str, runs: list[Crossing]) -> list[str]:
    return [
        kind,
        f"{sum(math.isfinite(run.seconds) for run in runs)} of {len(runs)}",
        f"{np.median([run.seconds for run in runs]):.0f} s",
        f"{np.median([run.seconds_alone for run in runs]):.0f} s",
        f"{min(run.clearance for run in runs):.3f} m",
        f"{min(run.closest for run in runs):.3f} m",
    ]


def route(session: Session) -> Iterator[str]:
    """Twelve robots' route across a map of rooms, beside that map's distance transform."""
    side = 400 if session.quick else 2000
    count = 12
    blocked = _map_of_rooms(side)
    grid = Grid(blocked, cell=_CELL, origin=np.zeros(3), closed=True)
    offsets = builtin_shape("circle", count, 2, _SPACING).slots
    near = _CELL * _ROOM_CELLS / 2  # the middle of the first room
    far = _CELL * side - near
    start = Placement(offsets, np.array([near, near, 0, 0]))
    end = Placement(offsets, np.array([far, far, 0, 0]))
    unbounded = np.tile([-np.inf, np.inf], (2, 1))

    def plan() -> None:
        # A new world each time, since a world keeps what it has worked out.
        world = World(arena=unbounded, polygons=[], map=grid, radii=np.full(count, 0.15))
        find_route(world, start.slots, np.ones(count, bool), start, end, RouteOptions(0.2))

    def transform() -> None:
        ndimage.distance_transform_edt(~blocked)

    ours, theirs = timed_in_turn([plan, transform], 0.01, rounds=3)
    row = [duration(ours), duration(theirs), f"{ours / theirs:.1f}"]
    header = ("route", "distance transform", "ratio")
    yield table(f"From corner to corner of a map of {side} × {side} cells", header, [row])


def _map_of_rooms(side: int) -> Array:
    """The blocked cells ``(side, side)`` of square rooms, with a door in each wall."""
    rng = np.random.default_rng(0)
    blocked = np.zeros((side, side), bool)
    corners = np.arange(0, side, _ROOM_CELLS)
    for view in (blocked, blocked.T):  # the walls along x, and then those along y
        for wall in corners[1:]:
            view[wall] = True
            for door in corners + rng.integers(20, 160, len(corners)):
                view[wall, door : door + _DOOR_CELLS] = False
    return blocked
