"""Fleets change places on a circle, by a plan and by the safety filter alone."""

import copy
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from decomp_lqr_ros.bench.measure import Session, timed_in_turn
from decomp_lqr_ros.bench.trials import AT_REST, FORMED, Trial, for_seeds, grouped, starting_at
from decomp_lqr_ros.fleet.coordinator.guidance import reference
from decomp_lqr_ros.formation import separation
from decomp_lqr_ros.formation.shapes import Shape, assignment, builtin_shape
from decomp_lqr_ros.formation.transition import plan_transition
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.views.text_tables import duration, table

_TWISTS = {"robots.command": "twist"}
KINDS: dict[str, dict[str, Any]] = {
    "force-driven": {},
    "holonomic": _TWISTS,
    "differential": _TWISTS | {"robots.drive": "differential"},
    "forwards only": _TWISTS | {"robots.drive": "differential", "robots.reverse": False},
    "drone": _TWISTS | {"dimensions": 3, "altitude": 1.2},
}

_SPACING = 0.8  # m between neighbours, at least
_LEAST_RADIUS = 1.4  # m
_TOP_SPEED = 0.5  # m/s
_TIMEOUT = 4  # times the straight run, after which a fleet has not arrived
_SPARE = 0.2  # m that a timed plan keeps between robots, beyond their radii


@dataclass(frozen=True)
class Attempt:
    """The ``seconds`` of a change or infinity, and its least distance over the safe distance."""

    seconds: float
    closest_share: float


@dataclass(frozen=True)
class Outcome:
    """One change of places, by ``count`` robots of one ``kind``.

    Attributes:
        among_pillars: Whether the circle is fenced and holds pillars.
        ours: The change by a plan.
        peer: The change by the safety filter alone.
        straight: The seconds that the fleet takes to go straight, as far as the longest move.
        at_top_speed: The seconds that the longest move would take at top speed.
    """

    kind: str
    count: int
    among_pillars: bool
    ours: Attempt
    peer: Attempt
    straight: float
    at_top_speed: float


def circled_fleet(kind: str, count: int, among_pillars: bool) -> dict[str, Any]:
    """The settings of robots on a circle, which may be fenced and hold pillars."""
    rng = np.random.default_rng([count, 18])
    radius_per_spacing = 0.5 / math.sin(math.pi / count)
    spacing = max(_SPACING, _LEAST_RADIUS / radius_per_spacing)
    radius = radius_per_spacing * spacing
    places = builtin_shape("circle", count, 2, spacing).slots + rng.uniform(-0.1, 0.1, (count, 2))
    # The third number of a start is a drone's height, and any other robot's heading.
    third = np.zeros(count) if kind == "drone" else rng.uniform(-3, 3, count)
    settings = KINDS[kind] | {
        "agents": count,
        "seed": count,
        "spacing": spacing,
        "rate": 20,
        "graph": "ring",
        "control.max_speed": _TOP_SPEED,
        "plant.spread": 0.1,
        "plant.noise": [0.001, 0.005],
        "robots.each": starting_at(np.column_stack([places, third])),
    }
    if among_pillars:
        settings["arena"] = [-radius - 1, radius + 1, -radius - 1, radius + 1]
        settings["obstacles"] = _pillars(count, radius, rng)
    return settings


