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
    """K = R⁻¹BᵀP for the stabilising solution P of the axis' Riccati equation."""
    A = axis.model.A
    B = axis.model.B
    G1 = dense(axis.G1)
    R0_root = np.linalg.cholesky(np.linalg.inv(axis.R0))
    G2_root = _inverse_root(axis.G2)
    whitened = B @ R0_root

    def effort(P: Array) -> Array:  # EᵀE = PBR⁻¹BᵀP
        return _across(G2_root, _each(transposed(whitened), P))

    def residual(P: Array) -> Array:
        left = _plus_transpose(_each(transposed(A), P))
        E = effort(P)
        left -= E.T @ E
        return _add_kron(left, G1, axis.Q0)

    try:
        modes = _Modes(axis)
        own_A = modes.mean(A)
        own_B = modes.mean(whitened / modes.input_gain[:, None, None])
        S = own_B @ transposed(own_B)
        own_P = riccati(own_A, S, modes.lambdas[:, None, None] * axis.Q0)
        P = modes.solved(own_A - S @ own_P, own_P, residual, accuracy)
    except _FAILURES:
        return None
    if P is None:
        return None
    K = _across(G2_root.T, _each(np.broadcast_to(R0_root, (len(A), *R0_root.shape)), effort(P)))
    return K if _proves(axis, K, P) or is_proved_stable(axis, K) else None


def cost_matrix(axis: Axis) -> Array | None:
    """P such that x₀ᵀPx₀ is the cost of the axis' gain."""
    K = axis.K
    N = len(axis.model.A)
    priced = _across(axis.G2, _each(np.broadcast_to(axis.R0, (N, *axis.R0.shape)), K))
    P = _lyapunov(axis, K, _add_kron(K.T @ priced, dense(axis.G1), axis.Q0), EXACT)
    return P if P is not None and (_proves(axis, K, P) or is_proved_stable(axis, K)) else None


def is_proved_stable(axis: Axis, K: Array) -> bool:
    """Whether a Lyapunov function was found for A − BK. It needs no weight on every state."""
    used = (K**2).sum(0).reshape(len(axis.model.A), -1).mean(0)  # this sets the states' units
    weights = np.tile(np.where(used > 0, used, used.max() or 1), len(axis.model.A))
    P = _lyapunov(axis, K, sparse.diags(weights, format="csr"), _ROUGH)
    return P is not None and _proves(axis, K, P)


def _lyapunov(axis: Axis, K: Array, W: Coupling, accuracy: float) -> Array | None:
    """P with (A − BK)ᵀP + P(A − BK) + W = 0."""
    (N, n, m) = axis.model.B.shape
    whole = dense(W)

    def residual(P: Array) -> Array:
        left = _derivative(axis, K, P)
        left += whole
        return left

    try:
        modes = _Modes(axis)
        input_gain = modes.input_gain[:, None, None]
        own_K = _own_blocks(modes.T * modes.input_gain, K.reshape(N, m, N, n), modes.T_inv)
        M = modes.mean(axis.model.A) - modes.mean(axis.model.B / input_gain) @ own_K
        if np.linalg.eigvals(M).real.max() >= 0:
            return None
        own_W = _own_blocks(modes.T_inv.T, whole.reshape(N, n, N, n), modes.T_inv)
        return modes.solved(M, lyapunov(M, own_W), residual, accuracy)
    except _FAILURES:
        return None


def _derivative(axis: Axis, K: Array, P: Array) -> Array:
    """(A − BK)ᵀP + P(A − BK)."""
    half = _each(transposed(axis.model.A), P)
    half -= K.T @ _each(transposed(axis.model.B), P)
    return _plus_transpose(half)


def _proves(axis: Axis, K: Array, P: Array) -> bool:
    """Whether xᵀPx is positive and falls along A − BK, however P was come by."""
    falling = _derivative(axis, K, P)
    falling *= -1
    return _is_definite(falling) and _is_definite(P.copy())


