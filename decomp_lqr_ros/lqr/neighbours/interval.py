"""Stability of a neighbour-only gain for every eigenvalue in its interval."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import linalg

from decomp_lqr_ros.lqr.gain import NeighbourGain
from decomp_lqr_ros.lqr.matrices import Array, kron
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.numerics.riccati import decay_rates


def sweep(interval: tuple[float, float], count: int) -> Array:
    """Points across an interval: ``count`` evenly spaced and as many evenly on a log scale."""
    return np.union1d(np.linspace(*interval, count), np.geomspace(*interval, count))


def interval_decay_rate(gain: NeighbourGain, model: Model) -> float:
    """The slowest decay rate found in the interval; positive only if all of it is stable.

    A pole of M(λ) = A − Bκ(λ) can cross the imaginary axis only where M⊕M is singular. That is
    a polynomial eigenvalue problem, so testing at and between its roots leaves nothing out.
    """
    low, high = gain.interval
    roots = (low + high + (high - low) * _crossings(gain, model)) / 2
    edges = np.union1d(sweep(gain.interval, 32), roots)
    lambdas = np.concatenate([edges, (edges[1:] + edges[:-1]) / 2])
    return float(decay_rates(model.A - model.B @ gain.at(lambdas)).min())


def _crossings(gain: NeighbourGain, model: Model) -> Array:
    """Real parts in [−1, 1] of the roots of det(M⊕M), by a colleague pencil."""
    if not gain.hops:
        return np.empty(0)
    M = -model.B @ gain.coefficients
    M[0] += model.A
    eye = np.eye(len(model.A))
    sums = (kron(M, eye) + kron(eye, M)) / np.abs(M).max()
    k = gain.hops
    size = len(eye) ** 2
    # Row j writes s·Tⱼ(s) in terms of T₀ … T_k; the last row then has T_k eliminated.
    nodes = np.cos(np.linspace(0, np.pi, k + 1))
    values = chebvander(nodes, k)
    shift = np.linalg.solve(values, nodes[:, None] * values[:, :k]).T
    left = np.kron(shift[:, :k], np.eye(size))
    right = np.eye(k * size)
    left[-size:] = sums[k] @ left[-size:] - shift[-1, k] * np.hstack(list(sums[:k]))
    right[-size:, -size:] = sums[k]
    roots = linalg.eigvals(left, right)
    return roots.real[np.isfinite(roots) & (np.abs(roots.real) < 1)]
