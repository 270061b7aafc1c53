"""A short cut for records that one model explains to rounding, as a simulation's are.

Such a fit itself shows that no wild, late or noisy sample has moved it, and that the agents are
equal. So it needs no screening, no smooth windows and no estimate of its errors. Every other
record, and every refusal, is left to ``Regression``.
"""

import numpy as np

from decomp_lqr_ros.learning.regression import ROUNDING, continuous
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import ROWS_A_COEFFICIENT, hop_steps
from decomp_lqr_ros.lqr.matrices import Array, solved
from decomp_lqr_ros.lqr.model import Model

_ERROR = 1e-5  # relative, that a coefficient may have at worst; the cost grows by its square
_EVEN = 1e-9  # share by which steps may differ; only for equal ones is the relation exact
_VARIES = 1e-10  # share of a column's squares that a steady push must leave unexplained
_MOST_VALUES = 2**19  # beyond which a try would cost time and memory that matter
_FIRST = 8  # agents that are tried alone, so that a noisy fleet is turned away cheaply


def exact_model(data: Trajectory) -> Model | None:
    """The agents' common model, if the data determine it and leave no residual."""
    (samples, N, n), steps = data.x.shape, data.t[1:] - data.t[:-1]
    step = float(data.t[-1] - data.t[0]) / len(steps)
    hop = min(hop_steps(step), len(steps) // (ROWS_A_COEFFICIENT * (n + data.u.shape[2])))
    if not hop or data.x.size > _MOST_VALUES or np.abs(steps - step).max() > _EVEN * step:
        return None
    end = (samples - 1) // hop * hop
    x, u = data.x[: end + 1], data.u[:end]
    with np.errstate(all="ignore"):  # a missing sample makes every comparison false
        if N > 4 * _FIRST and _fit(_rows(x[:, :_FIRST], u[:, :_FIRST], step, hop), n) is None:
            return None
        theta = _fit(_rows(x, u, step, hop), n)
    return None if theta is None else continuous(theta, step)


def _rows(x: Array, u: Array, step: float, hop: int) -> Array:
    """``[∫x, ∫u, Δx]`` over each block of ``hop`` steps, as ``(width, blocks, agents)``."""
    blocks, (_, N, n), weights = len(u) // hop, x.shape, np.full(hop, step)
    starts, inputs = (
        (weights @ a.reshape(blocks, hop, -1)).reshape(blocks, N, -1) for a in (x[:-1], u)
    )
    change = x[hop::hop] - x[:-1:hop]
    rows = np.empty((2 * n + u.shape[2], blocks, N))  # NumPy is fastest with the long axis last
    by_agent = rows.transpose(1, 2, 0)
    by_agent[..., :n] = starts + change * (step / 2)
    by_agent[..., n:-n], by_agent[..., -n:] = inputs, change
    return rows


def _fit(rows: Array, n: int) -> Array | None:
    """Least squares, if the residual could not move it even were it all in the worst direction."""
    width, blocks, _ = rows.shape
    steady = np.full((1, blocks), 1 / blocks) @ rows  # each agent may feel a push of its own
    rows -= steady
    columns, p = rows.reshape(width, -1), width - n
    gram = columns @ columns.T
    squares = gram.diagonal()
    if not (squares > _VARIES * blocks * (steady**2).sum((1, 2))).all():
        return None
    try:
        inverse = solved(gram[:p, :p], np.eye(p))
    except np.linalg.LinAlgError:
        return None
    theta = gram[p:, :p] @ inverse
    left = np.abs(1 - (theta @ gram[:p, p:]).diagonal() / squares[p:]).max() + ROUNDING
    collinearity = np.abs(inverse.diagonal() * squares[:p]).max()
    return theta if left * collinearity < _ERROR**2 else None
