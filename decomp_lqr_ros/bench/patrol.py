"""Five TurtleBot-like robots with AMCL-like poses and lidars go round a depot, among people."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.measure import Session
from decomp_lqr_ros.bench.trials import Trial, for_seeds, starting_at
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.placement import shape_errors
from decomp_lqr_ros.lqr.matrices import lengths
from decomp_lqr_ros.views.text_tables import table

MAP_VARIABLE = "DECOMP_LQR_DEPOT"
"""The environment variable with the path of nav2_bringup's ``depot.yaml``, which is not shipped."""

GOALS = ((19.2, 9.2, 0.0), (19.2, 12.5, math.pi), (10.0, 12.5, -math.pi / 2), (10.0, 8.0, 0.0))
"""The corners of the patrol, as x, y and heading."""

_LEARNING = 120.0  # s that the fleet may take to learn and form
_LEG = 200.0  # s that it may take to a goal
_IN_SHAPE = 0.2  # m from its slot in the best-fitting shape


@dataclass(frozen=True)
class Round:
    """One seed's patrol, by the true positions. Lengths are in metres.

    Attributes:
        failures: How each journey ended that was not done.
        seconds: The time of the whole round.
        farthest: The largest distance from a goal to the robots' centre, when its journey ended.
        in_shape: The share of the time for which the robots were in shape.
        closest: The least distance between two robots.
        clearance: The least distance from a robot's centre to anything else.
        phase_changes: How often the phase changed.
        gains: How many new gains became active on the round.
    """

    failures: list[str]
    seconds: float
    farthest: float
    in_shape: float
    closest: float
    clearance: float
    phase_changes: int
    gains: int


def patrol_fleet(depot: str, seed: int) -> dict[str, Any]:
    """The settings, on the map file ``depot``."""
    return {
        "agents": 5,
        "seed": seed,
        "shape": "wedge",
        "spacing": 0.8,
        "rate": 10,
        "map": depot,
        "control.max_speed": 0.31,
        "control.safe_distance": 0.4,
        "robots.command": "twist",
        "robots.drive": "differential",
        "robots.each": starting_at([[10, 6.4 + 0.8 * k, 0] for k in range(5)]),
        "plant.localiser": "frame",
        "plant.state_rate": 2,
        "plant.corrections": 0.05,
        "plant.drift": 0.02,
        "plant.wander": [0.02, 5],
        "plant.lidar": True,
        "plant.obstacles": [{"centre": [14, 8.6], "radius": 0.3}],
        "plant.walkers": [
            {"points": [[12.5, 5], [12.5, 10.5]], "speed": 0.8, "time": 25},
            {"points": [[16, 7], [24, 7]], "speed": 1.0, "time": 25},
        ],
    }


def patrolled(depot: str, seed: int) -> Round:
    """The fleet forms where it stands, and is sent to each of ``GOALS`` in turn."""
    trial = Trial(patrol_fleet(depot, seed))
    began = trial.run_to_event("formed", _LEARNING).now
    failures = []
    goal_errors = []
    worst_errors = []
    clearances = []
    phases = []
    for x, y, heading in GOALS:
        journey = trial.go_to(x, y, heading)
        deadline = trial.now + _LEG
        while journey.open and trial.now < deadline:
            trial.run_one_tick()
            worst_errors.append(
                shape_errors(trial.positions, trial.status.guided.shape.slots).max()
            )
            clearances.append(trial.least_clearance())
            phases.append(trial.status.phase)
        if journey.state is not State.DONE:
            failures.append(journey.words)
        goal_errors.append(lengths(trial.positions.mean(0) - [x, y]))
    return Round(
        failures=failures,
        seconds=trial.now - began,
        farthest=float(np.max(goal_errors)),
        in_shape=float(np.mean(np.array(worst_errors) < _IN_SHAPE)),
        closest=trial.closest,
        clearance=float(np.min(clearances)),
        phase_changes=int(np.sum(np.array(phases[1:]) != phases[:-1])),
        gains=sum(event.time > began for event in trial.events_of("gain")),
    )


def patrol(session: Session) -> Iterator[str]:
    """Whether every goal is reached, and how."""
    depot = os.environ.get(MAP_VARIABLE)
    if not depot:
        yield f"The patrol is left out: set {MAP_VARIABLE} to nav2_bringup's maps/depot.yaml"
        return
    rounds = for_seeds(partial(patrolled, depot), range(1 if session.quick else 10))
    rows = [
        [
            seed,
            len(GOALS) - len(each.failures),
            f"{each.seconds:.0f} s",
            f"{each.farthest:.2f} m",
            f"{each.in_shape:.0%}",
            f"{each.closest:.2f} m",
            f"{each.clearance:.2f} m",
            each.phase_changes,
            each.gains,
        ]
        for seed, each in enumerate(rounds)
    ]
    header = ["seed", "goals reached", "time", "off a goal", "in shape", "to a robot"]
    header += ["to anything else", "changes of phase", "new gains"]
    yield table("A patrol round the depot", header, rows)
    for seed, each in enumerate(rounds):
        for failure in each.failures:
            yield f"Seed {seed}: {failure}"
