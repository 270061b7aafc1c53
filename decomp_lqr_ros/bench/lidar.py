"""Fleets on drifting odometry that cross cluttered rooms, with their scans and without.

Each fleet has the lidars of one real driver, and every other fleet has a fault.
"""

import math
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.measure import Session
from decomp_lqr_ros.bench.trials import (
    Trial,
    as_complex,
    as_pairs,
    for_seeds,
    grouped,
    lab_fleet,
    starting_at,
)
from decomp_lqr_ros.estimation.cooperative import YAW, Measurement, into_world
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.placement import shape_errors
from decomp_lqr_ros.views.text_tables import duration, table

RADIUS = 0.1
"""Metres from a robot's centre, within which it touches a thing."""

_LENGTH = 8.0  # m to the goal
_HALF_WIDTH = 2.6  # m from the room's middle to its sides
_SQUARE = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
_MISTAKEN = 0.15  # m from a robot, beyond which a blob is something else
_SLOW = 0.2  # m/s through a scan, below which a teammate's sighting can be judged
_IN_SHAPE = 0.15  # m of shape error, within which a fleet has truly arrived
_SETTLING = 3.0  # s after the journey has ended
_TIMED_RATE = 5  # scans a second
_VISIBLE = 0.05  # m by which two errors must differ to count as different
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
    """The settings of three to six lab robots among unmapped crates, chairs and people."""
    rng = np.random.default_rng([seed, 16])
    count = int(rng.integers(3, 7))
    angles = math.tau * (np.arange(count) + rng.uniform(-0.2, 0.2, count)) / count
    starts = (0.4 / math.sin(math.pi / count) + rng.uniform(0, 0.3, count)) * np.exp(1j * angles)
    obstacles = _furnished_room(rng)
    # Each person walks from one side of the room to the other.
    walkers = rng.integers(0, 3)
    sides = 1j * (_HALF_WIDTH - 0.3) * np.array([-1, 1])
    walks = rng.uniform(2, _LENGTH - 2, (walkers, 2)) + sides
    headings = rng.uniform(-3, 3, count)
    return lab_fleet(seed) | {
        "agents": count,
        "rate": 10,
        "robots.state": "odometry",
        "robots.source": "external",
        "robots.each": starting_at(np.column_stack([starts.real, starts.imag, headings])),
        "plant.miscount": [0.04, 0.12, 0.03],
        "plant.lidar": {"body": rng.uniform(0.035, RADIUS), "driver": str(rng.choice(DRIVERS))},
        "plant.obstacles": obstacles,
        "plant.walkers": [
            {"points": as_pairs(walk), "speed": rng.uniform(0.4, 1)} for walk in walks
        ],
    }


def _furnished_room(rng: np.random.Generator) -> list[dict[str, Any]]:
    """The walls, four chairs or crates between the start and the goal, and posts at each end."""
    half_length = _LENGTH / 2 + 2.2
    walls = _LENGTH / 2 + half_length * _SQUARE.real + 1j * _HALF_WIDTH * _SQUARE.imag
    obstacles: list[dict[str, Any]] = [{"points": as_pairs(walls)}]
    for x in np.linspace(2.4, _LENGTH - 2.4, 4):
        centre = complex(x, rng.uniform(-2, 2))
        corners = as_pairs(centre + _SQUARE * np.exp(1j * rng.uniform(0, 1.6)) / 4.5)
        is_chair = rng.random() < 0.5
        if is_chair:
            obstacles += [{"centre": leg, "radius": 0.02} for leg in corners]
        else:
            obstacles.append({"points": corners})
    for x in (-1.6, _LENGTH + 1.6):
        obstacles += [{"centre": [x, y], "radius": 0.03} for y in (-0.9, 0.9)]
    return obstacles


