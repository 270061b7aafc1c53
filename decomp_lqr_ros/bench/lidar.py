"""Fleets on drifting odometry that cross cluttered rooms, with their scans and without.

Each fleet has the lidars of one real driver, and every other fleet has a fault.
"""

import math
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.measure import Session, verdict
from decomp_lqr_ros.bench.trials import Trial, for_seeds, lab_fleet
from decomp_lqr_ros.estimation.cooperative import YAW, Measurement, into_world
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.placement import misshape
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.views.text_tables import duration, table

RADIUS = 0.1
"""Metres from a robot's centre, within which it touches a thing."""
_LENGTH, _HALF = 8.0, 2.6  # m to the goal, and from the room's middle to its sides
_MISTAKEN = 0.15  # m from a robot, beyond which a blob is something else
_SHARP = 0.2  # m/s at which a teammate moves through a scan
_IN_SHAPE = 0.15  # m of shape error, within which a fleet has truly arrived
_SETTLING = 3.0  # s after the journey has ended
_TIMED_RATE = 5  # scans a second
_VISIBLE = 0.05  # m
_OPEN_FLOOR_EVERY = 5  # seeds
_ALARM = re.compile(r"'s scan|its scan|scans? of|is stopped|Lidars see")

DRIVERS = ("lds01", "lds02", "rplidar", "ld19")
FAULT_SIZES = {
    "no_scan": (0, 0),
    "empty_scan": (0, 0),
    "invalid_scan": (0, 0),
    "frozen_scan": (0, 0),
    "mirrored_scan": (0, 0),
    "late_scan": (0.1, 0.5),
    "masked_sector": (0.5, 3),
    "dead_sector": (0.5, 2),
    "stray_returns": (3, 15),
    "own_posts": (0.16, 0.22),
    "turned_scan": (0.1, math.tau - 0.1),
    "shifted_scan": (-0.15, 0.15),
    "slipping": (0.1, 0.2),
}
"""Each fault that a lidar meets, and the range of its size."""


def cluttered_room(seed: int) -> dict[str, Any]:
    """Three to six lab robots among crates, chairs and people, none of which they are told of."""
    rng = np.random.default_rng([seed, 16])
    settings = lab_fleet(seed)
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
        "plant.lidar": {"body": rng.uniform(0.035, RADIUS), "driver": str(rng.choice(DRIVERS))},
        "plant.obstacles": things,
        "plant.walkers": [
            {"points": _pairs(each), "speed": rng.uniform(0.4, 1)} for each in across
        ],
    }


