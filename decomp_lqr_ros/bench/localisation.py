"""Random fleets on the localisers that labs have, each with a random fault and upset."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from decomp_lqr_ros.bench.faults import BREAKDOWNS, SENSOR_FAULTS
from decomp_lqr_ros.bench.measure import Session, verdict
from decomp_lqr_ros.bench.outages import OUTAGES, cause
from decomp_lqr_ros.bench.trials import Trial, for_seeds, lab_fleet
from decomp_lqr_ros.lqr.matrices import lengths
from decomp_lqr_ros.views.text_tables import table

LOCALISERS = ("motion capture", "odometry", "wandering", "jumping", "slow", "tf", "beside odometry")
EVENTS = ("none", "restart", "driven", "no_reverse", "late", "clock", "reset", "silent")
UPSETS = ("none", "stop and start", *OUTAGES)

_EARLY, _NOT_YET = 8.0, 1e6  # s, by which an early fault has come, and at which a later one waits
_LEARNING, _WATCHED = 150.0, 20.0  # s that learning may take, and s of the journey that follows
_VISIBLE = 0.05  # m beyond its stated uncertainty, by which the status must be off to be false
_FORMED = 0.13  # m from its slot, which is the most that the status ever calls being on it


class Outcome(NamedTuple):
    """One fleet. ``least`` is the true least distance, over the safe distance.

    A fault is ``unseen`` if it has left its robot misplaced at the end, and nothing has named it.
    """

    localiser: str
    event: str
    upset: str
    learned: float
    least: float
    unseen: bool
    false_alarms: int
    false_seconds: float
    false_formed: float
    seconds: float
    error: float


def localised_fleet(seed: int) -> tuple[str, dict[str, Any]]:
    """The localiser's name, and the settings of four lab robots that have it, at 10 Hz."""
    rng = np.random.default_rng([seed, 15])
    name = LOCALISERS[seed % len(LOCALISERS)]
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
    """The fleet learns, and travels there and back, with a fault and an upset on the way.

    One of either in five comes in the first 8 s.
    """
    localiser, settings = localised_fleet(seed)
    rng = np.random.default_rng([seed, 16])
    fault = _random_fault(rng, settings["robots.drive"])
    kind = fault["kind"]
    trial = Trial(settings | {"plant.faults": [] if kind == "none" else [fault]})
    judge = _Judge()
    upset = _Upset(np.random.default_rng([seed, 17]))

    def watch(trial: Trial) -> bool:
        upset.tick(trial)
        return judge(trial)

    trial.run(_LEARNING, lambda _: watch(trial) or trial.told("learned") or trial.told("failure"))
    learned = trial.now if trial.told("learned") else np.nan
    for each in trial.scenario.plant.faults if fault["time"] > _EARLY else ():
        each["time"] = trial.now + rng.uniform(1, _WATCHED / 2)
    upset.schedule(trial.now)
    way = rng.uniform(1, 2) * np.exp(2j * np.pi * rng.random())
    for goal in (way, -way):
        trial.coordinator.commands.go_to(np.array([goal.real, goal.imag, 0, 0]))
        trial.run(_WATCHED / 2, watch)

    blamed = [event.details["robot"] for event in trial.told("fault")]
    excused = fault["agents"] if kind not in ("none", "reset", "clock", "silent") else []
    mistakes = [each for each in trial.coordinator.tracker.reports.findings if each.fatal]
    sound = ~np.isin(trial.setup.names, fault["agents"])
    return Outcome(
        localiser=localiser,
        event=kind,
        upset=upset.kind,
        learned=learned,
        least=trial.closest / trial.scenario.control.safe_distance,
        unseen=bool(excused and not blamed and not mistakes and judge.ends_misplaced),
        false_alarms=sum(robot not in excused for robot in blamed),
        false_seconds=judge.misplaced,
        false_formed=judge.misjudged,
        seconds=trial.now,
        error=float(trial.errors[sound].max()),
    )


