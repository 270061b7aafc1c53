"""CHOMP (Ratliff, Zucker, Bagnell and Srinivasa, 2009), on the paths of all robots at once.

It finds the least change of the paths, in a norm that counts speed and acceleration, under
penalties for coming too close. So a robot on its slot gives way to one that must pass. Walls enter
as convex corridors, which no path can jump. The optimum is local, so it may miss a solution.
"""

import numpy as np
from scipy.fft import dst
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

from decomp_lqr_ros.formation.conflicts import Conflicts, conflicts_in
from decomp_lqr_ros.formation.legs import resampled
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.world import ROOMY, World
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths

_ROW_SPACING = 0.15  # m
_MOST_ROWS_IN_OPEN = 64  # with no wall that could lie between two rows, they may be farther apart
_FEWEST_ROWS = 8
_SMOOTHING_LENGTH = 0.5  # m over which a path bends
_PENALTIES = (10, 100, 1000, 10_000)  # on a squared shortfall of distance, one after the other
_SOLVER_OPTIONS = {"maxiter": 150, "maxfun": 300, "ftol": 1e-4}  # these bound the time
_WALL_WEIGHT = 2.0  # times the penalty between robots
_OVERSPEED_PENALTY = 10.0  # on outrunning the fastest robot, which would slow all of them
_ENOUGH = 0.9  # of a wanted distance
_TOLERANCE = 0.03  # m nearer to a wall than the filter's bound, which only slows a robot
_UPSAMPLING = 4  # points of the spline for each row


