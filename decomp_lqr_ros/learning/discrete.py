"""A fleet's gain in discrete time, from data alone."""

from dataclasses import replace

from decomp_lqr_ros.errors import warn
from decomp_lqr_ros.learning.instrumental import InstrumentalRegression
from decomp_lqr_ros.learning.refinement import fleet_estimate, why_not_refined
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.solve import solve


def learn_discrete(
    problem: Problem, data: Trajectory, dt: float, refine: bool, decomposition: str
) -> Gain:
    """Return the optimal gain for x⁺ = Ax + Bu, with one model, or with one each to ``refine``."""
    regression = InstrumentalRegression(data, dt)
    estimate = fleet_estimate(regression)
    if estimate.misfit:
        warn(estimate.misfit)
    if refine and (reason := why_not_refined(problem, hops=None)):
        warn(reason)
        refine = False
    model = estimate.model() if refine else regression.pooled().model()
    gain = solve(problem, model.A, model.B, dt=dt, decomposition=decomposition)
    return replace(gain, evidence=estimate)
