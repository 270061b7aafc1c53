"""Off-policy adaptive dynamic programming (Jiang and Jiang, 2012), batched over clusters.

Along any trajectory, Δ(xᵀPx) = ∫ xᵀHx + 2uᵀLx dt with H = AᵀP + PA and L = BᵀP. One least-squares
fit gives the linear maps P → H and P → L from data, and policy iteration needs nothing else.
States are counted from where they were first seen, which adds a constant input to the fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.errors import DataError, ExcitationError, TooLargeError
from decomp_lqr_ros.learning.steps import trusted_steps
from decomp_lqr_ros.learning.trajectory import Blocks, Trajectory
from decomp_lqr_ros.lqr.matrices import Array, diagonals, frobenius, transposed

WINDOW_SECONDS = 0.1
"""The length of the windows over which that equation is integrated."""

MAX_BYTES = 4e9
"""The memory that ADP may need before it is refused."""

_ITERATIONS = 60  # at most, of policy iteration
_CONVERGED = 1e-6  # relative change of a gain at which policy iteration ends
_RANK = 1e-9  # of a regressor's length, below which it follows from the others
_COPIES = 6  # of the triangular factor that are in memory at once
_BATCH_ENTRIES = 2**20  # of the rows that are made before they are compressed
_NOT_ONE_PLANT = (
    "ADP found no stabilising gain: the data do not fit one linear plant. Sensor noise and "
    "unequal robots both cause this; the regression method bears them"
)


def unknowns(n: int, m: int) -> int:
    """Return the number of windows that the rank condition needs, for n states and m inputs."""
    return n * (n + 1) // 2 + n * m


def _row_width(n: int, m: int) -> int:
    """Return the number of a window's regressors, with the constant input, and of its targets."""
    return unknowns(n, m + 1) + n * (n + 1) // 2


def check_memory(count: int, n: int, m: int) -> None:
    """Refuse ``count`` clusters with n states and m inputs each, if they would not fit."""
    needed = _COPIES * 8.0 * count * _row_width(n, m) ** 2
    if needed > MAX_BYTES:
        raise TooLargeError(
            f"ADP on {n} states at once has {unknowns(n, m):,} unknowns. It would need at least "
            f"as many samples and about {needed / 1e9:,.0f} GB of memory; the limit is "
            f"{MAX_BYTES / 1e9:.0f} GB. Decompose by congruence, or use regression"
        )


@dataclass(frozen=True, eq=False)
class Operators:
    """The linear maps P → AᵀP + PA and P → BᵀP of each cluster, as they were fitted to data.

    Attributes:
        H: The first map's value for each basis matrix of the symmetric P, ``(count, basis, n, n)``.
        L: The second map's, ``(count, basis, m, n)``.
        misfit: The share of the data that the fit leaves unexplained.
    """

    H: Array
    L: Array
    misfit: float

    def evaluate(self, K: Array, W: Array, shift: Array) -> tuple[Array, Array]:
        """Policy evaluation: return the P with MᵀP + PM + W = 0, and BᵀP.

        M is A − BK − shift·I, and every argument has one entry for each cluster.
        """
        count, size, m, n = self.L.shape
        i, j = np.triu_indices(n)
        # Entry (i, j) of LᵀK + KᵀL, for every basis matrix at once.
        cross = (transposed(self.L).reshape(count, -1, m) @ K).reshape(self.H.shape)
        system = transposed((self.H - cross - transposed(cross))[..., i, j])
        system = system - 2 * shift[:, None, None] * np.eye(size)
        entries = transposed(np.linalg.solve(system, -W[:, i, j, None]))
        P = np.empty((count, n, n))
        P[:, i, j] = P[:, j, i] = entries[:, 0]
        return P, (entries @ self.L.reshape(count, size, -1)).reshape(count, m, n)


