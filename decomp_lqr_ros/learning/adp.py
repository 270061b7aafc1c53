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
MAX_BYTES = 4e9

_ITERATIONS = 60
_NOT_ONE_PLANT = (
    "ADP found no stabilising gain: the data do not fit one linear plant. Sensor noise and "
    "unequal robots both cause this; the regression method bears them"
)


def unknowns(n: int, m: int) -> int:
    """The number of windows that the rank condition needs, for n states and m inputs."""
    return n * (n + 1) // 2 + n * m


def check_memory(count: int, n: int, m: int) -> None:
    """Refuse ``count`` clusters with n states and m inputs each, if they would not fit."""
    columns = unknowns(n, m + 1) + n * (n + 1) // 2
    needed = 6 * 8.0 * count * columns**2
    if needed > MAX_BYTES:
        raise TooLargeError(
            f"ADP on {n} states at once has {unknowns(n, m):,} unknowns. It would need at least "
            f"as many samples and about {needed / 1e9:,.0f} GB of memory; the limit is "
            f"{MAX_BYTES / 1e9:.0f} GB. Decompose by congruence, or use regression"
        )


@dataclass(frozen=True, eq=False)
class Operators:
    """For each cluster and each basis matrix P: ``H (c, p, n, n)`` and ``L (c, p, m, n)``.

    ``misfit`` is the share of the data that the fit leaves unexplained.
    """

    H: Array
    L: Array
    misfit: float

    def evaluate(self, K: Array, W: Array, shift: Array) -> tuple[Array, Array]:
        """P with MᵀP + PM + W = 0 for M = A − BK − shift·I, and BᵀP."""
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
        self._factor = np.empty((count, 0, unknowns(n, m + 1) + n * (n + 1) // 2))
        self._origin = np.full((count, n), np.nan)

    def add(self, data: Trajectory) -> None:
        """Take in later samples of the clusters' modes, in the clusters' order."""
        count, _, width = self._factor.shape
        length = self._blocks.steps * max(width, 2**20 // (count * width))
        for start in range(0, len(data.t), length):
            if whole := self._blocks.take(data.part(slice(start, start + length))):
                self._factor = _compressed(np.concatenate([self._factor, self._rows(whole)], 1))

    def _rows(self, data: Trajectory) -> Array:
        """Each window's ∫xxᵀ, ∫uxᵀ, ∫x and Δ(xxᵀ), by the midpoint rule."""
        count = len(self._factor)
        n = self._n
        m = self._m + 1
        window = self._blocks.steps
        steps = trusted_steps(data, bridge=False)
        middle, change, u = (
            values.reshape(len(values), count, -1)
            for values in (steps.start + steps.change / 2, steps.change, steps.u)
        )
        valid: Array = np.ones((len(middle), count, 1), bool)
        if steps.valid is not None:
            valid &= steps.valid.reshape(len(middle), count, -1).all(2, keepdims=True)
        unset = np.isnan(self._origin) & valid.any(0)
        self._origin[unset] = middle[valid[..., 0].argmax(0), np.arange(count)][unset]
        middle = np.where(valid, middle - self._origin, 0)
        h = steps.duration[:, None, None]
        left = np.concatenate([middle * h, u * h, valid * h, change], axis=2)
        left, right = (a.reshape(-1, window, count, a.shape[2]) for a in (left, middle))
        sums = left.transpose(2, 0, 3, 1) @ right.transpose(2, 0, 1, 3)
        i, j = np.triu_indices(n)
        inputs = sums[:, :, n : n + m].reshape(count, len(left), -1)
        changes = sums[:, :, n + m + i, j] + sums[:, :, n + m + j, i]
        return np.concatenate([sums[:, :, i, j], inputs, changes], axis=2)

    def operators(self) -> Operators:
        """Fit the maps P → H and P → L. Raises ``DataError`` if the rank condition fails."""
        (count, rows, width) = self._factor.shape
        n = self._n
        m = self._m
        q = unknowns(n, m + 1)
        if rows < min(q + 2, width):  # the factor never has more rows than columns
            raise ExcitationError(
                f"Too little data: ADP needs more than {q + 1} windows and has {rows}",
                "Record for longer",
            )
        factor = self._factor
        lengths = np.sqrt((factor[:, :, :q] ** 2).sum(1))
        if (np.abs(diagonals(factor)[:, :q]) <= 1e-9 * lengths).any():
            raise ExcitationError(
                "Too little excitation: ADP's rank condition fails",
                "Add an independent probing signal of several frequencies to every input, or "
                "record for longer",
            )
        i, j = np.triu_indices(n)
        twice = np.where(i == j, 1.0, 2.0)
        maps = transposed(np.linalg.solve(factor[:, :q, :q], factor[:, :q, q:])) * twice[:, None]
        H = np.empty((count, width - q, n, n))
        H[..., i, j] = H[..., j, i] = maps[..., : len(i)] / twice
        misfit = frobenius(factor[:, q:, q:]) / frobenius(factor[:, :, q:])
        L = maps[..., len(i) : -n].reshape(count, -1, m, n) / 2
        return Operators(H, L, float(misfit.max()))


def _compressed(rows: Array) -> Array:
    """A triangular factor with the same Gram matrix as ``rows``."""
    if np.lib.NumpyVersion(np.__version__) >= "1.22.0":
        return np.asarray(np.linalg.qr(rows, mode="r"))
    rows = rows.copy()  # older NumPy cannot batch QR, so reflect one column at a time
    for k in range(min(rows.shape[1:])):
        v = rows[:, k:, k : k + 1].copy()
        v[:, 0, 0] += np.copysign(frobenius(v), v[:, 0, 0])
        v /= np.maximum(frobenius(v), 1e-300)[:, None, None]
        rows[:, k:, k:] -= 2 * v * (transposed(v) @ rows[:, k:, k:])
    return np.triu(rows[:, : rows.shape[2]])


def _stabilises(operators: Operators, K: Array, shift: Array) -> Array:
    P, _ = operators.evaluate(
        K, np.broadcast_to(np.eye(K.shape[2]), (len(K), *(K.shape[2],) * 2)), shift
    )
    return np.linalg.eigvalsh(P)[:, 0] > 0


def stabilising_start(operators: Operators, Q: Array, R: Array) -> Array:
    """A stabilising gain from the data alone.

    Zero stabilises A − σI for a large σ. Each policy improvement leaves room to lower σ, until
    it is below zero. Zero itself is never the start: errors in the data can make an integrator
    look barely stable, and the first iterate from there is huge and wrong.
    """
    count, _, m, n = operators.L.shape
    scale = np.abs(operators.H).sum(1).max((1, 2))
    goal = -1e-6 * scale
    K = np.zeros((count, m, n))
    safe = scale
    trial = scale / 2
    done = np.zeros(count, bool)
    Q = Q + 1e-3 * frobenius(Q)[:, None, None] * np.eye(n)  # so that P ≻ 0 means stable
    for _ in range(5 * _ITERATIONS):
        P, L = operators.evaluate(K, Q + transposed(K) @ R @ K, trial)
        stable = np.linalg.eigvalsh(P)[:, 0] > 0
        done |= stable & (trial == goal)
        if done.all():
            return K
        K = np.where((stable & ~done)[:, None, None], np.linalg.solve(R, L), K)
        safe = np.where(stable, trial, safe)
        trial = np.where(stable | done, goal, (trial + safe) / 2)
    raise DataError(_NOT_ONE_PLANT)


def policy_iterates(
    operators: Operators, Q: Array, R: Array, start: Array | None = None
) -> Iterator[Array]:
    """Yield each improved gain ``(count, m, n)``, until they have converged."""
    none = np.zeros(len(Q))
    try:
        K = stabilising_start(operators, Q, R) if start is None else start
        if start is not None and not _stabilises(operators, K, none).all():
            raise DataError(
                "initial_gain does not stabilise the plant in the data. Leave it out, and ADP "
                "finds a start of its own"
            )
        inverse = np.linalg.inv(R)
        for _ in range(_ITERATIONS):
            K, before = inverse @ operators.evaluate(K, Q + transposed(K) @ R @ K, none)[1], K
            yield K
            if (frobenius(K - before) <= 1e-6 * frobenius(K)).all():
                if _stabilises(operators, K, none).all():
                    return
                break
    except np.linalg.LinAlgError:
        pass
    raise DataError(_NOT_ONE_PLANT)
