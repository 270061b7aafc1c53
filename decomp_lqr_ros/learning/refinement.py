"""From the decomposed gain to a mixed fleet's optimum."""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.learning.estimate import Estimate, Estimator
from decomp_lqr_ros.learning.windows import INDEPENDENT
from decomp_lqr_ros.lqr.gain import DenseGain
from decomp_lqr_ros.lqr.matrices import Array, diagonals, transposed
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.unequal.mixed import mixed_optimum

MAX_REFINED_STATES = 1600
"""States n·N up to which a fleet in motion is refined: 400 robots in 2-D, 266 in 3-D.

Beyond that it would wait minutes for its gain. ``learn`` has the time, and goes on to the limit
for unequal agents.
"""

_ACCURACY = 1e-8  # relative, of the refined gain; even clean data give no better models
_SIGNIFICANT = 4.0  # standard deviations, from which the agents count as different
_FIRST_VARIANCE = 0.1  # relative, between the agents, from which the search for it sets out
_VARIANCE_STEPS = 24  # of that search
_NEGLIGIBLE = 1e-3  # a relative difference between robots that costs under 0.0001 %


def why_not_refined(problem: Problem, hops: int | None, states: int = MAX_REFINED_STATES) -> str:
    """Return why refinement, which is limited to so many ``states``, is skipped, or else ""."""
    if hops is not None:
        return "refinement is skipped, because a refined gain is not neighbour-only"
    if problem.N * problem.n > states:
        return (
            f"refinement is skipped above {states // problem.n} agents, "
            f"and this fleet has {problem.N}"
        )
    return ""


def fleet_estimate(regression: Estimator) -> Estimate:
    """Return each agent's model, shrunk toward the fleet's as far as its uncertainty warrants.

    This is empirical Bayes. Each coefficient gets its most likely variance across the fleet. But a
    state's equation stays the pooled one, unless in some coefficient of it the agents differ by
    significantly more than their errors: noise that passed for a difference in how positions
    follow velocities would cost more than the real differences gain.
    """
    return regression.diagnosed(_shrunk(regression.pooled(), regression.each(), regression.freedom))


def _shrunk(pooled: Estimate, own: Estimate, freedom: Array) -> Estimate:
    """Return the estimate of ``fleet_estimate``, from the pooled one and the agents' own."""
    # Each coefficient is measured in the size at which it alone would give its state's motion.
    units = np.sqrt(pooled.theta**2 @ pooled.spread**2)[:, None] / pooled.spread
    offsets = (own.theta - pooled.theta) / units
    agents = len(offsets)
    eye = np.eye(units.shape[1])
    moderated = own.covariance * _moderation(own.scatter, freedom)[..., None, None]
    errors = moderated / units[:, :, None] / units[:, None, :] + 1e-14 * eye

    # If the agents are equal, each coefficient's score is χ² with a degree of freedom for each.
    _, precision, pull = _posterior(offsets, errors, np.zeros_like(units))
    score = (pull**2 / diagonals(precision)).sum(0)
    by_chance = _SIGNIFICANT * np.sqrt(2 * agents)
    row_differs = score.max(1, keepdims=True) >= agents + by_chance
    # The score's excess is the agents' mean squared difference, in the pooled standard errors.
    hidden = None
    if agents > 1:
        hidden = by_chance * np.linalg.inv(precision.sum(0)) * units[:, :, None] * units[:, None, :]
    if not row_differs.any():
        return replace(pooled, differences=hidden)

    # Errors are collinear, so freeing only some coefficients would blame them for the others.
    first_variance = np.where(row_differs, _FIRST_VARIANCE, np.zeros_like(units))
    variance = _most_likely(offsets, errors, first_variance)
    if variance.max() < _NEGLIGIBLE**2:
        return replace(pooled, differences=(_NEGLIGIBLE * units[..., None]) ** 2 * eye)
    mean, precision, pull = _posterior(offsets, errors, variance)
    prior = variance[..., None] * eye
    shrinkage = eye - prior @ precision
    from_mean = shrinkage @ np.linalg.inv(precision.sum(0)) @ transposed(shrinkage)
    covariance = shrinkage @ prior + from_mean
    return replace(
        own,
        theta=pooled.theta + np.where(row_differs, units * (mean + variance * pull), 0),
        covariance=covariance * units[:, :, None] * units[:, None, :],
        differences=hidden,
    )


def _moderation(scatter: Array, freedom: Array) -> Array:
    """Return factors that draw the agents' noise levels together, as far as chance explains them.

    An agent whose residuals happen to be small would otherwise be given too much weight.
    """
    logs = np.log(scatter.clip(np.finfo(float).tiny))
    chance = 2 / np.maximum(INDEPENDENT * freedom, 1)[:, None]
    share = chance / np.maximum(logs.var(0), chance)
    return np.exp(share * (np.log(np.exp(logs).mean(0)) - logs))


def _posterior(theta: Array, errors: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Return the fleet's mean, each agent's precision, and each agent's pull.

    The pull is the precision times the agent's distance from the mean. ``theta`` is estimated with
    the covariances ``errors``, and its true values scatter about the mean with this ``variance``.
    """
    precision = np.linalg.inv(errors + variance[..., None] * np.eye(theta.shape[-1]))
    mean = np.linalg.solve(precision.sum(0), (precision @ theta[..., None]).sum(0))[..., 0]
    return mean, precision, (precision @ (theta - mean)[..., None])[..., 0]


def _most_likely(theta: Array, errors: Array, variance: Array) -> Array:
    """Return the variances under which the estimates are most likely, by fixed-point steps."""
    for _ in range(_VARIANCE_STEPS):
        _, precision, pull = _posterior(theta, errors, variance)
        variance = variance * (pull**2).sum(0) / diagonals(precision).sum(0)
    return variance


def refined_gain(problem: Problem, model: Model) -> DenseGain:
    """Return the optimal gain for the agents' own models."""
    return mixed_optimum(problem, model, _ACCURACY)
