"""Random fleets of drones, from the floor to a goal and back to the floor."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.measure import Session, verdict
from decomp_lqr_ros.bench.trials import Trial, for_seeds
from decomp_lqr_ros.views.text_tables import table

_FORMED = 0.1  # m from a slot


@dataclass(frozen=True)
class Outcome:
    """Seconds until ``formed``, degrees of ``tilt``, and the speed of each ``touchdown``."""

    formed: float
    arrived: bool
    tilt: float
    early_contacts: int
    touchdowns: list[float]
    closest: float


def drone_fleet(seed: int) -> dict[str, Any]:
    """The settings of three to eight drones in a wind, with a gust."""
    rng = np.random.default_rng([seed, 13])
    across = 6 ** rng.random()
    spread = rng.uniform(0, 0.15)
    wind = rng.normal(0, 0.06, 2)
    rates = np.clip([across, across * rng.uniform(1, 2)], 1 / (1 - spread), 6 / (1 + spread))
    gust = {"kind": "gust", "agents": "agent_1", "time": rng.uniform(12, 20), "seconds": 1}
    return {
        **{"agents": int(rng.integers(3, 9)), "seed": seed, "dimensions": 3, "rate": 20},
        **{"altitude": rng.uniform(0.8, 2), "shape": str(rng.choice(["circle", "line", "grid"]))},
        **{"robots.command": "twist", "robots.state": ("pose", "odometry")[seed % 3 == 0]},
        "robots.command_frame": ("world", "body")[seed % 2],
        "control.max_speed": rng.uniform(0.5, 1.5),
        **{"plant.spread": spread, "plant.bandwidth": rates.tolist(), "plant.push": wind.tolist()},
        "plant.latency": rng.uniform(0, 0.15 / (1 + spread)),
        "plant.state_rate": 10 ** rng.uniform(1, 2),
        "plant.noise": (rng.random() * np.array([0.002, 0.01])).tolist(),
        "plant.faults": [gust],
    }


def flown(seed: int) -> Outcome:
    """Take off, form, go to a goal, and land as after Ctrl-C."""
    trial = Trial(drone_fleet(seed))
    tilts = [0.0]
    body = trial.robots.body

    def formed(trial: Trial) -> bool:
        tilts.append(body.tilt.max())
        there = trial.status.phase in ("forming", "holding") and trial.at_goal
        return bool(there and trial.errors.max() < _FORMED)

    seconds = math.inf if not formed(trial.run(90, formed)) else trial.now
    trial.coordinator.commands.go_to(np.array([2, 1, 0, 0.5]))
    arrived = formed(trial.run(1).run(60, formed))
    early = len(body.touchdowns)
    trial.coordinator.lifecycle.end()
    trial.run(60, lambda trial: (formed(trial), trial.coordinator.lifecycle.finished)[1])
    return Outcome(
        seconds, arrived, np.degrees(max(tilts)), early, body.touchdowns[early:], trial.closest
    )


def drones(session: Session) -> Iterator[str]:
    """How many fleets form and land, how softly, and how near drones come to each other."""
    seeds = range(1 if session.quick else 100)
    results = for_seeds(flown, seeds)
    counts = [drone_fleet(seed)["agents"] for seed in seeds]
    landed = sum(len(each.touchdowns) >= n for each, n in zip(results, counts, strict=True))
    hardest = max(max(each.touchdowns, default=0) for each in results)
    early = sum(r.early_contacts for r in results)
    closest = min(r.closest for r in results)
    met = landed == len(seeds) and hardest <= 0.3 and not early and closest > 0.2
    rows: list[list[object]] = [
        ["formed and reached the goal", sum(each.arrived for each in results)],
        ["median time to form", f"{np.median([each.formed for each in results]):.1f} s"],
        ["largest tilt", f"{max(each.tilt for each in results):.1f}°"],
        ["floor contacts in flight", early],
        ["least distance, of a safe 0.3 m", f"{closest:.2f} m"],
        ["landed", landed],
        ["hardest touch-down", f"{hardest:.2f} m/s"],
        ["target", verdict(met, "all land at ≤ 0.3 m/s, and touch nothing")],
    ]
    yield table(f"{len(seeds)} fleets of drones", ("", "result"), rows)
