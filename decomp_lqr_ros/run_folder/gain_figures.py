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

_MOST_AGENTS, _MOST_UNEQUAL = 1000, 300  # beyond which these would hold up the end of a run
_MODES = 60  # that are kept, which is enough for a curve


def modes(problem: Problem, gain: Gain) -> dict[str, Any] | None:
    """Eigenvalues ``lambda``, and for each the ``kappa`` from its mode's state to its first input.

    A refined gain also couples the modes a little, which this leaves out.
    """
    if problem.N > _MOST_AGENTS:
        return None
    values, vectors = linalg.eigh(dense(problem.G1), dense(problem.G2))
    chosen = np.unique(np.linspace(0, problem.N - 1, _MODES).round().astype(int))
    kappa = [
        [-float(problem.G2 @ w @ gain(np.outer(w, unit))[:, 0]) for unit in np.eye(problem.n)]
        for w in vectors.T[chosen]
    ]
    return {"lambda": values[chosen].tolist(), "kappa": kappa}


def costs(
    setup: Setup, members: Array, model: Model, gains: dict[str, Gain]
) -> dict[str, float | None] | None:
    """trace P on ``model``, for the starting gain and the named ``gains``; None if unstable."""
    problem = setup.problem_of(members)
    if (_MOST_UNEQUAL if model.mixed else _MOST_AGENTS) < problem.N:
        return None
    found = {name: cost(problem, gain, model.A, model.B) for name, gain in gains.items()}
    found = {"starting gain": starting_cost(setup, members, model)} | found
    return {name: finite(value) for name, value in found.items()}


def starting_cost(setup: Setup, members: Array, model: Model) -> float:
    """trace P under the feedback that holds robots until there is a gain.

    Each robot's loop is its own, so only the diagonals of G1 and G2 count.
    """
    problem = setup.problem_of(members)
    response = Response.of(model, problem.N)
    each = model.stacked(problem.N)
    K = np.zeros((problem.N, problem.m, problem.n))
    for kind in setup.kinds(members):
        rows = np.searchsorted(members, kind.spec.members)
        units = np.eye(problem.n)[:, None].repeat(len(rows), axis=1)
        K[rows] = -np.moveaxis(kind.starting_input(units, response.part(rows)), 0, 2)
    closed = each.A - each.B @ K
    if np.linalg.eigvals(closed).real.max() >= 0:
        return np.inf
    own, effort = (G.diagonal()[:, None, None] for G in (problem.G1, problem.G2))
    weights = own * problem.Q0 + effort * (transposed(K) @ problem.R0 @ K)
    pairs = zip(closed, weights, strict=True)
    return float(sum(np.trace(linalg.solve_continuous_lyapunov(F.T, -W)) for F, W in pairs))
