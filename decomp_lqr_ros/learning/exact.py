"""A short cut for records that one model explains to rounding, as a simulation's are.

A few agents give the model, and the others need only agree with it. That shows that they are
equal, and that nothing is late or noisy, so it takes no smooth windows and no estimate of errors.
Every other record, and every refusal, is left to ``Regression``.
"""

import numpy as np

from decomp_lqr_ros.learning.regression import ROUNDING, continuous
from decomp_lqr_ros.learning.steps import is_tame
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import ROWS_A_COEFFICIENT, hop_steps
from decomp_lqr_ros.lqr.matrices import Array, solved
from decomp_lqr_ros.lqr.model import Model

_FEW = 8  # agents that are fitted, which turns a noisy fleet away cheaply
_ERROR = 1e-6  # relative, that a coefficient may have at worst; the cost grows by its square
_EVEN = 1e-9  # share by which steps may differ; only for equal ones is the relation exact
_VARIES = 1e-10  # share of a column's squares that a steady push must leave unexplained
_MOST_VALUES = 2**19  # beyond which the rows would take memory that matters


def exact_model(data: Trajectory) -> Model | None:
    """The agents' common model, if the data determine it and leave no residual."""
    n, steps = data.x.shape[2], data.t[1:] - data.t[:-1]
    step = float(data.t[-1] - data.t[0]) / len(steps)
    hop = min(hop_steps(step), len(steps) // (ROWS_A_COEFFICIENT * (n + data.u.shape[2])))
    if not hop or data.x.size > _MOST_VALUES or np.abs(steps - step).max() > _EVEN * step:
        return None
    end = len(steps) // hop * hop
    x, u = data.x[: end + 1], data.u[:end]
    few_x, few_u = x[:, :_FEW].copy(), u[:, :_FEW].copy()
    with np.errstate(all="ignore"):  # a missing sample makes every comparison false
        fit = _fit(_rows(few_x, few_u, step, hop), n)
        # Under feedback alone, wild samples would pass for probing.
        if fit is None or not (is_tame(few_x[1:] - few_x[:-1]) and is_tame(few_u)):
            return None
        theta, allowed = fit
        rows = _rows(x, u, step, hop)
        left = rows[-n:] - (theta @ rows[:-n].reshape(theta.shape[1], -1)).reshape(rows[-n:].shape)
        left -= _steady(left)
        agree = (np.einsum("ibj,ibj->ij", left, left) < allowed[:, None]).all()
    return continuous(theta, step) if agree else None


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


def _steady(rows: Array) -> Array:
    """Each agent's mean row, which a steady push of its own would explain."""
    return np.full((1, rows.shape[1]), 1 / rows.shape[1]) @ rows


def _fit(rows: Array, n: int) -> tuple[Array, Array] | None:
    """Least squares, and each state's squared residual that could not move it. None if it has."""
    steady, p = _steady(rows), len(rows) - n
    columns = (rows - steady).reshape(len(rows), -1)
    gram = columns @ columns.T
    squares = gram.diagonal()
    if not (squares > _VARIES * rows.shape[1] * (steady**2).sum((1, 2))).all():
        return None
    try:
        inverse = solved(gram[:p, :p], np.eye(p))
    except np.linalg.LinAlgError:
        return None
    theta = gram[p:, :p] @ inverse
    collinearity = np.abs(inverse.diagonal() * squares[:p]).max()
    allowed = (_ERROR**2 / collinearity - ROUNDING) * squares[p:]
    left = np.abs(squares[p:] - (theta @ gram[:p, p:]).diagonal())
    return (theta, allowed) if (left < allowed).all() else None
