"""A control-barrier filter that keeps robots apart and below the speed limit."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.formation.projection import limited, nearest_allowed
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array

NEIGHBOURS = {2: 6, 3: 8}
"""How many of its nearest neighbours a robot heeds, by dimensions."""

_BRAKING_SHARE = 0.6  # of one robot's full braking, relied on for a pair
_CREEP = 0.05  # of the speed limit; slower approaches are shared about evenly
_BLOCKED = 0.01  # the share of an input that gets through the constraints


@dataclass(frozen=True, eq=False)
class Traffic:
    """Every robot's state ``(N, 2·dimensions)``, and whether it ``yields`` or is an obstacle."""

    x: Array
    yields: Array


@dataclass(frozen=True)
class SafetyFilter:
    """Changes inputs as little as it can, so that no pair closes faster than it could brake.

    With h the distance less ``safe_distance``, the barrier is b = ḣ + α(h), where α is the
    closing speed that braking can still take away. A pair shares ḃ ≥ −``stiffness``·b. The
    one that approaches does most of the braking, since the other may have no room to give way;
    against an obstacle it does all.
    """

    safe_distance: float
    limit: float
    max_speed: float
    stiffness: float

    def __call__(
        self,
        wanted: Array,
        own: Array,
        traffic: Traffic,
        response: Response,
        push: Array,
        astray: Array,
    ) -> Array:
        """Safe inputs for the rows ``own`` of ``traffic``.

        ``push`` is the steady disturbance in the input's units. A robot that is ``astray`` from
        its reference and blocked steps to its right, which breaks symmetric deadlocks.
        """
        velocity = traffic.x[own, wanted.shape[1] :]
        speed = np.sqrt((velocity**2).sum(1))
        directions, needed = self._pairs(own, traffic, response)
        heading = velocity / np.maximum(speed, 1e-9)[:, None]
        directions = np.concatenate([directions, -heading[:, None]], axis=1)
        needed = np.column_stack([needed, self.stiffness * (speed - self.max_speed)])
        drift = response.authority * push - response.damping * velocity
        normals = directions * response.authority[:, None]
        lengths = np.maximum(np.sqrt((normals**2).sum(2)), 1e-12)
        floors = (needed - (directions @ drift[..., None])[..., 0]) / lengths
        normals, floors = normals / lengths[..., None], floors.clip(-2 * self.limit, 2 * self.limit)
        u = limited(wanted, self.limit)
        broken = (normals @ u[..., None])[..., 0] < floors
        if not (unsafe := broken.any(1)).any():
            return u
        stuck = broken[:, :-1].any(1) & astray & (speed < 0.15 * self.max_speed)
        aim = wanted.copy()
        if stuck.any():
            aim[stuck] = self._way_round(u[stuck], normals[stuck], floors[stuck])
        safe, found = nearest_allowed(aim[unsafe], normals[unsafe], floors[unsafe], self.limit)
        brake = response.input_for(velocity, -self.stiffness * velocity) - push
        u[unsafe] = np.where(found[:, None], safe, limited(brake[unsafe], self.limit))
        return u

    def _way_round(self, u: Array, normals: Array, floors: Array) -> Array:
        """Turn by 45°, which still presses through a gap, or by 90° where that is blocked too."""
        slanted = _sidestepped(u, np.pi / 4)
        allowed = nearest_allowed(slanted, normals, floors, self.limit)[0]
        blocked = (allowed * slanted).sum(1) < _BLOCKED * (slanted**2).sum(1)
        return np.where(blocked[:, None], _sidestepped(u, np.pi / 2), slanted)

    def _pairs(self, own: Array, traffic: Traffic, response: Response) -> tuple[Array, Array]:
        """Unit vectors away from each neighbour, and the acceleration needed along each."""
        d = response.authority.shape[1]
        count = min(NEIGHBOURS[d], len(traffic.x) - 1)
        if not count or not self.safe_distance:
            return np.empty((len(own), 0, d)), np.empty((len(own), 0))
        others = cKDTree(traffic.x[:, :d]).query(traffic.x[own, :d], count + 1)[1]
        others = np.where(others[:, 1:] == own[:, None], others[:, :1], others[:, 1:])
        relative = traffic.x[own, None] - traffic.x[others]
        relative[..., 0] += 1e-9 * np.sign(own[:, None] - others)  # robots at one spot part ways
        distance = np.sqrt((relative[..., :d] ** 2).sum(2))
        away = relative[..., :d] / np.maximum(distance, 1e-12)[..., None]
        h, opening = distance - self.safe_distance, (away * relative[..., d:]).sum(2)
        braking = _BRAKING_SHARE * self.limit * np.abs(response.authority).min(1, keepdims=True)
        slope = self.stiffness / 2
        root = np.sqrt(2 * braking * h.clip(0) + (braking / slope) ** 2)
        alpha = root - braking / slope + slope * np.minimum(h, 0)
        needed = -self.stiffness * (opening + alpha) - braking / root * opening
        ours = -(away * traffic.x[own, None, d:]).sum(2)
        ours, theirs = (
            speed.clip(0) + _CREEP * self.max_speed for speed in (ours, -opening - ours)
        )
        share = np.where(needed > 0, ours / (ours + theirs), 0.5)
        return away, needed * np.where(traffic.yields[others], share, 1.0)


def _sidestepped(u: Array, angle: float) -> Array:
    aside = turned(u, -angle)
    if u.shape[1] == 3:  # straight up or down has no right-hand side, so lean along x
        aside[:, 0] += 0.5 * u[:, 2]
    return aside
