"""Seeded random fleets of lab robots, and one simulated run judged on their true motion."""

import math
import multiprocessing
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import Event
from decomp_lqr_ros.fleet.coordinator.law.view import Law
from decomp_lqr_ros.formation.shapes import closest_pair
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.scenario.keys import scenario_from
from decomp_lqr_ros.sim.simulation import Simulation

FORMED = 0.08
AT_REST = 0.02
"""Metres from its slot, and m/s, within which a robot counts as formed."""

Seed = TypeVar("Seed")
Result = TypeVar("Result")


def lab_fleet(seed: int) -> dict[str, Any]:
    """The settings of four to eight robots that take twists, scattered around a circle."""
    rng = np.random.default_rng([seed, 10])
    count = int(rng.integers(4, 9))
    top = rng.uniform(0.2, 0.6)
    by_pose = rng.random() < 0.5
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.2, 0.2, count)) / count
    radius = 0.4 / math.sin(math.pi / count) + rng.uniform(0.2, 0.5, count)
    starts = np.column_stack(
        [radius * np.cos(angles), radius * np.sin(angles), rng.uniform(-3.1, 3.1, count)]
    )
    spread = rng.uniform(0, 0.2)

    def within(low: float, high: float) -> float:
        """A figure that stays within the range for every robot of the fleet."""
        return float(rng.uniform(low / (1 - spread), high / (1 + spread)))

    return {
        "agents": count,
        "seed": seed,
        "spacing": 0.8,
        "rate": 20,
        "control.max_speed": top,
        "robots.command": "twist",
        "robots.drive": ("differential", "holonomic")[seed % 2],
        "robots.state": "pose" if by_pose else "odometry",
        "robots.each": {f"agent_{k}": {"start": start} for k, start in enumerate(starts.tolist())},
        "plant.spread": spread,
        "plant.lag": within(0, 0.5) * (rng.random() > 0.15),
        "plant.latency": within(0, 0.3),
        "plant.acceleration": [low / (1 - spread) * 10 ** rng.random() for low in (0.3, 1.0)],
        "plant.dead_band": [within(0, 0.15) * limit for limit in (top, 2.84)],
        "plant.scale": rng.uniform(0.75 / (1 - spread / 2), 1.25 / (1 + spread / 2)),
        "plant.track": 2 * top / 2.84 * (rng.random() < 0.5) * (seed % 2 == 0),
        "plant.state_rate": 10 ** rng.uniform(1, 2),
        "plant.noise": (rng.random() * np.array([0.002, 0.01])).tolist(),
    }


class Trial(Simulation):
    """Keeps the ``events``, the ``closest`` that two robots came, and since when all are formed."""

    def __init__(self, settings: dict[str, Any], law: Law | None = None) -> None:
        self.scenario = scenario_from(settings)
        self.setup = resolve(self.scenario)
        super().__init__(self.scenario, self.setup, law)
        self.events: list[Event] = []
        self.closest = math.inf
        self.formed_at = math.inf

    @property
    def positions(self) -> Array:
        """The true ones."""
        return self.robots.x[:, : self.setup.dimensions]

    @property
    def errors(self) -> Array:
        """Each robot's true distance from its slot."""
        return np.linalg.norm(self.positions - self.status.slots, axis=1)

    @property
    def speeds(self) -> Array:
        """The true ones."""
        return np.linalg.norm(self.robots.x[:, self.setup.dimensions :], axis=1)

    @property
    def at_goal(self) -> bool:
        """Whether the reference stands in shape at the last goal that was asked for."""
        guided = self.status.guided
        at_rest = not guided.reference.states[:, self.setup.dimensions :].any()
        return guided.settled and at_rest and guided.to_go < FORMED

    def run(self, seconds: float, until: Callable[[Any], Any] = lambda trial: False) -> "Trial":
        """Go on for ``seconds``, or until something holds."""
        for _ in range(round(seconds / self.setup.period)):
            self.outbox = self.step()
            self.status = self.outbox.status
            self.events += self.outbox.events
            self.closest = min(self.closest, closest_pair(self.positions)[0])
            formed = (
                self.status.version and self.errors.max() < FORMED and self.speeds.max() < AT_REST
            )
            self.formed_at = min(self.formed_at, self.now) if formed else math.inf
            if until(self):
                break
        return self

    def form(self, seconds: float) -> "Trial":
        """Go on until the robots have stood in formation for two seconds."""
        return self.run(seconds, lambda trial: trial.now - trial.formed_at > 2)

    def told(self, kind: str) -> list[Event]:
        """The events of one kind."""
        return [event for event in self.events if event.kind == kind]


def for_seeds(work: Callable[[Seed], Result], seeds: Iterable[Seed]) -> list[Result]:
    """The work for each seed, on all cores."""
    with ProcessPoolExecutor(os.cpu_count(), multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(work, seeds))
