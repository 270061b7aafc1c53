"""A test of whether large residuals are noise, or show that no linear model fits the plant.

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

_NOTABLE = 0.01  # of a state's squared changes, from which a misfit rules the model out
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
        """Return a message for a misfit that rules the model out, and "" for a smaller one."""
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
    """Return where the residuals' ``correlation``, less what noise gives, is more than chance."""
    return np.asarray(correlation * np.sqrt(freedom) > _SIGNIFICANT)


def misfit_in(windows: Windows, sample: Trajectory | None = None) -> Misfit:
    """Return what a model for each agent leaves unexplained. A ``sample`` shows the noise."""
    regressors = windows.n + windows.m
    own = windows.own_fits()
    channels = own.channels
    shares = own.squares / diagonals(own.gram)[:, regressors:].sum(0).clip(1e-200)
    freedom = (windows.count[channels] - 1 - regressors).sum()
    is_misfit = is_significant(own.correlation - windows.process_noise_correlation, freedom)
    if sample and shares.max() >= _NOTABLE:
        noise = _innovations(sample.part(slice(_SAMPLES)).of(channels))
        by_sensors = windows.change_variance[channels].sum() * noise
        by_sensors += windows.integral_variance[channels] @ (
            own.theta[..., : windows.n] ** 2 @ noise
        )
        by_process = windows.integral_variance[channels].sum() / windows.step**2 * noise
        is_misfit |= own.squares > np.maximum(
            _BEYOND_SENSORS * by_sensors, _BEYOND_PROCESS * by_process
        )
    return Misfit(np.where(is_misfit, shares, 0.0))


def _innovations(data: Trajectory) -> Array:
    """Return the variance ``(n,)`` of each state that the samples before it do not predict.

    Neither kind of noise can be larger. It is NaN if there are too few samples.
    """
    n = data.x.shape[2]
    count = max(len(data.t) - _PAST, 0)
    samples = np.concatenate([data.x, data.u], axis=2)
    spans = [samples[first : first + count] for first in range(_PAST)]
    variances = []
    for rows in np.concatenate([*spans, data.x[_PAST:]], axis=2).swapaxes(0, 1):
        complete = rows[np.isfinite(rows).all(1)]
        if len(complete) > 3 * complete.shape[1]:
            variances.append(
                least_squares(np.cov(complete.T), complete.shape[1] - n).squares.clip(0)
            )
    return np.mean(variances, axis=0) if variances else np.full(n, np.nan)
