"""Random fleets of drones, from the floor to a goal and back to the floor."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.measure import Session
from decomp_lqr_ros.bench.trials import Trial, for_seeds
from decomp_lqr_ros.views.text_tables import table

_FORMED = 0.1  # m from a slot


@dataclass(frozen=True)
class Outcome:
    """One flight, by the drones' true motion.

    Attributes:
        count: The number of drones.
        formed: The seconds until they had formed, or infinity.
        arrived: Whether they reached the goal.
        tilt: The largest tilt, in degrees.
        early_contacts: How often a drone touched the floor before the landing.
        touchdowns: The speed of each touch-down in the landing, in m/s.
        closest: The least distance between two drones, in metres.
    """

    count: int
    formed: float
    arrived: bool
    tilt: float
    early_contacts: int
    touchdowns: list[float]
    closest: float


def drone_fleet(seed: int) -> dict[str, Any]:
    """The settings of three to eight drones in a wind, with a gust."""
    rng = np.random.default_rng([seed, 13])
    horizontal = 6 ** rng.random()  # 1/s, the bandwidth of a drone's own velocity loop
    spread = rng.uniform(0, 0.15)
    wind = rng.normal(0, 0.06, 2)
    vertical = horizontal * rng.uniform(1, 2)
    bandwidths = np.clip([horizontal, vertical], 1 / (1 - spread), 6 / (1 + spread))
    gust = {"kind": "gust", "agents": "agent_1", "time": rng.uniform(12, 20), "seconds": 1}
    return {
        "agents": int(rng.integers(3, 9)),
        "seed": seed,
        "dimensions": 3,
        "rate": 20,
        "altitude": rng.uniform(0.8, 2),
        "shape": str(rng.choice(["circle", "line", "grid"])),
        "robots.command": "twist",
        "robots.state": "odometry" if seed % 3 == 0 else "pose",
        "robots.command_frame": "world" if seed % 2 == 0 else "body",
        "control.max_speed": rng.uniform(0.5, 1.5),
        "plant.spread": spread,
        "plant.bandwidth": bandwidths.tolist(),
        "plant.push": wind.tolist(),
        "plant.latency": rng.uniform(0, 0.15 / (1 + spread)),
        "plant.state_rate": 10 ** rng.uniform(1, 2),
        "plant.noise": (rng.random() * np.array([0.002, 0.01])).tolist(),
        "plant.faults": [gust],
    }


class _Flight(Trial):
    """A trial of drones that also keeps their ``largest_tilt``, in radians."""

    largest_tilt = 0.0

    def step(self) -> Any:
        outbox = super().step()
        self.largest_tilt = max(self.largest_tilt, self.robots.body.tilt.max())
        return outbox


def _is_formed(trial: Trial) -> bool:
    there = trial.status.phase in ("forming", "holding") and trial.at_goal
    return bool(there and trial.errors.max() < _FORMED)


def flown(seed: int) -> Outcome:
    """One flight: take off, form, go to a goal, and land as after Ctrl-C."""
    flight = _Flight(drone_fleet(seed))
    flight.run(90, _is_formed)
    formed = flight.now if _is_formed(flight) else math.inf

    flight.go_to(2, 1, heading=0.5)
    flight.run(1).run(60, _is_formed)
    arrived = _is_formed(flight)
    early_contacts = len(flight.robots.body.touchdowns)

    lifecycle = flight.coordinator.lifecycle
    lifecycle.end()
    flight.run(60, lambda _: lifecycle.finished)
    return Outcome(
        count=flight.scenario.count,
        formed=formed,
        arrived=arrived,
        tilt=np.degrees(flight.largest_tilt),
        early_contacts=early_contacts,
        touchdowns=flight.robots.body.touchdowns[early_contacts:],
        closest=flight.closest,
    )


def drones(session: Session) -> Iterator[str]:
    """How many fleets form and land, how softly, and how near drones come to each other."""
    flights = for_seeds(flown, range(1 if session.quick else 100))
    hardest = max(max(each.touchdowns, default=0) for each in flights)
    rows: list[list[object]] = [
        ["formed and reached the goal", sum(each.arrived for each in flights)],
        ["median time to form", f"{np.median([each.formed for each in flights]):.1f} s"],
        ["largest tilt", f"{max(each.tilt for each in flights):.1f}°"],
        ["floor contacts in flight", sum(each.early_contacts for each in flights)],
        ["least distance, of a safe 0.3 m", f"{min(each.closest for each in flights):.2f} m"],
        ["landed", sum(len(each.touchdowns) >= each.count for each in flights)],
        ["hardest touch-down", f"{hardest:.2f} m/s"],
    ]
    yield table(f"{len(flights)} fleets of drones", ("", "result"), rows)
