"""A mixed fleet's Riccati and Lyapunov equations, solved through the modes of its mean robot.

The mean robot's closed loop is block-diagonal in the modes, so its Lyapunov operator is cheap to
invert. Applied to the true fleet's residual, that inverse gives a correction to P, and a dozen
corrections reach the true solution. A result is returned only with a proof that its loop is
stable. Otherwise the result is None, and the caller turns to a dense method.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from decomp_lqr_ros.errors import IllPosedError
from decomp_lqr_ros.lqr.couplings import Coupling, dense, is_diagonal
from decomp_lqr_ros.lqr.decomposition import congruence
from decomp_lqr_ros.lqr.matrices import Array, diagonals, frobenius, transposed
from decomp_lqr_ros.lqr.numerics.anderson import fixed_point
from decomp_lqr_ros.lqr.numerics.riccati import lyapunov, riccati
from decomp_lqr_ros.lqr.unequal.axes import Axis

EXACT = 1e-12
"""The relative accuracy of P that matches the dense methods'."""

_ROUGH = 1e-3  # relative accuracy of a P that only has to prove stability
_SIGN_ERROR = 0.1  # of the modes' own inverse; the robots' differences leave about as much
_SIGN_STEPS = 12  # enough for poles with a damping ratio of 0.01
_WEAKEST = 1e-3  # of the mean input gain; it keeps G2 regular if a robot has no input at all
_SLACK = 1e-9  # of the diagonal, by which a proof must hold; rounding stays far below it
_FAILURES = (IllPosedError, np.linalg.LinAlgError)


def optimal_gain(axis: Axis, accuracy: float) -> Array | None:
    """Return K = R⁻¹BᵀP for the axis' stabilising P, to a relative ``accuracy``, or None."""
    A = axis.model.A
    B = axis.model.B
    G1 = dense(axis.G1)
    R0_root = np.linalg.cholesky(np.linalg.inv(axis.R0))
    G2_root = _inverse_root(axis.G2)
    whitened = B @ R0_root

    def effort(P: Array) -> Array:
        """Return an E with EᵀE = PBR⁻¹BᵀP."""
        return _kron_times(G2_root, _block_times(transposed(whitened), P))

    def residual(P: Array) -> Array:
        left = _plus_transpose(_block_times(transposed(A), P))
        E = effort(P)
        left -= E.T @ E
        return _add_kron(left, G1, axis.Q0)

    try:
        modes = _Modes(axis)
        mode_A = modes.mean(A)
        mode_B = modes.mean(whitened / modes.input_gain[:, None, None])
        S = mode_B @ transposed(mode_B)
        mode_P = riccati(mode_A, S, modes.lambdas[:, None, None] * axis.Q0)
        P = modes.solved(mode_A - S @ mode_P, mode_P, residual, accuracy)
    except _FAILURES:
        return None
    if P is None:
        return None
    R0_roots = np.broadcast_to(R0_root, (len(A), *R0_root.shape))
    K = _kron_times(G2_root.T, _block_times(R0_roots, effort(P)))
    return K if _is_lyapunov_function(axis, K, P) or is_proved_stable(axis, K) else None


def cost_matrix(axis: Axis) -> Array | None:
    """Return the P for which x₀ᵀPx₀ is the cost of the axis' gain, or None."""
    K = axis.K
    N = len(axis.model.A)
    RK = _kron_times(axis.G2, _block_times(np.broadcast_to(axis.R0, (N, *axis.R0.shape)), K))
    W = _add_kron(K.T @ RK, dense(axis.G1), axis.Q0)
    P = _lyapunov(axis, K, W, EXACT)
    if P is None:
        return None
    return P if _is_lyapunov_function(axis, K, P) or is_proved_stable(axis, K) else None


def is_proved_stable(axis: Axis, K: Array) -> bool:
    """Return whether a Lyapunov function is found for A − BK, even if Q is singular."""
    N = len(axis.model.A)
    # Each state is weighted by how strongly K feeds it back, so that its units do not matter.
    feedback = (K**2).sum(0).reshape(N, -1).mean(0)
    weights = np.tile(np.where(feedback > 0, feedback, feedback.max() or 1), N)
    P = _lyapunov(axis, K, sparse.diags(weights, format="csr"), _ROUGH)
    return P is not None and _is_lyapunov_function(axis, K, P)


def _lyapunov(axis: Axis, K: Array, W: Coupling, accuracy: float) -> Array | None:
    """Return the P with (A − BK)ᵀP + P(A − BK) + W = 0, or None."""
    N, n, m = axis.model.B.shape
    dense_W = dense(W)

    def residual(P: Array) -> Array:
        left = _derivative(axis, K, P)
        left += dense_W
        return left

    try:
        modes = _Modes(axis)
        input_gain = modes.input_gain[:, None, None]
        mode_K = _diagonal_blocks(modes.T * modes.input_gain, K.reshape(N, m, N, n), modes.T_inv)
        M = modes.mean(axis.model.A) - modes.mean(axis.model.B / input_gain) @ mode_K
        if np.linalg.eigvals(M).real.max() >= 0:
            return None
        mode_W = _diagonal_blocks(modes.T_inv.T, dense_W.reshape(N, n, N, n), modes.T_inv)
        return modes.solved(M, lyapunov(M, mode_W), residual, accuracy)
    except _FAILURES:
        return None


def _derivative(axis: Axis, K: Array, P: Array) -> Array:
    """Return (A − BK)ᵀP + P(A − BK)."""
    half = _block_times(transposed(axis.model.A), P)
    half -= K.T @ _block_times(transposed(axis.model.B), P)
    return _plus_transpose(half)


