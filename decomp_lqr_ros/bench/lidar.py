"""Fleets on drifting odometry that cross cluttered rooms, with their scans and without."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.measure import Session, verdict
from decomp_lqr_ros.bench.trials import Trial, for_seeds, lab_fleet
from decomp_lqr_ros.estimation.cooperative import Measurement, into_world
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.placement import misshape
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.views.text_tables import duration, table

RADIUS = 0.1
"""Metres from a robot's centre, within which it touches a thing."""
_LENGTH, _HALF = 8.0, 2.6  # m to the goal, and from the room's middle to its sides
_MISTAKEN = 0.15  # m from a robot, beyond which a blob is something else


def cluttered_room(seed: int) -> dict[str, Any]:
    """Three to six lab robots among crates, chairs and people, none of which they are told of."""
    rng, settings = np.random.default_rng([seed, 16]), lab_fleet(seed)
    count = int(rng.integers(3, 7))
    angles = math.tau * (np.arange(count) + rng.uniform(-0.2, 0.2, count)) / count
    starts = (0.4 / math.sin(math.pi / count) + rng.uniform(0, 0.3, count)) * np.exp(1j * angles)
    square = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
    room = _LENGTH / 2 + (_LENGTH / 2 + 2.2) * square.real + 1j * _HALF * square.imag
    things: list[dict[str, Any]] = [{"points": _pairs(room)}]
    for x in np.linspace(2.4, _LENGTH - 2.4, 4):
        corners = complex(x, rng.uniform(-2, 2)) + square * np.exp(1j * rng.uniform(0, 1.6)) / 4.5
        legs = [{"centre": leg, "radius": 0.02} for leg in _pairs(corners)]
        things += legs if rng.random() < 0.5 else [{"points": _pairs(corners)}]
    things += [
        {"centre": [x, y], "radius": 0.03} for x in (-1.6, _LENGTH + 1.6) for y in (-0.9, 0.9)
    ]
    across = rng.uniform(2, _LENGTH - 2, (rng.integers(0, 3), 2)) + 1j * (_HALF - 0.3) * np.array(
        [-1, 1]
    )
    headings = rng.uniform(-3, 3, count).tolist()
    return settings | {
        **{"agents": count, "rate": 10, "robots.state": "odometry", "robots.source": "external"},
        "robots.each": {
            f"agent_{k}": {"start": [*place, headings[k]]} for k, place in enumerate(_pairs(starts))
        },
        "plant.miscount": [0.04, 0.12, 0.03],
        "plant.lidar": {"body": rng.uniform(0.035, RADIUS), "rate": rng.choice([5, 10])},
        "plant.obstacles": things,
        "plant.walkers": [
            {"points": _pairs(each), "speed": rng.uniform(0.4, 1)} for each in across
        ],
    }


def _pairs(points: Array) -> list[list[float]]:
    return [[point.real, point.imag] for point in points.tolist()]


@dataclass(frozen=True)
class Crossing:
    """By the true positions: the ``shape`` error and the distance ``off`` the slots, at the end."""

    arrived: bool
    clearance: float
    closest: float
    shape: float
    off: float
    uncertainty: float
    sightings: int
    mistaken: int


class Watched(Trial):
    """Keeps the least ``clearance``, and how far each accepted blob truly was from its teammate."""

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self.clearance, self.misses = math.inf, list[float]()
        odometry = self.coordinator.tracker.drift.filter
        correct = odometry.correct

        def judged(measurements: Any) -> None:
            self.misses += [self._miss(each) for each in measurements]
            correct(measurements)

        odometry.correct = judged  # type: ignore[method-assign]

    def step(self) -> Any:
        if clutter := self.robots.clutter:
            self.clearance = min(self.clearance, clutter.clearance(self.positions @ [1, 1j]).min())
        return super().step()

    def _miss(self, seen: Measurement) -> float:
        observer, true = seen.observer[0], self.positions @ [1, 1j]
        true = np.append(true, complex(*self.leader.place[:2])) if self.leader else true
        track = self.output.telemetry.tracks[observer]
        arm = into_world(seen.point[0], track["frame"]) - complex(*track["x"][:2])
        turn = np.exp(1j * (self.robots.body.heading[observer] - track["heading"]))
        return float(abs(true[observer] + arm * turn - true[seen.target[0]]))