def lidar_fleet(seed: int) -> dict[str, Any]:
    """The settings for a cluttered room, or now and then for an open floor.

    Half of the fleets have a fault, of one robot or of all, from the start or from some later time.
    """
    rng = np.random.default_rng([seed, 18])
    settings = cluttered_room(seed)
    if seed % _OPEN_FLOOR_EVERY == _OPEN_FLOOR_EVERY - 1:
        settings |= {"plant.obstacles": [], "plant.walkers": []}
    has_fault = seed % 4 >= 2  # so that both drives, of even and odd seeds, get each fault
    if has_fault:
        kind = list(FAULT_SIZES)[seed // 4 % len(FAULT_SIZES)]
        names = list(settings["robots.each"])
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


@dataclass(frozen=True)
class Crossing:
    """One run, by the true positions. Lengths are in metres.

    Attributes:
        fault: The kind of fault, or "none".
        arrived: Whether the journey was done.
        clearance: The least distance from a robot's centre to an obstacle or a person.
        closest: The least distance between two robots.
        shape: The largest error from the best-fitting shape, at the end.
        off: The largest distance from a slot, at the end.
        uncertainty: The uncertainty that the status states, at the end.
        sightings: How many blobs in the scans were taken for teammates.
        mistaken: How many of those were something else.
        alarms: The warnings and faults that are about a lidar or a pose.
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


class LidarTrial(Trial):
    """A trial that also measures how well the lidars are used.

    Attributes:
        clearance: The least distance so far from a robot's centre to an obstacle or a person.
        misses: For each blob that was taken for a teammate, its true distance from that one.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self.clearance = math.inf
        self.misses: list[float] = []
        drift_filter = self.coordinator.tracker.drift.filter
        correct = drift_filter.correct

        def measure_and_correct(measurements: Any) -> None:
            self.misses += [self._miss(each) for each in measurements if self._is_slow(each)]
            correct(measurements)

        drift_filter.correct = measure_and_correct  # type: ignore[method-assign]

    def step(self) -> Any:
        self.clearance = min(self.clearance, self.least_clearance())
        return super().step()

    @staticmethod
    def _is_slow(sighting: Measurement) -> bool:
        """A sighting is judged by the present poses, so only where those have hardly changed."""
        return bool(abs(sighting.velocity[0]) < _SLOW)

    def _miss(self, sighting: Measurement) -> float:
        """The distance from where a blob truly was to the teammate that it was taken for."""
        observer = sighting.observer[0]
        true_places = as_complex(self.true_positions())
        track = self.output.telemetry.tracks[observer]
        mount = self.coordinator.tracker.drift.filter.mounts[observer]
        # The offset from the observer to the blob, by its estimated pose and its lidar's mount.
        offset = into_world(sighting.point[0], track["frame"]) - complex(*track["x"][:2])
        mount_offset = np.exp(1j * track["heading"]) * complex(*mount[:YAW])
        offset = offset * np.exp(1j * mount[YAW]) + mount_offset
        heading_error = self.robots.body.heading[observer] - track["heading"]
        blob = true_places[observer] + offset * np.exp(1j * heading_error)
        return float(abs(blob - true_places[sighting.target[0]]))


def cross(seed: int, with_scans: bool = True) -> Crossing:
    """One run: a seed's fleet learns, and goes to the far end of its room."""
    trial = LidarTrial(lidar_fleet(seed) | {"robots.scan": with_scans})
    trial.run_to_event("learned", 40)
    journey = trial.go_to(_LENGTH)
    status = trial.run(180, lambda _: not journey.open).run(_SETTLING).status
    warnings = (event.text for event in trial.events if event.kind in ("warning", "fault"))
    return Crossing(
        fault=next((each["kind"] for each in trial.scenario.plant.faults), "none"),
        arrived=journey.state is State.DONE,
        clearance=trial.clearance,
        closest=trial.closest,
        shape=float(shape_errors(trial.positions, status.slots).max()),
        off=float(trial.errors.max()),
        uncertainty=status.uncertainty,
        sightings=len(trial.misses),
        mistaken=int(np.sum(np.array(trial.misses) > _MISTAKEN)),
        alarms=tuple(text for text in warnings if _ALARM.search(text)),
    )


def lidar(session: Session) -> Iterator[str]:
    """Arrivals, contacts, alarms and the true shape by fault, and what a scan costs."""
    seeds = range(1 if session.quick else 104)
    runs = for_seeds(cross, seeds)
    peers = for_seeds(partial(cross, with_scans=False), seeds)
    yield crossings_table(runs, peers)
    yield _costs(2.0 if session.quick else 10.0)


def crossings_table(runs: list[Crossing], peers: list[Crossing]) -> str:
    """The ``runs`` by fault, beside their ``peers``, which are the same fleets with no lidar."""
    worse = [run for run, peer in zip(runs, peers, strict=True) if run.off > peer.off + _VISIBLE]
    worse_by_fault = grouped(worse, lambda run: run.fault)
    rows = [
        [fault, *_figures(group), len(worse_by_fault.get(fault, []))]
        for fault, group in grouped(runs, lambda run: run.fault).items()
    ]
    rows.append(["all", *_figures(runs), len(worse)])
    rows.append(["no lidar", *_figures(peers), ""])
    header = ["fault", "arrived", "falsely", "touched", "alarmed", "wrong blobs", "shape error"]
    header += ["off the slots", "worse than none"]
    return table("Crossings on drifting odometry; the median and the worst", header, rows)


def _figures(runs: list[Crossing]) -> list[object]:
    worst_errors = [run.shape for run in runs]
    slot_errors = [run.off for run in runs]
    return [
        f"{sum(run.arrived for run in runs)} of {len(runs)}",
        sum(run.falsely_arrived for run in runs),
        sum(run.touched for run in runs),
        sum(bool(run.alarms) for run in runs),
        f"{sum(run.mistaken for run in runs)} of {sum(run.sightings for run in runs)}",
        f"{np.median(worst_errors):.3f} m, {max(worst_errors):.3f} m",
        f"{np.median(slot_errors):.2f} m, {max(slot_errors):.2f} m",
    ]


def _costs(seconds: float) -> str:
    """A table of the processor time that scans add to a tick, without the simulator's own."""
    rate = 20
    settings = cluttered_room(0)
    settings |= {"rate": rate, "plant.lidar": {"rate": _TIMED_RATE}}
    with_scans = _tick_times(settings | {"robots.scan": True}, seconds)
    without = _tick_times(settings | {"robots.scan": False}, seconds)
    scans_a_tick = settings["agents"] * _TIMED_RATE / rate
    rows = []
    for role in with_scans:
        a_scan = max((with_scans[role] - without[role]) / scans_a_tick, 1e-9)
        rows.append([role, duration(without[role]), duration(with_scans[role]), duration(a_scan)])
    title = f"A tick of {settings['agents']} robots at {rate} Hz"
    return table(title, ("", "without scans", "with", "a scan"), rows)


def _tick_times(settings: dict[str, Any], seconds: float) -> dict[str, float]:
    """Each role's mean processor time for a tick, in so many ``seconds`` of travel."""
    trial = Trial(settings).run_to_event("learned", 40)
    trial.go_to(_LENGTH)
    times = {
        "agents": _time_steps(trial.agents),
        "coordinator, with its routes": _time_steps(trial.coordinator),
    }
    trial.run(seconds)
    return {role: float(np.mean(each)) for role, each in times.items()}


def _time_steps(role: Any) -> list[float]:
    """Return a list that gets the processor time of each later call of ``role.step``."""
    step = role.step
    times: list[float] = []

    def timed_step(*arguments: Any) -> Any:
        began = time.process_time()
        result = step(*arguments)
        times.append(time.process_time() - began)
        return result

    role.step = timed_step
    return times
