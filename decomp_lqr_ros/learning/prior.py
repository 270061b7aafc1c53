"""What is expected of robots that take a velocity before any data, and Bayes' rule on that."""

from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros.learning.estimate import Estimate
from decomp_lqr_ros.lqr.matrices import Array

_LAG_ERROR = 0.12  # relative; most of the lag is the smoothing that the agents add themselves
_SCALE_ERROR = 0.1  # relative, of the speed at which a command settles
_KNOWN = 1e6  # degrees of freedom of errors that are given, and not estimated


@dataclass(frozen=True, eq=False)
class Prior:
    """v̇ = input_gain·u − damping·v, with arrays ``(..., dimensions)`` for one robot or for each."""

    input_gain: Array
    damping: Array

    def mean(self) -> "Prior":
        """Return the prior of the average robot."""
        return Prior(self.input_gain.mean(0), self.damping.mean(0))

    def estimate(self, axis: int) -> Estimate:
        """Return the prior of one axis, in the form of an estimate from no data."""
        gain = self.input_gain[..., axis]
        damping = self.damping[..., axis]
        theta = np.stack([-damping, gain], axis=-1)[..., None, :]
        covariance = _LAG_ERROR**2 * theta[..., :, None] * theta[..., None, :]
        covariance[..., 0, 1, 1] += (_SCALE_ERROR * gain) ** 2
        spread = np.array([np.mean(gain / damping), 1])
        return Estimate(
            theta,
            covariance,
            spread,
            scatter=np.zeros(1),
            correlation=np.ones((1, 1)),
            freedom=_KNOWN,
        )

    def updated(self, axis: int, data: Estimate) -> Estimate:
        """Return the posterior of one axis, given the estimate from the ``data`` alone."""
        before = self.estimate(axis)
        # This is a Kalman filter's correction, with the data's estimate as the measurement.
        K = before.covariance @ np.linalg.inv(before.covariance + data.covariance)
        theta = before.theta + (K @ (data.theta - before.theta)[..., None])[..., 0]
        weight = K.reshape(-1, 2, 2).mean(0)  # of the data, and so of their systematic errors
        return replace(
            data,
            theta=theta,
            covariance=before.covariance - K @ before.covariance,
            differences=None if data.differences is None else weight @ data.differences @ weight.T,
            bias=None if data.bias is None else data.bias @ weight.T,
        )
