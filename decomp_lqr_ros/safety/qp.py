"""The quadratic programme: the input nearest to the wanted one that meets the constraints.

It is solved as a least-distance problem by non-negative least squares (Lawson and Hanson, 1974,
chapter 23), and only for the robots whose wanted input violates something.
"""

import numpy as np
from scipy.optimize import nnls

from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths
from decomp_lqr_ros.safety.barrier import Constraints

_TOLERANCE = 1e-9
_MOST_CUTS = 12  # tangent planes that stand in for the limit's sphere
_NEARLY_ONE = 1.0001  # the length at which a solution counts as within the unit sphere
_SLACK = 0.03  # of the input that a unit of violation is worth, where some is unavoidable


def nearest_safe(wanted: Array, constraints: Constraints, limit: Array, brake: Array) -> Array:
    """For each robot, minimise |u − wanted| subject to its constraints and |u| ≤ ``limit``.

    Where that has no solution, the answer is the input nearest to ``brake`` among those with the
    least sum of squared violations.
    """
    rows = constraints.rows
    normals = constraints.normals
    floors = constraints.floors
    u = limited(wanted, limit[:, None])
    if not len(rows):
        return u
    violated = dots(normals, u.take(rows, 0)) < floors - _TOLERANCE
    if not violated.any():
        return u
    binding = floors > -limit[rows]  # the others hold for every input within the limit
    for row in np.unique(rows[violated]):
        own = binding & (rows == row)
        size = limit[row]
        N = normals[own]
        # In units of the limit no input meets a floor above 1. The cap keeps it well scaled.
        f = np.minimum(floors[own] / size, 2)
        safe = _within_unit_ball(u[row] / size, N, f, u.shape[1])
        if safe is None:
            soft = np.hstack([N, _SLACK * np.eye(len(f))])
            aim = np.append(limited(brake[row], size) / size, np.zeros(len(f)))
            safe = _within_unit_ball(aim, soft, f, u.shape[1])
        u[row] = limited(brake[row] if safe is None else size * safe, size)
    return u


def safe_change(present: Array, change: Array, constraints: Constraints, most: Array) -> Array:
    """Return a ``change (R, dimensions)`` of the ``present`` inputs, cut to the lengths ``most``.

    The result brakes before it swerves. Cut in proportion, a wide swerve would leave too little of
    a rate limit for braking.
    """
    if (lengths(change) <= most).all():
        return change
    rows = constraints.rows
    floors = constraints.floors - dots(constraints.normals, present.take(rows, 0))
    return nearest_safe(change, Constraints(rows, constraints.normals, floors), most, -present)


def _within_unit_ball(aim: Array, N: Array, f: Array, dimensions: int) -> Array | None:
    """Return the first ``dimensions`` of the y nearest to ``aim`` with N·y ≥ f, or None.

    Cutting planes keep the length of that part to 1.
    """
    for _ in range(_MOST_CUTS):
        step = least_distance(N, f - N @ aim)
        if step is None:
            return None
        u = (aim + step)[:dimensions]
        length = np.sqrt(u @ u)
        if length < _NEARLY_ONE:
            break
        N = np.vstack([N, np.append(-u / length, np.zeros(len(aim) - dimensions))])
        f = np.append(f, -1)
    return u


def least_distance(G: Array, h: Array) -> Array | None:
    """The shortest y with G·y ≥ h, or None if there is none."""
    E = np.vstack([G.T, h])
    target = np.zeros(G.shape[1] + 1)
    target[-1] = 1
    try:
        residual = E @ nnls(E, target)[0] - target
    except (RuntimeError, np.linalg.LinAlgError):  # some SciPy releases give up on parallel rows
        return None
    return -residual[:-1] / residual[-1] if residual[-1] < -_TOLERANCE else None
