"""Finds a route past walls, on which the shape gives way as little as it must.

1. ``pose_route.py`` finds a route for the shape's pose.
2. ``sidesteps.py`` gives each robot a path near its own slot's track.
3. Where there is none, the place is narrow, and ``funnel.py`` takes the robots through it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.formation.distance_field import DistanceField
from decomp_lqr_ros.formation.funnel import funnel, hub_of
from decomp_lqr_ros.formation.keyframes import Keyframes, offsets_of
from decomp_lqr_ros.formation.legs import paced
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.pose_route import PoseRouter
from decomp_lqr_ros.formation.search import STEP, TRACKING, Lattice, Search
from decomp_lqr_ros.formation.separation import BlockedError, among, separated, widened
from decomp_lqr_ros.formation.shapes import assignment
from decomp_lqr_ros.formation.sidesteps import Floor, reach, sidesteps, stage_length
from decomp_lqr_ros.formation.world import ROOMY, World, placed, spelled
from decomp_lqr_ros.lqr.matrices import Array, lengths

_APPROACH = 0.6  # m before and after a narrow place, in which the shape is given up and formed
_WORTH = 1.5  # m, plus the shape's width, for which it pays to form on the way
_DETOUR = 1.5  # m; a slot that takes so much more than the straight line is behind a wall
_ROUNDING = 0.12  # m over which corners and starts are smoothed
_LONGEST = 10_000.0  # m to a goal
_ISLAND = 1.5  # times a sidestep's reach: the widest obstacle that robots step round


class NoRouteError(DecompLqrError):
    """The shape does not fit at the goal, or cannot get there."""


class TooNarrowError(NoRouteError):
    """No way is as wide as the widest robot needs."""

    def __init__(self, width: float) -> None:
        super().__init__(f"no way there is {width:.2f} m wide")


@dataclass(frozen=True, eq=False)
class Route:
    """The ``frames`` that lead to the ``end``, and why that was moved."""

    frames: Keyframes
    end: Placement
    moved_because: str = ""


@dataclass(frozen=True, eq=False)
class Terms:
    """Robots keep ``spare`` metres apart. A shape with no room at the end may form ``nearby``.

    Robots of one size may be free ``to_exchange`` their slots on the way. The route prefers to stay
    near the points ``via (k, 2)``.
    """

    spare: float
    nearby: bool = False
    to_exchange: bool = True
    via: Array | None = None


def find_route(
    world: World, positions: Array, active: Array, start: Placement, end: Placement, terms: Terms
) -> Route:
    """The route of the ``active`` robots to ``end``. The others stand where they are, if not NaN.

    The shape goes round those if there is room. Otherwise each robot passes them as it can. In the
    route, they are on their slots.
    """
    standing = ~active & np.isfinite(positions[:, 0])

    def for_active(world: World, terms: Terms) -> Route:
        router = _Router(world.of(active), positions[active], start.of(active), terms)
        with among(active):
            return router.route(end.of(active))

    try:
        in_place = replace(terms, nearby=terms.nearby and not standing.any())
        route = for_active(world.with_robots(positions, standing), in_place)
    except (NoRouteError, BlockedError):
        if not standing.any():
            raise
        route = for_active(world, terms)
        there = active | standing
        table = widened(route.frames.positions, active, positions)[:, there]
        with among(there):
            table = separated([table], standing[there], world.of(there), terms.spare)
        route = replace(route, frames=_carried(table[:, active[there]], start.pose, route.end.pose))

    frames = _smoothed(route.frames)
    slots = widened(route.end.offsets[None], active, end.offsets)[0]
    frames = replace(frames, offsets=widened(frames.offsets, active, slots))
    return replace(route, frames=frames, end=Placement(slots, route.end.pose))


def check_fit(world: World, slots: Array) -> None:
    """Raise ``NoRouteError`` if a robot lacks room on its one of the ``slots``."""
    room = world.walls.clearance(slots)
    robot = (room - world.keep).argmin()
    if room[robot] >= world.keep[robot]:
        return
    slot = slots[robot]
    if len(slot) == 3 and slot[2] < world.arena[2, 0] + world.keep[robot]:
        how = "too low"
    else:
        how = "inside a wall or off the map" if room[robot] <= 0 else "too close to a wall"
    raise NoRouteError(f"the shape does not fit there: its slot at {spelled(slot)} is {how}")


def field_around(world: World, points: Array, margin: float) -> DistanceField:
    """The world's distance field, which reaches at least ``margin`` metres beyond the points."""
    if not world.grid:
        raise NoRouteError("the arena leaves no way there")
    if np.ptp(points, axis=0).max() > _LONGEST:
        raise NoRouteError(f"it is more than {_LONGEST:g} m away")
    grid = world.grid.covering(points, margin, "The area up to the goal")
    return DistanceField(grid, world.walls)


