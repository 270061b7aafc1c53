"""The least stable pole of a fleet that does not split into modes.

Arnoldi's method finds it, but could overlook one. So a stable result counts only with a proof
that does not depend on that method, and the dense eigenvalues decide where there is none.
"""

from contextlib import suppress

import numpy as np

from decomp_lqr_ros.errors import TooLargeError
from decomp_lqr_ros.lqr.limits import MAX_DENSE_STATES
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.numerics.arnoldi import least_stable
from decomp_lqr_ros.lqr.numerics.discrete import spectral_radii
from decomp_lqr_ros.lqr.numerics.riccati import decay_rates
from decomp_lqr_ros.lqr.stability.sampled import LatePlant, transitions
from decomp_lqr_ros.lqr.stability.winding import poles_outside
from decomp_lqr_ros.lqr.unequal.axes import Axis
from decomp_lqr_ros.lqr.unequal.mean_modes import is_proved_stable

_FEW_POLES = 400  # up to here, finding all of them is quicker
_MOST_WAITING = 400_000  # inputs on their way in the whole fleet; Arnoldi's basis may reach 1 GB
_UNCLEAR = 1e-9  # of the fastest rate, within which a pole counts as on the boundary


def slowest_decay(axis: Axis) -> float:
    """Minus the largest real part of the continuous loop's poles, in 1/s."""
    A = axis.model.A
    B = axis.model.B
    K = axis.K

    def slope(x: Array) -> Array:
        return (A @ x.reshape(len(A), -1, 1) - B @ (K @ x).reshape(len(A), -1, 1)).ravel()

    if axis.states > _FEW_POLES and (growth := least_stable(slope, axis.states, np.real)):
        unstable = growth > _UNCLEAR * np.abs(slope(np.ones(axis.states))).max()
        if unstable or (growth < 0 and is_proved_stable(axis, K)):
            return -growth
    whole_A, whole_B = axis.plant()
    return float(decay_rates(whole_A - whole_B @ K))


def sampled_radius(axis: Axis, period: float, delay: float) -> float:
    """The largest modulus of the poles when inputs are held for ``period``, and ``delay`` late."""
    plant = LatePlant.of(axis.model.A, axis.model.B, period, delay)
    K = axis.K
    if len(K) * plant.waiting > _MOST_WAITING:
        raise TooLargeError(
            f"A delay of {delay:g} s is too many periods of {period:g} s to judge for "
            f"{len(plant.A)} unequal agents"
        )
    # With one input on its way, the dense matrix is small enough to be quicker at any size.
    most = MAX_DENSE_STATES if plant.waiting <= 1 else _FEW_POLES
    if axis.states + len(K) * plant.waiting > most:
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            radius = _estimated_radius(plant, K)
            if radius is not None and (radius >= 1 or _is_inside(plant, K, radius)):
                return radius
    return float(spectral_radii(transitions(plant.joined(), K[np.newaxis]))[0])


def _estimated_radius(plant: LatePlant, K: Array) -> float | None:
    """From the map over one whole delay, whose inputs are all known at its start."""
    (N, n, m) = plant.newer.shape
    steps = plant.whole + 1
    powers = [plant.A]  # A, A², A⁴ and so on
    while 2 ** len(powers) < steps:
        powers.append(powers[-1] @ powers[-1])

    def advanced(state: Array) -> Array:
        x = state[: N * n].reshape(N, n, 1)
        u = state[N * n :].reshape(N, m, steps + 1)
        path = plant.newer @ u[..., 1:] + plant.older @ u[..., :-1]
        path[..., :1] += plant.A @ x
        for k, power in enumerate(powers):  # a running sum, by doubling
            path[..., 2**k :] += power @ path[..., : -(2**k)]
        given = np.hstack([u[..., -1].reshape(-1, 1), -(K @ path.reshape(N * n, steps))])
        return np.concatenate([path[..., -1].ravel(), given.ravel()])

    excess = least_stable(advanced, N * (n + m * (steps + 1)), lambda z: np.abs(z) - 1)
    return None if excess is None else float((1 + excess) ** (1 / steps))


def _is_inside(plant: LatePlant, K: Array, estimate: float) -> bool:
    """Whether no pole lies beyond a circle between ``estimate`` and the unit circle.

    The circle keeps as far as it can from the agents' own poles, which the count must skirt too.
    """
    inner = max(estimate, 1 - 1 / (plant.whole + 2))  # further in, z⁻ᵈ would be large
    marks = np.unique(np.append(np.abs(np.linalg.eigvals(plant.A)), [0, 1]).clip(inner, 1))
    widest = np.diff(marks).argmax()
    return poles_outside(plant, K, marks[widest : widest + 2].mean()) == 0
