"""Lyapunov and Riccati equations, solved for a whole stack of systems at once.

Both use the matrix sign function (Roberts, 1980). It needs only inverses and products, which
NumPy batches, and unlike an eigenvector method it is at ease with repeated poles.
"""

import numpy as np
from scipy import linalg

from decomp_lqr_ros.errors import IllPosedError
from decomp_lqr_ros.lqr.matrices import Array, diagonals, frobenius, symmetrised, transposed

ACCURACY = 1e-10
"""The relative residual at which a Riccati solution is accepted."""

_MARGINAL = 1e-12  # of a matrix's norm, within which a pole counts as on the imaginary axis
_ITERATIONS = 60  # at most, of Newton's iteration for the sign function
_SCALED_ABOVE = 0.05  # relative change of an iterate; scaling speeds up the first steps only
_CONVERGED = 2e-6  # relative change; convergence is quadratic, so the error is then its square


def decay_rates(M: Array) -> Array:
    """Return minus the largest real part of each matrix's eigenvalues, or 0 if that is rounding."""
    rates = -np.linalg.eigvals(M).real.max(-1)
    return np.where(np.abs(rates) > _MARGINAL * frobenius(M), rates, 0.0)


def lyapunov(M: Array, W: Array) -> Array:
    """Solve MᵀP + PM + W = 0 for Hurwitz matrices M."""
    for _ in range(_ITERATIONS):
        inverse = np.linalg.inv(M)
        scale = np.sqrt(frobenius(inverse) / frobenius(M))[..., None, None]
        W = (scale * W + transposed(inverse) @ W @ inverse / scale) / 2
        M = (scale * M + inverse / scale) / 2
        if np.abs(M + np.eye(M.shape[-1])).max() < 1e-13:
            break
    return symmetrised(W) / 2


def cost_matrices(A: Array, B: Array, Q: Array, R: Array, K: Array) -> Array:
    """Return the P for which x₀ᵀPx₀ is the cost of the stabilising gain K."""
    return lyapunov(A - B @ K, Q + transposed(K) @ R @ K)


def riccati(A: Array, S: Array, Q: Array) -> Array:
    """Return the stabilising P of AᵀP + PA − PSP + Q = 0, where S = BR⁻¹Bᵀ.

    The arguments broadcast to a stack ``(count, n, n)``. Raises ``IllPosedError`` if a system
    has no such solution.
    """
    P, solved = stabilising(A, S, Q)
    for k in np.flatnonzero(~solved):  # badly scaled systems, which SciPy balances first
        A, S, Q = np.broadcast_arrays(A, S, Q)
        P[k] = _by_schur(A[k], S[k], Q[k])
    return P


def stabilising(A: Array, S: Array, Q: Array) -> tuple[Array, Array]:
    """Try the sign function on ``riccati``'s equations, in which S and Q may be indefinite.

    Returns the stack of P, and a mask of those that are accurate and stabilising.
    """
    shape = np.broadcast(A, S, Q).shape
    try:
        with np.errstate(all="ignore"):
            P = _by_sign(A, S, Q, shape)
            return P, (residuals(A, S, Q, P) < ACCURACY) & _stable(A - S @ P, P)
    except np.linalg.LinAlgError:
        return np.zeros(shape), np.zeros(shape[0], bool)


def residuals(A: Array, S: Array, Q: Array, P: Array) -> Array:
    """Return each Riccati equation's largest residual, relative to its row's and column's terms."""
    drift = P @ A
    effort = P @ S @ P
    terms = np.abs(diagonals(drift)) + np.abs(diagonals(effort)) + np.abs(diagonals(Q))
    size = np.sqrt(terms + 1e-12 * terms.max(-1, keepdims=True) + 1e-300)
    left = np.abs(drift + transposed(drift) - effort + Q)
    return (left / size[..., None] / size[..., None, :]).max((-1, -2))


def _stable(M: Array, P: Array) -> Array | bool:
    """Return which matrices are Hurwitz. Where P proves it for all, no eigenvalues are needed."""
    drift = P @ M
    both = np.concatenate([P, -drift - transposed(drift)])
    try:
        np.linalg.cholesky(both - 1e-8 * np.abs(both).max() * np.eye(M.shape[-1]))
    except np.linalg.LinAlgError:
        return decay_rates(M) > 0
    return True


def _by_sign(A: Array, S: Array, Q: Array, shape: tuple[int, ...]) -> Array:
    """Return P from the sign of the Hamiltonian Z, whose stable subspace is spanned by [I; P]."""
    count, n, _ = shape
    Z = np.empty((count, 2 * n, 2 * n))
    Z[:, :n, :n] = A
    Z[:, :n, n:] = -S
    Z[:, n:, :n] = -Q
    Z[:, n:, n:] = -transposed(A)
    change = np.inf
    for _ in range(_ITERATIONS):
        inverse = np.linalg.inv(Z)
        if change > _SCALED_ABOVE:
            scale = np.sqrt(frobenius(inverse) / frobenius(Z))[:, None, None]
            Z = Z * scale
            inverse = inverse / scale
        step = (inverse - Z) / 2
        Z += step
        change = np.abs(step).max() / np.abs(Z).max()
        if change <= _CONVERGED or np.isnan(change):
            break
    Z += np.eye(2 * n)
    right = transposed(Z[:, :, n:])
    return symmetrised(-np.linalg.solve(right @ Z[:, :, n:], right @ Z[:, :, :n]))


def _by_schur(A: Array, S: Array, Q: Array) -> Array:
    """Return one system's P by SciPy's solver, or raise ``IllPosedError``."""
    values, vectors = np.linalg.eigh(symmetrised(S))
    B = vectors * np.sqrt(values.clip(0))
    try:
        P = linalg.solve_continuous_are(A, B, symmetrised(Q), np.eye(len(A)))
        if decay_rates(A - S @ P) > 0:
            return P
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise IllPosedError("The Riccati equation has no stabilising solution")
