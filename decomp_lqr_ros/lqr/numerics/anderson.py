"""Fixed-point iteration with Anderson's acceleration."""

from collections import deque
from collections.abc import Callable

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array

_DEPTH = 3  # earlier steps that are mixed in; more save under one step in ten, and cost memory
_MOST_STEPS = 60  # by then a dense solver would have finished
_PATIENCE = 5  # steps within which the correction must halve
_ROUNDING = 1e-10  # relative correction below which a stall is rounding, and not failure
_RIDGE = 1e-6  # relative; the history has single precision


def fixed_point(correction: Callable[[Array], Array], X: Array, accuracy: float) -> bool:
    """Improve ``X`` in place until ``correction(X)`` is below ``accuracy`` relative to it.

    Returns whether that was reached. Corrections may have single precision: their errors shrink
    with them, so ``X`` still reaches double precision.
    """
    changes: deque[Array] = deque(maxlen=_DEPTH)  # from each correction to the next
    moves: deque[Array] = deque(maxlen=_DEPTH)  # from each X + correction to the next
    sizes: list[float] = []
    previous: tuple[Array, Array] | None = None
    for _ in range(_MOST_STEPS):
        step = correction(X)
        sizes.append(float(np.linalg.norm(step) / np.linalg.norm(X)))
        if sizes[-1] <= accuracy:
            X += step
            return True
        stalled = len(sizes) > _PATIENCE and min(sizes[-_PATIENCE:]) > min(sizes[:-_PATIENCE]) / 2
        if stalled or not np.isfinite(sizes[-1]):
            break
        taken = step.copy()
        if previous:
            # The previous arrays are overwritten, since each is as large as X.
            previous_step, previous_taken = previous
            changes.append(np.subtract(step, previous_step, out=previous_step))
            moves.append(np.add(previous_taken, changes[-1], out=previous_taken))
            for share, move in zip(_shares(changes, step), moves, strict=True):
                taken -= float(share) * move
        X += taken
        previous = (step, taken)
    return sizes[-1] <= _ROUNDING


def _shares(changes: deque[Array], step: Array) -> Array:
    """Return the coefficients of the combination of ``changes`` that comes closest to ``step``."""
    gram = np.array([[np.vdot(a, b) for b in (*changes, step)] for a in changes], dtype=float)
    normal = gram[:, :-1] + np.diag(_RIDGE * gram.diagonal() + np.finfo(float).tiny)
    return np.linalg.solve(normal, gram[:, -1])
