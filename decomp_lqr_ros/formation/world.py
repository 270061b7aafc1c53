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

_SPARE = (0.3, 1.2)  # times the smallest robot's width; beyond that, slowing beats a detour
_CELLS = (1 / 6, 1 / 2)  # of the distance from walls: finer adds only work, coarser leaves gaps


@dataclass(frozen=True, eq=False)
class World:
    """``arena (dimensions, 2)`` holds the least and the largest coordinates.

    It is the world of robots with these ``radii``. ``seen (k, 2)`` are points at which lidars have
    found something else.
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
        vars(world).update(grid=self.grid, walls=self.walls)  # which are dear to make again
        return world

    def spare(self, speed: float, acceleration: float) -> float:
        """What references keep between two robots where they can, so that both could stop."""
        least, most = (share * 2 * self.radii.min() + ROOMY for share in _SPARE)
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
        finest, coarsest = (share * self.keep.min() for share in _CELLS)
        if self.map:
            grid = self.map.resampled(finest, coarsest)
        elif self.polygons:
            origin = np.append(self.polygons[0][0] - finest / 2, 0)
            grid = Grid(np.zeros((1, 1), bool), finest, origin, False)
        elif self.seen is not None:  # whole cells from zero, so that the same points stay put
            origin = np.append(finest * np.floor(self.seen[0] / finest), 0)
            grid = Grid(np.zeros((1, 1), bool), finest, origin, False)
        else:
            return None
        grid = grid.with_polygons(self.polygons)
        return grid if self.seen is None else grid.with_points(self.seen)

    @cached_property
    def walls(self) -> Walls:
        """What the safety filter needs."""
        points, normals = self.grid.outline() if self.grid else np.empty((2, 0, 2))
        return Walls(points, normals, self.arena)

    def with_map(self, grid: Grid, positions: Array) -> "World":
        """With a map in which the robots may have been drawn. NaN ``positions`` are nowhere."""
        there = np.isfinite(positions[:, 0])
        world = replace(self, map=grid.without_robots(positions[there], 2 * self.keep[there]))
        _ = world.walls  # made here, where there is time
        return world

    def with_seen(self, points: Array) -> "World":
        """With these points as all that lidars have seen."""
        world = replace(self, seen=points if len(points) else None)
        _ = world.walls
        return world

    def with_robots(self, positions: Array, standing: Array) -> "World":
        """With those of the robots at ``positions`` as obstacles that are marked ``standing``."""
        discs = [circle(positions[robot], self.radii[robot]) for robot in np.flatnonzero(standing)]
        return replace(self, polygons=self.polygons + discs) if discs else self


def placed(offsets: Array, pose: Array) -> Array:
    """A shape's slots at poses ``(..., 4)``."""
    return pose[..., : offsets.shape[-1]] + turned(offsets, pose[..., 3])


def spelled(point: Array) -> str:
    """A point, for a message."""
    return f"({', '.join(f'{value + 0.0:.2f}' for value in point.round(2))})"
