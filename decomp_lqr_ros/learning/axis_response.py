"""How one axis of a robot follows its commands.

A command passes a delay, a dead band and a rate limiter. The limiter's output r then drives a
first-order lag, v̇ = input_gain·r − damping·v. ``axis_fit`` fits this model to a record.
"""

from enum import IntEnum

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array

_SERIES_BELOW = 1e-4  # damping·seconds; there the series is exact to rounding, and the ratio is not


class RatePattern(IntEnum):
    """Which changes of its command a rate limiter slows down. The other changes are instant."""

    SYMMETRIC = 0
    """Every change."""

    SPEEDING_UP = 1
    """Speeding up, forwards or backwards."""

    INCREASING = 2
    """Increases of the signed value."""

    SPEEDING_UP_FORWARDS = 3
    """Speeding up forwards only."""

    HARDER_BRAKING = 4
    """Every change, with a higher limit for braking. Only the fit uses this pattern."""


def lagged(
    v: Array, acceleration: Array | float, damping: Array, seconds: float | Array
) -> tuple[Array, Array]:
    """Return the travel and the final velocity after ``seconds`` of v̇ = acceleration − damping·v.

    The solution is exact, also with no damping. The arguments broadcast against each other.
    """
    z = damping * seconds
    small = np.abs(z) < _SERIES_BELOW
    safe_z = np.where(small, 1.0, z)
    # These are the exponential integrator's φ₂(−z) and φ₁(−z).
    phi_2 = np.where(small, 1 / 2 - z / 6, (np.expm1(-safe_z) + safe_z) / safe_z**2)
    phi_1 = 1 - z * phi_2
    impulse = acceleration * seconds
    travel = seconds * (phi_1 * v + phi_2 * impulse)
    final_velocity = (1 - z * phi_1) * v + phi_1 * impulse
    return travel, final_velocity


def ramped(
    output: Array, command: Array, most: Array, pattern: Array | float = 0
) -> tuple[Array, Array]:
    """Return a rate limiter's mean output over one step, and its output at the step's end.

    Args:
        output: The limiter's output at the step's start.
        command: The value towards which the output moves.
        most: The largest limited change in one step.
        pattern: The ``RatePattern`` of each limiter. The default is the symmetric one.
    """
    if np.count_nonzero(pattern):
        output = clipped(output, *jump_range(command, pattern))
    change = clipped(command - output, -most, most)
    mean = output + change * (1 - np.abs(change) / (2 * most))
    return mean, output + change


def jump_range(command: Array, pattern: Array | float) -> tuple[Array, Array]:
    """Return the bounds into which a limiter's output jumps, before it ramps to the ``command``."""
    symmetric = pattern == RatePattern.SYMMETRIC
    increasing = pattern == RatePattern.INCREASING
    forwards_only = pattern == RatePattern.SPEEDING_UP_FORWARDS
    floor = np.where(symmetric | increasing, -np.inf, np.minimum(command, 0))
    ceiling = np.where(increasing | forwards_only, command, np.maximum(command, 0))
    return floor, np.where(symmetric, np.inf, ceiling)


def clipped(values: Array, low: Array, high: Array) -> Array:
    """Return the same as ``np.clip``, which is slower on small arrays."""
    return np.minimum(np.maximum(values, low), high)