def _is_lyapunov_function(axis: Axis, K: Array, P: Array) -> bool:
    """Return whether xᵀPx is positive and falls along A − BK, however inexact P is."""
    falling = _derivative(axis, K, P)
    falling *= -1
    return _is_definite(falling) and _is_definite(P.copy())


def _is_definite(scratch: Array) -> bool:
    """Return whether a matrix is positive definite, with some slack. It is overwritten."""
    np.fill_diagonal(scratch, scratch.diagonal() * (1 - _SLACK))
    factor, failed = linalg.lapack.dpotrf(scratch.T, overwrite_a=True, clean=False)
    return not failed and bool(np.isfinite(factor.diagonal()).all())


class _Modes:
    """The modes of the mean robot.

    A robot that is b times as agile as the mean is a mean robot whose input is b² times cheaper.
    So each ``input_gain`` b moves into G2, where the congruence treats it exactly.
    """

    def __init__(self, axis: Axis) -> None:
        input_sizes = frobenius(axis.model.B)
        self.input_gain = np.maximum(input_sizes / (input_sizes.mean() or 1), _WEAKEST)
        G2 = dense(axis.G2) / np.outer(self.input_gain, self.input_gain)
        self.lambdas, self.T, self.T_inv = congruence(axis.G1, G2)

    def mean(self, stack: Array) -> Array:
        """Return each mode's mean of the robots' matrices, weighted by their shares in the mode."""
        return np.tensordot(self.T * self.T_inv.T, stack, 1)

    def solved(
        self, M: Array, start: Array, residual: Callable[[Array], Array], accuracy: float
    ) -> Array | None:
        """Return the fleet's P for which ``residual(P)`` is zero, or None if it is not found.

        ``M`` is each mode's closed loop, and ``start`` is each mode's own P, both ``(N, n, n)``.
        """
        N, n, _ = M.shape
        mean_diagonal = diagonals(start).mean(0)
        if not mean_diagonal.min() > 0:
            return None
        # In these units P is near 1, so single precision holds it and every state counts alike.
        units = np.sqrt(mean_diagonal * (self.T**2).sum() / N)
        scale = np.tile(units, N)
        to_modes = np.ascontiguousarray(self.T_inv.T, np.float32)
        from_modes = np.ascontiguousarray(self.T.T, np.float32)
        factor, steps = _sign_steps(M * units[:, None] / units)

        def rescaled(X: Array, by: Array) -> Array:
            X *= by
            X *= by[:, None]
            return X

        def correction(P: Array) -> Array:
            """Solve the mean robot's Lyapunov equation, with the residual at P as its weight."""
            X = rescaled(residual(rescaled(P.copy(), scale)), 1 / scale).astype(np.float32)
            X = _kron_times(to_modes, _kron_times(to_modes, X).T)
            for Z in steps:
                X += _block_times(Z, _block_times(Z, X).T)
            X = _plus_transpose(_kron_times(from_modes, _kron_times(from_modes, X).T))
            X *= factor / 2
            return X

        # The first guess is (T⊗I)ᵀ diag(start) (T⊗I).
        right_half = (start / np.outer(units, units))[:, :, None] * self.T[:, None, :, None]
        P = _plus_transpose(_kron_times(self.T.T / 2, right_half.reshape(N * n, N * n)))
        del right_half  # it is as large as P
        with np.errstate(all="ignore"):
            return rescaled(P, scale) if fixed_point(correction, P, accuracy) else None


def _sign_steps(M: Array) -> tuple[float, list[Array]]:
    """Return a factor and stacks Z: X ← X + ZXZᵀ for each Z, times the factor, turns W into P.

    These are the steps of ``riccati.lyapunov`` for the block-diagonal M. Unlike a basis of
    eigenvectors they bear repeated poles, which a critically damped mode has.
    """
    poles = np.linalg.eigvals(M)
    factor = 0.5
    steps = []
    for _ in range(_SIGN_STEPS):
        scale = 1 / np.sqrt(np.abs(poles).min() * np.abs(poles).max())
        inverse = np.linalg.inv(scale * M)
        steps.append(np.ascontiguousarray(transposed(inverse), np.float32))
        M = (scale * M + inverse) / 2
        poles = (scale * poles + 1 / (scale * poles)) / 2
        factor *= scale / 2
        if np.abs(poles + 1).max() < _SIGN_ERROR:
            break
    return float(factor), steps


def _inverse_root(G2: Coupling) -> Coupling:
    """Return an F with FᵀF = G2⁻¹."""
    if is_diagonal(G2):
        return sparse.diags(G2.diagonal() ** -0.5, format="csr")
    return np.linalg.inv(np.linalg.cholesky(dense(G2)))


def _block_times(blocks: Array, X: Array) -> Array:
    """Return diag(blocks)·X."""
    return (blocks @ X.reshape(len(blocks), -1, X.shape[1])).reshape(-1, X.shape[1])


def _kron_times(G: Coupling, X: Array) -> Array:
    """Return (G⊗I)·X."""
    return (G @ X.reshape(G.shape[0], -1)).reshape(X.shape)


def _diagonal_blocks(left: Array, blocks: Array, right: Array) -> Array:
    """Return the diagonal blocks of (left⊗I)·blocks·(right⊗I), for ``blocks (N, ·, N, ·)``."""
    return np.einsum("kajb,jk->kab", _kron_times(left, blocks), right)


def _add_kron(X: Array, G: Array, weight: Array) -> Array:
    """Add G⊗weight to X in place, and return X."""
    for a, b in np.argwhere(weight):
        X[a :: len(weight), b :: len(weight)] += weight[a, b] * G
    return X


def _plus_transpose(X: Array) -> Array:
    return X + X.T
