"""Discrete time: x⁺ = Ax + Bu, and the cost is a sum. T splits it into the same clusters."""

import numpy as np
from scipy import linalg

from decomp_lqr_ros.errors import IllPosedError
from decomp_lqr_ros.lqr.matrices import Array, symmetrised, transposed

_DOUBLINGS = 60
_MARGINAL = 1e-10


def spectral_radii(M: Array) -> Array:
    """The largest modulus of each matrix's eigenvalues; ``inf`` where it overflowed."""
    finite = np.asarray(np.isfinite(M).all((1, 2)))
    radii = np.abs(np.linalg.eigvals(np.where(finite[:, None, None], M, 0))).max(-1)
    return np.where(finite, radii, np.inf)


def are_stable(M: Array) -> Array:
    """Which matrices of a stack have all poles inside the unit circle, beyond rounding."""
    return spectral_radii(M) < 1 - _MARGINAL


def discrete_lyapunov(M: Array, W: Array) -> Array:
    """Solve MᵀPM − P + W = 0 for stable matrices M, by Smith's doubling."""
    for _ in range(_DOUBLINGS):
        W = W + transposed(M) @ W @ M
        M = M @ M
        if np.abs(M).max() < 1e-9:
            break
    return symmetrised(W)


def doubled_gains(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """LQR gains for a stack of weights, by the structure-preserving doubling algorithm."""
    F = np.broadcast_to(A, Q.shape)
    G = B @ np.linalg.inv(R) @ B.T
    P = Q
    for _ in range(_DOUBLINGS):
        W = np.linalg.inv(np.eye(len(A)) + G @ P)
        P = symmetrised(P + transposed(F) @ P @ W @ F)
        F, G = F @ W @ F, G + F @ W @ G @ transposed(F)
        if not 1e-9 < np.abs(F).max() < 1e100:
            break
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def discrete_gains(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The stabilising optimal gains. Raises ``IllPosedError`` if a weight has none."""
    with np.errstate(all="ignore"):
        try:
            K = doubled_gains(A, B, Q, R)
            (failed,) = np.nonzero(~are_stable(A - B @ K))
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
