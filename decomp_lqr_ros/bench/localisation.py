"""Random fleets on the localisers that labs have, each with a random fault and interruption."""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.faults import BREAKDOWNS, SENSOR_FAULTS
from decomp_lqr_ros.bench.measure import Session
from decomp_lqr_ros.bench.outages import OUTAGES, begin_outage
from decomp_lqr_ros.bench.trials import Trial, for_seeds, grouped, lab_fleet, starting_at
from decomp_lqr_ros.lqr.matrices import lengths
from decomp_lqr_ros.views.text_tables import table

LOCALISERS = ("motion capture", "odometry", "wandering", "jumping", "slow", "tf", "beside odometry")
EVENTS = ("none", "restart", "driven", "no_reverse", "late", "clock", "reset", "silent")
"""The kinds of ``plant.faults`` that are everyday events in a lab."""

INTERRUPTIONS = ("none", "stop and start", *OUTAGES)

_HARMLESS = ("none", "reset", "clock", "silent")  # events for which no robot may be blamed
_EARLY = 8.0  # s by which an early fault or interruption has come
_NOT_YET = 1e6  # s, the time of a later one until the fleet has learned
_LEARNING = 150.0  # s that learning may take
_JOURNEY = 20.0  # s there and back
_VISIBLE = 0.05  # m beyond its stated uncertainty, by which the status must be off to be false
_FORMED = 0.13  # m from its slot, which is the most that the status ever calls being on it


@dataclass(frozen=True)
class Outcome:
    """One fleet's run, by the true positions.

    Attributes:
        seed: The fleet's seed.
        localiser: One of ``LOCALISERS``.
        event: The kind of fault.
        interruption: One of ``INTERRUPTIONS``.
        learned: The time at which the gain was learned, or NaN.
        least: The least distance between two robots, over the safe distance.
        unseen: Whether the fault has left its robot misplaced at the end, with no alarm.
        false_alarms: How often a healthy robot was blamed.
        false_seconds: For how long the status showed a robot where it was not.
        false_formed: For how many seconds the status showed a formation that was not there.
        seconds: The length of the run.
        error: The largest distance of a healthy robot from its slot at the end, in metres.
    """

    seed: int
    localiser: str
    event: str
    interruption: str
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
    of_localiser = _localiser_settings(rng)[name]
    angles = np.pi / 2 * (np.arange(4) + rng.uniform(-0.15, 0.15, 4))
    places = rng.uniform(0.8, 1.1, 4) * np.exp(1j * angles)
    headings = rng.uniform(-3.1, 3.1, 4)
    settings = lab_fleet(seed) | {
        "agents": 4,
        "rate": 10,
        "spacing": 1.0,
        "robots.source": "external",
        "robots.each": starting_at(np.column_stack([places.real, places.imag, headings])),
        "plant.state_rate": None,
    }
    return name, settings | of_localiser


def _localiser_settings(rng: np.random.Generator) -> dict[str, dict[str, Any]]:
    """Random settings for each of ``LOCALISERS``."""
    jumps = {"plant.corrections": rng.uniform(0.05, 0.25)}
    amcl: dict[str, Any] = {
        "plant.drift": rng.uniform(-0.05, 0.05),
        "plant.state_rate": rng.uniform(1, 5),
    }
    if rng.random() < 0.6:
        amcl |= jumps
    else:
        amcl["plant.wander"] = [rng.uniform(0, 0.03), 2]
    return {
        "motion capture": {"robots.state": "pose", "plant.state_rate": 50},
        "odometry": {"robots.state": "odometry", "plant.drift": rng.uniform(-0.01, 0.01)},
        "wandering": {
            "robots.state": "pose",
            "plant.state_rate": 10,
            "plant.wander": [rng.uniform(0.01, 0.03), rng.uniform(1, 4)],
            "plant.noise": [rng.uniform(0.003, 0.012), 0],
        },
        "jumping": jumps,
        "slow": {"robots.state": "pose", "plant.state_rate": rng.choice([1, 2, 3])},
        "tf": amcl | {"plant.localiser": "frame"},
        "beside odometry": amcl | {"plant.localiser": "separate", "robots.state": "pose"},
    }


def with_an_event(seed: int) -> Outcome:
    """One run: the fleet learns and travels there and back, with a fault and an interruption.

    Each of the two comes in the first 8 s for one fleet in five, and otherwise on the journey.
    """
    localiser, settings = localised_fleet(seed)
    rng = np.random.default_rng([seed, 16])
    fault = _random_fault(rng, settings["robots.drive"])
    faults = [] if fault["kind"] == "none" else [fault]
    trial = Trial(settings | {"plant.faults": faults})
    check = _StatusCheck()
    interruption = _Interruption(np.random.default_rng([seed, 17]))

    def after_tick(trial: Trial) -> None:
        interruption.tick(trial)
        check.tick(trial)

    def learning_is_over(trial: Trial) -> bool:
        after_tick(trial)
        return bool(trial.events_of("learned") or trial.events_of("failure"))

    trial.run(_LEARNING, learning_is_over)
    learned = trial.now if trial.events_of("learned") else np.nan

    if fault["time"] == _NOT_YET:
        for waiting in trial.scenario.plant.faults:
            waiting["time"] = trial.now + rng.uniform(1, _JOURNEY / 2)
    interruption.schedule(trial.now)
    there = rng.uniform(1, 2) * np.exp(2j * np.pi * rng.random())
    for goal in (there, -there):
        trial.go_to(goal.real, goal.imag)
        trial.run(_JOURNEY / 2, after_tick)

    blamed = [event.details["robot"] for event in trial.events_of("fault")]
    faulty = [] if fault["kind"] in _HARMLESS else fault["agents"]
    noticed = blamed or any(each.fatal for each in trial.coordinator.tracker.reports.findings)
    unaffected = ~np.isin(trial.setup.names, fault["agents"])
    return Outcome(
        seed=seed,
        localiser=localiser,
        event=fault["kind"],
        interruption=interruption.kind,
        learned=learned,
        least=trial.closest_share,
        unseen=bool(faulty and not noticed and check.is_misplaced),
        false_alarms=sum(robot not in faulty for robot in blamed),
        false_seconds=check.seconds_misplaced,
        false_formed=check.seconds_falsely_formed,
        seconds=trial.now,
        error=float(trial.errors[unaffected].max()),
    )


