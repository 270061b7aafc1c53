"""What the summary says of a gain: κ for each mode, and its cost beside the starting gain's."""

from typing import Any

import numpy as np
from scipy import linalg

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.lqr.cost import cost
from decomp_lqr_ros.lqr.couplings import dense
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array, transposed
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.run_folder.journal import finite
from decomp_lqr_ros.scenario.setup import Setup

_MOST_AGENTS = 1000  # beyond which these figures would hold up the end of a run
_MOST_UNEQUAL = 300  # the same, for agents whose models differ
_MODES = 60  # that are kept, which is enough for a curve


def modes(problem: Problem, gain: Gain) -> dict[str, Any] | None:
    """Return some eigenvalues ``lambda``, each with its mode's gain ``kappa`` to the first input.

    A refined gain also couples the modes a little, which this leaves out.
    """
    if problem.N > _MOST_AGENTS:
        return None
    values, vectors = linalg.eigh(dense(problem.G1), dense(problem.G2))
    chosen = np.unique(np.linspace(0, problem.N - 1, _MODES).round().astype(int))

    def kappa_of(mode: Array) -> list[float]:
        first_inputs = [gain(np.outer(mode, unit))[:, 0] for unit in np.eye(problem.n)]
        return [-float(problem.G2 @ mode @ u) for u in first_inputs]

    kappa = [kappa_of(mode) for mode in vectors.T[chosen]]
    return {"lambda": values[chosen].tolist(), "kappa": kappa}


def costs(
    setup: Setup, members: Array, model: Model, gains: dict[str, Gain]
) -> dict[str, float | None] | None:
    """Return trace P on ``model`` for the starting gain and the ``gains``; None if unstable."""
    problem = setup.problem_of(members)
    most_agents = _MOST_UNEQUAL if model.mixed else _MOST_AGENTS
    if most_agents < problem.N:
        return None
    found = {name: cost(problem, gain, model.A, model.B) for name, gain in gains.items()}
    found = {"starting gain": starting_cost(setup, members, model)} | found
    return {name: finite(value) for name, value in found.items()}


def starting_cost(setup: Setup, members: Array, model: Model) -> float:
    """Return trace P under the feedback that holds robots until there is a gain.

    Each robot's loop is its own, so only the diagonals of G1 and G2 count.
    """
    problem = setup.problem_of(members)
    response = Response.of(model, problem.N)
    each = model.stacked(problem.N)
    K = np.zeros((problem.N, problem.m, problem.n))
    for kind in setup.kinds(members):
        rows = np.searchsorted(members, kind.spec.members)
        # The feedback is linear, so its inputs at unit states are the columns of −K.
        units = np.eye(problem.n)[:, None].repeat(len(rows), axis=1)
        K[rows] = -np.moveaxis(kind.starting_input(units, response.part(rows)), 0, 2)
    closed = each.A - each.B @ K
    if np.linalg.eigvals(closed).real.max() >= 0:
        return np.inf
    state_weights = problem.G1.diagonal()[:, None, None]
    input_weights = problem.G2.diagonal()[:, None, None]
    weights = state_weights * problem.Q0 + input_weights * (transposed(K) @ problem.R0 @ K)
    pairs = zip(closed, weights, strict=True)
    return float(sum(np.trace(linalg.solve_continuous_lyapunov(F.T, -W)) for F, W in pairs))
