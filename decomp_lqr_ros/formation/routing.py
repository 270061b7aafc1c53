"""Finds a route past walls and standing robots, on which the shape gives way as little as it must.

The straight move is tried first. If a wall is in it, ``lattice_route.py`` searches a coarse lattice
and then a fine one. A shape that must not give way at all has ``rigid_route.py``.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from decomp_lqr_ros.formation.funnel import hub_of
from decomp_lqr_ros.formation.keyframes import Keyframes, offsets_of
from decomp_lqr_ros.formation.lattice_route import LatticeRouter, is_near_shape
from decomp_lqr_ros.formation.legs import resampled
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.route import (
    NoRouteError,
    Route,
    RouteOptions,
    TooNarrowError,
    check_distance,
    check_fit,
    field_around,
    keyframes_of,
    nearest_turn,
)
from decomp_lqr_ros.formation.search import STEP, TRACKING, Lattice, Search
from decomp_lqr_ros.formation.separation import BlockedError, among, separated, widened
from decomp_lqr_ros.formation.shapes import assignment
from decomp_lqr_ros.formation.world import ROOMY, World, placed
from decomp_lqr_ros.lqr.matrices import Array, lengths

_ROUNDING = 0.12  # m over which corners and starts are smoothed
_TURNING_ROWS = 33  # that describe a straight move of a turning shape
_COARSE_STRIDE = 8  # rows between those of a first, quick check for walls
_TOLERANCE = 0.01  # m
_POINTS_AT_ONCE = 20_000  # slots whose clearance is read in one call


def find_route(
    world: World,
    positions: Array,
    active: Array,
    start: Placement,
    end: Placement,
    options: RouteOptions,
) -> Route:
    """The route of the ``active`` robots from their ``positions`` to the placement ``end``.

    The other robots stand at their positions, unless those are NaN. The shape goes round them if
    there is room, and otherwise each robot passes them as it can. The route shows them on their
    slots.

    Raises:
        NoRouteError: The shape does not fit at the end, or the walls leave no route.
        BlockedError: Some robots cannot pass each other.
    """
    standing = ~active & np.isfinite(positions[:, 0])

    def route_in(world: World, options: RouteOptions) -> Route:
        router = _Router(world.of(active), positions[active], start.of(active), options)
        with among(active):
            return router.route(end.of(active))

    try:
        # A standing robot is no reason to form somewhere else.
        nearby = options.nearby and not standing.any()
        route = route_in(world.with_robots(positions, standing), replace(options, nearby=nearby))
    except (NoRouteError, BlockedError):
        if not standing.any():
            raise
        route = route_in(world, options)
        present = active | standing
        paths = widened(route.frames.positions, active, positions)[:, present]
        with among(present):
            paths = separated([paths], standing[present], world.of(present), options.spare)
        frames = keyframes_of(paths[:, active[present]], start.pose, route.end.pose)
        route = replace(route, frames=frames)

    frames = _smoothed(route.frames)
    slots = widened(route.end.offsets[None], active, end.offsets)[0]
    frames = replace(frames, offsets=widened(frames.offsets, active, slots))
    return replace(route, frames=frames, end=Placement(slots, route.end.pose))


class _Router:
    """Routes robots from their ``positions``, where the shape stands at ``start``."""

    def __init__(
        self, world: World, positions: Array, start: Placement, options: RouteOptions
    ) -> None:
        same_size = np.ptp(world.radii) == 0
        self._world = world
        self._positions = positions
        self._start = start
        self._options = replace(options, may_exchange=options.may_exchange and same_size)
        self._radius = float(lengths(start.offsets - start.offsets.mean(0)).max())
        self._needed = float(world.keep.max()) + TRACKING

    def route(self, end: Placement) -> Route:
        """The route to ``end``, or to the nearest place with room if the options allow that."""
        check_distance(lengths(end.slots - self._positions).max())
        try:
            return self._route_to(end)
        except NoRouteError as error:
            if not self._options.nearby:
                raise
            return replace(self._route_to(self._nearest_place(end)), moved_because=str(error))

    def _route_to(self, end: Placement) -> Route:
        check_fit(self._world, end.slots)
        none_standing = np.zeros(len(self._positions), bool)
        for paths, reached in self._straight_moves(end):
            if not self._is_clear_of_walls(paths):
                continue
            try:
                paths = separated([paths], none_standing, self._world, self._options.spare)
            except BlockedError:
                if not self._world.grid:
                    raise
            else:
                return Route(keyframes_of(paths, self._start.pose, end.pose), reached)
        for lattice in self._lattices(end):
            router = LatticeRouter(self._world, lattice, self._options, self._radius)
            if route := router.route(self._positions, self._start, end):
                return route
        raise TooNarrowError(2 * self._needed)

    def _lattices(self, end: Placement) -> list[Lattice]:
        points = np.vstack([self._positions, end.slots])
        field = field_around(self._world, points, margin=2 * self._radius + 2)
        return Lattice.coarse_to_fine(field, self._needed, self._options.via)

    def _straight_moves(self, end: Placement) -> Iterator[tuple[Array, Placement]]:
        """Paths straight to the slots, with where they end: as a turning shape, then each alone."""
        first = self._start.pose.copy()
        first[3] = nearest_turn(first[3], end.pose[3])
        shares = np.linspace(0, 1, _TURNING_ROWS)[:, None, None]
        offsets = offsets_of(self._positions, first)
        poses = first + shares * (end.pose - first)
        yield resampled(placed(offsets + shares * (end.offsets - offsets), poses)), end

        # Robots that have their shape do not give it up for a short cut, if a map can be searched.
        if self._world.grid and is_near_shape(self._world, self._positions, self._start):
            return
        if self._options.may_exchange:
            end = replace(end, offsets=end.offsets[assignment(self._positions, end.slots)])
        yield resampled(np.array([self._positions, end.slots])), end

    def _is_clear_of_walls(self, paths: Array) -> bool:
        """Whether the ``paths`` keep their distance from walls, or as much as their ends do."""
        walls = self._world.walls
        if enters_wall(walls.clearance(paths[::_COARSE_STRIDE])):
            return False  # this spares most of the work on a large map
        clearance = walls.clearance(paths)
        least = np.minimum(clearance[[0, -1]].min(0) - _TOLERANCE, self._world.keep + ROOMY)
        return bool((clearance >= least).all()) and not enters_wall(clearance)

    def _nearest_place(self, end: Placement) -> Placement:
        """The nearest place at which the shape fits in one room that the robots can reach."""
        world = self._world
        low, high = world.arena.T
        wanted = world.keep + ROOMY
        into_arena = (low - (end.slots - wanted[:, None]).min(0)).clip(0)
        into_arena += (high - (end.slots + wanted[:, None]).max(0)).clip(max=0)
        end = end.shifted(into_arena)
        if not world.grid:
            return end

        middle = end.slots[:, :2].mean(0)
        lattice = self._lattices(end)[0]
        search = Search(lattice)
        reachable = np.isfinite(search.towards(hub_of(lattice, self._positions)).costs)
        shifts = search.point_of(np.flatnonzero(reachable)) - middle
        shifts = shifts[lengths(shifts).argsort()]
        for batch in np.array_split(shifts, len(shifts) * len(end.offsets) // _POINTS_AT_ONCE + 1):
            candidates = end.slots[:, :2] + batch[:, None]
            has_room = (lattice.field.clearance(candidates) > wanted).all(1)
            for shift, slots in zip(batch[has_room], candidates[has_room], strict=True):
                if lattice.field.in_sight(middle + shift, slots, self._needed).all():
                    return end.shifted(shift)
        raise NoRouteError("the shape fits nowhere that the robots can reach")


def enters_wall(clearance: Array) -> bool:
    """Whether the ``clearance (rows, points)`` of any point goes from free space into a wall."""
    return bool(((clearance[:-1] > 0) & (clearance[1:] <= 0)).any())


def _smoothed(frames: Keyframes) -> Keyframes:
    """The ``frames`` with rounded corners.

    The pose and the offsets are smoothed separately, so that a rigid motion stays rigid.
    """
    frames = frames.resampled()
    padding = math.ceil(3 * _ROUNDING / STEP)
    rows = np.arange(-padding, len(frames) + padding).clip(0, len(frames) - 1)

    def smooth(values: Array) -> Array:
        sigma = _ROUNDING / STEP
        return ndimage.gaussian_filter1d(values[rows], sigma, axis=0, mode="nearest", truncate=3)

    return Keyframes.of(smooth(frames.poses), smooth(frames.offsets)).resampled()
