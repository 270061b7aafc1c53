"""Seven robots in a hexagon cross the forest of ZJU-FAST-Lab's Swarm-Formation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.measure import Session
from decomp_lqr_ros.bench.trials import Trial, for_seeds, starting_at
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.placement import similarity_error
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.views.text_tables import table

_LENGTH = 34.0  # m
_WIDTH = 15.0  # m
_PILLARS = 60
_RADII = (0.125, 0.375)  # m
_APART = 0.8  # m between two pillars' centres, at least
_HEXAGON = 3.0  # m from its middle to a corner
_CLEARING = 4.0  # m from the forest to the shape's centre, at the start and at the goal
_GOAL_X = _LENGTH + 2 * _CLEARING  # m
_TIMEOUT = 300.0  # s

FLEETS: dict[str, dict[str, Any]] = {
    "holonomic, with a map": {},
    "holonomic, with lidars and no map": {"plant.lidar": {"range": 8}},
    "differential, with a map": {"robots.drive": "differential"},
}
"""What each fleet of the benchmark has beyond the usual settings."""


@dataclass(frozen=True)
class Crossing:
    """One run, by the true positions.

    Attributes:
        arrived: Whether the journey was done.
        seconds: The time that it took.
        similarity: The mean of Swarm-Formation's similarity error inside the forest.
        clearance: The least distance from a robot's centre to a pillar, in metres.
        closest: The least distance between two robots, in metres.
    """

    arrived: bool
    seconds: float
    similarity: float
    clearance: float
    closest: float


def pillars(seed: int) -> list[dict[str, Any]]:
    """A forest, as ``obstacles``. It begins ``_CLEARING`` metres along x from the origin."""
    rng = np.random.default_rng([seed, 39])
    centres: list[Array] = []
    while len(centres) < _PILLARS:
        centre = rng.uniform([_CLEARING, -_WIDTH / 2], [_CLEARING + _LENGTH, _WIDTH / 2]).round(2)
        if all(lengths(centre - other) >= _APART for other in centres):
            centres.append(centre)
    radii = rng.uniform(*_RADII, _PILLARS).round(3).tolist()
    return [
        {"centre": centre.tolist(), "radius": radius}
        for centre, radius in zip(centres, radii, strict=True)
    ]


def hexagon() -> Array:
    """The slots ``(7, 2)``: a hexagon's six corners, and its middle."""
    angles = np.arange(6) * math.tau / 6
    return np.vstack([_HEXAGON * np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])


def crossed(fleet: str, seed: int | None) -> Crossing:
    """The run of one of ``FLEETS`` through a ``seed``'s forest, or with None over an open floor."""
    slots = hexagon()
    settings = {
        "agents": len(slots),
        "seed": seed or 0,
        "rate": 20,
        "arena": [-5, _GOAL_X + 5, -_WIDTH / 2, _WIDTH / 2],
        "control.max_speed": 1.5,
        "robots.command": "twist",
        "robots.each": starting_at(slots),
        **FLEETS[fleet],
    }
    if seed is not None:
        # Only the simulator knows of plant.obstacles, so the lidars must find them.
        key = "plant.obstacles" if "plant.lidar" in settings else "obstacles"
        settings[key] = pillars(seed)
    trial = Trial.with_shape(settings, slots).run_to_event("formed", 60)

    began = trial.now
    journey = trial.go_to(_GOAL_X)
    errors = []
    clearance = math.inf
    while journey.open and trial.now < began + _TIMEOUT:
        trial.run_one_tick()
        clearance = min(clearance, trial.least_clearance())
        depth_in_forest = trial.positions[:, 0].mean() - _CLEARING
        if 0 < depth_in_forest < _LENGTH:
            errors.append(similarity_error(trial.positions, slots))
    return Crossing(
        arrived=journey.state is State.DONE,
        seconds=trial.now - began,
        similarity=float(np.mean(errors)) if errors else math.inf,
        clearance=clearance,
        closest=trial.closest,
    )


def forest(session: Session) -> Iterator[str]:
    """How well the shape is kept, and how long it takes beside the same fleet's straight run."""
    seeds = range(1 if session.quick else 100)
    fleets = list(FLEETS)[:1] if session.quick else list(FLEETS)
    rows = []
    for fleet in fleets:
        straight, *runs = for_seeds(partial(crossed, fleet), [None, *seeds])
        similarities = [run.similarity for run in runs]
        ratios = [run.seconds / straight.seconds for run in runs]
        rows.append(
            [
                fleet,
                f"{sum(run.arrived for run in runs)} of {len(runs)}",
                f"{np.median(similarities):.4f} ({max(similarities):.4f})",
                f"{np.median(ratios):.2f} ({max(ratios):.2f})",
                f"{min(run.clearance for run in runs):.2f} m",
                f"{min(run.closest for run in runs):.2f} m",
            ]
        )
    header = ["fleet", "arrived", "similarity error", "time ÷ straight run", "to a pillar"]
    header.append("to a robot")
    yield table("A hexagon crosses a forest: the median, and the worst", header, rows)
