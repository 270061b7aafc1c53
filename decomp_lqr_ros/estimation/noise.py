"""Each sensor's noise, estimated from its readings while the filter runs."""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array

# Variances of a position (m or rad) and of a velocity (m/s or rad/s).
_FIRST = np.array([0.02, 0.05])[:, None, None] ** 2  # before any reading
_LEAST = np.array([1e-4, 1e-3])[:, None, None] ** 2  # zero would make S singular

_AVERAGING_TIME = 1.5  # s
_LARGEST_SHARE = 0.15  # of one reading in the average
_CLIPPED = 9.0  # variances, beyond which a sample is more likely a jump than noise


class SensorNoise:
    """Estimates ``variance (2, R, axes)``, that of a measured position and of a measured velocity.

    An innovation less the residual of the reading before is the difference of two readings' noise,
    plus the model's error over that step. Differencing once more removes a lasting error of the
    model, so a robot that stands against its commands does not seem noisy. This second difference
    has 1 + 4 + 1 = 6 times the noise's variance.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._count = np.ones((2, *shape))
        self.variance = _FIRST * self._count
        self._residual = np.full_like(self._count, np.nan)
        self._step = np.full_like(self._count, np.nan)

    def update(self, rows: Array, seconds: Array, innovation: Array, residual: Array) -> None:
        """Take in a reading of each of the ``rows``, which came ``seconds (k,)`` after the last.

        ``innovation`` and ``residual`` are ``(2, k, axes)``: the reading less the prediction, and
        less the new estimate. NaN stands for no reading.
        """
        # A plain slice is much quicker, and at most ticks every robot has a reading.
        own = np.s_[:, rows] if len(rows) < self._count.shape[1] else np.s_[:]
        variance = self.variance[own]
        step = innovation - self._residual[own]
        sample = (step - self._step[own]) ** 2 / 6
        known = np.isfinite(sample)
        self._count[own] += known
        steady_share = np.minimum(seconds / _AVERAGING_TIME, _LARGEST_SHARE)
        share = np.maximum(1 / self._count[own], steady_share[:, None])
        change = share * (np.minimum(sample, _CLIPPED * variance) - variance)
        self.variance[own] = np.maximum(variance + np.where(known, change, 0), _LEAST)
        self._residual[own] = residual
        self._step[own] = step
