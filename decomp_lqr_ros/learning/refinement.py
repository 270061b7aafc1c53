"""From the decomposed gain to a mixed fleet's optimum."""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.learning.estimate import Estimate, Estimator
from decomp_lqr_ros.learning.windows import INDEPENDENT
from decomp_lqr_ros.lqr.gain import DenseGain
from decomp_lqr_ros.lqr.matrices import Array, diagonals
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.unequal.mixed import mixed_optimum

MAX_REFINED_STATES = 1600
"""States n·N up to which a fleet in motion is refined: 400 robots in 2-D, 266 in 3-D.

Beyond that it would wait minutes for its gain. ``learn`` has the time, and goes on to the limit
for unequal agents.
"""

_ACCURACY = 1e-8  # relative, of the refined gain; even clean data give no better models
_SIGNIFICANT = 4.0  # standard deviations
_NEGLIGIBLE = 1e-3  # a relative difference between robots that costs under 0.0001 %


def why_not_refined(problem: Problem, hops: int | None, states: int = MAX_REFINED_STATES) -> str:
    """The reason that refinement, up to so many ``states``, is skipped, or an empty string."""
    if hops is not None:
        return "refinement is skipped, because a refined gain is not neighbour-only"
    if problem.N * problem.n > states:
        return (
            f"refinement is skipped above {states // problem.n} agents, "
            f"and this fleet has {problem.N}"
        )
    return ""


def fleet_estimate(regression: Estimator) -> Estimate:
    """Each agent's model, shrunk toward the fleet's as far as its uncertainty warrants.

    This is empirical Bayes. Each coefficient gets its most likely variance across the fleet. But a
    state's equation stays the pooled one, unless in some coefficient of it the agents differ by
    significantly more than their errors: noise that passed for a difference in how positions
    follow velocities would cost more than the real differences gain.
    """
    return regression.diagnosed(_shrunk(regression.pooled(), regression.each(), regression.freedom))


def _shrunk(pooled: Estimate, own: Estimate, freedom: Array) -> Estimate:
    size = np.sqrt(pooled.theta**2 @ pooled.spread**2)[:, None] / pooled.spread
    theta = (own.theta - pooled.theta) / size
    eye = np.eye(size.shape[1])
    moderated = own.covariance * _moderation(own.scatter, freedom)[..., None, None]
    errors = moderated / size[:, :, None] / size[:, None, :] + 1e-14 * eye
    _, precision, pull = _posterior(theta, errors, np.zeros_like(size))
    score = (pull**2 / diagonals(precision)).sum(0)
    # The score's excess is the agents' mean squared difference, in the pooled standard errors.
    unseen = _SIGNIFICANT * np.sqrt(2 * len(theta))
    differs = score.max(1, keepdims=True) >= len(theta) + unseen
    differences = None
    if len(theta) > 1:
        differences = unseen * np.linalg.inv(precision.sum(0)) * size[:, :, None] * size[:, None, :]
    if not differs.any():
        return replace(pooled, differences=differences)
    # Errors are collinear, so freeing only some coefficients would blame them for the others.
    variance = _most_likely(theta, errors, np.full_like(size, 0.1) * differs)
    if variance.max() < _NEGLIGIBLE**2:
        return replace(pooled, differences=(_NEGLIGIBLE * size[..., None]) ** 2 * eye)
    mean, precision, pull = _posterior(theta, errors, variance)
    prior = variance[..., None] * eye
    left = eye - prior @ precision
    covariance = left @ prior + left @ np.linalg.inv(precision.sum(0)) @ left.swapaxes(2, 3)
    return replace(
        own,
        theta=pooled.theta + size * differs * (mean + variance * pull),
        covariance=covariance * size[:, :, None] * size[:, None, :],
        differences=differences,
    )


def _moderation(scatter: Array, freedom: Array) -> Array:
    """Factors that draw the agents' noise levels together, as far as chance explains their spread.

    An agent whose residuals happen to be small would otherwise be given too much weight.
    """
    logs = np.log(scatter.clip(np.finfo(float).tiny))
    chance = 2 / np.maximum(INDEPENDENT * freedom, 1)[:, None]
    share = chance / np.maximum(logs.var(0), chance)
    return np.exp(share * (np.log(np.exp(logs).mean(0)) - logs))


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


def refined_gain(problem: Problem, model: Model) -> DenseGain:
    """The optimum of the agents' own models."""
    return mixed_optimum(problem, model, _ACCURACY)
