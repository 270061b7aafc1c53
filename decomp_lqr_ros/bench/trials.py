"""Seeded random fleets of lab robots, and one simulated run judged on their true motion.

The order of the random draws is part of each fleet: change it, and a seed gives another fleet.
"""

import math
import multiprocessing
import os
import tempfile
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import Event
from decomp_lqr_ros.fleet.coordinator.law.view import Law
from decomp_lqr_ros.fleet.coordinator.outcome import Command
from decomp_lqr_ros.formation.shapes import closest_pair
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.scenario.keys import scenario_from
from decomp_lqr_ros.sim.simulation import Simulation

FORMED = 0.08
"""Metres from its slot, within which a robot counts as formed."""

AT_REST = 0.02
"""The speed in m/s below which a robot counts as at rest."""

TOP_TURN_RATE = 2.84
"""The top turn rate of a TurtleBot3 Burger, in rad/s."""

Seed = TypeVar("Seed")
Result = TypeVar("Result")


def starting_at(starts: Array | Sequence[Sequence[float]]) -> dict[str, dict[str, Any]]:
    """The value of ``robots.each`` that gives each robot one row of ``starts`` as its start."""
    return {f"agent_{k}": {"start": start} for k, start in enumerate(np.asarray(starts).tolist())}


def as_complex(points: Array) -> Array:
    """Planar ``points (..., 2)`` as the numbers x + iy."""
    return points @ [1, 1j]


def as_pairs(points: Array) -> list[list[float]]:
    """Complex ``points (k,)`` as a list of [x, y], which is how a scenario gives them."""
    return [[point.real, point.imag] for point in points.tolist()]


def lab_fleet(seed: int) -> dict[str, Any]:
    """The settings of four to eight robots that take twists, scattered around a circle.

    An even seed gives differential drives, and an odd one holonomic drives.
    """
    rng = np.random.default_rng([seed, 10])
    is_differential = seed % 2 == 0
    count = int(rng.integers(4, 9))
    top_speed = rng.uniform(0.2, 0.6)
    by_pose = rng.random() < 0.5
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.2, 0.2, count)) / count
    radii = 0.4 / math.sin(math.pi / count) + rng.uniform(0.2, 0.5, count)
    headings = rng.uniform(-3.1, 3.1, count)
    starts = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), headings])
    spread = rng.uniform(0, 0.2)

    def within(low: float, high: float) -> float:
        """A random figure that stays within the range for every robot of the fleet."""
        return float(rng.uniform(low / (1 - spread), high / (1 + spread)))

    lag = within(0, 0.5)
    has_lag = rng.random() > 0.15
    latency = within(0, 0.3)
    accelerations = [low / (1 - spread) * 10 ** rng.random() for low in (0.3, 1.0)]
    dead_bands = [within(0, 0.15) * limit for limit in (top_speed, TOP_TURN_RATE)]
    scale = rng.uniform(0.75 / (1 - spread / 2), 1.25 / (1 + spread / 2))
    has_wheel_limit = rng.random() < 0.5 and is_differential
    return {
        "agents": count,
        "seed": seed,
        "spacing": 0.8,
        "rate": 20,
        "control.max_speed": top_speed,
        "robots.command": "twist",
        "robots.drive": "differential" if is_differential else "holonomic",
        "robots.state": "pose" if by_pose else "odometry",
        "robots.each": starting_at(starts),
        "plant.spread": spread,
        "plant.lag": lag if has_lag else 0.0,
        "plant.latency": latency,
        "plant.acceleration": accelerations,
        "plant.dead_band": dead_bands,
        "plant.scale": scale,
        "plant.track": 2 * top_speed / TOP_TURN_RATE if has_wheel_limit else 0.0,
        "plant.state_rate": 10 ** rng.uniform(1, 2),
        "plant.noise": (rng.random() * np.array([0.002, 0.01])).tolist(),
    }


