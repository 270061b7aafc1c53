"""Scores finished gains against the true plant, which only a simulation knows."""

import numpy as np

from decomp_lqr_ros.learning.refinement import MAX_REFINED_STATES
from decomp_lqr_ros.lqr.cost import cost
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.solve import solve
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.plant import Bodies

_MOST_AGENTS = 2000  # above which the true optimum takes too long


class Scorer:
    """Computes a gain's gap, which is its cost's relative excess over the true optimum."""

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        self._scenario = scenario
        self._setup = setup
        self._optima: dict[bytes, float] = {}

    def plant(self, time: float) -> Model | None:
        """Return the true models at ``time``, or None for robots that are not exactly linear."""
        linear = self._scenario.robots.source == "builtin" and self._setup.identification.linear
        return Bodies.of(self._scenario, time).model(self._setup.dimensions) if linear else None

    def gap(self, gain: Gain, time: float) -> float | None:
        """Return the gap at ``time``, or None if the plant is not known or the fleet too large."""
        setup = self._setup
        if setup.problem.N > _MOST_AGENTS:
            return None
        whole = self.plant(time)
        if whole is None:
            return None
        members = np.flatnonzero(np.isin(setup.names, gain.agents))
        true = whole.of(members)
        problem = setup.problem_of(members)
        mixed = (true.A[0] != true.A).any() or (true.B[0] != true.B).any()
        if mixed and problem.N * problem.n > MAX_REFINED_STATES:
            return None
        key = members.tobytes() + true.B.tobytes()
        if key not in self._optima:
            self._optima[key] = cost(problem, solve(problem, true.A, true.B), true.A, true.B)
        return max(cost(problem, gain, true.A, true.B) / self._optima[key] - 1, 0.0)
