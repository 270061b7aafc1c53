"""Four robots on motion capture carry a load through random rooms, as one rigid body."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.measure import Session
from decomp_lqr_ros.bench.trials import Trial, as_complex, as_pairs, for_seeds, starting_at
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.placement import deformation
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.views.text_tables import table

TOLERANCE = 0.05
"""The deformation in metres that the load bears, which is ``control.shape_tolerance``."""

FAULTS: dict[str, dict[str, Any]] = {
    "blocked": {},
    "unpowered": {},
    "silent": {},
    "frozen": {},
    "one_wheel": {},
    "slow": {"size": 0.3},
}
"""The kinds of ``plant.faults`` that one robot gets on the journey, and their other fields."""

_RADIUS = 0.15  # m, half of the usual safe distance
_SPARE = 0.15  # m by which the narrowest door is wider than the load with its robots
_HALF_HALL = 2.5  # m
_ROOM = 3.5  # m between two walls
_GOAL_X = 2.4 * _ROOM  # m, which is in the last room
_FAULT_TIMES = (15.0, 45.0)  # s into the run, between which a fault begins
_AFTER_FAULT = 10.0  # s for which the run goes on once a fault has begun
_TIMEOUT = 600.0  # s
_POINTS_A_SIDE = 40  # at which the clearance of the load's outline is measured


@dataclass(frozen=True)
class Haul:
    """One run, by the true positions.

    Attributes:
        arrived: Whether the journey was done.
        seconds: The time from the goal's sending to the end of the run.
        deformation: The most that two robots' distance differed from the shape's, in metres.
        clearance: The least distance from the load's outline to a wall, in metres.
    """

    arrived: bool
    seconds: float
    deformation: float
    clearance: float


def rooms(seed: int, width: float) -> list[dict[str, Any]]:
    """Two slanting walls with a door each, for a load of this ``width``, as ``obstacles``."""
    rng = np.random.default_rng([seed, 391])
    obstacles = []
    for wall, spare in enumerate(rng.permutation([_SPARE, rng.uniform(_SPARE, 0.6)])):
        door = complex(_ROOM * (wall + 0.7), rng.uniform(-1, 1))
        along = np.exp(1j * (math.pi / 2 + rng.uniform(-0.15, 0.15)))
        jamb = (width + spare) / 2 + _RADIUS
        # Half a wall is 0.1 m thick, and reaches from the door's jamb to 5 m from its middle.
        half_wall = np.array([jamb - 0.05j, 5 - 0.05j, 5 + 0.05j, jamb + 0.05j])
        obstacles += [{"points": as_pairs(door + side * half_wall)} for side in (along, -along)]
    return obstacles


def carriers(drive: str, seed: int) -> tuple[dict[str, Any], Array, Array]:
    """The settings but for the shape, the slots at the load's corners, and the goal's pose."""
    rng = np.random.default_rng([seed, 392])
    length = rng.uniform(1.1, 1.6)
    width = rng.uniform(0.6, 1.0)
    slots = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * [width / 2, length / 2]
    starts = np.column_stack([slots + rng.uniform(-0.1, 0.1, (4, 2)), rng.uniform(-3, 3, 4)])
    settings = {
        "agents": 4,
        "seed": seed,
        "rate": 20,
        "arena": [-2, _GOAL_X + 2, -_HALF_HALL, _HALF_HALL],
        "obstacles": rooms(seed, width),
        "control.max_speed": rng.uniform(0.2, 0.6),
        "control.shape_tolerance": TOLERANCE,
        "robots.command": "twist",
        "robots.drive": drive,
        "robots.state": "pose",
        "robots.each": starting_at(starts),
        "plant.spread": rng.uniform(0, 0.2),
        "plant.lag": rng.uniform(0.05, 0.25),
        "plant.latency": rng.uniform(0, 0.1),
        "plant.state_rate": 100,
        "plant.noise": [0.0005, 0.002],
    }
    goal = np.array([_GOAL_X, rng.uniform(-1, 1), 0, rng.uniform(-math.pi, math.pi)])
    return settings, slots, goal


def carried(drive: str, with_fault: bool, seed: int) -> Haul:
    """One run: the fleet learns and forms, gets its load, and is sent to the last room."""
    settings, slots, goal = carriers(drive, seed)
    end = _TIMEOUT
    if with_fault:
        fault = _random_fault(seed)
        settings["plant.faults"] = [fault]
        end = fault["time"] + _AFTER_FAULT
    trial = Trial.with_shape(settings, slots)
    trial.run_to_event("formed", 60).run(2)

    began = trial.now
    journey = trial.coordinator.commands.go_to(goal)
    worst_deformation = 0.0
    clearance = math.inf
    while trial.now < end and (journey.open or with_fault):
        corners = as_complex(trial.run_one_tick().positions)
        outline = np.linspace(corners, np.roll(corners, 1), _POINTS_A_SIDE).ravel()
        clearance = min(clearance, trial.robots.clutter.clearance(outline).min())
        worst_deformation = max(worst_deformation, deformation(trial.positions, slots))
    return Haul(
        arrived=journey.state is State.DONE,
        seconds=trial.now - began,
        deformation=worst_deformation,
        clearance=clearance,
    )


def _random_fault(seed: int) -> dict[str, Any]:
    kind = list(FAULTS)[seed % len(FAULTS)]
    time = np.random.default_rng([seed, 393]).uniform(*_FAULT_TIMES)
    return {"agents": [f"agent_{seed % 4}"], "kind": kind, "time": time, **FAULTS[kind]}


def carry(session: Session) -> Iterator[str]:
    """How much the load is deformed and how near it comes to a wall, also when a robot fails."""
    seeds = range(1 if session.quick else 24)
    rows = []
    for drive in ("holonomic", "differential"):
        hauls = for_seeds(partial(carried, drive, False), seeds)
        arrived = f"{sum(haul.arrived for haul in hauls)} of {len(hauls)}"
        time = f"{np.median([haul.seconds for haul in hauls]):.0f} s"
        rows.append([drive, arrived, time, *_load_cells(hauls)])
        with_faults = for_seeds(partial(carried, drive, True), seeds)
        rows.append([f"{drive}, one robot fails", "", "", *_load_cells(with_faults)])
    header = ["fleet", "arrived", "time", "deformation", "outline to a wall"]
    yield table("A load is carried through two doors: the median, and the worst", header, rows)


def _load_cells(hauls: list[Haul]) -> list[str]:
    centimetres = [100 * haul.deformation for haul in hauls]
    return [
        f"{np.median(centimetres):.1f} cm ({max(centimetres):.1f} cm)",
        f"{min(haul.clearance for haul in hauls):.2f} m",
    ]
