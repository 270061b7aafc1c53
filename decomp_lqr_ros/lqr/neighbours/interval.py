"""Stability of a neighbour-only gain for every eigenvalue in its interval."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import linalg

from decomp_lqr_ros.lqr.gain import NeighbourGain
from decomp_lqr_ros.lqr.matrices import Array, kron
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.numerics.riccati import decay_rates

_SWEEP_POINTS = 32  # at which the decay rate is measured, besides the possible crossings


def sweep(interval: tuple[float, float], count: int) -> Array:
    """Return points across an interval: ``count`` evenly spaced, and as many on a log scale."""
    return np.union1d(np.linspace(*interval, count), np.geomspace(*interval, count))


def interval_decay_rate(gain: NeighbourGain, model: Model) -> float:
    """Return the slowest decay rate found in the interval. It is positive only if all is stable.

    A pole of M(λ) = A − Bκ(λ) can cross the imaginary axis only where M⊕M is singular. That is
    a polynomial eigenvalue problem, so testing at and between its roots leaves nothing out.
    """
    low, high = gain.interval
    roots = (low + high + (high - low) * _crossings(gain, model)) / 2
    edges = np.union1d(sweep(gain.interval, _SWEEP_POINTS), roots)
    lambdas = np.concatenate([edges, (edges[1:] + edges[:-1]) / 2])
    return float(decay_rates(model.A - model.B @ gain.at(lambdas)).min())


def _crossings(gain: NeighbourGain, model: Model) -> Array:
    """Return the real parts of the roots of det(M⊕M), on the interval mapped to [−1, 1].

    They are the eigenvalues of the colleague pencil, the companion form of a Chebyshev series.
    """
    if not gain.hops:
        return np.empty(0)
    M = -model.B @ gain.coefficients
    M[0] += model.A
    eye = np.eye(len(model.A))
    kronecker_sums = (kron(M, eye) + kron(eye, M)) / np.abs(M).max()
    degree = gain.hops
    size = len(eye) ** 2
    # Row j writes s·Tⱼ(s) as a Chebyshev series. The last row has the highest term eliminated.
    nodes = np.cos(np.linspace(0, np.pi, degree + 1))
    values = chebvander(nodes, degree)
    shift = np.linalg.solve(values, nodes[:, None] * values[:, :degree]).T
    left = np.kron(shift[:, :degree], np.eye(size))
    right = np.eye(degree * size)
    left[-size:] = kronecker_sums[degree] @ left[-size:] - shift[-1, degree] * np.hstack(
        list(kronecker_sums[:degree])
    )
    right[-size:, -size:] = kronecker_sums[degree]
    roots = linalg.eigvals(left, right)
    return roots.real[np.isfinite(roots) & (np.abs(roots.real) < 1)]
