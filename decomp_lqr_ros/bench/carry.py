"""Four robots on motion capture carry a load through random rooms, as one rigid body."""

import math
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from decomp_lqr_ros.bench.measure import Session, verdict
from decomp_lqr_ros.bench.trials import Trial, for_seeds
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.placement import deformation
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.views.text_tables import table

TOLERANCE = 0.05
"""Metres."""

FAULTS: dict[str, dict[str, Any]] = {
    "blocked": {},
    "unpowered": {},
    "silent": {},
    "frozen": {},
    "one_wheel": {},
    "slow": {"size": 0.3},
}
"""The kinds of ``plant.faults`` that strike one robot on the way, and their other fields."""

_RADIUS = 0.15  # m, half of the usual safe distance
_SPARE = 0.15  # m by which the narrowest door is wider than the load with its robots
_HALF_HALL = 2.5  # m
_ROOM = 3.5  # m between two walls
_STRIKES = (15.0, 45.0)  # s into the run, between which a fault begins
_AFTER_FAULT = 10.0  # s for which the run goes on once a fault has begun
_PATIENCE = 600.0  # s


class Haul(NamedTuple):
    """One run, by the true positions. The ``clearance`` is that of the load's outline."""

    arrived: bool
    seconds: float
    deformation: float
    clearance: float
    words: str


def rooms(seed: int, width: float) -> list[dict[str, Any]]:
    """Two slanting walls with a door each, for a load of this ``width``, as ``obstacles``."""
    rng = np.random.default_rng([seed, 391])
    obstacles = []
    for wall, spare in enumerate(rng.permutation([_SPARE, rng.uniform(_SPARE, 0.6)])):
        door = complex(_ROOM * (wall + 0.7), rng.uniform(-1, 1))
        along = np.exp(1j * (math.pi / 2 + rng.uniform(-0.15, 0.15)))
        jamb = (width + spare) / 2 + _RADIUS
        for side in (along, -along):
            corners = door + side * np.array([jamb - 0.05j, 5 - 0.05j, 5 + 0.05j, jamb + 0.05j])
            obstacles.append({"points": np.column_stack([corners.real, corners.imag]).tolist()})
    return obstacles


def carriers(drive: str, seed: int) -> tuple[dict[str, Any], Array, Array]:
    """The settings but for the shape, the slots at the load's corners, and the goal."""
    rng = np.random.default_rng([seed, 392])
    length = rng.uniform(1.1, 1.6)
    width = rng.uniform(0.6, 1.0)
    slots = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * [width / 2, length / 2]
    starts = np.column_stack([slots + rng.uniform(-0.1, 0.1, (4, 2)), rng.uniform(-3, 3, 4)])
    settings = {
        "agents": 4,
        "seed": seed,
        "rate": 20,
        "arena": [-2, 2.4 * _ROOM + 2, -_HALF_HALL, _HALF_HALL],
        "obstacles": rooms(seed, width),
        "control.max_speed": rng.uniform(0.2, 0.6),
        "control.shape_tolerance": TOLERANCE,
        "robots.command": "twist",
        "robots.drive": drive,
        "robots.state": "pose",
        "robots.each": {f"agent_{k}": {"start": start} for k, start in enumerate(starts.tolist())},
        "plant.spread": rng.uniform(0, 0.2),
        "plant.lag": rng.uniform(0.05, 0.25),
        "plant.latency": rng.uniform(0, 0.1),
        "plant.state_rate": 100,
        "plant.noise": [0.0005, 0.002],
    }
    goal = np.array([2.4 * _ROOM, rng.uniform(-1, 1), 0, rng.uniform(-math.pi, math.pi)])
    return settings, slots, goal


def carried(drive: str, with_fault: bool, seed: int) -> Haul:
    """The fleet learns and forms, gets its load, and is sent to the last room."""
    settings, slots, goal = carriers(drive, seed)
    ends = _PATIENCE
    if with_fault:
        kind = [*FAULTS][seed % len(FAULTS)]
        time = np.random.default_rng([seed, 393]).uniform(*_STRIKES)
        fault = {"agents": [f"agent_{seed % 4}"], "kind": kind, "time": time, **FAULTS[kind]}
        settings["plant.faults"] = [fault]
        ends = time + _AFTER_FAULT
    with tempfile.TemporaryDirectory() as folder:
        shape = Path(folder) / "load.csv"
        np.savetxt(shape, slots, delimiter=",")
        trial = Trial(settings | {"shape": str(shape)})
    began = trial.run(60, lambda trial: trial.told("formed")).run(2).now
    journey = trial.coordinator.commands.go_to(goal)
    bent = 0.0
    clearance = math.inf
    while trial.now < ends and (journey.open or with_fault):
        corners = trial.run(trial.setup.period).positions @ [1, 1j]
        outline = np.linspace(corners, np.roll(corners, 1), 40).ravel()
        clearance = min(clearance, trial.robots.clutter.clearance(outline).min())
        bent = max(bent, deformation(trial.positions, slots))
    return Haul(journey.state is State.DONE, trial.now - began, bent, clearance, journey.words)


def carry(session: Session) -> Iterator[str]:
    """Whether the tolerance holds, and whether a way with room to spare is taken."""
    seeds = range(1 if session.quick else 24)
    rows = []
    for drive, with_fault in product(("holonomic", "differential"), (False, True)):
        hauls = for_seeds(partial(carried, drive, with_fault), seeds)
        arrived, seconds, bent, clearance = np.transpose([haul[:4] for haul in hauls])
        met = bent.max() <= TOLERANCE and clearance.min() > 0.1 and (with_fault or arrived.all())
        rows.append(
            [
                f"{drive}, one robot fails" if with_fault else drive,
                "" if with_fault else f"{arrived.sum():.0f} of {len(hauls)}",
                "" if with_fault else f"{np.median(seconds):.0f} s",
                f"{100 * np.median(bent):.1f} cm ({100 * bent.max():.1f} cm)",
                f"{clearance.min():.2f} m",
                verdict(met, "≤ 5 cm"),
            ]
        )
    header = ["fleet", "arrived", "time", "deformation", "outline to a wall", "target"]
    yield table("A load is carried through two doors: the median, and the worst", header, rows)
