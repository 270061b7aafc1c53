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

_STALLED = 0.15  # of the speed limit, below which a blocked robot looks for a way round
_BRAKING_SHARE = 0.6  # of one robot's full braking, relied on for a pair
_CREEP = 0.05  # of the speed limit; slower approaches are shared about evenly
_DEEPEST = 0.05  # m; a robot that is still closer to a wall is eased out no faster
_DOUBT_SECONDS = 0.2  # in which a doubt may double, when a lie and the feedback feed each other
_BLOCKED = 0.01  # the share of an input that gets through the constraints


@dataclass(frozen=True, eq=False)
class Traffic:
    """Every robot's state ``(N, 2·dimensions)``, and whether it ``yields`` or is an obstacle.

    A robot may be anywhere within its ``doubt`` of that state. ``walls`` holds, for the robots
    that are filtered, the normals ``(r, k, dimensions)`` of some planes and the gaps to them.
    The safe distance is ``stretch`` times as long on each axis.
    """

    x: Array
    yields: Array
    doubt: Array | float = 0.0
    walls: tuple[Array, Array] | None = None
    stretch: Array | float = 1.0

    def nearest(self, own: Array) -> tuple[Array, Array]:
        """The rows of the nearest neighbours of ``own``, and the doubt about each."""
        d, doubt = self.x.shape[1] // 2, np.broadcast_to(self.doubt, len(self.x))
        count, places = min(NEIGHBOURS[d], len(self.x) - 1), self.x[:, :d] / self.stretch
        others = cKDTree(places).query(places[own], range(1, count + 2))[1]
        others = np.where(others[:, 1:] == own[:, None], others[:, :1], others[:, 1:])
        return others, doubt[others] + doubt[own, None]


@dataclass(frozen=True, eq=False)
class Allowed:
    """Each robot's safe inputs: ``normals (r, k, d)`` · u ≥ ``floors (r, k)``."""

    normals: Array
    floors: Array

    def along(self, directions: Array) -> tuple[Array, Array]:
        """The least and the most that is allowed along unit vectors, with zero always between."""
        slopes = (self.normals @ directions[..., None])[..., 0]
        bounds = np.minimum(self.floors, 0) / np.where(np.abs(slopes) > 1e-9, slopes, 1e-300)
        return (
            np.where(slopes > 1e-9, bounds, -np.inf).max(1, initial=-np.inf),
            np.where(slopes < -1e-9, bounds, np.inf).min(1, initial=np.inf),
        )

    def nearest(self, wanted: Array, limit: float, stalled: Array, otherwise: Array) -> Array:
        """The safe inputs nearest to ``wanted``, or ``otherwise`` where there is none.

        A ``stalled`` robot that is blocked steps to its right, which breaks symmetric deadlocks.
        """
        normals, floors = self.normals, self.floors.clip(-2 * limit, 2 * limit)
        u = limited(wanted, limit)
        if not (unsafe := ((normals @ u[..., None])[..., 0] < floors).any(1)).any():
            return u
        aim = wanted.copy()
        if (stuck := unsafe & stalled).any():
            aim[stuck] = _way_round(u[stuck], normals[stuck], floors[stuck], limit)
        safe, found = nearest_allowed(aim[unsafe], normals[unsafe], floors[unsafe], limit)
        u[unsafe] = np.where(found[:, None], safe, limited(otherwise[unsafe], limit))
        return u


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

        ``push`` is the steady disturbance in the input's units. Robots that are ``astray`` from
        their reference may step aside.
        """
        velocity = traffic.x[own, wanted.shape[1] :]
        speed = np.sqrt((velocity**2).sum(1))
        directions, needed = self._pairs(own, traffic, response)
        if traffic.walls:
            away, gaps = traffic.walls
            opening = (away @ velocity[..., None])[..., 0]
            directions = np.concatenate([directions, away], axis=1)
            needed = np.hstack([needed, self._barrier(gaps.clip(-_DEEPEST), opening, response)])
        heading = velocity / np.maximum(speed, 1e-9)[:, None]
        directions = np.concatenate([directions, -heading[:, None]], axis=1)
        needed = np.column_stack([needed, self.stiffness * (speed - self.max_speed)])
        drift = response.authority * push - response.damping * velocity
        normals = directions * response.authority[:, None]
        lengths = np.maximum(np.sqrt((normals**2).sum(2)), 1e-12)
        floors = (needed - (directions @ drift[..., None])[..., 0]) / lengths
        brake = response.input_for(velocity, -self.stiffness * velocity) - push
        stalled = astray & (speed < _STALLED * self.max_speed)
        return Allowed(normals / lengths[..., None], floors).nearest(
            wanted, self.limit, stalled, brake
        )

    def _pairs(self, own: Array, traffic: Traffic, response: Response) -> tuple[Array, Array]:
        """Unit vectors away from each neighbour, and the acceleration needed along each."""
        d = response.authority.shape[1]
        if len(traffic.x) < 2 or not self.safe_distance:
            return np.empty((len(own), 0, d)), np.empty((len(own), 0))
        others, doubt = traffic.nearest(own)
        relative = traffic.x[own, None] - traffic.x[others]
        relative[..., 0] += 1e-9 * np.sign(own[:, None] - others)  # robots at one spot part ways
        distance = np.sqrt((relative[..., :d] ** 2).sum(2))
        away = relative[..., :d] / np.maximum(distance, 1e-12)[..., None]
        h, opening = distance - self.safe_distance - doubt, (away * relative[..., d:]).sum(2)
        # A doubt about a robot that is still steered is growing, and its dodging may go any way.
        doubted = (traffic.doubt * traffic.yields)[others]
        growth = np.minimum(doubted / _DOUBT_SECONDS, self.max_speed)
        needed = self._barrier(h, opening - growth, response)
        ours = -(away * traffic.x[own, None, d:]).sum(2)
        ours, theirs = (
            speed.clip(0) + _CREEP * self.max_speed for speed in (ours, -opening - ours)
        )
        share = np.where(needed > 0, ours / (ours + theirs), 0.5)
        return away, needed * np.where(traffic.yields[others] & (doubted == 0), share, 1.0)

    def _barrier(self, h: Array, opening: Array, response: Response) -> Array:
        """The acceleration that gaps ``h`` need, which grow at the speeds ``opening``."""
        braking = (
            _BRAKING_SHARE * self.limit * np.abs(response.authority).min(1, keepdims=True) + 1e-12
        )
        slope = self.stiffness / 2
        root = np.sqrt(2 * braking * h.clip(0) + (braking / slope) ** 2)
        alpha = root - braking / slope + slope * np.minimum(h, 0)
        return -self.stiffness * (opening + alpha) - braking / root * opening


def _way_round(u: Array, normals: Array, floors: Array, limit: float) -> Array:
    """Turn by 45°, which still presses through a gap, or by 90° where that is blocked too."""
    slanted = _sidestepped(u, np.pi / 4)
    allowed = nearest_allowed(slanted, normals, floors, limit)[0]
    blocked = (allowed * slanted).sum(1) < _BLOCKED * (slanted**2).sum(1)
    return np.where(blocked[:, None], _sidestepped(u, np.pi / 2), slanted)


def _sidestepped(u: Array, angle: float) -> Array:
    aside = turned(u, -angle)
    if u.shape[1] == 3:  # straight up or down has no right-hand side, so lean along x
        aside[:, 0] += 0.5 * u[:, 2]
    return aside
