"""The optimal gains of a point mass, whose axes are double integrators, in closed form."""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.riccati import ACCURACY, residuals


def point_mass_riccati(lambdas: Array, A: Array, S: Array, Q0: Array) -> Array | None:
    """The P of ``riccati`` for each weight λQ0, or None if the plant is of another kind.

    The states are positions and then their velocities. An axis has v̇ = −a·v + b·u, s = b²/r,
    and the weights q₁ and q₂. Then p₁₂ = √(q₁/s), the closed loop's damping is
    c = √(a² + s·(q₂ + 2p₁₂)), p₂₂ = (c − a)/s and p₁₁ = c·p₁₂.
    """
    n, d = len(A), len(A) // 2
    if n != 2 * d or abs(A[0, d] - 1) > ACCURACY:  # as in any model from noisy data
        return None
    a, s, q = -A.diagonal()[d:, None], S.diagonal()[d:, None], Q0.diagonal()[:, None] * lambdas
    if s.min() <= 0 or q[:d].min() <= 0:
        return None
    cross = np.sqrt(q[:d] / s)
    c = np.sqrt(a * a + s * (np.abs(q[d:]) + 2 * cross))
    entries = np.zeros((n * n, len(lambdas)))
    entries[:: n + 1] = np.concatenate([c * cross, (c - a) / s])
    entries[d : d * n : n + 1] = entries[d * n :: n + 1] = cross
    P = entries.T.copy().reshape(-1, n, n)
    # An entry that was not read weighs most at the least or at the largest λ.
    ends = np.array([lambdas.argmin(), lambdas.argmax()])
    return P if residuals(A, S, lambdas[ends, None, None] * Q0, P[ends]).max() < ACCURACY else None
