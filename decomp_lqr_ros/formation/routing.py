"""Finds a route past walls: in shape where that fits, and in file where it does not."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.formation.grid import spaced
from decomp_lqr_ros.formation.legs import in_turn, paced, together
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.search import STEP, Search
from decomp_lqr_ros.formation.separation import BlockedError, among, separated, widened
from decomp_lqr_ros.formation.shapes import assignment, turned
from decomp_lqr_ros.formation.world import ROOMY, World, placed, spelled
from decomp_lqr_ros.lqr.matrices import Array, lengths

_FORMED = 0.3  # m from their slots, within which robots set off as a shape
_APPROACH = 0.6  # m before and after a narrow place, in which the shape is given up and formed
_WORTH = 1.5  # m, plus the shape's width, for which it pays to form on the way
_DETOUR = 1.5  # m; a slot that takes so much more than the straight line is behind a wall
_ROUNDING = 0.12  # m over which corners and starts are smoothed
_LONGEST = 10_000.0  # m to a goal


class NoRouteError(DecompLqrError):
    """The shape does not fit at the goal, or cannot get there."""


class TooNarrowError(NoRouteError):
    """No way is as wide as the widest robot needs."""

    def __init__(self, width: float) -> None:
        super().__init__(f"no way there is {width:.2f} m wide")


@dataclass(frozen=True, eq=False)
class Route:
    """The ``table (steps, N, dimensions)`` that leads to the ``end``, and why it was moved."""

    table: Array
    end: Placement
    moved_because: str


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
    """The route of the ``active`` robots to ``end``. The others stand where they are.

    The shape goes round those if there is room. Otherwise each robot passes them as it can. One
    whose position is NaN is nowhere, and its reference is on its slot.
    """
    there = np.isfinite(positions[:, 0])
    if not there.all():
        with among(there):
            route = find_route(
                world.of(there),
                positions[there],
                active[there],
                start.of(there),
                end.of(there),
                terms,
            )
        end = Placement(widened(route.end.offsets[None], there, end.offsets)[0], route.end.pose)
        return replace(route, table=widened(route.table, there, end.slots), end=end)
    try:
        with_standing = world.with_robots(positions, ~active)
        in_place = replace(terms, nearby=terms.nearby and bool(active.all()))
        route = _for_active(with_standing, positions, active, start, end, in_place)
    except (NoRouteError, BlockedError):
        if active.all():
            raise
        route = _for_active(world, positions, active, start, end, terms)
        route = replace(route, table=separated([route.table], ~active, world, terms.spare))
    edge = math.ceil(3 * _ROUNDING / STEP)
    whole = np.pad(route.table, ((edge, edge), (0, 0), (0, 0)), "edge")
    whole = ndimage.gaussian_filter1d(whole, _ROUNDING / STEP, 0, mode="nearest", truncate=3)
    return replace(route, table=paced(whole))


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


def _for_active(
    world: World, positions: Array, active: Array, start: Placement, end: Placement, terms: Terms
) -> Route:
    router = _Router(world.of(active), positions[active], start.of(active), end.of(active), terms)
    with among(active):
        table, last = router.route()
    offsets = widened(last.offsets[None], active, end.offsets)[0]
    return Route(widened(table, active, positions), Placement(offsets, last.pose), router.refusal)


class _Router:
    def __init__(
        self, world: World, positions: Array, start: Placement, end: Placement, terms: Terms
    ) -> None:
        self._terms = replace(terms, to_exchange=terms.to_exchange and not np.ptp(world.radii))
        self._world, self._positions, self._start, self._end = world, positions, start, end
        self._radius = float(lengths(end.offsets - end.offsets.mean(0)).max())
        self.refusal = ""

    @cached_property
    def search(self) -> Search:
        """Made when first needed, since most goals in a lab are in plain sight."""
        if not (grid := self._world.grid):
            raise NoRouteError("the arena leaves no way there")
        points = np.vstack([self._positions, self._end.slots])
        grid = grid.covering(points, 2 * self._radius + 2, "The area up to the goal")
        return Search(self._world, grid, self._radius, self._terms.via)

    def route(self) -> tuple[Array, Placement]:
        if lengths(self._end.slots - self._positions).max() > _LONGEST:
            raise NoRouteError(f"it is more than {_LONGEST:g} m away")
        try:
            return self._to_the_end()
        except NoRouteError as error:
            if not self._terms.nearby:
                raise
            self.refusal = str(error)
        self._end = self._nearest_place()
        return self._to_the_end()

    def _to_the_end(self) -> tuple[Array, Placement]:
        check_fit(self._world, self._end.slots)
        for table, last in self._direct():
            try:
                return self._separated([table]), last
            except BlockedError:
                if not self._world.grid:
                    raise
        while not (found := self._by_search()):
            if not self.search.refine():
                raise TooNarrowError(2 * self.search.needed)
        return found

    def _direct(self) -> Iterator[tuple[Array, Placement]]:
        """Straight to the slots, if no wall is in the way: turning as a shape, or each alone."""
        start, end, walls, d = self._start, self._end, self._world.walls, self._positions.shape[1]
        start = replace(start, pose=start.pose.copy())
        start.pose[3] = end.pose[3] + math.remainder(start.pose[3] - end.pose[3], math.tau)
        shares = np.linspace(0, 1, 33)[:, None, None]
        local = turned(self._positions - start.pose[:d], -start.pose[3])
        poses = start.pose + shares * (end.pose - start.pose)
        turning = placed(local + shares * (end.offsets - local), poses)
        matched = replace(end, offsets=end.offsets[self._matched(self._positions, end.slots)])
        straight = np.array([self._positions, matched.slots])
        for table, last in ((paced(turning), end), (paced(straight), matched)):
            if (np.diff((walls.clearance(table[::8]) > 0).astype(int), axis=0) < 0).any():
                continue  # a quick look, which spares most of the work on a large map
            room = walls.clearance(table)
            least = np.minimum(room[[0, -1]].min(0) - 0.01, self._world.keep + ROOMY)
            if (room >= least).all() and (np.diff((room > 0).astype(int), axis=0) >= 0).all():
                yield table, last

    def _separated(self, tables: list[Array]) -> Array:
        standing = np.zeros(len(self._positions), bool)
        return separated(tables, standing, self._world, self._terms.spare)

    def _matched(self, positions: Array, slots: Array) -> Array:
        return assignment(positions, slots) if self._terms.to_exchange else np.arange(len(slots))

    def _by_search(self) -> tuple[Array, Placement] | None:
        search, end, positions = self.search, self._end, self._positions
        tree = search.towards(hub := self._hub(end.slots))
        for slot in end.slots[~search.in_sight(hub, end.slots[:, :2])]:
            way = search.way(tree, slot)
            straight = lengths(slot[:2] - hub)
            if way is None or STEP * len(search.straightened(way, 0)) > straight + _DETOUR:
                raise NoRouteError(
                    f"a wall would part the shape's slot at {spelled(slot)} from the rest"
                )
        way = search.way(tree, self._hub(positions))
        if way is None or any(search.way(tree, each) is None for each in positions):
            return None
        stations, legs = self._stations(np.vstack([way, hub])), []
        offsets = end.offsets
        for first, last in self._in_shape(stations):
            slots = placed(np.array([offsets] * (last - first)), stations[first:last, None])
            if first == 0 and lengths(slots[0] - positions).max() < _FORMED:
                fading = np.linspace(1, 0, len(slots))[:, None, None] ** 4
                slots += fading * (positions - slots[0])
            else:
                leg, order = self._in_file(positions, slots[0], tree)
                legs.append(leg)
                offsets, slots = offsets[order], slots[:, order]
            legs.append(paced(slots))
            positions = slots[-1]
        return np.concatenate(legs), replace(end, offsets=offsets)

    def _hub(self, points: Array) -> Array:
        """The middle of some points if a robot can stand there and sees most, or the nearest."""
        middle, search = points[:, :2].mean(0), self.search
        seen = search.in_sight(middle, points[:, :2])
        if search.clearance(middle) > search.needed and seen.mean() > 0.5:
            return middle
        return points[lengths(points[:, :2] - middle).argmin(), :2]

    def _stations(self, way: Array) -> Array:
        """The shape's poses, with its middle on ``way``. It turns and climbs evenly."""
        start, end, d = self._start, self._end, self._positions.shape[1]
        way = self.search.straightened(way, self.search.wide)
        way[-1] = end.slots[:, :2].mean(0)
        way = spaced(np.vstack([way, way[-1] + [STEP, 0]])[: max(len(way), 2)], STEP)
        poses, turn = np.tile(end.pose, (len(way), 1)), start.pose[3] - end.pose[3]
        left = np.linspace(1, 0, len(way))
        poses[:, 3] += left * math.remainder(turn, math.tau)
        poses[:, 2] += left * (self._positions - end.slots).mean(0)[-1] * (d == 3)
        poses[:, :2] = way - turned(np.tile(end.offsets[:, :2].mean(0), (len(way), 1)), poses[:, 3])
        poses[-1] = end.pose
        return poses

    def _in_shape(self, stations: Array) -> list[tuple[int, int]]:
        """The spans of stations that are passed in shape. The last station always is."""
        search, count, offsets = self.search, len(stations), self._end.offsets[:, :2]
        slots = placed(np.array([offsets] * count), stations[:, None])
        room = search.clearance(slots)
        fits = (room >= np.minimum(self._world.keep + ROOMY, room[-1] - 0.01)).all(1)
        looks = slots[fits][:: (every := 4)]
        if len(looks):
            seen = search.in_sight(looks.mean(1, keepdims=True), looks).all(1)
            fits[fits] = seen.repeat(every)[: fits.sum()]
        margin, spans = round(_APPROACH / STEP), []
        for (run,) in ndimage.find_objects(ndimage.label(fits)[0]):
            first, last = (
                run.start + margin * (run.start > 0),
                run.stop - margin * (run.stop < count),
            )
            formed = first == 0 and lengths(slots[0] - self._positions[:, :2]).max() < _FORMED
            if (last - first) * STEP > (0 if formed else _WORTH + 2 * self._radius):
                spans.append((first, last))
        return spans if spans and spans[-1][1] == count else [*spans, (count - 1, count)]

    def _in_file(
        self, positions: Array, slots: Array, whole: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """The leg to ``slots``, and each robot's slot. The first to arrive goes farthest in."""
        search, hub = self.search, self._hub(slots)
        costs = whole[0][[search.node_at(point) for point in (hub, *positions)]]
        tree = search.towards(hub, np.abs(costs - costs[0]).max() + 8 * self._radius + 8)
        found = [search.way(tree, point) for point in (*positions, *slots)]
        if any(way is None for way in found):
            tree = search.towards(hub)
            found = [search.way(tree, point) for point in (*positions, *slots)]
        ways = [way for way in found if way is not None]
        if len(ways) < len(found):
            raise TooNarrowError(2 * search.needed)
        inward = [search.straightened(way, search.comfort) for way in ways[: len(slots)]]
        outward = ways[len(slots) :]
        order = np.argsort([len(way) for way in inward])
        outside = inward[order[0]][lengths(inward[order[0]] - hub) > self._radius + _APPROACH]
        chosen = self._matched(positions, slots)
        if len(outside) and self._terms.to_exchange:
            chosen = np.argsort(-lengths(slots[:, :2] - outside[-1]))[np.argsort(order)]
        ways = []
        for robot, slot in enumerate(chosen):
            way = np.vstack([inward[robot], outward[slot][::-1]])
            if not len(outside):  # the robots are among the slots already
                own = search.way(search.towards(slots[slot], 8 * self._radius + 8), way[0])
                way = way if own is None else np.vstack([own, way[-1]])
            way = search.straightened(way, search.comfort)
            heights = np.linspace(positions[robot, 2:], slots[slot, 2:], len(way))
            ways.append(np.hstack([way, heights]))
        moves = slots[chosen] - positions
        order = order[np.argsort((moves @ moves[order[0]])[order] < 0, kind="stable")]
        in_file = in_turn(ways, order, self._world.radii + self._terms.spare / 2)
        tables = [in_file] if len(outside) else [together(ways), in_file]
        return self._separated(tables), chosen

    def _nearest_place(self) -> Placement:
        """The nearest place at which the shape fits in one room that the robots can reach."""
        end, world = self._end, self._world
        low, high = world.arena.T
        room = world.keep[:, None] + ROOMY
        shift = (low - (end.slots - room).min(0)).clip(0)
        shift += (high - (end.slots + room).max(0)).clip(max=0)
        end = replace(end, pose=end.pose + np.pad(shift, (0, 4 - len(shift))))
        middle = end.slots[:, :2].mean(0)
        if not world.grid:
            return end
        search = self.search
        costs = search.towards(self._hub(self._positions))[0]
        shifts = search.point_of(np.flatnonzero(np.isfinite(costs))) - middle
        shifts = shifts[lengths(shifts).argsort()]
        for some in np.array_split(shifts, len(shifts) * len(end.offsets) // 20_000 + 1):
            slots = end.slots[:, :2] + some[:, None]
            for k in np.flatnonzero((search.clearance(slots) > world.keep + ROOMY).all(1)):
                if search.in_sight(middle + some[k], slots[k]).all():
                    return replace(end, pose=end.pose + np.pad(some[k], (0, 2)))
        raise NoRouteError("the shape fits nowhere that the robots can reach")
