"""The fleet's surroundings: an arena, obstacles and a map, of which each may be missing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from decomp_lqr_ros.formation.grid import Grid, circle
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.walls import Walls, wall_distance
from decomp_lqr_ros.lqr.matrices import Array

ROOMY = 0.1
"""Metres from the walls, beyond the filter's bound, that a reference keeps where it can."""

_LEAST_SPARE = 0.3  # times the smallest robot's width
_MOST_SPARE = 1.2  # times that width; beyond it, slowing down beats a detour
_FINEST_CELL = 1 / 6  # of the distance from walls; finer cells add only work
_COARSEST_CELL = 1 / 2  # of that distance; coarser cells leave gaps


@dataclass(frozen=True, eq=False)
class World:
    """The surroundings of robots of given sizes.

    Attributes:
        arena: The least and the largest coordinate along each axis, ``(dimensions, 2)``.
        polygons: The corners ``(k, 2)`` of each of the scenario's obstacles.
        map: The occupancy map.
        radii: Each robot's radius in metres.
        downwash: How many times their horizontal distance drones keep above each other.
        seen: The points ``(k, 2)`` at which lidars have found other obstacles.
    """

    arena: Array
    polygons: list[Array]
    map: Grid | None
    radii: Array
    downwash: float = 1.0
    seen: Array | None = None

    def of(self, robots: Array) -> "World":
        """The same world, for only some of the robots."""
        world = replace(self, radii=self.radii[robots])
        vars(world).update(grid=self.grid, walls=self.walls)  # share the costly cached properties
        return world

    def spare(self, speed: float, acceleration: float) -> float:
        """The extra metres between two references, so that both could stop from ``speed``."""
        width = 2 * self.radii.min()
        least = _LEAST_SPARE * width + ROOMY
        most = _MOST_SPARE * width + ROOMY
        return float(np.clip(speed**2 / acceleration, least, most))

    @property
    def stretch(self) -> Array:
        """How many times the level distance robots keep along each axis."""
        return np.array([1, 1, self.downwash])[: len(self.arena)]

    @property
    def keep(self) -> Array:
        """The distance that each robot's centre keeps from the walls."""
        return wall_distance(self.radii)

    @cached_property
    def grid(self) -> Grid | None:
        """The map and all obstacles together."""
        finest = _FINEST_CELL * self.keep.min()
        coarsest = _COARSEST_CELL * self.keep.min()
        if self.map:
            grid = self.map.resampled(finest, coarsest)
        elif self.polygons:
            origin = np.append(self.polygons[0][0] - finest / 2, 0)
            grid = Grid(np.zeros((1, 1), bool), finest, origin, closed=False)
        elif self.seen is not None:  # whole cells from zero, so that the same points stay put
            origin = np.append(finest * np.floor(self.seen[0] / finest), 0)
            grid = Grid(np.zeros((1, 1), bool), finest, origin, closed=False)
        else:
            return None
        grid = grid.with_polygons(self.polygons)
        return grid if self.seen is None else grid.with_points(self.seen)

    @cached_property
    def walls(self) -> Walls:
        """The grid's outline and the arena's sides, as the safety filter needs them."""
        points, normals = self.grid.outline() if self.grid else np.empty((2, 0, 2))
        return Walls(points, normals, self.arena)

    def with_map(self, grid: Grid, positions: Array) -> "World":
        """This world with a map, from which robots at ``positions``, unless NaN, are erased."""
        there = np.isfinite(positions[:, 0])
        world = replace(self, map=grid.without_robots(positions[there], 2 * self.keep[there]))
        _ = world.walls  # made here, where there is time
        return world

    def with_seen(self, points: Array) -> "World":
        """This world with these ``points (k, 2)`` as all that lidars have seen."""
        world = replace(self, seen=points if len(points) else None)
        _ = world.walls
        return world

    def with_robots(self, positions: Array, standing: Array) -> "World":
        """This world with the robots that are marked ``standing`` as round obstacles."""
        discs = [circle(positions[robot], self.radii[robot]) for robot in np.flatnonzero(standing)]
        return replace(self, polygons=self.polygons + discs) if discs else self


def placed(offsets: Array, pose: Array) -> Array:
    """The world positions of a shape's ``offsets (..., dimensions)`` at a ``pose (..., 4)``."""
    return pose[..., : offsets.shape[-1]] + turned(offsets, pose[..., 3])


def spelled(point: Array) -> str:
    """A point as text for a message, such as "(1.00, 2.50)"."""
    return f"({', '.join(f'{value + 0.0:.2f}' for value in point.round(2))})"