def cross(task: tuple[int, bool]) -> Crossing:
    """One seed's fleet learns and goes to the far end, with its scans or without."""
    trial = Watched(cluttered_room(task[0]) | {"robots.scan": task[1]})
    trial.run(40, lambda trial: trial.told("learned"))
    journey = trial.coordinator.commands.go_to(np.array([_LENGTH, 0, 0, 0]))
    status = trial.run(180, lambda _: not journey.open).status
    off = np.linalg.norm(trial.positions - status.slots, axis=1).max()
    return Crossing(
        journey.state is State.DONE,
        trial.clearance,
        trial.closest,
        float(misshape(trial.positions, status.slots).max()),
        float(off),
        status.uncertainty,
        len(trial.misses),
        int(np.sum(np.array(trial.misses) > _MISTAKEN)),
    )


def lidar(session: Session) -> Iterator[str]:
    """Arrivals, contacts, wrong associations and the true shape, and what a scan costs."""
    count, rows = 1 if session.quick else 100, []
    for scans in (True, False):
        runs = for_seeds(cross, [(seed, scans) for seed in range(count)])
        shapes, offs = ([getattr(each, name) for each in runs] for name in ("shape", "off"))
        touched = sum(min(each.clearance, each.closest / 2) < RADIUS for each in runs)
        rows.append(
            [
                "with scans" if scans else "without",
                f"{sum(each.arrived for each in runs)} of {count}",
                str(touched),
                f"{sum(e.mistaken for e in runs)} of {sum(e.sightings for e in runs)}",
                f"{np.median(shapes):.3f} m, {max(shapes):.3f} m",
                f"{np.median(offs):.2f} m, {max(offs):.2f} m",
                str(sum(each.off > each.uncertainty + 0.05 for each in runs)),
            ]
        )
    header = (
        "",
        "arrived",
        "touched",
        "wrong blobs",
        "shape error",
        "off the slots",
        "beyond the ±",
    )
    yield table("Cluttered rooms on drifting odometry; the median and the worst", header, rows)
    yield _costs(2.0 if session.quick else 10.0)


def _costs(seconds: float) -> str:
    """The roles' own time in the same travel, without the simulator's."""
    spent, settings = {}, cluttered_room(0) | {"rate": 20}
    for scans in (True, False):
        trial = Trial(settings | {"robots.scan": scans}).run(40, lambda t: t.told("learned"))
        trial.coordinator.commands.go_to(np.array([_LENGTH, 0, 0, 0]))
        times = [_timed(role) for role in (trial.agents, trial.coordinator)]
        trial.run(seconds)
        spent[scans] = np.array([np.mean(each) for each in times])
    scans = trial.scenario.count * cluttered_room(0)["plant.lidar"]["rate"] * trial.setup.period
    each = (spent[True] - spent[False]) / scans
    rows = [
        [role, *map(duration, (spent[False][k], spent[True][k], max(each[k], 1e-9))), target]
        for k, role in enumerate(("agents", "coordinator, with its routes"))
        for target in [verdict(each[k] < 0.05 * trial.setup.period, "≤ 5 % of a tick")]
    ]
    title = f"A tick of {trial.scenario.count} robots at 20 Hz"
    return table(title, ("", "without scans", "with", "a scan", "target"), rows)


def _timed(role: Any) -> list[float]:
    step, times = role.step, list[float]()

    def timed_step(*arguments: Any) -> Any:
        began, result = time.process_time(), step(*arguments)
        times.append(time.process_time() - began)
        return result

    role.step = timed_step
    return times
