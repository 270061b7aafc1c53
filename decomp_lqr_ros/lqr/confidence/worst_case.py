"""The plant in an ellipsoid on which a gain's gap is largest.

Near the estimate the gap is a convex quadratic in the plant's error, so its largest value lies on
the ellipsoid's surface, near the axis of greatest curvature. The search starts at both ends of
that axis, and climbs the exact gap from there by the conditional gradient method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, symmetrised, traces, transposed
from decomp_lqr_ros.lqr.numerics.discrete import are_stable, discrete_lyapunov
from decomp_lqr_ros.lqr.numerics.riccati import decay_rates, lyapunov

ROUNDING = 1e-9
"""The gap below which costs cannot be told apart."""

_TOLERANCE = 0.005  # of the gap, by which a further step of either iteration would change it
_MOST_STEPS = 30  # of either iteration

GapsAndSlopes = Callable[[Array], tuple[Array, Array]]
"""Takes plants [A B] of shape ``(..., n, n + m)``, and gives their gaps and the gaps' gradients."""


@dataclass(frozen=True, eq=False)
class ParallelLoops:
    """Loops that share a plant, and whose costs add up: a fleet's modes, or its one whole loop.

    The gains ``K`` and the weights ``Q`` and ``R`` are stacks ``(..., loops, ·, ·)``. A loop's cost
    counts ``shares (loops,)`` times. Time is discrete if there is a ``dt``.
    """

    K: Array
    Q: Array
    R: Array
    shares: Array
    dt: float

    def are_stable(self, theta: Array) -> Array:
        """Return whether all loops are stable, for each plant ``theta (..., n, n + m)``."""
        closed = self.closed(theta)
        flat = closed.reshape(-1, *closed.shape[-2:])
        stable = are_stable(flat) if self.dt else decay_rates(flat) > 0
        return np.asarray(stable.reshape(closed.shape[:-2]).all(-1))

    def closed(self, theta: Array) -> Array:
        """Return A − BK for each plant and each loop, of shape ``(..., loops, n, n)``."""
        return theta[..., None, :, :] @ feedback(self.K)

    def gaps(self, theta: Array) -> tuple[Array, Array]:
        """Return each plant's gap, and its gradient by ``theta``.

        All gaps are ``inf`` if a loop is unstable on any of the plants.
        """
        if not self.are_stable(theta).all():
            return np.full(theta.shape[:-2], np.inf), np.zeros_like(theta)
        theta = theta[..., None, :, :]
        P = self._cost_matrices(theta, self.K)
        actual = self._total(P)
        actual_slope = self._slope(theta, self.K, P)
        best = actual
        for _ in range(_MOST_STEPS):  # Kleinman's policy iteration, which converges quadratically
            K = self._improved(theta, P)
            P = self._cost_matrices(theta, K)
            previous = best
            best = self._total(P)
            if (previous - best <= _TOLERANCE * (actual - best) + ROUNDING * best / 10).all():
                break
        best = np.maximum(best, 1e-300)
        ratio = actual / best
        slope = actual_slope - ratio[..., None, None] * self._slope(theta, K, P)
        return (ratio - 1).clip(0), slope / best[..., None, None]

    def _lyapunov(self, M: Array, W: Array) -> Array:
        W = np.broadcast_to(W, M.shape)
        return discrete_lyapunov(M, W) if self.dt else lyapunov(M, W)

    def _cost_matrices(self, theta: Array, K: Array) -> Array:
        return self._lyapunov(theta @ feedback(K), self.Q + transposed(K) @ self.R @ K)

    def _total(self, P: Array) -> Array:
        return traces(P) @ self.shares

    def _improved(self, theta: Array, P: Array) -> Array:
        """Return the gains after one step of policy improvement from the cost matrices P."""
        n = P.shape[-1]
        A = theta[..., :n]
        B = theta[..., n:]
        if self.dt:
            return np.linalg.solve(self.R + transposed(B) @ P @ B, transposed(B) @ P @ A)
        return np.linalg.inv(self.R) @ transposed(B) @ P

    def _slope(self, theta: Array, K: Array, P: Array) -> Array:
        """Return the total cost's gradient by [A B]: 2PΣ[I −Kᵀ], with the states' Gramian Σ."""
        closed = theta @ feedback(K)
        gramian = self._lyapunov(transposed(closed), np.eye(P.shape[-1]))
        by_closed = 2 * (P @ closed if self.dt else P) @ gramian
        return np.einsum("...kij,k->...ij", by_closed @ transposed(feedback(K)), self.shares)


def feedback(K: Array) -> Array:
    """Return [I; −K], which turns a state into the state and its input."""
    n = K.shape[-1]
    return np.concatenate([np.broadcast_to(np.eye(n), (*K.shape[:-2], n, n)), -K], axis=-2)


def worst_points(gaps: GapsAndSlopes, centre: Array, directions: Array) -> tuple[Array, Array]:
    """Return the largest gap in each of some ellipsoids, and the unit vector z at which it lies.

    ``centre`` is ``(count, n, n + m)``, and ``directions`` is ``(count, axes, n, n + m)``. The
    gaps are ``(count,)``, and z is ``(count, axes)``.
    """
    axes = directions.shape[1]
    ends_and_centre = np.concatenate([np.eye(axes), np.zeros((1, axes))])[:, None]
    _, slopes = _gaps_at(gaps, centre, directions, ends_and_centre)
    curvature = (slopes[:-1] - slopes[-1]).swapaxes(0, 1)
    _, principal_axes = np.linalg.eigh(symmetrised(curvature))
    steepest = principal_axes[..., -1]
    found, z = climbed(gaps, centre, directions, np.stack([steepest, -steepest]))
    return found.max(0), z[found.argmax(0), np.arange(len(centre))]


def climbed(gaps: GapsAndSlopes, centre: Array, directions: Array, z: Array) -> tuple[Array, Array]:
    """Return the largest gaps reached from the points ``z (..., count, axes)``, and where."""
    largest = np.zeros(z.shape[:-1])
    worst = z
    for _ in range(_MOST_STEPS):
        found, slopes = _gaps_at(gaps, centre, directions, z)
        worst = np.where((found > largest)[..., None], z, worst)
        largest = np.maximum(largest, found)
        steepness = np.linalg.norm(slopes, axis=-1)
        next_rise = steepness - (slopes * z).sum(-1)  # to first order
        if next_rise.sum() <= _TOLERANCE * largest.mean() + ROUNDING:
            break
        z = slopes / np.maximum(steepness, 1e-300)[..., None]
    return largest, worst


def _gaps_at(
    gaps: GapsAndSlopes, centre: Array, directions: Array, z: Array
) -> tuple[Array, Array]:
    """Return the gaps at the points z, and their gradients by z."""
    flat = directions.reshape(*directions.shape[:2], -1)
    offsets = (z[..., None, :] @ flat)[..., 0, :]
    found, slopes = gaps(centre + offsets.reshape(*offsets.shape[:-1], *centre.shape[1:]))
    return found, (flat @ slopes.reshape(*offsets.shape, 1))[..., 0]
