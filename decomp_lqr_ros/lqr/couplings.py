"""Checks and spectral bounds for G1 and G2, which stay sparse where they come sparse."""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh, splu

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.lqr.matrices import (
    ASYMMETRY,
    Array,
    as_symmetric,
    asymmetry,
    check_square,
    rounding_of,
)

Coupling = Any
"""A symmetric N×N NumPy array or ``scipy.sparse.csr_matrix``."""

SINGULAR = 1e-12
"""An eigenvalue this small, relative to the diagonal, counts as zero."""

_LEAST_FOR_ARPACK = 50  # rows, below which the dense eigenvalues are used
_LOOSE_BOUND = 1e-3  # of the upper bound, below which Gershgorin's lower bound says too little


def as_coupling(name: str, value: Any) -> Coupling:
    """Return a checked, symmetric copy of ``value``, which is sparse if ``value`` is."""
    if not sparse.issparse(value):
        return as_symmetric(name, value)
    check_square(name, value.shape)
    if value.dtype.kind == "c":
        raise InputError(f"{name} must hold real numbers")
    matrix = sparse.csr_matrix(value, dtype=float, copy=True)
    matrix.sum_duplicates()
    largest = max(matrix.data.max(initial=0), -matrix.data.min(initial=0))
    if not np.isfinite(largest):
        raise InputError(f"{name} must be finite, but holds NaN or infinity")
    skew = (matrix - matrix.T).tocoo()
    if not skew.nnz:
        return matrix
    if skew.data.max() > rounding_of(value, ASYMMETRY) * largest:
        worst = skew.data.argmax()
        raise asymmetry(name, matrix, skew.row[worst], skew.col[worst])
    return ((matrix + matrix.T) / 2).tocsr()


def dense(matrix: Coupling) -> Array:
    """Return the matrix as a NumPy array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def is_diagonal(matrix: Coupling) -> bool:
    """Return whether every entry off the diagonal is zero."""
    entries = matrix.data if sparse.issparse(matrix) else matrix
    return bool(np.count_nonzero(entries != 0) == np.count_nonzero(matrix.diagonal()))


def magnitudes(matrix: Coupling) -> Coupling:
    """Return the entries' absolute values. A sparse result shares the matrix's indices."""
    if sparse.issparse(matrix):
        parts = (np.abs(matrix.data), matrix.indices, matrix.indptr)
        return sparse.csr_matrix(parts, shape=matrix.shape)
    return np.abs(matrix)


def is_definite(matrix: Coupling) -> bool:
    """Return whether a symmetric matrix is positive definite, whatever the units of its rows."""
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        return False
    row_sums = magnitudes(matrix) @ np.ones(len(diagonal))
    if (row_sums < (2 - SINGULAR) * diagonal).all():
        return True  # Gershgorin settles diag(anchor) + L without a factorisation
    try:
        if not sparse.issparse(matrix):
            linalg.cholesky(matrix - SINGULAR * np.diag(diagonal), check_finite=False)
            return True
        # SciPy has no sparse Cholesky. LU with pivots on the diagonal is the same test.
        factors = splu(
            (matrix - sparse.diags(SINGULAR * diagonal)).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except (linalg.LinAlgError, RuntimeError):
        return False
    pivots_on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return bool(pivots_on_diagonal and factors.U.diagonal().min() > 0)


def smallest_eigenvalue(matrix: Coupling) -> float:
    """Return the smallest eigenvalue of a symmetric matrix."""
    size = matrix.shape[0]
    if not sparse.issparse(matrix) or size < _LEAST_FOR_ARPACK:
        return float(linalg.eigvalsh(dense(matrix), subset_by_index=[0, 0])[0])
    # Shift-and-invert finds the eigenvalue nearest to a point just below Gershgorin's discs.
    sums = magnitudes(matrix) @ np.ones(size)
    diagonal = matrix.diagonal()
    radii = sums - np.abs(diagonal)
    scale = sums.max() or 1
    below = (diagonal - radii).min() - 1e-9 * scale
    start = np.random.default_rng(0).uniform(1, 2, size)
    return float(eigsh(matrix.tocsc(), 1, sigma=below, v0=start, return_eigenvectors=False)[0])


def spectral_interval(G1: Coupling, weights: Array) -> tuple[float, float]:
    """Return an interval that holds every eigenvalue of diag(weights)⁻¹ G1, for G1 ≻ 0."""
    absolute = magnitudes(G1)
    diagonal = G1.diagonal()
    sums = absolute @ np.ones(len(diagonal))
    low = ((2 * diagonal - sums) / weights).min()
    # Gershgorin's discs again after scaling by the diagonal, which is tighter around hubs.
    scale = diagonal / weights
    high = min((sums / weights).max(), (absolute @ scale / diagonal).max())
    if low < _LOOSE_BOUND * high:
        root = sparse.diags(weights**-0.5)
        low = max(low, 0.999 * smallest_eigenvalue(root @ G1 @ root))
    high = max(high, 1.001 * low)  # the interval must have a width
    return float(low), float(high)
