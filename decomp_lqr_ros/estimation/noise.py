"""Each sensor's noise, estimated from its readings while the filter runs."""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array

_FIRST = np.array([0.02, 0.05])[:, None, None] ** 2  # m or rad, and that a second, at first
_LEAST = np.array([1e-4, 1e-3])[:, None, None] ** 2  # likewise; zero would make S singular
_SECONDS, _MOST = 1.5, 0.15  # of averaging, and the largest share of one reading in it
_CLIPPED = 9.0  # variances, beyond which a sample is more likely a jump than noise


class SensorNoise:
    """``variance (2, R, axes)`` is that of a measured position and of a measured velocity.

    An innovation less the residual of the reading before is the difference of two readings'
    noise, and the model's error over that step. The change of this from one step to the next leaves
    a lasting error out too, so a robot that stands against its commands does not seem noisy.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._count = np.ones((2, *shape))
        self.variance = _FIRST * self._count
        self._residual, self._step = np.full((2, *self._count.shape), np.nan)

    def update(self, rows: Array, seconds: Array, innovation: Array, residual: Array) -> None:
        """Take in the readings less the prediction and less the estimate. NaN is no reading."""
        own = np.s_[:, rows] if len(rows) < self._count.shape[1] else np.s_[:]
        variance = self.variance[own]
        step = innovation - self._residual[own]
        sample = (step - self._step[own]) ** 2 / 6
        known = np.isfinite(sample)
        self._count[own] += known
        share = np.maximum(1 / self._count[own], np.minimum(seconds / _SECONDS, _MOST)[:, None])
        change = share * (np.minimum(sample, _CLIPPED * variance) - variance)
        self.variance[own] = np.maximum(variance + np.where(known, change, 0), _LEAST)
        self._residual[own] = residual
        self._step[own] = step
