"""Random linear fleets, and noisy records of them under feedback and probing."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.formation.graphs import builtin_graph
from decomp_lqr_ros.learning.point_mass import point_masses
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.problem import Problem, anchored_laplacian
from decomp_lqr_ros.lqr.solve import solve
from decomp_lqr_ros.lqr.stability.sampled import discretise

PERIOD = 0.02
SENSOR_NOISE = 0.01
PLANTS = ("point masses", "oscillators", "random plants")
SPREADS = {"identical": 0.0, "± 2 %": 0.02, "± 30 %": 0.3}

_WAVES = 8  # sines in each input's probing
_WEAK = 4.0  # times R0, for the feedback under which the data are recorded


@dataclass(frozen=True, eq=False)
class RandomFleet:
    """A ``problem`` with its ``true`` continuous models.

    ``gusts`` is the density of the white noise that is added to every input, unseen. A fleet that
    is ``discrete`` is learned and judged as its sampled plant.
    """

    plant: str
    spread: str
    gusts: float
    discrete: bool
    problem: Problem
    true: Model
    seed: int

    @classmethod
    def of(cls, seed: int) -> "RandomFleet":
        """A seed's 3 to 30 robots. Three fleets in five are identical, half have process noise."""
        rng = np.random.default_rng([seed, 41])
        plant = PLANTS[rng.integers(len(PLANTS))]
        spread = str(rng.choice(list(SPREADS), p=[0.6, 0.2, 0.2]))
        count = int(rng.integers(3, 13 if SPREADS[spread] else 31))
        nominal = _plant(plant, rng)
        n, m = nominal.B.shape
        # Robots differ as masses and drags do: in the equations that an input enters.
        A_factors, B_factors = 1 + SPREADS[spread] * rng.uniform(-1, 1, (2, count, 1, 1))
        driven = nominal.B.any(1, keepdims=True)
        true = Model(np.where(driven, nominal.A * A_factors, nominal.A), nominal.B * B_factors)
        G1 = anchored_laplacian(builtin_graph("random", count, seed), rng.uniform(0.2, 1))
        Q0 = np.diag(np.exp(rng.uniform(-1, 1, n)))
        R0 = np.exp(rng.uniform(-1, 1)) * np.eye(m)
        return cls(
            plant=plant,
            spread=spread,
            gusts=float(rng.choice([0, 0, 0.03, 0.1])),
            discrete=bool(rng.random() < 0.25),
            problem=Problem(G1, None, Q0, R0),
            true=true,
            seed=seed,
        )

    @property
    def dt(self) -> float | None:
        """The period as ``learn`` and ``solve`` take it, which is None in continuous time."""
        return PERIOD if self.discrete else None

    @property
    def judged(self) -> Model:
        """The true models, in the time in which the fleet is learned."""
        return Model(*discretise(self.true.A, self.true.B, PERIOD)) if self.discrete else self.true

    def record(self, seconds: float) -> Trajectory:
        """Data at 50 Hz. The feedback acts on the noisy states, and probing has an RMS of 1."""
        problem = self.problem
        mean = self.true.mean()
        weak = Problem(problem.G1, None, problem.Q0, _WEAK * problem.R0)
        feedback = solve(weak, mean.A, mean.B)
        rng = np.random.default_rng([self.seed, 42])
        t = PERIOD * np.arange(round(seconds / PERIOD) + 1)
        frequencies = rng.uniform(0.5, 6, (_WAVES, 1, problem.N, problem.m))
        waves = np.sin(
            frequencies * t[:, None, None] + rng.uniform(0, 2 * np.pi, frequencies.shape)
        )
        u = waves.sum(0) * np.sqrt(1.8 / _WAVES) + 0.3 * rng.standard_normal(waves.shape[1:])
        gusts = self.gusts / np.sqrt(PERIOD) * rng.standard_normal(u.shape)
        x = SENSOR_NOISE * rng.standard_normal((len(t), problem.N, problem.n))
        F, G = discretise(self.true.A, self.true.B, PERIOD)
        state = rng.uniform(-0.5, 0.5, x.shape[1:])
        for k in range(len(t)):
            x[k] += state
            u[k] += feedback(x[k])
            state = _times(F, state) + _times(G, u[k] + gusts[k])
        return Trajectory(t, x, u)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _plant(kind: str, rng: np.random.Generator) -> Model:
    if kind == "point masses":
        return point_masses(np.full(2, rng.uniform(0.5, 2)), np.full(2, rng.uniform(0, 2)))
    if kind == "oscillators":  # or inverted pendulums, where the stiffness is negative
        A = np.array([[0, 1], [-rng.uniform(-2, 6), -rng.uniform(0, 1)]])
        return Model(A, np.array([[0], [rng.uniform(0.5, 2)]]))
    n = int(rng.integers(2, 5))
    m = int(rng.integers((n + 1) // 2, n + 1))
    A = rng.standard_normal((n, n)) / np.sqrt(n) - 0.5 * np.eye(n)
    return Model(A, rng.standard_normal((n, m)))
