"""CHOMP (Ratliff, Zucker, Bagnell and Srinivasa, 2009), on the ways of all robots at once.

It finds the least change of the ways, in a norm that counts speed and acceleration, under penalties
for coming near. So a robot on its slot makes way for one that must pass. Walls enter as convex
corridors, which no way can jump. The optimum is local, so it may fail where a way exists.
"""

import numpy as np
from scipy.fft import dst
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

from decomp_lqr_ros.formation.conflicts import Conflicts, conflicts_in
from decomp_lqr_ros.formation.legs import paced
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.world import ROOMY, World
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths

_ROW, _OPEN_ROWS = 0.15, 64  # m between rows, which may be more where no wall can lie between
_SMOOTH = 0.5  # m over which a way bends
_PENALTIES = (10, 100, 1000, 10_000)  # on a squared shortfall of distance, one after the other
_EFFORT = {"maxiter": 150, "maxfun": 300, "ftol": 1e-4}  # for each, which bounds the time
_FIRM = 2.0  # times that penalty, for a wall
_HASTE = 10.0  # the penalty on outrunning the fastest robot, which would slow all of them
_NEARLY = 0.9  # of a wanted distance
_GRAZE = 0.03  # m nearer to a wall than the filter's bound, which only slows a robot
_FINER = 4  # points of the spline for each row


class Chomp:
    """Begins with the ``guess``, which is ``table`` in rows that lie a ``step`` apart."""

    def __init__(self, table: Array, standing: Array, world: World, spare: float) -> None:
        length = lengths(np.diff(table, axis=0)).max(1).sum()
        self.step = _ROW if len(world.walls.points) else max(_ROW, length / _OPEN_ROWS)
        self.guess = paced(table, min(self.step, length / 8 + 1e-9))
        self._world = world
        self._wanted_radii = world.radii + spare / 2
        self._free = ~standing[:, None]
        self._room = np.minimum(world.walls.clearance(self.guess), world.keep + ROOMY)
        rows = len(self.guess) - 1
        waves = 2 - 2 * np.cos(np.pi * np.arange(1, rows) / rows)
        norms = waves / self.step * (1 + (_SMOOTH / self.step) ** 2 * waves)
        self._scale = norms[:, None, None] ** -0.5

    def _conflicts(self, table: Array) -> Conflicts:
        return conflicts_in(table / self._world.stretch, self._wanted_radii)

    def blocked(self, table: Array, margin: float) -> list[int]:
        """The robots that pass within ``margin`` safe distances, or touch a wall, worst first."""
        world = self._world
        found = self._conflicts(table)
        safe_distances = world.radii[found.first] + world.radii[found.second]
        near = found.within(margin * safe_distances, _NEARLY)
        near = near[found.distances[near].argsort()]
        pairs = np.column_stack([found.first, found.second])[near]
        pairs = pairs[self._free[pairs, 0].any(1)]
        walled = world.walls.clearance(table) < np.minimum(self._room.min(0), world.keep) - _GRAZE
        return list(dict.fromkeys([*pairs.ravel().tolist(), *np.nonzero(walled)[1].tolist()]))

    def solve(self) -> Array:
        """Every robot begins a little to its right, so that a crowd makes a roundabout."""
        way = self.guess[-1] - self.guess[0]
        way -= way.mean(0)
        right = turned(way, -np.pi / 2) * [1, 1, 0][: way.shape[1]]
        right[:, 0] += way[:, 2:].sum(1)  # straight up or down has no right-hand side
        x = np.zeros_like(self.guess[1:-1])
        x[0] = ROOMY * right / lengths(right).clip(1)[:, None] * np.sqrt(len(x) / 2)
        x[0] /= self._scale[0]
        table = self.guess
        for penalty in _PENALTIES:
            terms = (penalty, *self._corridors(table))
            x = minimize(self._cost, x.ravel(), terms, "L-BFGS-B", True, options=_EFFORT).x
            table = self._table(x)
            if not (len(self._conflicts(table).within(np.inf, _NEARLY)) or self.blocked(table, 1)):
                break
        rows = np.linspace(0, len(table) - 1, _FINER * len(table))
        return paced(CubicSpline(np.arange(len(table)), table, bc_type="natural")(rows))

    def _corridors(self, table: Array) -> tuple[Array, Array]:
        """Half-spaces normal·x ≥ floor that hold each step of each way, and no wall."""
        middles = (table[:-1] + table[1:]) / 2
        normals, distances = self._world.walls.planes(middles.reshape(-1, table.shape[2]))
        normals = normals.reshape(*middles.shape[:2], -1, table.shape[2])
        walls = dots(normals, middles[:, :, None]) - distances.reshape(normals.shape[:3])
        return normals, walls + np.minimum(self._room[:-1], self._room[1:])[..., None]

    def _table(self, x: Array) -> Array:
        """``x`` holds sine waves, scaled so that its length is the change's norm."""
        table = self.guess.copy()
        waves = x.reshape(table[1:-1].shape) * self._scale
        table[1:-1] += dst(waves, 1, axis=0, norm="ortho") * self._free
        return table

    def _cost(self, x: Array, penalty: float, normals: Array, floors: Array) -> tuple[float, Array]:
        table = self._table(x)
        world = self._world
        slope = np.zeros_like(table)
        found = self._conflicts(table)
        short = found.wanted - found.distances
        for later, weight in enumerate((1 - found.share, found.share)):
            repulsion = (weight * short)[:, None] * found.normals / world.stretch
            np.subtract.at(slope, (found.rows + later, found.first), repulsion)
            np.add.at(slope, (found.rows + later, found.second), repulsion)
        cost = short @ short
        for ends in (slice(None, -1), slice(1, None)) if world.walls else ():
            outside = (floors - dots(normals, table[ends, :, None])).clip(0)
            slope[ends] -= _FIRM * np.einsum("ijk,ijkl->ijl", outside, normals)
            cost += _FIRM * (outside**2).sum()
        cost = penalty * cost
        slope = penalty * slope
        steps = np.diff(table, axis=0)
        haste = (lengths(steps) - self.step).clip(0)
        pull = _HASTE * (haste / lengths(steps).clip(1e-9))[..., None] * steps / self.step
        cost += _HASTE * (haste**2).sum() / self.step
        slope[1:] += pull
        slope[:-1] -= pull
        slope = dst(slope[1:-1] * self._free, 1, axis=0, norm="ortho") * self._scale
        return (x @ x + cost) / 2, x + slope.ravel()
