"""Tells a plant that no model of ours fits from a noisy one.

White noise, in the sensors or in the plant, leaves residuals that are correlated only as far as
their windows overlap. A nonlinearity or a state that is not given leaves smoother ones, or far
larger ones than the noise from sample to sample accounts for.
"""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.learning.least_squares import least_squares
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.lqr.matrices import Array, diagonals

_NOTABLE = 0.01  # of a state's squared changes
_SIGNIFICANT = 4.0  # standard deviations of a correlation
_BEYOND_SENSORS = 30.0  # times the variance that sensor noise explains
_BEYOND_PROCESS = 3.0  # likewise for process noise, which the windows do not average away
_SAMPLES = 2000  # of each agent, that show the noise
_PAST = 4  # samples from which the next is predicted


@dataclass(frozen=True, eq=False)
class Misfit:
    """The ``shares`` of each state's squared changes that neither a model nor noise explains."""

    shares: Array

    def __str__(self) -> str:
        """Words for a misfit that rules the model's form out, and nothing for a smaller one."""
        state = int(self.shares.argmax())
        if self.shares[state] < _NOTABLE:
            return ""
        return (
            f"No model of ours fits the data: {np.sqrt(self.shares[state]):.0%} of the motion of "
            f"state {state} is left unexplained, and noise cannot be the cause. The agents may "
            "be nonlinear, disturbed, coupled other than along the graph, or have states that are "
            "not given"
        )


def is_significant(correlation: Array, freedom: float) -> Array:
    """Where the residuals' ``correlation``, less what noise would give, is more than chance."""
    return np.asarray(correlation * np.sqrt(freedom) > _SIGNIFICANT)


def misfit_in(windows: Windows, sample: Trajectory | None = None) -> Misfit:
    """What a model for each agent leaves unexplained. A ``sample`` shows the data's noise."""
    regressors = windows.n + windows.m
    own = windows.own_fits()
    some = own.channels
    shares = own.squares / diagonals(own.gram)[:, regressors:].sum(0).clip(1e-200)
    freedom = (windows.count[some] - 1 - regressors).sum()
    is_misfit = is_significant(own.correlation - windows.overlap, freedom)
    if sample and shares.max() >= _NOTABLE:
        noise = _innovations(sample.part(slice(_SAMPLES)).of(some))
        by_sensors = windows.change_gain[some].sum() * noise
        by_sensors += windows.integral_gain[some] @ (own.theta[..., : windows.n] ** 2 @ noise)
        by_process = windows.integral_gain[some].sum() / windows.step**2 * noise
        is_misfit |= own.squares > np.maximum(
            _BEYOND_SENSORS * by_sensors, _BEYOND_PROCESS * by_process
        )
    return Misfit(np.where(is_misfit, shares, 0.0))


def _innovations(data: Trajectory) -> Array:
    """The variance of each state that the samples before do not predict; NaN if there are too few.

    Neither kind of noise can be larger.
    """
    n = data.x.shape[2]
    count = max(len(data.t) - _PAST, 0)
    samples = np.concatenate([data.x, data.u], axis=2)
    spans = [samples[first : first + count] for first in range(_PAST)]
    variances = []
    for rows in np.concatenate([*spans, data.x[_PAST:]], axis=2).swapaxes(0, 1):
        whole = rows[np.isfinite(rows).all(1)]
        if len(whole) > 3 * whole.shape[1]:
            variances.append(least_squares(np.cov(whole.T), whole.shape[1] - n).squares.clip(0))
    return np.mean(variances, axis=0) if variances else np.full(n, np.nan)
