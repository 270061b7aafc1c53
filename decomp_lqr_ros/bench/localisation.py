"""Random fleets on the localisers that labs have, each with a random fault or event."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from decomp_lqr_ros.bench.faults import BREAKDOWNS, SENSOR_FAULTS
from decomp_lqr_ros.bench.measure import Session, verdict
from decomp_lqr_ros.bench.trials import Trial, for_seeds, lab_fleet
from decomp_lqr_ros.lqr.matrices import lengths
from decomp_lqr_ros.views.text_tables import table

LOCALISERS = ("motion capture", "odometry", "wandering", "jumping", "slow", "tf", "beside odometry")
EVENTS = ("none", "restart", "driven", "no_reverse", "late", "clock", "reset", "silent")

_LEARNING, _WATCHED = 150.0, 20.0  # s that learning may take, and s of the journey that follows
_VISIBLE = 0.05  # m beyond its stated uncertainty, by which the status must be off to be false
_FORMED = 0.13  # m from its slot, which is the most that the status ever calls being on it


class Outcome(NamedTuple):
    """One fleet. ``least`` is the true least distance, over the safe distance."""

    localiser: str
    event: str
    learned: float
    least: float
    false_alarms: int
    false_seconds: float
    false_formed: float
    seconds: float
    error: float


def localised_fleet(seed: int) -> tuple[str, dict[str, Any]]:
    """The localiser's name, and the settings of four lab robots that have it, at 10 Hz."""
    rng, name = np.random.default_rng([seed, 15]), LOCALISERS[seed % len(LOCALISERS)]
    jumps = {"plant.corrections": rng.uniform(0.05, 0.25)}
    amcl: dict[str, Any] = {
        "plant.drift": rng.uniform(-0.05, 0.05),
        "plant.state_rate": rng.uniform(1, 5),
    }
    amcl |= jumps if rng.random() < 0.6 else {"plant.wander": [rng.uniform(0, 0.03), 2]}
    own: dict[str, dict[str, Any]] = {
        "motion capture": {"robots.state": "pose", "plant.state_rate": 50},
        "odometry": {"robots.state": "odometry", "plant.drift": rng.uniform(-0.01, 0.01)},
        "wandering": {
            **{"robots.state": "pose", "plant.state_rate": 10},
            "plant.wander": [rng.uniform(0.01, 0.03), rng.uniform(1, 4)],
            "plant.noise": [rng.uniform(0.003, 0.012), 0],
        },
        "jumping": jumps,
        "slow": {"robots.state": "pose", "plant.state_rate": rng.choice([1, 2, 3])},
        "tf": amcl | {"plant.localiser": "frame"},
        "beside odometry": amcl | {"plant.localiser": "separate", "robots.state": "pose"},
    }
    settings = lab_fleet(seed) | {"agents": 4, "rate": 10, "plant.state_rate": None}
    angles = np.pi / 2 * (np.arange(4) + rng.uniform(-0.15, 0.15, 4))
    places = rng.uniform(0.8, 1.1, 4) * np.exp(1j * angles)
    settings["robots.each"] = {
        f"agent_{k}": {"start": [place.real, place.imag, rng.uniform(-3.1, 3.1)]}
        for k, place in enumerate(places.tolist())
    }
    return name, settings | {"spacing": 1.0, "robots.source": "external"} | own[name]