def _random_fault(rng: np.random.Generator, drive: str) -> dict[str, Any]:
    kind = str(rng.choice(EVENTS if rng.random() < 0.6 else SENSOR_FAULTS + BREAKDOWNS))
    kind = "none" if kind == "no_reverse" and drive == "holonomic" else kind
    robots = [f"agent_{k}" for k in rng.permutation(4)[: 2 if kind == "swapped" else 1]]
    time = rng.uniform(0.3, _EARLY) if rng.random() < 0.2 else _NOT_YET
    fault: dict[str, Any] = {"kind": kind, "agents": robots, "time": time}
    if kind in ("jump", "ghost", "clock"):
        fault["size"] = rng.choice([-1, 1]) * rng.uniform(0.4, 1.5)
    if kind in ("driven", "silent") or (kind not in EVENTS and rng.random() < 0.4):
        fault["seconds"] = rng.uniform(0.1, 8)
    return fault


class _Upset:
    """One of the ``UPSETS``, which is of this ``kind``, at a random time."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.kind = str(rng.choice(UPSETS))
        self._rng = rng
        self._due = rng.uniform(0.3, _EARLY) if rng.random() < 0.2 else _NOT_YET
        self._start_at = np.inf

    def schedule(self, now: float) -> None:
        """Let it come on the journey that begins ``now``, unless it comes early."""
        if self._due == _NOT_YET:
            self._due = now + self._rng.uniform(1, 0.7 * _WATCHED)

    def tick(self, trial: Trial) -> None:
        """Do what is due."""
        if trial.now >= self._start_at:
            self._start_at = np.inf
            trial.coordinator.commands.start()
        if trial.now < self._due:
            return
        self._due = np.inf
        if self.kind in OUTAGES:
            cause(self.kind, trial, self._rng)
        elif self.kind == "stop and start":
            trial.coordinator.commands.stop()
            self._start_at = trial.now + self._rng.uniform(0.2, 3)


class _Judge:
    """Looks at every tick, by the true positions. No status is judged during an outage."""

    def __init__(self) -> None:
        self.misplaced = 0.0
        self.misjudged = 0.0
        self.ends_misplaced = False

    def __call__(self, trial: Trial) -> bool:
        status = trial.status
        period = trial.setup.period
        if status.phase != "waiting" and not trial.in_outage:
            # The robots have gone on by a period since the states that the status rests on.
            allowed = status.uncertainty + _VISIBLE + trial.speeds * period
            self.ends_misplaced = bool(
                (lengths(trial.positions - status.positions) > allowed).any()
            )
            if self.ends_misplaced:
                self.misplaced += period
            astray = trial.errors > _FORMED + allowed
            if status.phase in ("holding", "moving") and astray[status.counted].any():
                self.misjudged += period
        return False  # the trial goes on


def localisation(session: Session) -> Iterator[str]:
    """By localiser, event and upset: the least distance, false alarms and a false status."""
    count = 2 if session.quick else 1000
    yield from tables(for_seeds(with_an_event, range(count)))


def tables(outcomes: list[Outcome]) -> Iterator[str]:
    """The tables for the seeds from 0 on. The time to learn and the worst error are medians."""
    header = ["fleets", "learned", "after", "worst error", "least ÷ safe distance", "unseen"]
    header += ["false alarms", "time misplaced", "time falsely formed", "target"]
    for by in ("localiser", "event", "upset"):
        names = sorted({getattr(each, by) for each in outcomes})
        rows = []
        for name in names:
            part = {seed: each for seed, each in enumerate(outcomes) if getattr(each, by) == name}
            rows.append([name, *_figures(part), ""])
        met = min(each.least for each in outcomes) >= 2 / 3
        rows.append(["all", *_figures(dict(enumerate(outcomes))), verdict(met, "≥ 67 %")])
        yield table(f"{len(outcomes)} fleets, by {by}", [by, *header], rows)


def _figures(by_seed: dict[int, Outcome]) -> list[object]:
    outcomes = by_seed.values()
    learned = [each for each in outcomes if np.isfinite(each.learned)]
    worst = min(by_seed, key=lambda seed: by_seed[seed].least)
    seconds = sum(each.seconds for each in outcomes)
    return [
        len(outcomes),
        len(learned),
        f"{np.median([each.learned for each in learned]):.0f} s" if learned else "",
        f"{np.median([each.error for each in learned]):.3f} m" if learned else "",
        f"{by_seed[worst].least:.0%} (seed {worst})",
        sum(each.unseen for each in outcomes),
        sum(each.false_alarms for each in outcomes),
        f"{sum(each.false_seconds for each in outcomes) / seconds:.2%}",
        f"{sum(each.false_formed for each in outcomes) / seconds:.2%}",
    ]
