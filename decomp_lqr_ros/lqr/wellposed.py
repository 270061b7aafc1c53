"""Theorems 5 and 6: which mode, if any, leaves the problem without a solution.

With G1 ≻ 0 (Theorem 5), every cluster inherits controllability and
observability from one agent's A, B and Q0 (Theorem 6), so only those need a test.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import linalg

from decomp_lqr_ros.errors import IllPosedError
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model

_RANK = 1e-10  # of the largest singular value, below which another counts as zero
_AXIS = 1e-7  # of A's largest entry, within which a pole lies on the imaginary axis


def uncontrollable_modes(A: Array, B: Array) -> Array:
    """Return the eigenvalues of A that no input reaches. A controllable pair has none."""
    reached = linalg.orth(B, _RANK)
    step = A / (np.abs(A).max() or 1)
    for _ in range(len(A)):
        if reached.size:
            reached = linalg.orth(np.hstack([reached, step @ reached]), _RANK)
    rest = linalg.null_space(reached.T) if reached.size else np.eye(len(A))
    return np.linalg.eigvals(rest.T @ A @ rest)


def unobservable_modes(A: Array, Q0: Array) -> Array:
    """Return the eigenvalues of A that the cost does not see. An observable pair has none."""
    return uncontrollable_modes(A.T, Q0)


def check_well_posed(model: Model, Q0: Array) -> None:
    """Theorem 6: raise ``IllPosedError``, naming a mode that rules out a stabilising solution."""
    stack = model if model.mixed else model.stacked(1)
    for agent, (A, B) in enumerate(zip(stack.A, stack.B, strict=True)):
        whose = f" of agent {agent}" if model.mixed else ""
        axis = _AXIS * np.abs(A).max()
        for pole in uncontrollable_modes(A, B):
            if pole.real >= -axis:
                raise IllPosedError(
                    f"(A, B){whose} is not stabilisable: the mode with eigenvalue "
                    f"{_written(pole)} does not decay and is not controllable through B "
                    "(Theorem 6)"
                )
        for pole in unobservable_modes(A, Q0):
            if abs(pole.real) <= axis:
                raise IllPosedError(
                    f"The mode of A{whose} with eigenvalue {_written(pole)} lies on the "
                    "imaginary axis and is not observable through Q0, so no optimal gain "
                    "stabilises it (Theorem 6). Give its states some weight in Q0"
                )


def check_semidefinite(model: Model, Q0: Array) -> None:
    """Call ``check_well_posed`` if Q0 is singular.

    Rounding can move an unseen pole just off the axis, and a solver would then accept it.
    """
    values = np.linalg.eigvalsh(Q0)
    if values[0] <= 1e-12 * values[-1]:
        check_well_posed(model, Q0)


@contextmanager
def explained(model: Model, Q0: Array) -> Iterator[None]:
    """Name the mode at fault if a Riccati equation inside turns out to have no solution."""
    try:
        yield
    except IllPosedError:
        check_well_posed(model, Q0)
        raise


def _written(pole: complex) -> str:
    """Return a pole as text. Adding 0.0 turns a rounded −0 into 0."""
    pole = complex(round(pole.real, 6) + 0.0, round(pole.imag, 6))
    return f"{pole:.4g}" if pole.imag else f"{pole.real:.4g}"