class Chomp:
    """The optimisation problem for the robots' ``paths (rows, N, dimensions)``.

    Robots that are marked ``standing`` keep their paths. Two robots keep ``spare`` metres beyond
    their radii where they can.

    Attributes:
        guess: The given paths, resampled. The optimisation starts from them.
        step: The metres that the fastest robot moves between two rows of ``guess``.
    """

    def __init__(self, paths: Array, standing: Array, world: World, spare: float) -> None:
        length = lengths(np.diff(paths, axis=0)).max(1).sum()
        self.step = _ROW_SPACING
        if not len(world.walls.points):
            self.step = max(_ROW_SPACING, length / _MOST_ROWS_IN_OPEN)
        self.guess = resampled(paths, min(self.step, length / _FEWEST_ROWS + 1e-9))
        self._world = world
        self._wanted_radii = world.radii + spare / 2
        self._movable = ~standing[:, None]
        self._clearance = np.minimum(world.walls.clearance(self.guess), world.keep + ROOMY)

        # Sine waves are the eigenvectors of the second difference, so they diagonalise the norm.
        steps = len(self.guess) - 1
        eigenvalues = 2 - 2 * np.cos(np.pi * np.arange(1, steps) / steps)
        norms = eigenvalues / self.step * (1 + (_SMOOTHING_LENGTH / self.step) ** 2 * eigenvalues)
        self._scale = norms[:, None, None] ** -0.5

    def blocked(self, paths: Array, margin: float) -> list[int]:
        """The robots that pass within ``margin`` safe distances, or touch a wall, worst first."""
        world = self._world
        conflicts = self._conflicts(paths)
        safe_distances = world.radii[conflicts.first] + world.radii[conflicts.second]
        near = conflicts.within(margin * safe_distances, _ENOUGH)
        near = near[conflicts.distances[near].argsort()]
        pairs = np.column_stack([conflicts.first, conflicts.second])[near]
        pairs = pairs[self._movable[pairs, 0].any(1)]
        least_clearance = np.minimum(self._clearance.min(0), world.keep) - _TOLERANCE
        _, at_walls = np.nonzero(world.walls.clearance(paths) < least_clearance)
        return list(dict.fromkeys([*pairs.ravel().tolist(), *at_walls.tolist()]))

    def solve(self) -> Array:
        """The bent paths ``(rows, N, dimensions)``. ``blocked`` says whether they are safe."""
        amplitudes = self._initial_amplitudes()
        paths = self.guess
        for penalty in _PENALTIES:
            amplitudes = minimize(
                self._cost,
                amplitudes.ravel(),
                args=(penalty, *self._corridors(paths)),
                method="L-BFGS-B",
                jac=True,
                options=_SOLVER_OPTIONS,
            ).x
            paths = self._paths(amplitudes)
            too_close = self._conflicts(paths).within(np.inf, _ENOUGH)
            if not (len(too_close) or self.blocked(paths, margin=1)):
                break
        rows = np.linspace(0, len(paths) - 1, _UPSAMPLING * len(paths))
        return resampled(CubicSpline(np.arange(len(paths)), paths, bc_type="natural")(rows))

    def _initial_amplitudes(self) -> Array:
        """Bow every path a little to its right, so that a crowd makes a roundabout."""
        moves = self.guess[-1] - self.guess[0]
        moves -= moves.mean(0)
        right = turned(moves, -np.pi / 2)
        right[:, 2:] = 0
        right[:, 0] += moves[:, 2:].sum(1)  # straight up or down has no right-hand side
        amplitudes = np.zeros_like(self.guess[1:-1])
        half_wave = ROOMY * right / lengths(right).clip(1)[:, None] * np.sqrt(len(amplitudes) / 2)
        amplitudes[0] = half_wave / self._scale[0]
        return amplitudes

    def _conflicts(self, paths: Array) -> Conflicts:
        return conflicts_in(paths / self._world.stretch, self._wanted_radii)

    def _corridors(self, paths: Array) -> tuple[Array, Array]:
        """Half-spaces normal·x ≥ bound that hold each step of each path, and no wall."""
        dimensions = paths.shape[2]
        middles = (paths[:-1] + paths[1:]) / 2
        normals, distances = self._world.walls.planes(middles.reshape(-1, dimensions))
        normals = normals.reshape(*middles.shape[:2], -1, dimensions)
        walls = dots(normals, middles[:, :, None]) - distances.reshape(normals.shape[:3])
        return normals, walls + np.minimum(self._clearance[:-1], self._clearance[1:])[..., None]

    def _paths(self, amplitudes: Array) -> Array:
        """The guess plus sine waves. The length of the ``amplitudes`` is the change's norm."""
        paths = self.guess.copy()
        waves = amplitudes.reshape(paths[1:-1].shape) * self._scale
        paths[1:-1] += np.where(self._movable, dst(waves, type=1, axis=0, norm="ortho"), 0)
        return paths

    def _cost(
        self, amplitudes: Array, penalty: float, normals: Array, bounds: Array
    ) -> tuple[float, Array]:
        """The objective, and its gradient by the ``amplitudes``."""
        paths = self._paths(amplitudes)
        cost, gradient = self._collision_cost(paths, normals, bounds)
        cost = penalty * cost
        gradient = penalty * gradient

        steps = np.diff(paths, axis=0)
        excess = (lengths(steps) - self.step).clip(0)
        excess_shares = (excess / lengths(steps).clip(1e-9))[..., None]
        pull = _OVERSPEED_PENALTY * excess_shares * steps / self.step
        cost += _OVERSPEED_PENALTY * (excess**2).sum() / self.step
        gradient[1:] += pull
        gradient[:-1] -= pull

        gradient = np.where(self._movable, gradient[1:-1], 0)
        gradient = dst(gradient, type=1, axis=0, norm="ortho") * self._scale
        return (amplitudes @ amplitudes + cost) / 2, amplitudes + gradient.ravel()

    def _collision_cost(self, paths: Array, normals: Array, bounds: Array) -> tuple[float, Array]:
        """The squared shortfalls from robots and corridors, and half their gradient by paths."""
        world = self._world
        gradient = np.zeros_like(paths)
        conflicts = self._conflicts(paths)
        shortfalls = conflicts.wanted - conflicts.distances
        before = (conflicts.rows, 1 - conflicts.share)
        after = (conflicts.rows + 1, conflicts.share)
        for rows, weights in (before, after):
            repulsion = (weights * shortfalls)[:, None] * conflicts.normals / world.stretch
            np.subtract.at(gradient, (rows, conflicts.first), repulsion)
            np.add.at(gradient, (rows, conflicts.second), repulsion)
        cost = shortfalls @ shortfalls
        if world.walls:
            # Both ends of a step must be in its corridor.
            for ends in (slice(None, -1), slice(1, None)):
                outside = (bounds - dots(normals, paths[ends, :, None])).clip(0)
                gradient[ends] -= _WALL_WEIGHT * np.einsum("ijk,ijkl->ijl", outside, normals)
                cost += _WALL_WEIGHT * (outside**2).sum()
        return cost, gradient