def _is_definite(scratch: Array) -> bool:
    np.fill_diagonal(scratch, scratch.diagonal() * (1 - _SLACK))
    factor, failed = linalg.lapack.dpotrf(scratch.T, overwrite_a=True, clean=False)
    return not failed and bool(np.isfinite(factor.diagonal()).all())


class _Modes:
    """The modes of the mean robot.

    A robot that is b times as agile as the mean is a mean robot whose input is b² times cheaper.
    So each ``input_gain`` b moves into G2, where the congruence treats it exactly.
    """

    def __init__(self, axis: Axis) -> None:
        agility = frobenius(axis.model.B)
        self.input_gain = np.maximum(agility / (agility.mean() or 1), _WEAKEST)
        G2 = dense(axis.G2) / np.outer(self.input_gain, self.input_gain)
        self.lambdas, self.T, self.T_inv = congruence(axis.G1, G2)

    def mean(self, stack: Array) -> Array:
        """Each mode's mean of the robots' matrices, weighted by their shares in it."""
        return np.tensordot(self.T * self.T_inv.T, stack, 1)

    def solved(
        self, M: Array, start: Array, residual: Callable[[Array], Array], accuracy: float
    ) -> Array | None:
        """The P with no ``residual``, from each mode's closed loop ``M`` and its own P."""
        N, n, _ = M.shape
        # In these units P is near 1, so single precision holds it and every state counts alike.
        own = diagonals(start).mean(0)
        if not own.min() > 0:
            return None
        units = np.sqrt(own * (self.T**2).sum() / N)
        scale = np.tile(units, N)
        T, T_inv = (np.ascontiguousarray(T, np.float32) for T in (self.T.T, self.T_inv.T))
        factor, steps = _sign_steps(M * units[:, None] / units)

        def rescaled(X: Array, by: Array) -> Array:
            X *= by
            X *= by[:, None]
            return X

        def correction(P: Array) -> Array:
            X = rescaled(residual(rescaled(P.copy(), scale)), 1 / scale).astype(np.float32)
            X = _across(T_inv, _across(T_inv, X).T)
            for Z in steps:
                X += _each(Z, _each(Z, X).T)
            X = _plus_transpose(_across(T, _across(T, X).T))
            X *= factor / 2
            return X

        spread = (start / np.outer(units, units))[:, :, None] * self.T[:, None, :, None]
        P = _plus_transpose(_across(self.T.T / 2, spread.reshape(N * n, N * n)))
        del spread
        with np.errstate(all="ignore"):
            return rescaled(P, scale) if fixed_point(correction, P, accuracy) else None


def _sign_steps(M: Array) -> tuple[float, list[Array]]:
    """A factor and stacks Z such that X ← X + ZXZᵀ for each, times the factor, solves for P.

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
    """F with FᵀF = G2⁻¹."""
    if is_diagonal(G2):
        return sparse.diags(G2.diagonal() ** -0.5, format="csr")
    return np.linalg.inv(np.linalg.cholesky(dense(G2)))


def _each(blocks: Array, X: Array) -> Array:
    """diag(blocks)·X."""
    return (blocks @ X.reshape(len(blocks), -1, X.shape[1])).reshape(-1, X.shape[1])


def _across(G: Coupling, X: Array) -> Array:
    """(G⊗I)·X."""
    return (G @ X.reshape(G.shape[0], -1)).reshape(X.shape)


def _own_blocks(left: Array, blocks: Array, right: Array) -> Array:
    """The diagonal blocks of (left⊗I)·blocks·(right⊗I), for ``blocks (N, ·, N, ·)``."""
    return np.einsum("kajb,jk->kab", _across(left, blocks), right)


def _add_kron(X: Array, G: Array, weight: Array) -> Array:
    """X + G⊗weight, in place."""
    for a, b in np.argwhere(weight):
        X[a :: len(weight), b :: len(weight)] += weight[a, b] * G
    return X


def _plus_transpose(X: Array) -> Array:
    return X + X.T
