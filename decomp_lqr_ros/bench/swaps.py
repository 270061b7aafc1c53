"""Fleets change places on a circle, by a plan and by the safety filter alone."""

import copy
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from decomp_lqr_ros.bench.measure import Session, timed_in_turn, verdict
from decomp_lqr_ros.bench.trials import AT_REST, FORMED, Trial, for_seeds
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

_SPACING, _LEAST_RADIUS, _TOP = 0.8, 1.4, 0.5  # m, m and m/s
_PATIENCE = 4  # times the straight run, after which a fleet has not arrived


class Outcome(NamedTuple):
    """Seconds for ``ours``, the ``peer``, a ``straight`` run and that at ``top`` speed."""

    ours: float
    peer: float
    straight: float
    top: float
    least: float
    peers_least: float


def circled_fleet(kind: str, count: int, walls: bool) -> dict[str, Any]:
    """The settings of robots on a circle. With ``walls``, it is fenced and holds pillars."""
    rng = np.random.default_rng([count, 18])
    radius = 0.5 / math.sin(math.pi / count)
    spacing = max(_SPACING, _LEAST_RADIUS / radius)
    radius *= spacing
    starts = builtin_shape("circle", count, 2, spacing).slots + rng.uniform(-0.1, 0.1, (count, 2))
    last = np.zeros(count) if kind == "drone" else rng.uniform(-3, 3, count)
    settings = KINDS[kind] | {
        **{"agents": count, "seed": count, "spacing": spacing, "rate": 20, "graph": "ring"},
        **{"control.max_speed": _TOP, "plant.spread": 0.1, "plant.noise": [0.001, 0.005]},
        "robots.each": {
            f"agent_{k}": {"start": start}
            for k, start in enumerate(np.column_stack([starts, last]).tolist())
        },
    }
    pillars: list[Array] = []
    for point in rng.uniform(-radius, radius, (count, 2)) if walls else ():
        point *= min(1, (radius - 0.9) / lengths(point))
        if all(lengths(point - other) > 2 for other in pillars):
            pillars.append(point)
    obstacles = [{"centre": each.tolist(), "radius": rng.uniform(0.1, 0.3)} for each in pillars]
    return settings | (
        {"arena": [-radius - 1, radius + 1] * 2, "obstacles": obstacles} if walls else {}
    )


def _seconds(trial: Trial, slots: Array, most: float) -> float:
    """Until every robot truly rests on its own one of the ``slots``."""

    def there(trial: Trial) -> bool:
        return lengths(trial.positions - slots).max() < FORMED and trial.speeds.max() < 2 * AT_REST

    began = trial.now
    trial.closest = math.inf
    return trial.now - began if there(trial.run(most, there)) else math.inf


@contextmanager
def _filter_alone() -> Iterator[None]:
    """References ignore each other. Nor do they wait for the robots, which would slow the peer."""
    unplanned = patch.object(separation, "MAX_SEPARATED", 0)
    with unplanned, patch.object(reference, "throttle_for", lambda *_: 1.0):
        yield


def _formed(kind: str, count: int, walls: bool) -> Trial:
    return Trial(circled_fleet(kind, count, walls)).run(
        90, lambda t: t.status.phase == "holding" and t.at_goal
    )


