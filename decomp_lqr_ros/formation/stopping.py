"""The safety filter for robots that take velocities: each can always stop short of the others.

Stopping needs no sideways motion and no help from the neighbour, so this holds for differential
drives, and beside a robot that is blocked all of a sudden.
"""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.formation.safety import Allowed, Traffic
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths

_BRAKING_SHARE = 0.75  # of a measured rate limit, which leaves room for its error
_HELD_UP = 0.5  # of the wanted progress
_ASIDE = 0.05  # of the wanted speed, at which a robot is sliding along one side
_DETOUR = np.radians(65)  # short of a right angle, so that the robot still presses on
_REACTION = 0.2  # s, besides twice the age of the news: both of a pair may speed up unseen


@dataclass(frozen=True, eq=False)
class StoppingWays:
    """Each robot's way to a standstill, from where it is ``now`` to its ``stop``.

    ``age`` is that of the news about the others.
    """

    traffic: Traffic
    now: Array
    stop: Array
    age: float

    def allowed(self, own: Array, lag: Array, braking: Array, safe_distance: float) -> Allowed:
        """The inputs with which the rows ``own`` still stop clear of walls and neighbours' ways.

        Under v̇ = (u − v)/lag the point x + lag·v moves at exactly u, and the robot ends there.
        """
        normals, gaps = self._pairs(own, lag, safe_distance)
        if self.traffic.walls:
            away, room = self.traffic.walls
            coasting = lag * halves(self.traffic.x[own])[1]
            normals = np.concatenate([normals, away], axis=1)
            gaps = np.hstack([gaps, room + (away @ coasting[..., None])[..., 0]])
        return Allowed(normals, -approach_speed(gaps, braking[:, None], self.age))

    def _pairs(self, own: Array, lag: Array, safe_distance: float) -> tuple[Array, Array]:
        """Unit vectors away from each neighbour's way, and the gaps to them."""
        d = self.now.shape[1]
        if len(self.now) < 2 or not safe_distance:
            return np.empty((len(own), 0, d)), np.empty((len(own), 0))
        others, doubt = self.traffic.nearest(own)
        x = self.traffic.x[own]
        start, way = self.now[others], (self.stop - self.now)[others]
        offset = (x[:, :d] + lag * x[:, d:])[:, None] - start
        offset, way = offset / self.traffic.stretch, way / self.traffic.stretch
        share = (offset * way).sum(2) / np.maximum((way**2).sum(2), 1e-12)
        offset -= share.clip(0, 1)[..., None] * way
        offset[..., 0] += 1e-9 * np.sign(own[:, None] - others)  # robots at one spot part ways
        distance = lengths(offset)
        slopes = offset / distance[..., None] / self.traffic.stretch
        size = lengths(slopes)
        return slopes / size[..., None], (distance - safe_distance - doubt) / size


def approach_speed(gap: Array, braking: Array, age: float) -> Array:
    """The speed from which a robot with the rate limit ``braking`` stops within ``gap``."""
    reaction, gap = _REACTION + 2 * age, gap.clip(0)
    return 2 * gap / (reaction + np.sqrt(reaction**2 + 2 * gap / (_BRAKING_SHARE * braking)))


def steered_round(allowed: Allowed, wanted: Array, limit: float, astray: Array) -> Array:
    """The nearest safe inputs. A robot that is astray and hardly gets on goes round its obstacle.

    It takes the side that it is on already, or else its right, which breaks symmetric deadlocks.
    """
    never = np.zeros(len(wanted), bool)
    u = allowed.nearest(wanted, limit, never, 0 * wanted)
    squares = (wanted**2).sum(1)
    if not (blocked := astray & ((u * wanted).sum(1) < _HELD_UP * squares)).any():
        return u
    left = wanted[:, 0] * u[:, 1] - wanted[:, 1] * u[:, 0] > _ASIDE * squares
    aim = turned(wanted, _DETOUR * np.where(left, 1, -1) * blocked)
    return allowed.nearest(aim, limit, never, 0 * wanted)
