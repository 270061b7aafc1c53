"""The least stable eigenvalue of a large matrix that is known only by its products."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from decomp_lqr_ros.lqr.matrices import Array

_TOLERANCE = 1e-10  # relative; a pole near the stability boundary needs many digits
_BASIS_VECTORS = 40
_MOST_RESTARTS = 50


def least_stable(
    times: Callable[[Array], Array], size: int, which: Literal["LR", "LM"]
) -> complex | None:
    """Return one outermost eigenvalue by Arnoldi's method, or None if that does not converge.

    The method can overlook an eigenvalue, so a stable result is no proof of stability.

    Args:
        times: Multiplies a vector by the matrix.
        size: The matrix's number of rows.
        which: ``"LR"`` for the largest real part, or ``"LM"`` for the largest modulus.
    """

    def finite_product(vector: Array) -> Array:
        product = times(vector)
        if not np.isfinite(product).all():  # ARPACK does not check its input
            raise FloatingPointError
        return product

    try:
        values = eigs(
            LinearOperator((size, size), finite_product, dtype=float),
            k=1,
            which=which,
            v0=np.random.default_rng(0).standard_normal(size),
            ncv=min(_BASIS_VECTORS, size),
            maxiter=_MOST_RESTARTS,
            tol=_TOLERANCE,
            return_eigenvectors=False,
        )
    except (ArpackError, FloatingPointError):
        return None
    return complex(values[0])
