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
from decomp_lqr_ros.lqr.stability.sampled import DelayedPlant, transitions
from decomp_lqr_ros.lqr.stability.winding import poles_outside
from decomp_lqr_ros.lqr.unequal.axes import Axis
from decomp_lqr_ros.lqr.unequal.mean_modes import is_proved_stable

_FEW_POLES = 400  # up to here, finding all of them is quicker
_MOST_WAITING = 400_000  # delayed inputs in the whole fleet, each of which is a state of the loop
_MARGINAL = 1e-9  # of the fastest rate, within which a pole counts as on the boundary


def slowest_decay(axis: Axis) -> float:
    """Return minus the largest real part of the continuous loop's poles, in 1/s."""
    if axis.states > _FEW_POLES:
        rate = _decay_by_arnoldi(axis)
        if rate is not None:
            return rate
    A, B = axis.plant()
    return float(decay_rates(A - B @ axis.K))


def _decay_by_arnoldi(axis: Axis) -> float | None:
    """Return the slowest decay rate, or None if its sign is not certain."""
    A = axis.model.A
    B = axis.model.B

    def derivative(x: Array) -> Array:
        u = -(axis.K @ x)
        return (A @ x.reshape(len(A), -1, 1) + B @ u.reshape(len(A), -1, 1)).ravel()

    pole = least_stable(derivative, axis.states, "LR")
    if pole is None:
        return None
    fastest_rate = np.abs(derivative(np.ones(axis.states))).max()
    is_unstable = pole.real > _MARGINAL * fastest_rate
    if is_unstable or (pole.real < 0 and is_proved_stable(axis, axis.K)):
        return -pole.real
    return None


def sampled_radius(axis: Axis, period: float, delay: float) -> float:
    """Return the loop's spectral radius, with inputs held for ``period`` and ``delay`` s late."""
    plant = DelayedPlant.of(axis.model.A, axis.model.B, period, delay)
    K = axis.K
    if len(K) * plant.waiting > _MOST_WAITING:
        raise TooLargeError(
            f"A delay of {delay:g} s is too many periods of {period:g} s to judge for "
            f"{len(plant.A)} unequal agents"
        )
    # With one delayed input, the dense matrix is small enough to be quicker at any size.
    most_dense_states = MAX_DENSE_STATES if plant.waiting <= 1 else _FEW_POLES
    if axis.states + len(K) * plant.waiting > most_dense_states:
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            radius = _estimated_radius(plant, K)
            if radius is not None and (radius >= 1 or _is_inside(plant, K, radius)):
                return radius
    return float(spectral_radii(transitions(plant.joined(), K[np.newaxis]))[0])


def _estimated_radius(plant: DelayedPlant, K: Array) -> float | None:
    """Return the spectral radius by Arnoldi's method, or None if that does not converge.

    The method is applied to the map over one whole delay, whose inputs are all known at its start.
    That map's state is x, followed by each agent's delayed inputs with the oldest first.
    """
    N, n, m = plant.newer.shape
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
        new_inputs = -(K @ path.reshape(N * n, steps))
        delayed_inputs = np.hstack([u[..., -1].reshape(-1, 1), new_inputs])
        return np.concatenate([path[..., -1].ravel(), delayed_inputs.ravel()])

    pole = least_stable(advanced, N * (n + m * (steps + 1)), "LM")
    return None if pole is None else float(abs(pole) ** (1 / steps))


def _is_inside(plant: DelayedPlant, K: Array, estimate: float) -> bool:
    """Return whether no pole lies beyond a circle between ``estimate`` and the unit circle.

    The circle keeps as far as it can from the agents' own poles, which the count must avoid too.
    """
    inner = max(estimate, 1 - 1 / (plant.whole + 2))  # further in, z⁻ᵈ would be large
    open_loop_moduli = np.abs(np.linalg.eigvals(plant.A))
    avoided = np.unique(np.append(open_loop_moduli, [0, 1]).clip(inner, 1))
    widest_gap = np.diff(avoided).argmax()
    return poles_outside(plant, K, avoided[widest_gap : widest_gap + 2].mean()) == 0