def _pillars(most: int, radius: float, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Pillars that are over 2 m apart, and at least 0.9 m inside a circle of this ``radius``."""
    centres: list[Array] = []
    for point in rng.uniform(-radius, radius, (most, 2)):
        centre = point * min(1, (radius - 0.9) / lengths(point))
        if all(lengths(centre - other) > 2 for other in centres):
            centres.append(centre)
    return [{"centre": centre.tolist(), "radius": rng.uniform(0.1, 0.3)} for centre in centres]


def _formed(kind: str, count: int, among_pillars: bool) -> Trial:
    trial = Trial(circled_fleet(kind, count, among_pillars))
    return trial.run(90, lambda _: trial.status.phase == "holding" and trial.at_goal)


def _ordered_to(fleet: Trial, slots: Array) -> Trial:
    """A copy of a formed ``fleet``, in which each robot is sent to its own one of the ``slots``."""
    trial = copy.deepcopy(fleet)
    trial.coordinator.commands.set_shape(Shape("slots.csv", slots))
    trial.closest = math.inf
    return trial


def _attempt(trial: Trial, slots: Array, timeout: float) -> Attempt:
    """Run until every robot truly rests on its own one of the ``slots``."""

    def there(trial: Trial) -> bool:
        return lengths(trial.positions - slots).max() < FORMED and trial.speeds.max() < 2 * AT_REST

    began = trial.now
    trial.run(timeout, there)
    return Attempt(trial.now - began if there(trial) else math.inf, trial.closest_share)


@contextmanager
def _filter_alone() -> Iterator[None]:
    """References ignore each other. Nor do they wait for the robots, which would slow the peer."""
    unplanned = patch.object(separation, "MAX_SEPARATED", 0)
    with unplanned, patch.object(reference, "throttle_for", lambda *_: 1.0):
        yield


def _across_the_circle(slots: Array) -> Array:
    opposite = slots.copy()
    opposite[:, :2] *= -1
    return opposite


def _permuted(slots: Array) -> Array:
    """The ``slots`` in a random order in which no robot keeps its own."""
    cycle = np.random.default_rng([len(slots), 19]).permutation(len(slots))
    return slots[np.roll(cycle, 1)[cycle.argsort()]]


def _straight_run(fleet: Trial, metres: float) -> float:
    """The seconds in which a formed ``fleet`` moves so many ``metres`` along x."""
    shifted = fleet.status.guided.shape.slots.copy()
    shifted[:, 0] += metres
    return _attempt(_ordered_to(fleet, shifted), shifted, timeout=200).seconds


def changed(kind: str, count: int, with_peer: bool = True) -> list[Outcome]:
    """A swap across the circle and a random permutation, each in the open and among pillars."""
    in_the_open = _formed(kind, count, among_pillars=False)
    fenced = _formed(kind, count, among_pillars=True)
    outcomes = []
    for rearranged in (_across_the_circle, _permuted):
        before = in_the_open.status.guided.shape.slots
        longest_move = float(lengths(rearranged(before) - before).max())
        straight = _straight_run(in_the_open, longest_move)
        timeout = _TIMEOUT * straight
        for fleet in (in_the_open, fenced):
            before = fleet.status.guided.shape.slots
            slots = rearranged(before)
            ours = _attempt(_ordered_to(fleet, slots), slots, timeout)
            unplanned = _ordered_to(fleet, slots)
            with _filter_alone():
                peer = _attempt(unplanned, slots, timeout if with_peer else 0)
            outcome = Outcome(
                kind=kind,
                count=count,
                among_pillars=fleet is fenced,
                ours=ours,
                peer=peer,
                straight=straight,
                at_top_speed=float(lengths(slots - before).max()) / _TOP_SPEED,
            )
            outcomes.append(outcome)
    return outcomes


def _changed(case: tuple[str, int]) -> list[Outcome]:
    return changed(*case)


def swaps(session: Session) -> Iterator[str]:
    """Who arrives, how soon, and how near robots come, by the fleet's size and by its kind."""
    kinds = ["holonomic"] if session.quick else list(KINDS)
    counts = [4] if session.quick else [4, 8, 16, 32, 64]
    by_fleet = for_seeds(_changed, itertools.product(kinds, counts))
    outcomes = list(itertools.chain.from_iterable(by_fleet))
    yield _table("In the open", [each for each in outcomes if not each.among_pillars])
    yield _table("Among pillars", [each for each in outcomes if each.among_pillars])


def _table(where: str, outcomes: list[Outcome]) -> str:
    groups = grouped(outcomes, lambda each: str(each.count))
    groups |= grouped(outcomes, lambda each: each.kind)
    groups["all"] = outcomes
    rows = []
    for name, group in groups.items():
        straight = np.array([each.straight for each in group])
        ours = _cells([each.ours for each in group], straight)
        peer = _cells([each.peer for each in group], straight)
        slowness = np.median(straight / [each.at_top_speed for each in group])
        rows.append([name, *ours, *peer, f"{slowness:.2f}"])
    figures = ["÷ straight run", "worst", "least"]
    header = ["", "arrived", *figures, "filter alone", *figures, "straight ÷ top speed"]
    return table(f"{where}: circle swaps and random permutations", header, rows)


def _cells(attempts: list[Attempt], straight: Array) -> list[str]:
    """The arrivals, the median and worst time over the ``straight`` run's, and the distance."""
    seconds = np.array([attempt.seconds for attempt in attempts])
    ratios = seconds / straight
    return [
        f"{np.isfinite(seconds).sum()} of {len(seconds)}",
        f"{np.median(ratios):.2f}",
        f"{ratios.max():.2f}",
        f"{min(attempt.closest_share for attempt in attempts):.0%}",
    ]


def _plan(world: World, starts: Array, slots: Array) -> Array:
    everyone = np.ones(len(slots), bool)
    no_others = np.zeros((0, 2))
    return plan_transition(world, _SPARE, starts, slots, everyone, no_others)


def _plan_by_capt(world: World, starts: Array, slots: Array) -> Array:
    return _plan(world, starts, slots[assignment(starts, slots)])


def planning(session: Session) -> Iterator[str]:
    """The time of a plan in the open, beside that of CAPT, which is free to choose the slots."""
    unbounded = np.tile([-np.inf, np.inf], (2, 1))
    rows = []
    for count in (4, 8) if session.quick else (4, 8, 16, 32, 64, 128, 256):
        world = World(arena=unbounded, polygons=[], map=None, radii=np.full(count, 0.15))
        circle = builtin_shape("circle", count, 2, _SPACING).slots
        grid = builtin_shape("grid", count, 2, _SPACING).slots
        order = np.random.default_rng(count).permutation(count)
        works = [
            partial(_plan, world, circle, -circle),
            partial(_plan, world, circle, circle[order]),
            partial(_plan, world, grid, grid[order]),
            partial(_plan_by_capt, world, circle, grid),
        ]
        *ours, capt = timed_in_turn(works, 0.01, rounds=1)
        rows.append([count, *map(duration, ours), duration(capt), f"{max(ours) / capt:.0f}"])
    header = ("N", "circle swap", "circle, permuted", "grid, permuted", "CAPT", "slowest ÷ CAPT")
    yield table("Planning in the open", header, rows)
