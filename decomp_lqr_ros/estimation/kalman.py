"""The Kalman filter's steps, for stacks of means ``x (n, ...)`` and covariances ``P (n, n, ...)``.

The stack's axes come last, where NumPy is fastest. Measurements are of one state at a time, so
no step inverts a matrix.
"""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array


def predict(x: Array, P: Array, F: Array, forced: Array, Q: Array) -> tuple[Array, Array]:
    """x ← F·x + ``forced``, and P ← F·P·Fᵀ plus the process noise.

    ``Q (n, ...)`` is each state's noise density times the step. It is integrated by the
    trapezoid rule: half of it enters before the step, and half after.
    """
    half = np.zeros_like(P)
    for state, variance in enumerate(Q):
        half[state, state] = variance / 2
    FP = np.einsum("ij...,jk...->ik...", F, P + half)
    P = np.einsum("ik...,jk...->ij...", FP, F) + half
    return np.einsum("ij...,j...->i...", F, x) + forced, P


def correct(
    x: Array, P: Array, state: int, innovation: Array, R: Array, free: Array | bool = True
) -> tuple[Array, Array]:
    """Return x and P after a measurement of one ``state``, which has the variance ``R``.

    Only the states that are ``free (n, ...)`` change, as in Schmidt's filter. Joseph's form keeps P
    true for such a gain.
    """
    S = P[state, state] + R
    K = np.where(free, P[state] / S, 0)
    # Joseph's form, expanded: P − K·H·P − (K·H·P)ᵀ + K·S·Kᵀ.
    half = K[:, None] * (P[state] - S * K / 2)
    return x + K * innovation, P - half - half.swapaxes(0, 1)


def reset(x: Array, P: Array, state: int, chosen: Array, value: Array, variance: Array) -> None:
    """Set one ``state`` of the ``chosen`` filters anew, and uncorrelated with the others."""
    np.copyto(x[state], value, where=chosen)
    np.copyto(P[state], 0, where=chosen)
    np.copyto(P[:, state], 0, where=chosen)
    np.copyto(P[state, state], variance, where=chosen)
