"""Seven robots in a hexagon cross the forest of ZJU-FAST-Lab's Swarm-Formation."""

import math
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from decomp_lqr_ros.bench.measure import Session, verdict
from decomp_lqr_ros.bench.trials import Trial, for_seeds
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.placement import similarity_error
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.views.text_tables import table

_LENGTH = 34.0  # m
_WIDTH = 15.0  # m
_PILLARS = 60
_RADII = (0.125, 0.375)  # m
_APART = 0.8  # m between two pillars' centres, at least
_HEXAGON = 3.0  # m
_CLEARING = 4.0  # m from the forest to the shape's centre, at the start and at the goal
_PATIENCE = 300.0  # s

FLEETS: dict[str, dict[str, Any]] = {
    "holonomic, with a map": {},
    "holonomic, with lidars and no map": {"plant.lidar": {"range": 8}},
    "differential, with a map": {"robots.drive": "differential"},
}
"""What each fleet of the benchmark has beyond the usual settings."""


class Crossing(NamedTuple):
    """One run, by the true positions. The ``similarity`` error is the mean inside the forest."""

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
    return [{"centre": c.tolist(), "radius": r} for c, r in zip(centres, radii, strict=True)]


def hexagon() -> Array:
    """Its six corners, and its middle."""
    angles = np.arange(6) * math.tau / 6
    return np.vstack([_HEXAGON * np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])


def crossed(fleet: str, seed: int | None) -> Crossing:
    """The run through the forest of a ``seed``, or with None over an open floor."""
    slots = hexagon()
    settings = {
        "agents": len(slots),
        "seed": seed or 0,
        "rate": 20,
        "arena": [-5, _LENGTH + 2 * _CLEARING + 5, -_WIDTH / 2, _WIDTH / 2],
        "control.max_speed": 1.5,
        "robots.command": "twist",
        "robots.each": {f"agent_{k}": {"start": slot} for k, slot in enumerate(slots.tolist())},
        **FLEETS[fleet],
    }
    if seed is not None:
        settings["plant.obstacles" if "plant.lidar" in settings else "obstacles"] = pillars(seed)
    with tempfile.TemporaryDirectory() as folder:
        shape = Path(folder) / "hexagon.csv"
        np.savetxt(shape, slots, delimiter=",")
        trial = Trial(settings | {"shape": str(shape)})
    began = trial.run(60, lambda trial: trial.told("formed")).now
    journey = trial.coordinator.commands.go_to(np.array([_LENGTH + 2 * _CLEARING, 0, 0, 0]))
    errors = []
    clearance = math.inf
    while journey.open and trial.now < began + _PATIENCE:
        positions = trial.run(trial.setup.period).positions
        clearance = min(clearance, trial.robots.clutter.clearance(positions @ [1, 1j]).min())
        if 0 < positions[:, 0].mean() - _CLEARING < _LENGTH:
            errors.append(similarity_error(positions, slots))
    return Crossing(
        arrived=journey.state is State.DONE,
        seconds=trial.now - began,
        similarity=float(np.mean(errors or [math.inf])),
        clearance=clearance,
        closest=trial.closest,
    )


def forest(session: Session) -> Iterator[str]:
    """How well the shape is kept, and how long it takes beside the same fleet's straight run."""
    seeds = range(1 if session.quick else 100)
    rows = []
    for fleet in [*FLEETS][: 1 if session.quick else None]:
        straight, *runs = for_seeds(partial(crossed, fleet), [None, *seeds])
        arrived, seconds, similarity, clearance, closest, _ = np.transpose(runs)
        ratios = seconds / straight.seconds
        met = arrived.all() and clearance.min() > 0.15 and closest.min() > 0.3
        met = met and np.median(similarity) <= 0.02 and ratios.max() <= 1.3
        rows.append(
            [
                fleet,
                f"{arrived.sum():.0f} of {len(runs)}",
                f"{np.median(similarity):.4f} ({similarity.max():.4f})",
                f"{np.median(ratios):.2f} ({ratios.max():.2f})",
                f"{clearance.min():.2f} m",
                f"{closest.min():.2f} m",
                verdict(met, "all, ≤ 0.02, ≤ 1.3"),
            ]
        )
    header = ["fleet", "arrived", "similarity error", "time ÷ straight run", "to a pillar"]
    header += ["to a robot", "target"]
    yield table("A hexagon crosses a forest: the median, and the worst", header, rows)
