"""A proof that a loop is stable for every plant in an ellipsoid, by the small-gain theorem.

The ellipsoid is enclosed in [A B] = centre + E·F·C with ‖F‖ ≤ 1. A stable loop bears every such F
if its H∞ norm from E to C·(x, u) is below 1, which holds if one Riccati equation has a solution.
"""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, frobenius, transposed
from decomp_lqr_ros.lqr.numerics.riccati import stabilising

_ROUNDS = 3  # of fitting E and C in turn
_THINNEST = 1e-10  # variance, relative to the largest, that keeps E and C invertible


def enclosing(directions: Array) -> tuple[Array, Array]:
    """Return E and C around each ellipsoid with the half-axes ``(count, axes, n, n + m)``."""
    count, axes, n, _ = directions.shape
    E = np.tile(np.eye(n), (count, 1, 1))
    for _ in range(_ROUNDS):
        columns = np.linalg.inv(E)[:, None] @ directions
        C = _unit_root((transposed(columns) @ columns).sum(1))
        rows = directions @ np.linalg.inv(C)[:, None]
        E = _unit_root((rows @ transposed(rows)).sum(1))
    F = np.linalg.inv(E)[:, None] @ rows
    # No F in the ellipsoid has a Frobenius norm above this, and that bounds its spectral norm.
    radius = np.linalg.svd(F.reshape(count, axes, -1), compute_uv=False)[:, 0]
    return radius[:, None, None] * E, C


def has_small_gain(closed: Array, E: Array, output: Array, dt: float) -> bool:
    """Return whether every stable loop (``closed``, E, ``output``) has an H∞ norm below 1."""
    if dt:
        equation = _by_bilinear_map(closed, E, output)
    else:
        equation = (closed, -E @ transposed(E), transposed(output) @ output)
    if equation is None:
        return False
    _, solved = stabilising(*equation)
    return bool(solved.all())


def _by_bilinear_map(closed: Array, E: Array, output: Array) -> tuple[Array, Array, Array] | None:
    """Return the Riccati equation's A, S and Q for discrete loops, or None if one fails at z = −1.

    The map s = (z − 1)/(z + 1) keeps the H∞ norm, and gives a continuous loop with a feedthrough D.
    """
    identity = np.eye(closed.shape[-1])
    inverse = np.linalg.inv(closed + identity)
    A = (closed - identity) @ inverse
    B = np.sqrt(2) * inverse @ E
    C = np.sqrt(2) * output @ inverse
    D = -output @ inverse @ E
    remainder = identity - transposed(D) @ D
    if np.linalg.eigvalsh(remainder).min() <= 0:
        return None
    cross = transposed(D) @ C
    shift = np.linalg.solve(remainder, cross)
    S = -B @ np.linalg.solve(remainder, transposed(B))
    return A + B @ shift, S, transposed(C) @ C + transposed(cross) @ shift


def _unit_root(spread: Array) -> Array:
    """Return the square root of each matrix, scaled to a norm of about 1 and kept invertible."""
    values, vectors = np.linalg.eigh(spread / np.maximum(frobenius(spread), 1e-300)[:, None, None])
    return (vectors * np.sqrt(values.clip(_THINNEST))[:, None]) @ transposed(vectors)
