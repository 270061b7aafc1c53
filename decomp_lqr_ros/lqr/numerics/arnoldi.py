"""The least stable eigenvalue of a large matrix that is known only by its products."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array

_RESIDUAL = 1e-4  # of the eigenvalue's distance from the stability boundary
_ROUNDING = 1e-13  # of the largest eigenvalue, below which no residual falls
_SIZES = (24, 36, 52, 76, 110, 160, 230, 330)  # vectors at which to look; each look takes an eig


def least_stable(
    times: Callable[[Array], Array], size: int, excess: Callable[[Array], Array]
) -> float | None:
    """The largest ``excess`` over the stability boundary of any eigenvalue, by Arnoldi's method.

    It is None if the estimate does not settle. An eigenvalue can be overlooked, so a negative
    result is no proof of stability.
    """
    basis = np.empty((_SIZES[-1] + 1, size))
    H = np.zeros((_SIZES[-1] + 1, _SIZES[-1]))
    basis[0] = np.random.default_rng(0).standard_normal(size)
    basis[0] /= np.linalg.norm(basis[0])
    before = np.inf
    for done, count in pairwise((0, *_SIZES)):
        for k in range(done, count):
            vector = times(basis[k])
            for _ in range(2):  # one pass of Gram–Schmidt does not keep the basis orthogonal
                shares = basis[: k + 1] @ vector
                vector -= shares @ basis[: k + 1]
                H[: k + 1, k] += shares
            H[k + 1, k] = length = np.linalg.norm(vector)
            if not np.isfinite(length):
                return None
            if length <= _ROUNDING * np.abs(H[: k + 1, k]).max():  # the basis holds them all
                return float(excess(np.linalg.eigvals(H[: k + 1, : k + 1])).max())
            basis[k + 1] = vector / length
        values, vectors = np.linalg.eig(H[:count, :count])
        worst = excess(values).argmax()
        found = excess(values)[worst]
        residual = length * abs(vectors[-1, worst])
        allowed = _RESIDUAL * abs(found) + _ROUNDING * np.abs(values).max()
        # Ill-matched units make a residual look small, so the value must also have stopped moving.
        if residual <= allowed and abs(found - before) <= 10 * allowed:
            return float(found)
        before = found
    return None
