"""A bound on what a neighbour-only gain costs over the optimum."""

from collections.abc import Callable

import numpy as np

from decomp_lqr_ros.lqr.clusters import mode_gains
from decomp_lqr_ros.lqr.gain import NeighbourGain
from decomp_lqr_ros.lqr.matrices import Array, traces
from decomp_lqr_ros.lqr.model import Model, as_model
from decomp_lqr_ros.lqr.neighbours.envelope import Envelope
from decomp_lqr_ros.lqr.neighbours.interval import interval_decay_rate, sweep
from decomp_lqr_ros.lqr.numerics.riccati import cost_matrices
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.unequal.axes import coupled_states
from decomp_lqr_ros.lqr.unequal.mixed import mixed_cost, mixed_optimum

MAX_EXACT_STATES = 1000
"""Coupled states up to which a mixed fleet's bound is its gap itself, which takes seconds."""

_ROUNDING = 1e-9  # that is added to such a gap; the costs' relative errors are far smaller
_PRICES = 2.0 ** np.arange(-6, 6.1, 0.5)  # tried on the envelope, relative to a first guess
_POINTS_FOR_PRICES = 4  # of the sweep over which the prices are chosen
_COARSE_POINTS = 128  # of the sweep for the largest gap
_FINE_POINTS = 33  # around that sweep's peak


def gap_bound(gain: NeighbourGain, problem: Problem, model: Model) -> float:
    """Return a gap that ``gain``, made for the problem's graph, does not exceed on ``model``.

    A finite result implies stability.
    """
    model = as_model(model.A, model.B, problem.N, problem.n, problem.m)  # equal ones become one
    if model.mixed and coupled_states(problem, model) <= MAX_EXACT_STATES:
        actual = mixed_cost(problem, gain, model)
        if actual == np.inf:
            return np.inf
        best = mixed_cost(problem, mixed_optimum(problem, model), model)
        return (actual - best) / max(best, 1e-300) + _ROUNDING
    if model.mixed:
        return envelope_bound(gain, problem, model)
    if interval_decay_rate(gain, model) <= 0:
        return np.inf
    return _largest(lambda lambdas: _mode_gaps(gain, problem, model, lambdas), gain.interval)


def envelope_bound(gain: NeighbourGain, problem: Problem, model: Model) -> float:
    """Return the gap between the gain on the worst fleet like ``model`` and the best one's optimum.

    It needs nothing dense, but is far above the gap. It is ``inf`` if the robots differ too much.
    """
    envelope = Envelope.around(model)
    Q0 = problem.Q0
    R0 = problem.R0
    if interval_decay_rate(gain, Model(envelope.A, envelope.B)) <= 0:
        return np.inf

    def most(lambdas: Array, price: float) -> Array:
        return envelope.most_cost(lambdas[:, None, None] * Q0, R0, gain.at(lambdas), price)

    def least(lambdas: Array, price: float) -> Array:
        return envelope.least_cost(lambdas[:, None, None] * Q0, R0, price)

    few = sweep(gain.interval, _POINTS_FOR_PRICES)
    middle = np.sqrt(np.prod(gain.interval, keepdims=True))
    prices = _PRICES * envelope.likely_price(middle[0] * Q0, R0, gain.at(middle)[0])
    with np.errstate(all="ignore"):
        upper = np.array([most(few, price) for price in prices])
        lower = np.array([least(few, price) for price in prices])
        ratios = (upper[:, None] / lower).max(2)  # for each pair of prices
        row, column = np.unravel_index(ratios.argmin(), ratios.shape)
        upper_price = float(prices[row])
        lower_price = float(prices[column])

        def gaps_at(lambdas: Array) -> Array:
            return most(lambdas, upper_price) / least(lambdas, lower_price) - 1

        return _largest(gaps_at, gain.interval)


def _mode_gaps(gain: NeighbourGain, problem: Problem, model: Model, lambdas: Array) -> Array:
    """Return the gain's gap for a mode with each eigenvalue λ."""
    Q = lambdas[:, None, None] * problem.Q0
    optimal = mode_gains(lambdas, problem.Q0, problem.R0, model)
    actual = traces(cost_matrices(model.A, model.B, Q, problem.R0, gain.at(lambdas)))
    best = traces(cost_matrices(model.A, model.B, Q, problem.R0, optimal))
    return (actual - best) / np.maximum(best, 1e-300)


def _largest(gaps_at: Callable[[Array], Array], interval: tuple[float, float]) -> float:
    """Return the largest gap in the interval, from a sweep and then a finer one at its peak."""
    lambdas = sweep(interval, _COARSE_POINTS)
    worst = 0.0
    for _ in range(2):
        gaps = gaps_at(lambdas)
        peak = int(gaps.argmax())
        worst = max(worst, gaps.max())
        left = lambdas[max(peak - 1, 0)]
        right = lambdas[min(peak + 1, len(gaps) - 1)]
        lambdas = np.linspace(left, right, _FINE_POINTS)
    return float(worst)