class Trial(Simulation):
    """A simulation of a scenario's ``settings``, which keeps what the benchmarks measure.

    Attributes:
        status: The coordinator's status at the last tick.
        events: Every event so far.
        closest: The least true distance that two robots have had, in metres.
        formed_at: The time since which all robots have stood on their slots, or infinity.
    """

    def __init__(self, settings: dict[str, Any], law: Law | None = None) -> None:
        self.scenario = scenario_from(settings)
        self.setup = resolve(self.scenario)
        super().__init__(self.scenario, self.setup, law)
        self.events: list[Event] = []
        self.closest = math.inf
        self.formed_at = math.inf

    @classmethod
    def with_shape(cls, settings: dict[str, Any], slots: Array) -> "Trial":
        """A trial whose shape has these ``slots (N, 2)``, which a scenario takes only as a file."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "shape.csv"
            np.savetxt(path, slots, delimiter=",")
            return cls(settings | {"shape": str(path)})

    @property
    def positions(self) -> Array:
        """The robots' true positions, ``(N, dimensions)``."""
        return self.robots.x[:, : self.setup.dimensions]

    @property
    def errors(self) -> Array:
        """Each robot's true distance from its slot, ``(N,)``."""
        return np.linalg.norm(self.positions - self.status.slots, axis=1)

    @property
    def speeds(self) -> Array:
        """The robots' true speeds, ``(N,)``."""
        return np.linalg.norm(self.robots.x[:, self.setup.dimensions :], axis=1)

    @property
    def rests_on_slots(self) -> bool:
        """Whether every robot is truly on its slot, and at rest."""
        return bool(self.errors.max() < FORMED and self.speeds.max() < AT_REST)

    @property
    def closest_share(self) -> float:
        """The least true distance between two robots so far, over the safe distance."""
        return self.closest / self.scenario.control.safe_distance

    @property
    def at_goal(self) -> bool:
        """Whether the reference stands in shape at the last goal that was asked for."""
        guided = self.status.guided
        at_rest = not guided.reference.states[:, self.setup.dimensions :].any()
        return guided.settled and at_rest and guided.to_go < FORMED

    def least_clearance(self) -> float:
        """The least true distance from a planar robot's centre to an obstacle or a person, now."""
        return float(self.robots.clutter.clearance(as_complex(self.positions)).min())

    def go_to(self, x: float, y: float = 0.0, heading: float = 0.0) -> Command:
        """Send the formation to a goal, and return the command that shows how that goes."""
        return self.coordinator.commands.go_to(np.array([x, y, 0, heading]))

    def run(self, seconds: float, until: Callable[[Any], Any] = lambda trial: False) -> "Trial":
        """Go on for ``seconds``, or until ``until(trial)`` is true after a tick."""
        for _ in range(round(seconds / self.setup.period)):
            self.outbox = self.step()
            self.status = self.outbox.status
            self.events += self.outbox.events
            self.closest = min(self.closest, closest_pair(self.positions)[0])
            has_gain = self.status.version > 0
            if has_gain and self.rests_on_slots:
                self.formed_at = min(self.formed_at, self.now)
            else:
                self.formed_at = math.inf
            if until(self):
                break
        return self

    def run_one_tick(self) -> "Trial":
        """Go on for one control period."""
        return self.run(self.setup.period)

    def run_to_event(self, kind: str, seconds: float) -> "Trial":
        """Go on until there has been an event of this ``kind``, or for ``seconds`` at most."""
        return self.run(seconds, lambda trial: trial.events_of(kind))

    def form(self, seconds: float) -> "Trial":
        """Go on until the robots have stood in formation for two seconds."""
        return self.run(seconds, lambda trial: trial.now - trial.formed_at > 2)

    def events_of(self, kind: str) -> list[Event]:
        """The events of one kind."""
        return [event for event in self.events if event.kind == kind]


def for_seeds(work: Callable[[Seed], Result], seeds: Iterable[Seed]) -> list[Result]:
    """The result of ``work`` for each seed, computed on all cores."""
    with ProcessPoolExecutor(os.cpu_count(), multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(work, seeds))


def grouped(results: Iterable[Result], name_of: Callable[[Result], str]) -> dict[str, list[Result]]:
    """The ``results`` by the name of their row in a table, in the order of first appearance."""
    groups: dict[str, list[Result]] = {}
    for result in results:
        groups.setdefault(name_of(result), []).append(result)
    return groups
