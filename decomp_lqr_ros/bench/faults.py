"""Random faults in random fleets, and an hour with none."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.measure import Session, verdict
from decomp_lqr_ros.bench.trials import Trial, for_seeds, lab_fleet
from decomp_lqr_ros.readers.scenario_file import config_folder
from decomp_lqr_ros.views.text_tables import table

SENSOR_FAULTS = ("frozen", "zeros", "swapped", "jump", "restart", "yaw_flip", "ghost", "mirrored")
BREAKDOWNS = ("blocked", "unpowered", "one_wheel")

_GOALS = (8.0, 13.0)  # s at which the fleet is sent off, and sent back past where it was
_LATEST, _WATCHED = 13.0, 7.0  # s by which the fault has begun, and for which it is watched


def faulty_fleet(seed: int) -> dict[str, Any]:
    """A lab fleet or point masses, which travel there and back, with one fault on the way."""
    rng = np.random.default_rng([seed, 11])
    settings = lab_fleet(seed)
    if seed % 3 == 0:
        kept = {
            key: settings[key]
            for key in ("agents", "seed", "spacing", "rate", "robots.each", "plant.noise")
        }
        settings = kept | {"plant.spread": rng.uniform(0, 0.5), "plant.drag": rng.uniform(0, 2)}
    kind = rng.choice(SENSOR_FAULTS + BREAKDOWNS)
    robots = rng.permutation(settings["agents"])
    fault = {
        "kind": kind,
        "agents": [f"agent_{k}" for k in robots[: 1 + (kind == "swapped")]],
        "time": rng.uniform(0.3, _LATEST),
        "size": rng.choice([-1, 1]) * rng.uniform(0.4, 1.5),
    }
    if rng.random() < 0.4:
        fault["seconds"] = rng.uniform(0.1, 4)
    way = rng.uniform(1, 2) * np.exp(2j * np.pi * rng.random())
    goals = [
        {"time": time, "goal": [k * way.real, k * way.imag, rng.uniform(-0.5, 0.5)]}
        for k, time in zip((1, -1), _GOALS, strict=True)
    ]
    return settings | {"plant.faults": [fault], "schedule": goals}


def with_a_fault(seed: int) -> tuple[str, float, float, bool]:
    """The fault's kind, the least distance over the safe one, how long it took to name the robot,
    and whether another was blamed."""
    trial = Trial(faulty_fleet(seed))
    (fault,) = trial.scenario.plant.faults
    trial.run(fault["time"] + _WATCHED)
    named = [event for event in trial.told("fault") if event.details["robot"] in fault["agents"]]
    seconds = named[0].time - fault["time"] if named else np.nan
    share = trial.closest / trial.scenario.control.safe_distance
    return fault["kind"], share, seconds, len(named) < len(trial.told("fault"))


def safety(session: Session) -> Iterator[str]:
    """The worst case of each kind of fault, and the time until its robot is named."""
    count = 4 if session.quick else 1000
    kinds, shares, seconds, blamed = map(
        np.array, zip(*for_seeds(with_a_fault, range(count)), strict=True)
    )
    rows = []
    for kind in (*sorted(set(kinds)), "all"):
        chosen = (kinds == kind) | (kind == "all")
        named = seconds[chosen & np.isfinite(seconds)]
        times = (
            [f"{time:.2f} s" for time in np.percentile(named, [50, 90])] if len(named) else ["", ""]
        )
        worst = np.flatnonzero(chosen)[shares[chosen].argmin()]
        target = verdict(shares.min() >= 2 / 3, "≥ 67 %") if kind == "all" else ""
        least = f"{shares[worst]:.0%} (seed {worst})"
        rows.append([kind, chosen.sum(), least, len(named), *times, blamed[chosen].sum(), target])
    header = ["fault", "fleets", "least ÷ safe distance", "named", "median", "90 %"]
    header += ["others blamed", "target"]
    yield table(f"{count} fleets, each with a random fault at a random time", header, rows)


def honest(session: Session) -> Iterator[str]:
    """Noisy, late robots on a path, for an hour for each drive."""
    seconds = 20 if session.quick else 3600
    results = for_seeds(_alarms, [seconds, seconds + 1])
    rows = [[*result, verdict(not result[1], "none")] for result in results]
    title = f"Honest robots on a figure of eight for {seconds} s"
    yield table(title, ("drive", "alarms", "metres", "target"), rows)


def _alarms(seconds: int) -> tuple[str, int, float]:
    """An even duration drives differential robots, and an odd one holonomic ones."""
    troubles = [
        {"kind": "gust", "agents": "agent_1", "time": time, "seconds": 1}
        for time in range(30, seconds, 97)
    ]
    troubles += [
        {"kind": "jump", "agents": "agent_2", "time": time, "seconds": 9, "size": 0.04}
        for time in range(15, seconds, 61)
    ]
    settings = lab_fleet(seconds % 2) | {
        "path": str(config_folder() / "figure_eight.csv"),
        "plant.noise": [0.005, 0.02],
        "plant.latency": 0.25,
        "plant.loss": 0.1,
        "plant.faults": troubles,
    }
    trial = Trial(settings)
    metres = 0.0
    for _ in range(seconds):
        before = trial.positions.mean(0)
        metres += float(np.linalg.norm(trial.run(1).positions.mean(0) - before))
        path = trial.setup.path
        if path and not trial.status.lead:  # the path ends where it began, so go round again
            trial.coordinator.commands.follow(path.poses, path.times)
    alarms = len(trial.told("fault")) + len(trial.told("learning")) - 1
    return trial.scenario.robots.drive, alarms, round(metres)
