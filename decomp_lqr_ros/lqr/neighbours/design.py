"""The neighbour-only gain: a polynomial in G1, fitted for cost over G1's spectrum."""

from dataclasses import replace
from numbers import Integral

import numpy as np
from scipy import sparse

from decomp_lqr_ros.errors import InputError, TooFewHopsError
from decomp_lqr_ros.lqr.clusters import mode_gains
from decomp_lqr_ros.lqr.couplings import is_diagonal, spectral_interval
from decomp_lqr_ros.lqr.gain import NeighbourGain
from decomp_lqr_ros.lqr.matrices import Array, traces, transposed
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.lqr.neighbours.gap_bound import gap_bound
from decomp_lqr_ros.lqr.neighbours.interval import interval_decay_rate, sweep
from decomp_lqr_ros.lqr.numerics.riccati import cost_matrices, decay_rates, lyapunov
from decomp_lqr_ros.lqr.problem import Problem, check_anchored

MAX_HOPS = 16

_LANCZOS_STEPS = 8
_PROBE_ENTRIES = 8000  # of all of Lanczos' random vectors together; a large graph needs only one
_MOST_PROBES = 16
_EVEN_POINTS = 16  # across the interval, which are fitted besides the eigenvalues
_EVEN_SHARES = (0.002, 0.05, 1.0)  # their total weight; more is tried if a fit is unstable
_MOST_STEPS = 6  # of the fit for cost
_LEAST_PROGRESS = 1e-7  # of the cost, by which a step must lower it


def neighbour_gain(problem: Problem, model: Model, hops: int) -> NeighbourGain:
    """Return a gain that uses only agents within ``hops`` edges, and is stable for every mode.

    It is fitted to the mean model, and its ``gap_bound`` is for ``model`` itself.
    """
    if isinstance(hops, bool) or not isinstance(hops, Integral) or not 0 <= hops <= MAX_HOPS:
        raise InputError(f"hops must be a whole number from 0 to {MAX_HOPS}, but is {hops!r}")
    if not is_diagonal(check_anchored(problem).G2):
        raise InputError("hops needs a diagonal G2, because any other has a dense inverse")
    G1 = sparse.csr_matrix(problem.G1)
    weights = problem.G2.diagonal()
    interval = spectral_interval(G1, weights)
    density = _spectral_density(G1, weights)

    mean = model.mean()

    def fitted(degree: int) -> NeighbourGain | None:
        zeros = np.zeros((degree + 1, problem.m, problem.n))
        blank = NeighbourGain(G1, weights, interval, zeros, model=model)
        for share in _EVEN_SHARES:
            gain = _fit(blank, problem, mean, density, even_share=share)
            if interval_decay_rate(gain, mean) > 0:
                return gain
        return None

    if gain := fitted(int(hops)):
        return replace(gain, gap_bound=gap_bound(gain, problem, model))
    enough = next((more for more in range(hops + 1, MAX_HOPS + 1) if fitted(more)), None)
    remedy = f"hops={enough} is stable" if enough else f"nor was one up to hops={MAX_HOPS}"
    raise TooFewHopsError(
        f"With hops={hops}, no gain was found that is stable for all eigenvalues from "
        f"{interval[0]:.3g} to {interval[1]:.3g}; {remedy}",
        enough,
    )


def _spectral_density(G1: sparse.csr_matrix, weights: Array) -> tuple[Array, Array]:
    """Return points and masses that stand for the eigenvalues of diag(weights)⁻¹ G1.

    This is stochastic Lanczos quadrature, with one column of ``vector`` for each random probe.
    """
    N = len(weights)
    probes = int(np.clip(_PROBE_ENTRIES // N, 1, _MOST_PROBES))
    inverse = 1 / weights[:, None]
    vector = np.random.default_rng(0).uniform(-1, 1, (N, probes)) * np.sqrt(inverse)

    def inner(a: Array, b: Array) -> Array:
        return np.einsum("ij,ij,i->j", a, b, weights)

    vector /= np.sqrt(inner(vector, vector))
    jacobi = np.zeros((probes, _LANCZOS_STEPS + 1, _LANCZOS_STEPS + 1))
    before = np.zeros_like(vector)
    for k in range(_LANCZOS_STEPS):
        step = G1 @ vector
        step *= inverse
        step -= before
        alpha = inner(step, vector)
        step -= alpha * vector
        beta = np.sqrt(inner(step, step))
        jacobi[:, k, k] = alpha
        jacobi[:, k + 1, k] = beta
        vector *= beta
        step /= np.where(beta > 1e-10 * alpha, beta, np.inf)  # an exhausted probe becomes zero
        before = vector
        vector = step
    points, vectors = np.linalg.eigh(jacobi[:, :-1, :-1])
    return points.ravel(), vectors[:, 0].ravel() ** 2 / probes


def _fit(
    blank: NeighbourGain,
    problem: Problem,
    model: Model,
    density: tuple[Array, Array],
    even_share: float,
) -> NeighbourGain:
    """Return the ``blank`` gain with the coefficients that minimise Σ mass·trace P(λ).

    A mode's excess cost is trace(ΔκᵀR Δκ X), with X its closed loop's Gramian. So each step is
    a least-squares fit weighted by X, after which P and X are brought up to date.
    """
    A = model.A
    B = model.B
    R0 = problem.R0
    points, masses = density
    even = sweep(blank.interval, _EVEN_POINTS)
    lambdas = np.concatenate([points.clip(*blank.interval), even])
    mass = np.concatenate([masses, np.full(len(even), even_share / len(even))])
    basis = blank.basis(lambdas)
    Q = lambdas[:, None, None] * problem.Q0
    K = mode_gains(lambdas, problem.Q0, R0, model)
    target = K
    best = None
    lowest = np.inf
    for _ in range(_MOST_STEPS):
        X = lyapunov(transposed(A - B @ K), np.eye(problem.n)) * mass[:, None, None]
        normal = np.einsum("pi,pj,pab->iajb", basis, basis, X).reshape(basis.shape[1] * len(A), -1)
        right = np.einsum("pi,pma->iam", basis, target @ X).reshape(-1, problem.m)
        solution = np.linalg.lstsq(normal, right, rcond=None)[0]
        gain = replace(blank, coefficients=transposed(solution.reshape(-1, problem.n, problem.m)))
        K = gain.at(lambdas)
        if decay_rates(A - B @ K).min() <= 0:
            break
        P = cost_matrices(A, B, Q, R0, K)
        total = mass @ traces(P)
        if total > lowest * (1 - _LEAST_PROGRESS):
            break
        best = gain
        lowest = total
        target = np.linalg.solve(R0, B.T) @ P
    return best or gain
