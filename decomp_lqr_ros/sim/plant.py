"""Simulated robots that take forces: point masses with drag, as in the paper."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, halves, kron
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.scenario.keys import Scenario


@dataclass(frozen=True, eq=False)
class Bodies:
    """Each robot's mass, drag, and the sign of its force: arrays ``(N,)``."""

    mass: Array
    drag: Array
    wiring: Array

    @classmethod
    def of(cls, scenario: Scenario, time: float = 0.0) -> "Bodies":
        """Return the scenario's robots, with the changes that are due by ``time`` seconds."""
        plant = scenario.plant
        names = scenario.names
        draws = np.random.default_rng([scenario.seed, 2]).uniform(-1, 1, (2, len(names)))
        mass, drag = np.array([[plant.mass], [plant.drag]]) * (1 + plant.spread * draws)
        for change in plant.changes:
            if change["time"] <= time:
                mass[np.isin(names, change["agents"])] *= change["mass"]
        wiring = np.array([-1.0 if name in plant.reversed else 1.0 for name in names])
        return cls(mass, drag, wiring)

    def model(self, dimensions: int) -> Model:
        """Return the true A and B of each robot, for scoring a finished gain."""
        A = np.zeros((len(self.mass), 2, 2))
        B = np.zeros((len(self.mass), 2, 1))
        A[:, 0, 1] = 1
        A[:, 1, 1] = -self.drag / self.mass
        B[:, 1, 0] = self.wiring / self.mass
        return Model(kron(A, np.eye(dimensions)), kron(B, np.eye(dimensions)))

    def moved(self, x: Array, u: Array, seconds: float, disturbance: Array | float = 0.0) -> Array:
        """Return the exact states after ``seconds`` of the forces ``u`` and ``disturbance``.

        This repeats the controller's ``lagged`` on purpose, so that the two cannot share an error.
        """
        position, velocity = halves(x)
        z = (self.drag / self.mass * seconds)[:, None]
        safe = np.maximum(z, 1e-4)  # below this the series is exact, and the ratio is not
        second = np.where(z < 1e-4, 1 / 2 - z / 6 + z**2 / 24, (np.expm1(-safe) + safe) / safe**2)
        first = 1 - z * second  # (1 − exp(−z))/z, and second is (exp(−z) − 1 + z)/z²
        speed_change = (self.wiring[:, None] * u + disturbance) / self.mass[:, None] * seconds
        travel = seconds * (first * velocity + second * speed_change)
        return np.hstack([position + travel, np.exp(-z) * velocity + first * speed_change])


class PointMasses:
    """A ``Body`` of the force-driven robots ``members``, whose headings are fixed."""

    def __init__(self, scenario: Scenario, members: Array, x: Array, heading: Array) -> None:
        self._scenario = scenario
        self._members = members
        self._changes: int | None = None  # how many of ``plant.changes`` have been made
        self.x = x
        self.heading = heading
        self.turn_rate = np.zeros_like(heading)
        self._disturbance = np.array([*scenario.plant.push, 0.0])[: scenario.dimensions]

    def move(self, commands: Array, time: float, seconds: float, gust: Array) -> None:
        """Apply ``commands`` for ``seconds``, with a ``gust`` in m/s²."""
        due = sum(change["time"] <= time for change in self._scenario.plant.changes)
        if due != self._changes:
            every = Bodies.of(self._scenario, time)
            own = self._members
            self._bodies = Bodies(every.mass[own], every.drag[own], every.wiring[own])
            self._changes = due
        disturbance = self._disturbance + gust * self._bodies.mass[:, None]
        self.x = self._bodies.moved(self.x, commands[:, :-1], seconds, disturbance)

    def halt(self, robots: Array, positions: Array) -> None:
        """Keep ``robots`` at ``positions``."""
        self.x[robots] = np.hstack([positions, np.zeros_like(positions)])[robots]
