"""Random faults in random fleets, and an hour with none."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.measure import Session
from decomp_lqr_ros.bench.trials import Trial, for_seeds, grouped, lab_fleet
from decomp_lqr_ros.readers.scenario_file import config_folder
from decomp_lqr_ros.views.text_tables import table

SENSOR_FAULTS = ("frozen", "zeros", "swapped", "jump", "restart", "yaw_flip", "ghost", "mirrored")
BREAKDOWNS = ("blocked", "unpowered", "one_wheel")

_SENT_OFF = 8.0  # s at which the fleet gets its first goal
_SENT_BACK = 13.0  # s at which it is sent back past where it was
_LATEST_FAULT = 13.0  # s by which the fault has begun
_AFTER_FAULT = 7.0  # s for which the run goes on
_OF_POINT_MASSES = ("agents", "seed", "spacing", "rate", "robots.each", "plant.noise")


@dataclass(frozen=True)
class FaultRun:
    """One fleet with one fault.

    Attributes:
        seed: The fleet's seed.
        kind: The kind of fault.
        closest_share: The least true distance between two robots, over the safe distance.
        seconds_to_detect: From the fault's beginning until an event named its robot, or None.
        others_blamed: Whether an event named a healthy robot.
    """

    seed: int
    kind: str
    closest_share: float
    seconds_to_detect: float | None
    others_blamed: bool


@dataclass(frozen=True)
class FaultFreeRun:
    """The false ``alarms`` of healthy robots of one ``drive``, over so many ``metres``."""

    drive: str
    alarms: int
    metres: float


def faulty_fleet(seed: int) -> dict[str, Any]:
    """The settings of lab robots or point masses that travel there and back, with one fault."""
    rng = np.random.default_rng([seed, 11])
    settings = lab_fleet(seed)
    if seed % 3 == 0:
        settings = {key: settings[key] for key in _OF_POINT_MASSES}
        settings |= {"plant.spread": rng.uniform(0, 0.5), "plant.drag": rng.uniform(0, 2)}

    kind = rng.choice(SENSOR_FAULTS + BREAKDOWNS)
    affected = 2 if kind == "swapped" else 1
    fault = {
        "kind": kind,
        "agents": [f"agent_{k}" for k in rng.permutation(settings["agents"])[:affected]],
        "time": rng.uniform(0.3, _LATEST_FAULT),
        "size": rng.choice([-1, 1]) * rng.uniform(0.4, 1.5),
    }
    if rng.random() < 0.4:
        fault["seconds"] = rng.uniform(0.1, 4)

    goal = rng.uniform(1, 2) * np.exp(2j * np.pi * rng.random())
    schedule = [
        {"time": _SENT_OFF, "goal": [goal.real, goal.imag, rng.uniform(-0.5, 0.5)]},
        {"time": _SENT_BACK, "goal": [-goal.real, -goal.imag, rng.uniform(-0.5, 0.5)]},
    ]
    return settings | {"plant.faults": [fault], "schedule": schedule}


def with_a_fault(seed: int) -> FaultRun:
    """Run a seed's ``faulty_fleet`` until some seconds after its fault has begun."""
    trial = Trial(faulty_fleet(seed))
    (fault,) = trial.scenario.plant.faults
    trial.run(fault["time"] + _AFTER_FAULT)
    alarms = trial.events_of("fault")
    true_alarms = [event for event in alarms if event.details["robot"] in fault["agents"]]
    return FaultRun(
        seed=seed,
        kind=fault["kind"],
        closest_share=trial.closest_share,
        seconds_to_detect=true_alarms[0].time - fault["time"] if true_alarms else None,
        others_blamed=len(true_alarms) < len(alarms),
    )


def safety(session: Session) -> Iterator[str]:
    """The worst case of each kind of fault, and the time until its robot is named."""
    runs = for_seeds(with_a_fault, range(4 if session.quick else 1000))
    by_kind = grouped(runs, lambda run: run.kind)
    rows = [_row(kind, by_kind[kind]) for kind in sorted(by_kind)]
    rows.append(_row("all", runs))
    header = ["fault", "fleets", "least ÷ safe distance", "named", "median", "90 %"]
    header.append("others blamed")
    yield table(f"{len(runs)} fleets, each with a random fault at a random time", header, rows)


def _row(kind: str, runs: list[FaultRun]) -> list[object]:
    worst = min(runs, key=lambda run: run.closest_share)
    delays = [run.seconds_to_detect for run in runs if run.seconds_to_detect is not None]
    percentiles = ["", ""]
    if delays:
        percentiles = [f"{delay:.2f} s" for delay in np.percentile(delays, [50, 90])]
    return [
        kind,
        len(runs),
        f"{worst.closest_share:.0%} (seed {worst.seed})",
        len(delays),
        *percentiles,
        sum(run.others_blamed for run in runs),
    ]


def honest(session: Session) -> Iterator[str]:
    """The false alarms of healthy but noisy and late robots, in an hour on a path by each drive."""
    seconds = 20 if session.quick else 3600
    runs = for_seeds(partial(_without_a_fault, seconds), range(2))  # a seed for each drive
    rows = [[run.drive, run.alarms, round(run.metres)] for run in runs]
    title = f"Healthy robots on a figure of eight for {seconds} s"
    yield table(title, ("drive", "alarms", "metres"), rows)


def _without_a_fault(seconds: int, seed: int) -> FaultFreeRun:
    """The robots meet only disturbances that are no faults: gusts, and small jumps of a pose."""
    gusts = [
        {"kind": "gust", "agents": "agent_1", "time": time, "seconds": 1}
        for time in range(30, seconds, 97)
    ]
    small_jumps = [
        {"kind": "jump", "agents": "agent_2", "time": time, "seconds": 9, "size": 0.04}
        for time in range(15, seconds, 61)
    ]
    settings = lab_fleet(seed) | {
        "path": str(config_folder() / "figure_eight.csv"),
        "plant.noise": [0.005, 0.02],
        "plant.latency": 0.25,
        "plant.loss": 0.1,
        "plant.faults": gusts + small_jumps,
    }
    trial = Trial(settings)
    path = trial.setup.path
    metres = 0.0
    for _ in range(seconds):
        before = trial.positions.mean(0)
        metres += float(np.linalg.norm(trial.run(1).positions.mean(0) - before))
        if path and not trial.status.lead:  # the path ends where it began, so go round again
            trial.coordinator.commands.follow(path.poses, path.times)
    relearned = len(trial.events_of("learning")) - 1
    return FaultFreeRun(
        trial.scenario.robots.drive, len(trial.events_of("fault")) + relearned, metres
    )
