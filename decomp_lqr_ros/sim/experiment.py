"""The paper's two examples: their fleets, and data to learn from."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.agent.probing import Probe
from decomp_lqr_ros.formation.graphs import builtin_graph
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.problem import Problem, anchored_laplacian
from decomp_lqr_ros.sim.plant import Bodies

_PROBING_PEAK = 3.5  # N


@dataclass(frozen=True, eq=False)
class Experiment:
    """Planar masses with drag on a random graph, G1 = 0.5I + L, and x0 = 1⊗w."""

    G1: Array
    bodies: Bodies
    x0: Array
    seed: int

    @classmethod
    def of(cls, count: int, spread: float = 0.0, seed: int = 0) -> "Experiment":
        """Return example 1, or with a ``spread`` of 0.5 example 2.

        The paper gives neither its graph nor w, so both are drawn from the ``seed``.
        """
        rng = np.random.default_rng(seed)
        x0 = np.tile(rng.uniform(0, 1, 4), (count, 1))
        mass, drag = 1 + spread * rng.uniform(-1, 1, (2, count))
        G1 = anchored_laplacian(builtin_graph("random", count, seed), 0.5).toarray()
        return cls(G1, Bodies(mass, drag, wiring=np.ones(count)), x0, seed)

    @property
    def true(self) -> Model:
        """The agents' true models."""
        return self.bodies.model(2)

    def problem(self) -> Problem:
        """Return the LQR problem, which is built and checked anew at each call."""
        return Problem(self.G1, None, np.eye(4), np.eye(2))

    def record(self, seconds: float = 5.0, noise: tuple[float, float] = (0.0, 0.0)) -> Trajectory:
        """Simulate ``seconds`` of probing under weak feedback, and return the data at 50 Hz.

        ``noise`` is the sensors' σ of position (m) and of velocity (m/s).
        """
        count = len(self.x0)
        period = 0.02
        probe = Probe(count, 2, _PROBING_PEAK, self.seed)
        rng = np.random.default_rng([self.seed, 6])
        t = period * np.arange(round(seconds / period) + 1)
        x = np.empty((len(t), count, 4))
        u = np.empty((len(t), count, 2))
        state = rng.uniform(-1, 1, (count, 4))
        for k, now in enumerate(t):
            x[k] = state + np.repeat(noise, 2) * rng.standard_normal(state.shape)
            # The random part gives undecomposed ADP the richness that its rank condition needs.
            u[k] = probe(now, np.arange(count)) + rng.uniform(-0.5, 0.5, (count, 2))
            u[k] -= (x[k, :, :2] + x[k, :, 2:]) / 2
            state = self.bodies.moved(state, u[k], period)
        return Trajectory(t, x, u)
