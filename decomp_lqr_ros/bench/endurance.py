"""Random fleets of every kind that are left running, judged by where the robots truly are."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.flights import drone_fleet
from decomp_lqr_ros.bench.measure import Session
from decomp_lqr_ros.bench.trials import Trial, for_seeds, grouped, lab_fleet
from decomp_lqr_ros.views.text_tables import table

KINDS = ("drag-free", "with drag", "drag-free", "one drive", "mixed", "drones")
"""The kinds of fleet, which the seeds take in turn."""

_SETTLED = 60.0  # s from which a fleet must hold its formation


@dataclass(frozen=True)
class LongRun:
    """The ``farthest`` that a robot was from its slot and the ``closest`` to another, in metres."""

    seed: int
    farthest: float
    closest: float
    alarms: int


def lasting_fleet(seed: int) -> dict[str, Any]:
    """The settings of a fleet of the seed's kind, at 10 Hz, or at 5 Hz for most twists."""
    rng = np.random.default_rng([seed, 14])
    kind = _kind_of(seed)
    cycle = seed // len(KINDS)
    if kind == "drones":
        settings = drone_fleet(seed)
    elif kind == "one drive":
        settings = lab_fleet(cycle)
    elif kind == "mixed":
        settings = lab_fleet(cycle)
        for robot in settings["robots.each"].values():
            robot["drive"] = rng.choice(["holonomic", "differential"])
            robot["state"] = rng.choice(["odometry", "pose"])
            robot["max_speed"] = settings["control.max_speed"] * rng.uniform(1, 1.5)
    else:
        settings = _point_masses_in_wind(rng, with_drag=kind == "with drag")

    takes_twists = "robots.command" in settings
    rate = 5 if takes_twists and cycle % 4 != 0 else 10
    loss = rng.uniform(0, 0.02)
    return settings | {"seed": seed, "rate": rate, "plant.loss": loss, "plant.state_rate": None}


def _kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def _point_masses_in_wind(rng: np.random.Generator, with_drag: bool) -> dict[str, Any]:
    count = int(rng.integers(3, 7))
    wind = {
        "kind": "gust",
        "agents": [f"agent_{k}" for k in range(count)],
        "time": _SETTLED - 20,
        "size": rng.normal(0, 0.2),
    }
    return {
        "agents": count,
        "plant.mass": 4 ** rng.uniform(-0.5, 1),
        "plant.drag": rng.uniform(0.1, 2) if with_drag else 0,
        "plant.spread": rng.uniform(0, 0.4),
        "plant.noise": [rng.uniform(0, 0.01), rng.uniform(0, 0.1)],
        "plant.faults": [wind],
    }


def long_run(seconds: float, seed: int) -> LongRun:
    """Run a seed's fleet for ``seconds``. Once it has settled, its errors are taken each second."""
    trial = Trial(lasting_fleet(seed)).run(_SETTLED)
    farthest = 0.0
    while trial.now < seconds:
        farthest = max(farthest, trial.run(1).errors.max())
    return LongRun(seed, farthest, trial.closest, alarms=len(trial.events_of("fault")))


def endurance(session: Session) -> Iterator[str]:
    """How far any robot gets from its slot in ten minutes."""
    seconds = _SETTLED + 1 if session.quick else 600
    runs = for_seeds(partial(long_run, seconds), range(1 if session.quick else 200))
    by_kind = grouped(runs, lambda run: _kind_of(run.seed)) | {"all": runs}
    rows = [_row(kind, group) for kind, group in by_kind.items()]
    header = ("robots", "fleets", "farthest from a slot", "least distance", "alarms")
    yield table(f"Fleets that hold their formation from {_SETTLED:g} to {seconds} s", header, rows)


def _row(kind: str, runs: list[LongRun]) -> list[object]:
    worst = max(runs, key=lambda run: run.farthest)
    return [
        kind,
        len(runs),
        f"{worst.farthest:.3f} m (seed {worst.seed})",
        f"{min(run.closest for run in runs):.2f} m",
        sum(run.alarms for run in runs),
    ]
