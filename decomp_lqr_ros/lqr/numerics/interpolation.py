"""Many Riccati equations that differ only in a factor λ on Q, solved by interpolation.

P is a smooth function of log λ, so a few solutions and a Chebyshev interpolant give the rest.
Solving every mode directly would make ``learn`` 15 % slower for 100 agents.
"""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.numerics.riccati import ACCURACY, residuals, riccati

_LEAST_NODES = 9
_NODES_PER_WIDTH = 4  # further nodes for each unit of half the range of log λ
_LEAST_HALF_WIDTH = 1e-3  # of that range, so that equal λ can be mapped to [−1, 1] too


def scaled_riccati(A: Array, S: Array, Q0: Array, lambdas: Array) -> Array:
    """Return the stabilising P of AᵀP + PA − PSP + λQ0 = 0 for each λ > 0, as a stack.

    Each interpolated P must pass the solver's own residual test, or is solved directly.
    """
    Q = lambdas[:, None, None] * Q0
    logs = np.log(lambdas)
    middle = (logs.max() + logs.min()) / 2
    half_width = max(np.ptp(logs) / 2, _LEAST_HALF_WIDTH)
    node_count = int(_LEAST_NODES + _NODES_PER_WIDTH * half_width)
    if len(lambdas) <= node_count:
        return riccati(A, S, Q)

    # The Chebyshev polynomial of degree j is cos(j·angle) at the point cos(angle).
    degrees = np.arange(node_count)
    node_angles = (degrees + 0.5) * np.pi / node_count
    nodes = np.exp(middle + half_width * np.cos(node_angles))
    at_nodes = riccati(A, S, nodes[:, None, None] * Q0)
    cosine_transform = np.cos(np.outer(degrees, node_angles)) * (2 / node_count)
    cosine_transform[0] /= 2
    coefficients = cosine_transform @ at_nodes.reshape(node_count, -1)
    angles = np.arccos(((logs - middle) / half_width).clip(-1, 1))
    P = (np.cos(np.outer(angles, degrees)) @ coefficients).reshape(Q.shape)

    inaccurate = residuals(A, S, Q, P) > ACCURACY
    if inaccurate.any():
        P[inaccurate] = riccati(A, S, Q[inaccurate])
    return P
