"""Gains u = −Kx in three forms: factored by T, dense, and polynomial in the graph."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import sparse

from decomp_lqr_ros.errors import InputError, TooLargeError
from decomp_lqr_ros.lqr.archive import write_archive
from decomp_lqr_ros.lqr.confidence.confidence_set import Evidence
from decomp_lqr_ros.lqr.decomposition import congruence
from decomp_lqr_ros.lqr.limits import MAX_MATRIX_ENTRIES, check_agents
from decomp_lqr_ros.lqr.matrices import Array, as_finite, as_numbers, check_shape
from decomp_lqr_ros.lqr.model import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class Gain(ABC):
    """A fleet's state feedback. ``gain(x)`` is the input u = −Kx, and ``Gain(K)`` wraps a matrix.

    Attributes:
        model: The estimated or given model that the gain was made for.
        agents: The robots' names, where they have any.
        drives: What a run measured about each robot.
        dt: The sampling time of a model in discrete time, or 0.
        evidence: What ``guarantee`` needs of a learned gain's data.
    """

    model: Model | None = None
    agents: tuple[str, ...] = ()
    drives: Array | None = None
    dt: float = 0.0
    evidence: Evidence | None = None

    def __new__(cls, *_: Any, **__: Any) -> "Gain":
        return super().__new__(DenseGain if cls is Gain else cls)

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """The numbers of agents, of inputs and of states: N, m and n."""

    @abstractmethod
    def _times(self, x: Array) -> Array:
        """Return Kx, of shape ``(N, m)``, for a state of shape ``(N, n)``."""

    @abstractmethod
    def _dense(self) -> Array:
        """Return K, of shape ``(N·m, N·n)``."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """Return the numbers that define K, from which ``gain_from`` rebuilds it."""

    def __call__(self, x: Any) -> Array:
        """Return the input ``(N, m)`` for a state ``(N, n)``. A flat state gives a flat input."""
        N, m, n = self.shape
        x = as_numbers("x", x)
        # A plain matrix counts as one agent's, so the state's rows say how many agents there are.
        if N == 1 and x.ndim == 2 and x.size == n and m % len(x) == 0:
            return self(x.ravel()).reshape(len(x), -1)
        check_shape("x", x.shape, (N, n), (N * n,))
        u = -self._times(x.reshape(N, n))
        return u if x.ndim == 2 else u.ravel()

    def matrix(self) -> Array:
        """Return the dense K, of shape ``(N·m, N·n)``."""
        N, m, n = self.shape
        if N * m * N * n > MAX_MATRIX_ENTRIES:
            raise TooLargeError(
                f"A dense K for {N} agents would take {8e-9 * N * m * N * n:.1f} GB. "
                "Call the gain instead: gain(x)"
            )
        return self._dense()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the gain to ``path`` atomically, for ``load_gain``."""
        arrays = self.arrays()
        if self.model:
            arrays.update(A=self.model.A, B=self.model.B)
        if self.drives is not None:
            arrays.update(drives=self.drives)
        if self.dt:
            arrays.update(dt=np.array(self.dt))
        if self.evidence:
            arrays.update(self.evidence.plants().arrays())
        write_archive(Path(path), {**arrays, "agents": np.array(self.agents, dtype=str)})


@dataclass(frozen=True, eq=False)
class ModalGain(Gain):
    """K = (T⁻¹⊗I) diag(κ) (T⊗I), the paper's equation (18).

    ``stacks`` holds the κ of equally large clusters as arrays ``(count, s·m, s·n)``.
    ``by_agent`` says that mode i was learned from agent i's own data.
    """

    T: Array
    T_inv: Array
    stacks: tuple[Array, ...]
    by_agent: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        N = len(self.T)
        inputs = sum(len(stack) * stack.shape[1] for stack in self.stacks)
        states = sum(len(stack) * stack.shape[2] for stack in self.stacks)
        return N, inputs // N, states // N

    @property
    def kappa(self) -> list[Array]:
        """Each cluster's gain."""
        return [kappa for stack in self.stacks for kappa in stack]

    def with_modes(self) -> Iterator[tuple[Array, slice]]:
        """Yield each stack of κ, with the rows of T that belong to it."""
        start = 0
        m = self.shape[1]
        for stack in self.stacks:
            stop = start + len(stack) * stack.shape[1] // m
            yield stack, slice(start, stop)
            start = stop

    def _times(self, x: Array) -> Array:
        xi = self.T @ x
        v = [
            (kappas @ xi[modes].reshape(len(kappas), -1, 1)).ravel()
            for kappas, modes in self.with_modes()
        ]
        return self.T_inv @ np.concatenate(v).reshape(len(x), -1)

    def _dense(self) -> Array:
        N, m, n = self.shape
        rows = []
        for stack, modes in self.with_modes():
            count = len(stack)
            size = stack.shape[1] // m
            blocks = stack.reshape(count, size, m, size, n)
            T = self.T[modes].reshape(count, size, N)
            # κ(T⊗I) for each cluster c, whose modes are a and b. The agents are j.
            rows.append(np.einsum("cambn,cbj->camjn", blocks, T).reshape(count * size, -1))
        return (self.T_inv @ np.vstack(rows)).reshape(N * m, N * n)

    def arrays(self) -> dict[str, Array]:
        stacks = {f"kappa_{k}": stack for k, stack in enumerate(self.stacks)}
        return {"T": self.T, "T_inv": self.T_inv, "by_agent": np.array(self.by_agent), **stacks}


