"""Least squares on sums: the one routine behind the fits to windows and to steps.

A channel's rows are ``[regressors, targets, intercept]``. Its Gram matrix sums each row times
itself, and its lagged sums each row times an earlier one.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, diagonals, transposed

COLLINEAR = 1e-13
"""The share of a regressor's squares below which it cannot be told from the others."""


def centred(sums: Array, gram: Array | None = None) -> Array:
    """Return each channel's ``sums`` with its intercept taken out, so one row and column smaller.

    Lagged sums need the channels' ``gram``, which holds their means.
    """
    means = _means(sums if gram is None else gram)[:, :, None]
    half = sums[:, :-1] - means * sums[:, -1:]
    return half[:, :, :-1] - half[:, :, -1:] * transposed(means)


def centred_total(sums: Array, gram: Array | None = None) -> Array:
    """Return ``centred(sums, gram).sum(0)``, without forming the stack in between."""
    means = _means(sums if gram is None else gram)
    last = sums[:, :-1, -1] - means * sums[:, -1, -1:]
    return sums.sum(0)[:-1, :-1] - means.T @ sums[:, -1, :-1] - last.T @ means


@cache
def _identity(size: int) -> Array:
    """Return a shared identity matrix. Making one for each small fit slows ``learn`` by 1 %."""
    return np.eye(size)


def _means(gram: Array) -> Array:
    """Return each channel's regression of its other columns on the intercept's."""
    return gram[:, -1, :-1] / np.maximum(gram[:, -1, -1:], 1e-300)


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """Coefficients ``theta (..., targets, regressors)``, with the normal matrix's ``inverse``.

    ``products (..., targets, targets)`` sums each row's residuals times themselves.
    """

    theta: Array
    inverse: Array
    products: Array

    @property
    def squares(self) -> Array:
        """The sum of each target's squared residuals."""
        return diagonals(self.products)


def least_squares(gram: Array, regressors: int, shift: Array | float = 0.0) -> LeastSquares:
    """Fit the later columns of a centred ``gram`` to the first so many ``regressors``.

    ``shift`` is added to the normal matrix's diagonal: a ridge, less what noise has put there.
    """
    normal = gram[..., :regressors, :regressors]
    ridge = COLLINEAR * diagonals(normal) + 1e-300 + shift
    inverse = np.linalg.inv(normal + ridge[..., None] * _identity(regressors))
    theta = gram[..., regressors:, :regressors] @ inverse
    return LeastSquares(theta, inverse, residual_products(theta, gram))


def residual_map(theta: Array) -> Array:
    """Return [−θ I], which turns a row into its residuals."""
    targets, regressors = theta.shape[-2:]
    residual = np.empty((*theta.shape[:-1], regressors + targets))
    residual[..., :regressors] = -theta
    residual[..., regressors:] = _identity(targets)
    return residual


def residual_products(theta: Array, sums: Array) -> Array:
    """Return the residuals' products in these centred ``sums``, as ``(..., targets, targets)``."""
    residual = residual_map(theta)
    return residual @ sums @ transposed(residual)