def lidar_fleet(seed: int) -> dict[str, Any]:
    """A cluttered room, or now and then an open floor. Half of the fleets have a fault.

    That is of one robot or of all, and from the start or from some time on the way.
    """
    rng = np.random.default_rng([seed, 18])
    settings = cluttered_room(seed)
    if seed % _OPEN_FLOOR_EVERY == _OPEN_FLOOR_EVERY - 1:
        settings |= {"plant.obstacles": [], "plant.walkers": []}
    if seed // 2 % 2:  # the lowest bit chooses the drive
        kind = [*FAULT_SIZES][seed // 4 % len(FAULT_SIZES)]
        names = [*settings["robots.each"]]
        is_for_all = kind != "slipping" and rng.random() < 0.3
        is_early = kind == "own_posts" or (kind != "slipping" and rng.random() < 0.5)
        fault = {
            "kind": kind,
            "agents": names if is_for_all else [str(rng.choice(names))],
            "time": 0.0 if is_early else rng.uniform(8, 25),
            "size": rng.uniform(*FAULT_SIZES[kind]),
        }
        settings["plant.faults"] = [fault]
    return settings


def _pairs(points: Array) -> list[list[float]]:
    return [[point.real, point.imag] for point in points.tolist()]


@dataclass(frozen=True)
class Crossing:
    """By the true positions: the ``shape`` error and the distance ``off`` the slots, at the end.

    ``alarms`` are what the fleet said of its lidars, or of a pose.
    """

    fault: str
    arrived: bool
    clearance: float
    closest: float
    shape: float
    off: float
    uncertainty: float
    sightings: int
    mistaken: int
    alarms: tuple[str, ...]

    @property
    def touched(self) -> bool:
        """Whether a robot has touched another, or anything else."""
        return min(self.clearance, self.closest / 2) < RADIUS

    @property
    def falsely_arrived(self) -> bool:
        """Whether it claims to be there, out of shape or further off than its uncertainty."""
        return self.arrived and (self.shape > _IN_SHAPE or self.off > self.uncertainty + _VISIBLE)


class Watched(Trial):
    """Keeps the least ``clearance``, and how far each accepted blob truly was from its teammate."""

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self.clearance = math.inf
        self.misses = list[float]()
        odometry = self.coordinator.tracker.drift.filter
        correct = odometry.correct

        def judged(measurements: Any) -> None:
            self.misses += [self._miss(each) for each in measurements if self._is_sharp(each)]
            correct(measurements)

        odometry.correct = judged  # type: ignore[method-assign]

    def step(self) -> Any:
        room = self.robots.clutter.clearance(self.positions @ [1, 1j])
        self.clearance = min(self.clearance, room.min())
        return super().step()

    @staticmethod
    def _is_sharp(seen: Measurement) -> bool:
        """A sighting is judged by the present poses, so only where those have hardly changed."""
        return bool(abs(seen.velocity[0]) < _SHARP)

    def _miss(self, seen: Measurement) -> float:
        observer = seen.observer[0]
        true = self.positions @ [1, 1j]
        true = np.append(true, complex(*self.leader.place[:2])) if self.leader else true
        track = self.output.telemetry.tracks[observer]
        mount = self.coordinator.tracker.drift.filter.mounts[observer]
        arm = into_world(seen.point[0], track["frame"]) - complex(*track["x"][:2])
        arm = arm * np.exp(1j * mount[YAW]) + np.exp(1j * track["heading"]) * complex(*mount[:YAW])
        turn = np.exp(1j * (self.robots.body.heading[observer] - track["heading"]))
        return float(abs(true[observer] + arm * turn - true[seen.target[0]]))


def cross(task: tuple[int, bool]) -> Crossing:
    """One seed's fleet learns and goes to the far end, with its scans or without."""
    seed, scans = task
    trial = Watched(lidar_fleet(seed) | {"robots.scan": scans})
    trial.run(40, lambda trial: trial.told("learned"))
    journey = trial.coordinator.commands.go_to(np.array([_LENGTH, 0, 0, 0]))
    status = trial.run(180, lambda _: not journey.open).run(_SETTLING).status
    said = (event.text for event in trial.events if event.kind in ("warning", "fault"))
    return Crossing(
        fault=next((each["kind"] for each in trial.scenario.plant.faults), "none"),
        arrived=journey.state is State.DONE,
        clearance=trial.clearance,
        closest=trial.closest,
        shape=float(misshape(trial.positions, status.slots).max()),
        off=float(trial.errors.max()),
        uncertainty=status.uncertainty,
        sightings=len(trial.misses),
        mistaken=int(np.sum(np.array(trial.misses) > _MISTAKEN)),
        alarms=tuple(text for text in said if _ALARM.search(text)),
    )


def lidar(session: Session) -> Iterator[str]:
    """Arrivals, contacts, alarms and the true shape by fault, and what a scan costs."""
    seeds = range(1 if session.quick else 104)
    runs, peers = (for_seeds(cross, [(seed, scans) for seed in seeds]) for scans in (True, False))
    yield crossings_table(runs, peers)
    yield _costs(2.0 if session.quick else 10.0)


def crossings_table(runs: list[Crossing], peers: list[Crossing]) -> str:
    """The ``runs`` by fault, beside their ``peers``, which are the same fleets with no lidar."""
    worse = [run.off > peer.off + _VISIBLE for run, peer in zip(runs, peers, strict=True)]
    rows = []
    for fault in (*dict.fromkeys(run.fault for run in runs), "all"):
        chosen = [k for k, run in enumerate(runs) if fault in (run.fault, "all")]
        rows.append([fault, *_figures([runs[k] for k in chosen]), sum(worse[k] for k in chosen)])
    rows.append(["no lidar", *_figures(peers), ""])
    header = ["fault", "arrived", "falsely", "touched", "alarmed", "wrong blobs", "shape error"]
    header += ["off the slots", "worse than none"]
    return table("Crossings on drifting odometry; the median and the worst", header, rows)


def _figures(runs: list[Crossing]) -> list[object]:
    shapes = [run.shape for run in runs]
    offs = [run.off for run in runs]
    return [
        f"{sum(run.arrived for run in runs)} of {len(runs)}",
        sum(run.falsely_arrived for run in runs),
        sum(run.touched for run in runs),
        sum(bool(run.alarms) for run in runs),
        f"{sum(run.mistaken for run in runs)} of {sum(run.sightings for run in runs)}",
        f"{np.median(shapes):.3f} m, {max(shapes):.3f} m",
        f"{np.median(offs):.2f} m, {max(offs):.2f} m",
    ]


def _costs(seconds: float) -> str:
    """The roles' own time in the same travel, without the simulator's."""
    spent = {}
    settings = cluttered_room(0) | {"rate": 20, "plant.lidar": {"rate": _TIMED_RATE}}
    for scans in (True, False):
        trial = Trial(settings | {"robots.scan": scans}).run(40, lambda t: t.told("learned"))
        trial.coordinator.commands.go_to(np.array([_LENGTH, 0, 0, 0]))
        times = [_timed(role) for role in (trial.agents, trial.coordinator)]
        trial.run(seconds)
        spent[scans] = np.array([np.mean(each) for each in times])
    scans_a_tick = trial.scenario.count * _TIMED_RATE * trial.setup.period
    each = (spent[True] - spent[False]) / scans_a_tick
    rows = [
        [role, *map(duration, (spent[False][k], spent[True][k], max(each[k], 1e-9))), target]
        for k, role in enumerate(("agents", "coordinator, with its routes"))
        for target in [verdict(each[k] < 0.05 * trial.setup.period, "≤ 5 % of a tick")]
    ]
    title = f"A tick of {trial.scenario.count} robots at 20 Hz"
    return table(title, ("", "without scans", "with", "a scan", "target"), rows)


def _timed(role: Any) -> list[float]:
    step = role.step
    times = list[float]()

    def timed_step(*arguments: Any) -> Any:
        began = time.process_time()
        result = step(*arguments)
        times.append(time.process_time() - began)
        return result

    role.step = timed_step
    return times