def with_an_event(seed: int) -> Outcome:
    """The fleet learns, and travels there and back. One fault in five comes in the first 8 s."""
    (localiser, settings), rng = localised_fleet(seed), np.random.default_rng([seed, 16])
    kind = str(rng.choice(EVENTS if rng.random() < 0.6 else SENSOR_FAULTS + BREAKDOWNS))
    kind = "none" if kind == "no_reverse" and settings["robots.drive"] == "holonomic" else kind
    robots = [f"agent_{k}" for k in rng.permutation(4)[: 1 + (kind == "swapped")]]
    early = rng.random() < 0.2
    fault = {"kind": kind, "agents": robots, "time": rng.uniform(0.3, 8) if early else 1e6}
    if kind in ("jump", "ghost", "clock"):
        fault["size"] = rng.choice([-1, 1]) * rng.uniform(0.4, 1.5)
    if kind in ("driven", "silent") or (kind not in EVENTS and rng.random() < 0.4):
        fault["seconds"] = rng.uniform(0.1, 8)
    trial, judge = Trial(settings | {"plant.faults": [fault] * (kind != "none")}), _Judge()
    trial.run(_LEARNING, lambda t: judge(t) or t.told("learned") or t.told("failure"))
    learned = trial.now if trial.told("learned") else np.nan
    for each in () if early else trial.scenario.plant.faults:
        each["time"] = trial.now + rng.uniform(1, _WATCHED / 2)
    way = rng.uniform(1, 2) * np.exp(2j * np.pi * rng.random())
    for sign in (1, -1):
        trial.coordinator.commands.go_to(np.array([sign * way.real, sign * way.imag, 0, 0]))
        trial.run(_WATCHED / 2, judge)
    blamed = [event.details["robot"] for event in trial.told("fault")]
    excused = robots if kind not in ("none", "reset", "clock", "silent") else []
    safe, sound = trial.scenario.control.safe_distance, ~np.isin(trial.setup.names, robots)
    return Outcome(
        *(localiser, kind, learned, trial.closest / safe),
        sum(robot not in excused for robot in blamed),
        *(judge.misplaced, judge.misjudged, trial.now, float(trial.errors[sound].max())),
    )


class _Judge:
    """Looks at every tick, by the true positions."""

    def __init__(self) -> None:
        self.misplaced = 0.0
        self.misjudged = 0.0

    def __call__(self, trial: Trial) -> bool:
        true = trial.positions
        status = trial.status
        if status.phase != "waiting":
            # The robots have gone on by a period since the states that the status rests on.
            allowed = status.uncertainty + _VISIBLE + trial.speeds * trial.setup.period
            formed = status.phase in ("holding", "moving")
            self.misplaced += (
                trial.setup.period * (lengths(true - status.positions) > allowed).any()
            )
            self.misjudged += trial.setup.period * (
                formed and (trial.errors > _FORMED + allowed).any()
            )
        return False  # the trial goes on


def localisation(session: Session) -> Iterator[str]:
    """By localiser, and by event: the least distance, false alarms and a false status."""
    count = 2 if session.quick else 1000
    yield from tables(for_seeds(with_an_event, range(count)))


def tables(outcomes: list[Outcome]) -> Iterator[str]:
    """The tables for the seeds from 0 on. The time to learn and the worst error are medians."""
    each = Outcome._make(map(np.array, zip(*outcomes, strict=True)))._asdict()
    for by in ("localiser", "event"):
        rows = []
        for name in (*sorted(set(each[by])), "all"):
            seeds = np.flatnonzero((each[by] == name) | (name == "all"))
            part = {key: values[seeds] for key, values in each.items()}
            learned = part["learned"][np.isfinite(part["learned"])]
            shares = (
                part[key].sum() / part["seconds"].sum() for key in ("false_seconds", "false_formed")
            )
            errors = part["error"][np.isfinite(part["learned"])]
            row = [name, len(seeds), len(learned)]
            row += (
                [f"{np.median(learned):.0f} s", f"{np.median(errors):.3f} m"]
                if len(learned)
                else ["", ""]
            )
            row += [f"{part['least'].min():.0%} (seed {seeds[part['least'].argmin()]})"]
            row += [part["false_alarms"].sum(), *(f"{share:.2%}" for share in shares)]
            rows.append([*row, verdict(part["least"].min() >= 2 / 3, "≥ 67 %") * (name == "all")])
        header = [by, "fleets", "learned", "after", "worst error", "least ÷ safe distance"]
        header += [
            "false alarms",
            "time misplaced",
            "time falsely formed",
            "target",
        ]
        yield table(f"{len(outcomes)} fleets, by {by}", header, rows)
