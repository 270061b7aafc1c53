"""What a calibration fit takes and returns: a ``Record`` of some moves, and an ``AxisFit``.

Shapes are written with R robots, K ticks of k commands each, and S samples of j positions each.
"""

from dataclasses import dataclass, replace

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array

LONGEST_DELAY = 2.5
"""The longest delay that a fit looks for, in seconds."""

FITTED_NUMBERS = 8
"""About the degrees of freedom that a fit takes from each axis of a record."""


@dataclass(frozen=True, eq=False)
class Record:
    """The commands that some robots were given, and the positions that they reported.

    Attributes:
        period: The seconds for which each command is held.
        commands: The commands, ``(R, K, k)``.
        times: The samples' times in seconds from the first command, ``(R, S)``.
        positions: The samples, in metres or radians, ``(R, S, j)``.
        weights: Each sample's weight, ``(R, S)``. It is 0 for a missing sample.
        may_drift: Whether the robots may have had an initial velocity and a steady disturbance.
        whitening: Matrices ``(R, S, S)`` that make the positions' errors white, if they are not.
        coarse: Whether the positions are too few or too noisy to show a model's finer points.
    """

    period: float
    commands: Array
    times: Array
    positions: Array
    weights: Array
    may_drift: bool
    whitening: Array | None = None
    coarse: bool = False

    def of(self, robots: Array | slice) -> "Record":
        """Return the record of some of the robots."""
        arrays = {name: value[robots] for name, value in vars(self).items() if np.ndim(value)}
        return replace(self, **arrays)


@dataclass(frozen=True, eq=False)
class AxisFit:
    """Each robot's fitted response. An attribute has the shape ``(R,)`` unless another is given.

    Attributes:
        input_gain: The acceleration along each position's axis for each command, ``(R, j, k)``.
        damping: The inverse of the lag, in 1/s.
        delay: The seconds until a command acts.
        rate: The rate limit, in the command's units per second.
        dead_band: The smallest command that was seen to act.
        signal_to_noise: Each command's effect divided by its standard error, ``(R, k)``.
        reach: The farthest that one command moved the robot.
        noise: The residuals' standard deviation.
        tilting: The seconds that a drone takes to tilt. It is 0 for other robots.
        errors: Standard errors, ``(R, 4)``, or 0 where there is none. The first is the delay's, in
            seconds. The others are relative: the scale's, the lag's, and that of the rate limit
            or of the time to tilt.
        pattern: The ``RatePattern``. It is the symmetric one for forces and for drones.
        residuals: The positions less the fit, with no weights, ``(R, S, j)``.
    """

    input_gain: Array
    damping: Array
    delay: Array
    rate: Array
    dead_band: Array
    signal_to_noise: Array
    reach: Array
    noise: Array
    tilting: Array
    errors: Array
    pattern: Array
    residuals: Array


def errors_from_rivals(parameters: Array, squares: Array) -> Array:
    """Return the standard errors ``(..., p)`` that rival fits imply for the chosen fit.

    A rival whose sum of squares is worse by z² lies z standard errors away, and at least one.

    Args:
        parameters: The p parameters of each fit, ``(..., fits, p)``, with the chosen fit first.
        squares: Each fit's sum of squared residuals over the noise's variance, ``(..., fits)``.
    """
    sigmas = np.sqrt((squares - squares[..., :1]).clip(1))[..., None]
    return (np.abs(parameters - parameters[..., :1, :]) / sigmas).max(-2)
