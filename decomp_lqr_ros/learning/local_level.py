"""Errors that wander and jump, as a random walk plus white noise (Harvey's local level model).

Its Kalman filter's innovations are white. So a fit to data that have passed that filter is one of
generalised least squares, and its standard errors hold.
"""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array

_LEAST_GAIN = 0.15  # a short record cannot rule out a slow walk
_BREAK = 5.0  # standard deviations of a step
_LEAST_BREAK = 0.01  # m or rad; on exact poses, smaller steps are the model's own errors
_MEDIAN = 0.6745  # standard deviations, the median size of a normal variable


@dataclass(frozen=True, eq=False)
class LocalLevel:
    """The filter's ``gain``, its innovations' ``variance``, and where the level ``breaks``."""

    gain: float
    variance: float
    breaks: Array

    @classmethod
    def of(cls, errors: Array) -> "LocalLevel":
        """Fit the model to ``errors (S, j)``, whose steps are a moving average of first order."""
        steps = np.diff(errors, axis=0)
        typical = np.median(np.abs(steps), axis=0).max() / _MEDIAN
        breaks = np.abs(steps).max(1) > max(_BREAK * typical, _LEAST_BREAK)
        steps = np.where(breaks[:, None], 0, steps)
        squares = max((steps**2).sum(), 1e-30)
        anticorrelation = np.clip(-(steps[1:] * steps[:-1]).sum() / squares, 1e-6, 0.5)
        ma_coefficient = min(
            (1 - np.sqrt(1 - 4 * anticorrelation**2)) / (2 * anticorrelation), 1 - _LEAST_GAIN
        )
        variance = (steps**2).mean(0).max() / (1 + ma_coefficient**2)
        return cls(gain=1 - ma_coefficient, variance=variance, breaks=np.append(False, breaks))

    @property
    def walk(self) -> float:
        """The variance of the random walk's step."""
        return self.gain**2 * self.variance

    @property
    def white(self) -> float:
        """The variance of the white noise."""
        return (1 - self.gain) * self.variance

    def whitening(self) -> Array:
        """Return the matrix ``(S, S)`` that turns the errors into the filter's innovations."""
        matrix = np.eye(len(self.breaks))
        level = np.zeros(len(self.breaks))
        for k, row in enumerate(matrix):
            row -= level
            begins_anew = k == 0 or self.breaks[k]
            level += row if begins_anew else self.gain * row
        return matrix
