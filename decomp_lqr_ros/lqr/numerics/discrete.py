"""Discrete time: x⁺ = Ax + Bu, and the cost is a sum. T splits it into the same clusters."""

import numpy as np
from scipy import linalg

from decomp_lqr_ros.errors import IllPosedError
from decomp_lqr_ros.lqr.matrices import Array, symmetrised, transposed

_DOUBLINGS = 60  # at most; each doubles the number of steps that a sum covers
_MARGINAL = 1e-10  # distance from the unit circle within which a pole counts as on it
_DECAYED = 1e-9  # size of a transition matrix from which later steps add nothing
_DIVERGED = 1e100  # size of a transition matrix from which its square could overflow


def spectral_radii(M: Array) -> Array:
    """Return the largest modulus of each matrix's eigenvalues, or ``inf`` where it overflowed."""
    finite = np.asarray(np.isfinite(M).all((1, 2)))
    radii = np.abs(np.linalg.eigvals(np.where(finite[:, None, None], M, 0))).max(-1)
    return np.where(finite, radii, np.inf)


def are_stable(M: Array) -> Array:
    """Return which matrices of a stack have all poles inside the unit circle, beyond rounding."""
    return spectral_radii(M) < 1 - _MARGINAL


def discrete_lyapunov(M: Array, W: Array) -> Array:
    """Solve MᵀPM − P + W = 0 for stable matrices M, by Smith's doubling."""
    for _ in range(_DOUBLINGS):
        W = W + transposed(M) @ W @ M
        M = M @ M
        if np.abs(M).max() < _DECAYED:
            break
    return symmetrised(W)


def doubled_gains(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """Return the LQR gains for stacks of Q and R, by the structure-preserving doubling algorithm.

    Nothing checks that they stabilise the plant. ``discrete_gains`` does that.
    """
    F = np.broadcast_to(A, Q.shape)
    G = B @ np.linalg.inv(R) @ B.T
    P = Q
    for _ in range(_DOUBLINGS):
        W = np.linalg.inv(np.eye(len(A)) + G @ P)
        P = symmetrised(P + transposed(F) @ P @ W @ F)
        G = G + F @ W @ G @ transposed(F)
        F = F @ W @ F
        if not _DECAYED < np.abs(F).max() < _DIVERGED:
            break
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def discrete_gains(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """Return the stabilising LQR gains for stacks of Q and R, or raise ``IllPosedError``."""
    with np.errstate(all="ignore"):
        try:
            K = doubled_gains(A, B, Q, R)
            failed = np.flatnonzero(~are_stable(A - B @ K))
        except np.linalg.LinAlgError:
            K = np.zeros((len(Q), *B.T.shape))
            failed = np.arange(len(Q))
    for k in failed:  # doubling misses an unstable mode that the cost does not see
        try:
            P = linalg.solve_discrete_are(A, B, Q[k], R[k])
            K[k] = np.linalg.solve(R[k] + B.T @ P @ B, B.T @ P @ A)
        except (np.linalg.LinAlgError, ValueError):
            K[k] = np.nan
    if len(failed) and not are_stable(A - B @ K[failed]).all():
        raise IllPosedError(
            "The discrete Riccati equation has no stabilising solution: a mode of A on or outside "
            "the unit circle is not controllable through B, or one on it has no weight in Q0"
        )
    return K
