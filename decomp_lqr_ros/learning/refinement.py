"""From the decomposed gain to a mixed fleet's optimum."""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.learning.regression import Estimate, Regression
from decomp_lqr_ros.lqr.gain import DenseGain, Gain
from decomp_lqr_ros.lqr.matrices import Array, diagonals
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.riccati import cost_matrices, decay_rates
from decomp_lqr_ros.lqr.solve import mixed_optimum

MAX_REFINED_STATES = 1200
"""States n·N above which refinement is skipped: 300 robots in 2-D, 200 in 3-D."""

_SIGNIFICANT = 4.0  # standard deviations
_NEGLIGIBLE = 1e-3  # a relative difference between robots that costs under 0.0001 %


def why_not_refined(problem: Problem, hops: int | None) -> str:
    """The reason that refinement is skipped, or an empty string."""
    if hops is not None:
        return "refinement is skipped, because a refined gain is not neighbour-only"
    if problem.N * problem.n > MAX_REFINED_STATES:
        return (
            f"refinement is skipped above {MAX_REFINED_STATES // problem.n} agents, "
            f"and this fleet has {problem.N}"
        )
    return ""


def fleet_estimate(regression: Regression) -> Estimate:
    """Each agent's model, shrunk toward the fleet's as far as its uncertainty warrants.

    This is empirical Bayes. Each coefficient gets its most likely variance across the fleet, unless
    in none the agents differ by significantly more than their errors. Then the pooled estimate
    returns.
    """
    pooled, own = regression.pooled(), regression.each()
    size = np.sqrt(pooled.theta**2 @ pooled.spread**2)[:, None] / pooled.spread
    theta = (own.theta - pooled.theta) / size
    eye = np.eye(size.shape[1])
    errors = own.covariance / size[:, :, None] / size[:, None, :] + 1e-14 * eye
    _, precision, pull = _posterior(theta, errors, np.zeros_like(size))
    score = (pull**2 / diagonals(precision)).sum(0)
    if score.max() < len(theta) + _SIGNIFICANT * np.sqrt(2 * len(theta)):
        return pooled
    # Errors are collinear, so freeing only some coefficients would blame them for the others.
    variance = _most_likely(theta, errors, np.full_like(size, 0.1))
    if variance.max() < _NEGLIGIBLE**2:
        return pooled
    mean, precision, pull = _posterior(theta, errors, variance)
    prior = variance[..., None] * eye
    left = eye - prior @ precision
    covariance = left @ prior + left @ np.linalg.inv(precision.sum(0)) @ left.swapaxes(2, 3)
    return replace(
        own,
        theta=pooled.theta + size * (mean + variance * pull),
        covariance=covariance * size[:, :, None] * size[:, None, :],
    )


def _posterior(theta: Array, errors: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The fleet's mean, each agent's precision, and that times its distance from the mean."""
    precision = np.linalg.inv(errors + variance[..., None] * np.eye(theta.shape[-1]))
    mean = np.linalg.solve(precision.sum(0), (precision @ theta[..., None]).sum(0))[..., 0]
    return mean, precision, (precision @ (theta - mean)[..., None])[..., 0]


def _most_likely(theta: Array, errors: Array, variance: Array) -> Array:
    """Fixed-point steps toward the variances under which the estimates are most likely."""
    for _ in range(24):
        _, precision, pull = _posterior(theta, errors, variance)
        variance = variance * (pull**2).sum(0) / diagonals(precision).sum(0)
    return variance


def refined_gain(problem: Problem, gain: Gain, model: Model) -> DenseGain:
    """Improve ``gain`` by Newton–Kleinman steps on each agent's own model.

    Every step lowers the cost on those models. The steps need a stabilising start; without one
    the fleet's Riccati equation is solved outright.
    """
    (A, B), (Q, R), K = model.fleet(problem.N), problem.weights(), gain.matrix()
    if decay_rates(A - B @ K) <= 0:
        return mixed_optimum(problem, model)
    steer = np.linalg.solve(R, B.T)
    for _ in range(30):
        K, before = steer @ cost_matrices(A, B, Q, R, K), K
        if np.linalg.norm(K - before) < 1e-3 * np.linalg.norm(K):
            break
    return DenseGain(K.reshape(problem.N, problem.m, problem.N, problem.n), model=model)