@dataclass(frozen=True, eq=False)
class DenseGain(Gain):
    """A gain with no structure, as a mixed fleet needs: ``blocks`` is K as ``(N, m, N, n)``."""

    blocks: Array

    def __post_init__(self) -> None:
        """A plain matrix counts as one agent's, until ``as_gain`` is told the fleet's sizes."""
        if np.ndim(self.blocks) != 4:
            K = np.atleast_2d(as_finite("K", self.blocks))
            check_shape("K", K.shape, K.shape[-2:])
            object.__setattr__(self, "blocks", K[None, :, None])

    @property
    def shape(self) -> tuple[int, int, int]:
        N, m, _, n = self.blocks.shape
        return N, m, n

    def _times(self, x: Array) -> Array:
        return self.blocks.reshape(len(x), -1, x.size) @ x.ravel()

    def _dense(self) -> Array:
        N, m, n = self.shape
        return self.blocks.reshape(N * m, N * n).copy()

    def arrays(self) -> dict[str, Array]:
        return {"K": self.blocks}


@dataclass(frozen=True, eq=False)
class NeighbourGain(Gain):
    """K = Σⱼ Tⱼ(G2⁻¹G1)⊗Cⱼ for Chebyshev polynomials Tⱼ on ``interval``.

    ``weights`` is G2's diagonal and ``coefficients`` is C, ``(hops + 1, m, n)``. The gap on
    the gain's ``model`` is at most ``gap_bound``.
    """

    G1: sparse.csr_matrix
    weights: Array
    interval: tuple[float, float]
    coefficients: Array
    gap_bound: float = np.inf

    @property
    def hops(self) -> int:
        """The number of edges along the graph over which an agent needs the others' states."""
        return len(self.coefficients) - 1

    @property
    def shape(self) -> tuple[int, int, int]:
        _, m, n = self.coefficients.shape
        return len(self.weights), m, n

    def basis(self, lambdas: Array) -> Array:
        """Return the polynomials' values Tⱼ(λ), of shape ``(len(lambdas), hops + 1)``."""
        low, high = self.interval
        return chebvander((2 * lambdas - low - high) / (high - low), self.hops)

    def at(self, lambdas: Array) -> Array:
        """Return the gain κ of a mode with each eigenvalue λ, as ``(len(lambdas), m, n)``."""
        return np.tensordot(self.basis(lambdas), self.coefficients, 1)

    def modal(self) -> ModalGain:
        """Return the same gain, factored by an eigendecomposition."""
        check_agents(len(self.weights), "Treating a neighbour-only gain mode by mode")
        lambdas, T, T_inv = congruence(self.G1, sparse.diags(self.weights, format="csr"))
        return ModalGain(T, T_inv, (self.at(lambdas),), model=self.model)

    def _times(self, x: Array) -> Array:
        return self._clenshaw(x @ C.T for C in self.coefficients[::-1])

    def _dense(self) -> Array:
        N, m, n = self.shape
        terms = (np.kron(np.eye(N), C).reshape(N, -1) for C in self.coefficients[::-1])
        return self._clenshaw(terms).reshape(N * m, N * n)

    def _clenshaw(self, terms: Iterator[Array]) -> Array:
        """Sum the series by Clenshaw's recurrence, with one sparse product for each hop.

        The ``terms`` come with the highest degree first, and are overwritten to save memory.
        """
        low, high = self.interval
        scale = (2 / (high - low) / self.weights)[:, None]
        shift = (high + low) / (high - low)
        latest = next(terms)
        before: Array | float = 0.0
        for degree, term in zip(range(self.hops - 1, -1, -1), terms, strict=True):
            # This multiplies by G2⁻¹G1, with its spectrum mapped to [−1, 1].
            step = self.G1 @ latest
            step *= scale
            step -= shift * latest
            term += step
            if degree > 0:  # the recurrence has 2·step, but for its last term
                term += step
            term -= before
            before = latest
            latest = term
        return latest

    def arrays(self) -> dict[str, Array]:
        return {
            "coefficients": self.coefficients,
            "interval": np.array(self.interval),
            "gap_bound": np.array(self.gap_bound),
            "weights": self.weights,
            "G1_data": self.G1.data,
            "G1_indices": self.G1.indices,
            "G1_indptr": self.G1.indptr,
        }


def as_gain(gain: Any, N: int, n: int, m: int) -> Gain:
    """Return a ``Gain`` or a plain matrix K as a ``Gain``, checked against a fleet's sizes."""
    if not isinstance(gain, Gain):
        gain = DenseGain(np.atleast_2d(as_finite("K", gain)))
    if isinstance(gain, DenseGain) and gain.shape[0] == 1 and not gain.model:
        check_shape("K", gain.shape[1:], (N * m, N * n))
        return replace(gain, blocks=gain.blocks.reshape(N, m, N, n))
    if gain.shape != (N, m, n):
        agents, inputs, states = gain.shape
        raise InputError(
            f"The gain is for another fleet: {agents} agents with {states} states and {inputs} "
            f"inputs each, not {N} agents with {n} states and {m} inputs"
        )
    return gain
