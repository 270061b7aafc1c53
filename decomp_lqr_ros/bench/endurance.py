"""Random fleets of every kind that are left running, judged by where the robots truly are."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.flights import drone_fleet
from decomp_lqr_ros.bench.measure import Session, verdict
from decomp_lqr_ros.bench.trials import Trial, for_seeds, lab_fleet
from decomp_lqr_ros.views.text_tables import table

KINDS = ("drag-free", "with drag", "drag-free", "one drive", "mixed", "drones")

_SETTLED, _STRAYED = 60.0, 0.3  # s from which a fleet must hold, and m: the safe distance


def lasting_fleet(seed: int) -> dict[str, Any]:
    """The settings of a fleet of the seed's kind, at 10 Hz, or at 5 Hz for most twists."""
    rng = np.random.default_rng([seed, 14])
    kind = KINDS[seed % 6]
    settings = lab_fleet(seed // 6)
    if kind == "drones":
        settings = drone_fleet(seed)
    elif kind == "mixed":
        for each in settings["robots.each"].values():
            each["drive"] = rng.choice(["holonomic", "differential"])
            each["state"] = rng.choice(["odometry", "pose"])
            each["max_speed"] = settings["control.max_speed"] * rng.uniform(1, 1.5)
    elif kind != "one drive":
        count = int(rng.integers(3, 7))
        wind = {"kind": "gust", "time": _SETTLED - 20, "size": rng.normal(0, 0.2)}
        settings = {
            **{"agents": count, "plant.mass": 4 ** rng.uniform(-0.5, 1)},
            "plant.drag": rng.uniform(0.1, 2) if kind == "with drag" else 0,
            "plant.spread": rng.uniform(0, 0.4),
            "plant.noise": [rng.uniform(0, 0.01), rng.uniform(0, 0.1)],
            "plant.faults": [wind | {"agents": [f"agent_{k}" for k in range(count)]}],
        }
    rate = 5 if "robots.command" in settings and seed % 24 >= 6 else 10
    loss = rng.uniform(0, 0.02)
    return settings | {"seed": seed, "rate": rate, "plant.loss": loss, "plant.state_rate": None}


def held(case: tuple[int, float]) -> tuple[float, float, int]:
    """For a seed and a duration: the farthest from a slot, the least distance, and the alarms."""
    trial = Trial(lasting_fleet(case[0])).run(_SETTLED)
    farthest = 0.0
    while trial.now < case[1]:
        farthest = max(farthest, trial.run(1).errors.max())
    return farthest, trial.closest, len(trial.told("fault"))


def endurance(session: Session) -> Iterator[str]:
    """How far any robot gets from its slot in ten minutes."""
    count, seconds = (1, _SETTLED + 1) if session.quick else (200, 600)
    farthest, closest, alarms = np.transpose(for_seeds(held, [(k, seconds) for k in range(count)]))
    kinds = np.resize(KINDS, count)
    rows = []
    for kind in (*dict.fromkeys(kinds), "all"):
        seeds = np.flatnonzero((kinds == kind) | (kind == "all"))
        worst = f"{farthest[seeds].max():.3f} m (seed {seeds[farthest[seeds].argmax()]})"
        target = verdict(farthest.max() < _STRAYED, f"< {_STRAYED} m") if kind == "all" else ""
        least = f"{closest[seeds].min():.2f} m"
        rows.append([kind, len(seeds), worst, least, int(alarms[seeds].sum()), target])
    header = ("robots", "fleets", "farthest from a slot", "least distance", "alarms", "target")
    yield table(f"Fleets that hold their formation from {_SETTLED:g} to {seconds} s", header, rows)