class Adp:
    """The data of ``count`` clusters, kept as one triangular factor each."""

    def __init__(self, count: int, n: int, m: int, window: int) -> None:
        check_memory(count, n, m)
        self._n = n
        self._m = m
        self._blocks = Blocks(window)
        self._factor = np.empty((count, 0, _row_width(n, m)))
        self._origin = np.full((count, n), np.nan)

    def add(self, data: Trajectory) -> None:
        """Take in later samples of the clusters' modes, in the clusters' order."""
        count, _, width = self._factor.shape
        length = self._blocks.steps * max(width, _BATCH_ENTRIES // (count * width))
        for start in range(0, len(data.t), length):
            if whole := self._blocks.take(data.part(slice(start, start + length))):
                self._factor = _compressed(np.concatenate([self._factor, self._rows(whole)], 1))

    def _rows(self, data: Trajectory) -> Array:
        """Return each window's ∫xxᵀ, ∫uxᵀ, ∫x and Δ(xxᵀ), as ``(count, windows, width)``.

        The integrals are by the midpoint rule. Of a symmetric matrix, a row has the upper triangle.
        """
        count = len(self._factor)
        n = self._n
        steps = trusted_steps(data, bridge=False)
        by_cluster = (len(steps.duration), count, -1)
        middle = (steps.start + steps.change / 2).reshape(by_cluster)
        change = steps.change.reshape(by_cluster)
        u = steps.u.reshape(by_cluster)
        valid: Array = np.ones((len(middle), count, 1), bool)
        if steps.valid is not None:
            valid &= steps.valid.reshape(by_cluster).all(2, keepdims=True)
        unset = np.isnan(self._origin) & valid.any(0)
        self._origin[unset] = middle[valid[..., 0].argmax(0), np.arange(count)][unset]
        middle = np.where(valid, middle - self._origin, 0)

        # Every entry of a row is a window's sum of one of these factors times x.
        duration = steps.duration[:, None, None]
        constant_input = np.where(valid, duration, 0)
        factors = np.concatenate([middle * duration, u * duration, constant_input, change], axis=2)
        by_window = factors.reshape(-1, self._blocks.steps, count, factors.shape[2])
        states = middle.reshape(-1, self._blocks.steps, count, n)
        sums = by_window.transpose(2, 0, 3, 1) @ states.transpose(2, 0, 1, 3)
        of_states, of_inputs, of_changes = np.split(sums, [n, n + self._m + 1], axis=2)
        i, j = np.triu_indices(n)
        columns = [
            of_states[..., i, j],
            of_inputs.reshape(count, len(by_window), -1),
            of_changes[..., i, j] + of_changes[..., j, i],
        ]
        return np.concatenate(columns, axis=2)

    def operators(self) -> Operators:
        """Fit the maps P → H and P → L. Raises ``DataError`` if the rank condition fails."""
        count, rows, width = self._factor.shape
        n = self._n
        m = self._m
        regressors = unknowns(n, m + 1)
        if rows < min(regressors + 2, width):  # the factor never has more rows than columns
            raise ExcitationError(
                f"Too little data: ADP needs more than {regressors + 1} windows and has {rows}",
                "Record for longer",
            )
        factor = self._factor
        lengths = np.sqrt((factor[:, :, :regressors] ** 2).sum(1))
        if (np.abs(diagonals(factor)[:, :regressors]) <= _RANK * lengths).any():
            raise ExcitationError(
                "Too little excitation: ADP's rank condition fails",
                "Add an independent probing signal of several frequencies to every input, or "
                "record for longer",
            )
        i, j = np.triu_indices(n)
        twice = np.where(i == j, 1.0, 2.0)  # an entry off the diagonal stands for two
        maps = (
            transposed(
                np.linalg.solve(
                    factor[:, :regressors, :regressors], factor[:, :regressors, regressors:]
                )
            )
            * twice[:, None]
        )
        H = np.empty((count, width - regressors, n, n))
        H[..., i, j] = H[..., j, i] = maps[..., : len(i)] / twice
        misfit = frobenius(factor[:, regressors:, regressors:]) / frobenius(
            factor[:, :, regressors:]
        )
        L = maps[..., len(i) : -n].reshape(count, -1, m, n) / 2
        return Operators(H, L, float(misfit.max()))


def _compressed(rows: Array) -> Array:
    """Return a triangular factor for each cluster, with the same Gram matrix as its ``rows``."""
    if np.lib.NumpyVersion(np.__version__) < "1.22.0":  # it takes one matrix at a time
        return np.array([np.linalg.qr(each, mode="r") for each in rows])
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _stabilises(operators: Operators, K: Array) -> bool:
    """Return whether every cluster's gain is stabilising, by Lyapunov's test."""
    count, _, n = K.shape
    P, _ = operators.evaluate(K, np.broadcast_to(np.eye(n), (count, n, n)), shift=np.zeros(count))
    return bool((np.linalg.eigvalsh(P)[:, 0] > 0).all())


def stabilising_start(operators: Operators, Q: Array, R: Array) -> Array:
    """Return a stabilising gain ``(count, m, n)`` from the data alone.

    Zero stabilises A − σI for a large σ. Each policy improvement leaves room to lower σ, until
    it is below zero. Zero itself is never the start: errors in the data can make an integrator
    look barely stable, and the first iterate from there is huge and wrong.
    """
    count, _, m, n = operators.L.shape
    scale = np.abs(operators.H).sum(1).max((1, 2))
    final_shift = -1e-6 * scale
    K = np.zeros((count, m, n))
    stable_shift = scale
    shift = scale / 2
    done = np.zeros(count, bool)
    Q = Q + 1e-3 * frobenius(Q)[:, None, None] * np.eye(n)  # so that P ≻ 0 means stable
    for _ in range(5 * _ITERATIONS):
        P, L = operators.evaluate(K, Q + transposed(K) @ R @ K, shift)
        stable = np.linalg.eigvalsh(P)[:, 0] > 0
        done |= stable & (shift == final_shift)
        if done.all():
            return K
        K = np.where((stable & ~done)[:, None, None], np.linalg.solve(R, L), K)
        stable_shift = np.where(stable, shift, stable_shift)
        shift = np.where(stable | done, final_shift, (shift + stable_shift) / 2)
    raise DataError(_NOT_ONE_PLANT)


def policy_iterates(
    operators: Operators, Q: Array, R: Array, start: Array | None = None
) -> Iterator[Array]:
    """Yield each improved gain ``(count, m, n)``, until they have converged."""
    no_shift = np.zeros(len(Q))
    try:
        K = stabilising_start(operators, Q, R) if start is None else start
        if start is not None and not _stabilises(operators, K):
            raise DataError(
                "initial_gain does not stabilise the plant in the data. Leave it out, and ADP "
                "finds a start of its own"
            )
        R_inv = np.linalg.inv(R)
        for _ in range(_ITERATIONS):
            _, BtP = operators.evaluate(K, Q + transposed(K) @ R @ K, no_shift)
            previous = K
            K = R_inv @ BtP
            yield K
            if (frobenius(K - previous) <= _CONVERGED * frobenius(K)).all():
                if _stabilises(operators, K):
                    return
                break
    except np.linalg.LinAlgError:
        pass
    raise DataError(_NOT_ONE_PLANT)