class _Router:
    """Routes robots from their ``positions``, where the shape stands at ``start``."""

    def __init__(self, world: World, positions: Array, start: Placement, terms: Terms) -> None:
        self._world = world
        self._positions = positions
        self._start = start
        self._terms = replace(terms, to_exchange=terms.to_exchange and not np.ptp(world.radii))
        self._radius = float(lengths(start.offsets - start.offsets.mean(0)).max())
        self._needed = float(world.keep.max()) + TRACKING

    def route(self, end: Placement) -> Route:
        if lengths(end.slots - self._positions).max() > _LONGEST:
            raise NoRouteError(f"it is more than {_LONGEST:g} m away")
        try:
            return self._to(end)
        except NoRouteError as error:
            if not self._terms.nearby:
                raise
            return replace(self._to(self._nearest_place(end)), moved_because=str(error))

    def _to(self, end: Placement) -> Route:
        check_fit(self._world, end.slots)
        for table, last in self._direct(end):
            try:
                standing = np.zeros(len(self._positions), bool)
                table = separated([table], standing, self._world, self._terms.spare)
            except BlockedError:
                if not self._world.grid:
                    raise
            else:
                return Route(_carried(table, self._start.pose, end.pose), last)
        for lattice in self._lattices(end):
            attempt = _Attempt(self._world, lattice, self._terms, self._radius)
            if route := attempt.route(self._positions, self._start, end):
                return route
        raise TooNarrowError(2 * self._needed)

    def _lattices(self, end: Placement) -> list[Lattice]:
        points = np.vstack([self._positions, end.slots])
        field = field_around(self._world, points, 2 * self._radius + 2)
        return Lattice.coarse_to_fine(field, self._needed, self._terms.via)

    def _direct(self, end: Placement) -> Iterator[tuple[Array, Placement]]:
        """Straight to the slots, if no wall is in the way: turning as a shape, or each alone.

        Robots that have their shape do not give it up for a short cut, if there is a map to search.
        """
        walls = self._world.walls
        first = self._start.pose.copy()
        first[3] = end.pose[3] + math.remainder(first[3] - end.pose[3], math.tau)
        shares = np.linspace(0, 1, 33)[:, None, None]
        local = offsets_of(self._positions, first)
        turning = placed(
            local + shares * (end.offsets - local), first + shares * (end.pose - first)
        )
        tables = [(paced(turning), end)]
        if not (self._world.grid and _is_near(self._world, self._positions, self._start)):
            matched = end
            if self._terms.to_exchange:
                matched = replace(end, offsets=end.offsets[assignment(self._positions, end.slots)])
            tables.append((paced(np.array([self._positions, matched.slots])), matched))
        for table, last in tables:
            if (np.diff((walls.clearance(table[::8]) > 0).astype(int), axis=0) < 0).any():
                continue  # a quick look, which spares most of the work on a large map
            room = walls.clearance(table)
            least = np.minimum(room[[0, -1]].min(0) - 0.01, self._world.keep + ROOMY)
            if (room >= least).all() and (np.diff((room > 0).astype(int), axis=0) >= 0).all():
                yield table, last

    def _nearest_place(self, end: Placement) -> Placement:
        """The nearest place at which the shape fits in one room that the robots can reach."""
        world = self._world
        low, high = world.arena.T
        room = world.keep[:, None] + ROOMY
        shift = (low - (end.slots - room).min(0)).clip(0)
        shift += (high - (end.slots + room).max(0)).clip(max=0)
        end = replace(end, pose=end.pose + np.pad(shift, (0, 4 - len(shift))))
        if not world.grid:
            return end
        middle = end.slots[:, :2].mean(0)
        lattice = self._lattices(end)[0]
        search = Search(lattice)
        reached = np.isfinite(search.towards(hub_of(lattice, self._positions)).costs)
        shifts = search.point_of(np.flatnonzero(reached)) - middle
        shifts = shifts[lengths(shifts).argsort()]
        for some in np.array_split(shifts, len(shifts) * len(end.offsets) // 20_000 + 1):
            slots = end.slots[:, :2] + some[:, None]
            for k in np.flatnonzero((lattice.field.clearance(slots) > world.keep + ROOMY).all(1)):
                if lattice.field.in_sight(middle + some[k], slots[k], self._needed).all():
                    return replace(end, pose=end.pose + np.pad(some[k], (0, 2)))
        raise NoRouteError("the shape fits nowhere that the robots can reach")


class _Attempt:
    """The three steps on one ``lattice``, for a shape of this ``radius``."""

    def __init__(self, world: World, lattice: Lattice, terms: Terms, radius: float) -> None:
        self._world = world
        self._lattice = lattice
        self._terms = terms
        self._radius = radius
        self._floor = Floor(world, lattice.field.clearance, terms.spare)

    @cached_property
    def _search(self) -> Search:
        """One robot's, which only narrow places need."""
        return Search(self._lattice)

    def route(self, positions: Array, start: Placement, end: Placement) -> Route | None:
        world = self._world
        wanted = self._lattice.needed + ROOMY + self._terms.spare / 2
        router = PoseRouter(self._lattice, end.offsets, wanted, _ISLAND * reach(world))
        is_near = _is_near(world, positions, start)
        origin = hub_of(self._lattice, positions)
        if not is_near:
            shift = np.append(origin, positions.mean(0)[2:]) - start.slots.mean(0)
            start = replace(start, pose=start.pose + np.pad(shift, (0, 4 - len(shift))))
        elif not router.straddles_wall(start):
            origin = start.slots[:, :2].mean(0)
        goal = end.slots[:, :2].mean(0)
        if router.straddles_wall(end):
            goal = hub_of(self._lattice, end.slots)
            self._check_in_one_room(end.slots, goal)
        poses = router.route(start, end, np.array([origin, goal]))
        if poses is None:
            return None
        rigid = Keyframes.of(poses, end.offsets).paced(stage_length(world))
        stretches = []
        if is_near or not self._terms.nearby:  # scattered robots gather only where they are to form
            stretches = self._in_shape(router, rigid, positions if is_near else None, True)
        if not stretches or not np.array_equal(stretches[-1].poses[-1], rigid.poses[-1]):
            stretches.append(rigid[-1:])
        return self._joined(positions, start.pose, stretches, end)

    def _check_in_one_room(self, slots: Array, hub: Array) -> None:
        search = self._search
        tree = search.towards(hub)
        for slot in slots[~self._lattice.field.in_sight(hub, slots[:, :2], self._lattice.needed)]:
            path = search.path(tree, slot)
            straight = lengths(slot[:2] - hub)
            if path is None or STEP * len(search.straightened(path, 0)) > straight + _DETOUR:
                raise NoRouteError(
                    f"a wall would part the shape's slot at {spelled(slot)} from the rest"
                )

    def _in_shape(
        self, router: PoseRouter, rigid: Keyframes, positions: Array | None, to_end: bool
    ) -> list[Keyframes]:
        """The parts of a ``rigid`` motion that sidesteps get through, with those sidesteps.

        It may begin with the robots at ``positions``, and may lead ``to_end`` of the route.
        """

        def is_whole(stage: int) -> bool:
            return not router.straddles_wall(Placement(rigid.offsets[0], rigid.poses[stage]))

        # A stretch beside a narrow place begins and ends with all robots on one side of the walls.
        stages = range(len(rigid))
        first = 0 if positions is not None else next(filter(is_whole, stages), len(rigid))
        last = len(rigid) - 1 if to_end else next(filter(is_whole, reversed(stages)), -1)
        rigid = rigid[first : last + 1]
        step = stage_length(self._world)
        worth = _WORTH + 2 * self._radius if positions is None else 0.0
        if (len(rigid) - 1) * step <= worth:
            return []

        tracks = rigid.positions
        found = sidesteps(
            self._floor, tracks, None if positions is None else positions - tracks[0], to_end
        )
        if not found.failed.any():
            return [rigid.displaced(found.displacements)]
        narrow = ndimage.maximum_filter1d(found.failed.any(1), 2 * round(_APPROACH / step) + 1)
        stretches = []
        for (part,) in ndimage.find_objects(ndimage.label(~narrow)[0]):
            begins = positions if part.start == 0 else None
            ends = to_end and part.stop == len(rigid)
            stretches += self._in_shape(router, rigid[part], begins, ends)
        return stretches

    def _joined(
        self, positions: Array, pose: Array, stretches: list[Keyframes], end: Placement
    ) -> Route | None:
        """The ``stretches`` in turn, with a funnel to each that the robots are not at already."""
        terms = self._terms
        order = np.arange(len(positions))
        legs = []
        for stretch in stretches:
            targets = stretch.positions[0, order]
            if not np.allclose(positions, targets, rtol=0):
                found = funnel(
                    self._search, self._world, positions, targets, terms.spare, terms.to_exchange
                )
                if found is None:
                    return None
                legs.append(_carried(found[0], pose, stretch.poses[0]))
                order = order[found[1]]
            legs.append(replace(stretch, offsets=stretch.offsets[:, order]))
            positions = legs[-1].positions[-1]
            pose = stretch.poses[-1]
        return Route(Keyframes.joined(*legs), replace(end, offsets=end.offsets[order]))


def _is_near(world: World, positions: Array, shape: Placement) -> bool:
    """Whether all robots are within a sidestep of their slots."""
    return bool(np.abs(positions - shape.slots).max() < reach(world))


def _carried(table: Array, first: Array, last: Array) -> Keyframes:
    """The robots on a ``table``, with a pose that keeps to their centre and turns evenly."""
    first = np.append(first[:3], last[3] + math.remainder(first[3] - last[3], math.tau))
    centres = np.zeros((len(table), 4))
    centres[:, : table.shape[2]] = table.mean(1)
    poses = centres + np.linspace(first - centres[0], last - centres[-1], len(table))
    return Keyframes.of(poses, offsets_of(table, poses[:, None]))


def _smoothed(frames: Keyframes) -> Keyframes:
    """With rounded corners. The pose and the offsets are smoothed apart, so a shape stays whole."""
    frames = frames.paced()
    edge = math.ceil(3 * _ROUNDING / STEP)
    rows = np.arange(-edge, len(frames) + edge).clip(0, len(frames) - 1)
    poses, offsets = (
        ndimage.gaussian_filter1d(values[rows], _ROUNDING / STEP, 0, mode="nearest", truncate=3)
        for values in (frames.poses, frames.offsets)
    )
    return Keyframes.of(poses, offsets).paced()