def changed(kind: str, count: int, with_peer: bool = True) -> list[Outcome]:
    """A swap across the circle and a random permutation: in the open, and then among pillars."""
    fleets = [_formed(kind, count, walls) for walls in (False, True)]
    outcomes = []
    cycle = np.random.default_rng([count, 19]).permutation(count)
    order = np.roll(cycle, 1)[cycle.argsort()]  # no robot keeps its slot
    for swap in (True, False):
        straight = 0.0
        for fleet in fleets:
            now = fleet.status.guided.shape.slots
            slots = now * [-1, -1, 1][: now.shape[1]] if swap else now[order]
            metres = float(lengths(slots - now).max())
            safe = fleet.setup.control.safe_distance
            ours, peer, alone = (copy.deepcopy(fleet) for _ in range(3))
            if not straight:
                shifted = now + metres * np.eye(now.shape[1])[0]
                alone.coordinator.commands.set_shape(Shape("slots.csv", shifted))
                straight = _seconds(alone, shifted, 200)
            for trial in (ours, peer):
                trial.coordinator.commands.set_shape(Shape("slots.csv", slots))
            times = [_seconds(ours, slots, _PATIENCE * straight)]
            with _filter_alone():
                times.append(_seconds(peer, slots, _PATIENCE * straight * with_peer))
            least = ours.closest / safe, peer.closest / safe
            outcomes.append(Outcome(times[0], times[1], straight, metres / _TOP, *least))
    return outcomes


def _changed(case: tuple[str, int]) -> list[Outcome]:
    return changed(*case)


def swaps(session: Session) -> Iterator[str]:
    """Who arrives, how soon, and how near robots come, by the fleet's size and by its kind."""
    kinds, counts = (["holonomic"], [4]) if session.quick else ([*KINDS], [4, 8, 16, 32, 64])
    cases = list(itertools.product(kinds, counts))
    yield from tables(dict(zip(cases, for_seeds(_changed, cases), strict=True)))


def tables(results: dict[tuple[str, int], list[Outcome]]) -> Iterator[str]:
    """Ratios are to the same fleet's straight run, as far as the longest move: median and worst."""
    cases = np.array([*results], object)
    figures = np.array([*results.values()])
    for walls, where in enumerate(("In the open", "Among pillars")):
        rows = []
        for name in (*dict.fromkeys(cases.T[::-1].ravel()), "all"):
            chosen = (cases == name).any(1) | (name == "all")
            ours, peer, straight, top, *least = figures[chosen, walls::2].reshape(-1, 6).T
            row = [name]
            for times, nearest in zip((ours, peer), least, strict=True):
                ratios = times / straight
                row += [f"{np.isfinite(times).sum()} of {len(times)}", f"{np.median(ratios):.2f}"]
                row += [f"{ratios.max():.2f}", f"{nearest.min():.0%}"]
            met = verdict(np.isfinite(ours).all() and least[0].min() >= 0.9, "all, ≥ 90 %")
            rows.append([*row, f"{np.median(straight / top):.2f}", met * (name == "all")])
        own = ["arrived", "÷ straight run", "worst", "least"]
        header = ["", *own, "filter alone", *own[1:], "straight ÷ top speed", "target"]
        yield table(f"{where}: circle swaps and random permutations", header, rows)


def _by_capt(world: World, starts: Array, slots: Array) -> Array:
    everyone = np.ones(len(slots), bool)
    return plan_transition(
        world, 0.2, starts, slots[assignment(starts, slots)], everyone, slots[:0]
    )


def planning(session: Session) -> Iterator[str]:
    """The time of a plan in the open, beside that of CAPT, which is free to choose the slots."""
    rows = []
    for count in (4, 8) if session.quick else (4, 8, 16, 32, 64, 128, 256):
        world = World(np.tile([-np.inf, np.inf], (2, 1)), [], None, np.full(count, 0.15))
        circle, grid = (
            builtin_shape(name, count, 2, _SPACING).slots for name in ("circle", "grid")
        )
        mixed = np.random.default_rng(count).permutation(count)
        everyone = np.ones(count, bool)
        swaps = [(circle, -circle), (circle, circle[mixed]), (grid, grid[mixed])]
        works = [partial(plan_transition, world, 0.2, *ends, everyone, grid[:0]) for ends in swaps]
        works.append(partial(_by_capt, world, circle, grid))
        times = timed_in_turn(works, 0.01, 1)
        rows.append([count, *map(duration, times), f"{max(times[:3]) / times[3]:.0f}"])
    header = ("N", "circle swap", "circle, permuted", "grid, permuted", "CAPT", "slowest ÷ CAPT")
    yield table("Planning in the open", header, rows)