def _random_fault(rng: np.random.Generator, drive: str) -> dict[str, Any]:
    kinds = EVENTS if rng.random() < 0.6 else SENSOR_FAULTS + BREAKDOWNS
    kind = str(rng.choice(kinds))
    if kind == "no_reverse" and drive == "holonomic":
        kind = "none"
    affected = 2 if kind == "swapped" else 1
    robots = [f"agent_{k}" for k in rng.permutation(4)[:affected]]
    fault: dict[str, Any] = {"kind": kind, "agents": robots, "time": _early_or_not_yet(rng)}
    if kind in ("jump", "ghost", "clock"):
        fault["size"] = rng.choice([-1, 1]) * rng.uniform(0.4, 1.5)
    if kind in ("driven", "silent") or (kind not in EVENTS and rng.random() < 0.4):
        fault["seconds"] = rng.uniform(0.1, 8)
    return fault


def _early_or_not_yet(rng: np.random.Generator) -> float:
    return rng.uniform(0.3, _EARLY) if rng.random() < 0.2 else _NOT_YET


class _Interruption:
    """A random ``kind`` of the ``INTERRUPTIONS``, at a random time."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.kind = str(rng.choice(INTERRUPTIONS))
        self._rng = rng
        self._due = _early_or_not_yet(rng)
        self._start_at = np.inf

    def schedule(self, now: float) -> None:
        """Let it come on the journey that begins ``now``, unless it comes early."""
        if self._due == _NOT_YET:
            self._due = now + self._rng.uniform(1, 0.7 * _JOURNEY)

    def tick(self, trial: Trial) -> None:
        """Begin the interruption if it is due, or end a stop."""
        if trial.now >= self._start_at:
            self._start_at = np.inf
            trial.coordinator.commands.start()
        if trial.now < self._due:
            return
        self._due = np.inf
        if self.kind in OUTAGES:
            begin_outage(self.kind, trial, self._rng)
        elif self.kind == "stop and start":
            trial.coordinator.commands.stop()
            self._start_at = trial.now + self._rng.uniform(0.2, 3)


class _StatusCheck:
    """Compares the status with the true positions at every tick, except during an outage."""

    def __init__(self) -> None:
        self.is_misplaced = False
        self.seconds_misplaced = 0.0
        self.seconds_falsely_formed = 0.0

    def tick(self, trial: Trial) -> None:
        """Check the status of the last tick."""
        status = trial.status
        period = trial.setup.period
        if status.phase == "waiting" or trial.in_outage:
            return
        # The robots have gone on by a period since the states that the status rests on.
        allowed = status.uncertainty + _VISIBLE + trial.speeds * period
        self.is_misplaced = bool((lengths(trial.positions - status.positions) > allowed).any())
        if self.is_misplaced:
            self.seconds_misplaced += period
        off_slot = trial.errors > _FORMED + allowed
        if status.phase in ("holding", "moving") and off_slot[status.counted].any():
            self.seconds_falsely_formed += period


def localisation(session: Session) -> Iterator[str]:
    """By localiser, event and interruption: the least distance, false alarms and a false status."""
    outcomes = for_seeds(with_an_event, range(2 if session.quick else 1000))
    header = ["fleets", "learned", "after", "worst error", "least ÷ safe distance", "unseen"]
    header += ["false alarms", "time misplaced", "time falsely formed"]
    for by in ("localiser", "event", "interruption"):
        groups = grouped(outcomes, attrgetter(by))
        rows = [_row(name, groups[name]) for name in sorted(groups)]
        rows.append(_row("all", outcomes))
        yield table(f"{len(outcomes)} fleets, by {by}", [by, *header], rows)


def _row(name: str, outcomes: list[Outcome]) -> list[object]:
    """The time to learn and the worst error are medians over the fleets that have learned."""
    learned = [each for each in outcomes if np.isfinite(each.learned)]
    worst = min(outcomes, key=lambda each: each.least)
    seconds = sum(each.seconds for each in outcomes)
    return [
        name,
        len(outcomes),
        len(learned),
        f"{np.median([each.learned for each in learned]):.0f} s" if learned else "",
        f"{np.median([each.error for each in learned]):.3f} m" if learned else "",
        f"{worst.least:.0%} (seed {worst.seed})",
        sum(each.unseen for each in outcomes),
        sum(each.false_alarms for each in outcomes),
        f"{sum(each.false_seconds for each in outcomes) / seconds:.2%}",
        f"{sum(each.false_formed for each in outcomes) / seconds:.2%}",
    ]
