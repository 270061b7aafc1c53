"""Each robot's cheapest path near its own slot's track, while the shape moves on.

A robot whose slot is clear stays on it. Any other gets a *displacement* from its slot at each
stage of the motion, by dynamic programming. Robots that then come too near to each other plan
again in turn, each round the others, so one that is on its slot may make way.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from decomp_lqr_ros.formation.conflicts import conflicts_in
from decomp_lqr_ros.formation.legs import rounded
from decomp_lqr_ros.formation.search import TRACKING
from decomp_lqr_ros.formation.viterbi import cheapest_states
from decomp_lqr_ros.formation.world import ROOMY, World
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.workload import Work, count

_CELLS = 12  # to either side of a slot
_LEAST_CELL = 0.08  # m
_STAGE = 1.5  # cells that the shape moves while a robot may step one aside, so that none reverses
_LEAD = 14  # stages before and after an obstacle, in which a robot may be off its slot
_BESIDE = 4  # stages before and after one, in which it keeps a comfortable distance
_GRAZE = 0.01  # m
_WIDENING = 0.5  # m of clearance for each metre, by which a robot gets away from where it began
_RETURN = 0.3  # m: the cost of a displacement d is d·(d + this), so that a robot returns fully
_MOVE_COST = 0.03  # of a step by one cell
_NEAR_WALL = 12.0  # times the squared metres that a comfortable distance lacks
_IN_WALL = 1e3
_NEAR_ROBOT = (10.0, 60.0, 300.0)  # times the squared metres that a gap lacks, in each round
_SMOOTHINGS = 8  # after each of which robots are moved off the walls again
_BENDING = 0.6  # times the metres to spare, over which each of those smooths
_NEARLY = 0.95  # of the distance between two slots


def stage_length(world: World) -> float:
    """The metres that the fastest slot may move from one stage to the next."""
    return _STAGE * _cell(world)


def reach(world: World) -> float:
    """How far from its slot a robot may step."""
    return _CELLS * _cell(world)


@dataclass(frozen=True, eq=False)
class Sidesteps:
    """The level ``displacements (stages, N, dimensions)`` of robots from their slots.

    Where ``failed (stages, N)`` marks it, a robot is too near to a wall or to another robot.
    """

    displacements: Array
    failed: Array


@dataclass(frozen=True, eq=False)
class Floor:
    """The ``world``, a function for the ``clearance`` of points, and the metres to ``spare``.

    Robots keep that much more from walls and from each other where they can, and a ``margin``
    beyond the safety filter's bound from walls in any case.
    """

    world: World
    clearance: Callable[[Array], Array]
    spare: float
    margin: float = TRACKING


def sidesteps(
    floor: Floor,
    tracks: Array,
    first: Array | None,
    ends_on_slots: bool,
    across: Array | None = None,
) -> Sidesteps:
    """The displacements from the slots' ``tracks (stages, N, dimensions)``.

    They begin with ``first (N, dimensions)``, if that is given. Robots may step in any direction,
    or only along the unit vectors ``across (stages, N, 2)``.
    """
    return _Planner(floor, tracks, first, ends_on_slots, across).plan()


class _Planner:
    def __init__(
        self,
        floor: Floor,
        tracks: Array,
        first: Array | None,
        ends_on_slots: bool,
        across: Array | None,
    ) -> None:
        world = floor.world
        self._floor = floor
        self._tracks = tracks
        self._pinned = (first is not None, ends_on_slots)
        self._across = across
        self._cell = _cell(world)
        self._displacements = np.zeros_like(tracks)
        if first is not None:
            self._displacements[0] = first

        # A robot that begins or ends near a wall needs no more room there than it has.
        room = floor.clearance(tracks)
        metres = stage_length(world) * np.arange(len(tracks))[:, None]
        granted = np.full(room.shape, np.inf)
        if first is not None:
            granted = floor.clearance(tracks[0] + first).clip(0) + _WIDENING * metres
        if ends_on_slots:
            granted = np.minimum(granted, room[-1] + _WIDENING * metres[::-1])
        granted = np.maximum(granted - _GRAZE, _GRAZE)
        self._least = np.minimum(world.keep + floor.margin, granted)
        self._blocked = room < np.minimum(world.keep + ROOMY, granted)
        comfortable = np.minimum(world.keep + TRACKING + floor.spare, granted)
        beside = _widened(self._blocked, _BESIDE)
        self._wanted = np.where(beside, comfortable, np.minimum(room, comfortable))

    def plan(self) -> Sidesteps:
        off_slot = self._displacements.any(2)
        self._replan(self._blocked | off_slot, 0.0)
        in_wall = self._in_wall()
        if in_wall.any() and self._across is None:  # no room that the others make would help
            return Sidesteps(self._displacements, in_wall)
        for weight in _NEAR_ROBOT:
            self._replan(self._crowded(0.8 * self._floor.spare), weight)
        self._smooth()
        failed = self._in_wall(TRACKING) | self._crowded(0.4 * self._floor.spare)
        return Sidesteps(self._displacements, failed)

    def _replan(self, troubled: Array, weight: float) -> None:
        """Give each robot new displacements round the stages at which it is ``troubled``."""
        near = _widened(troubled, _LEAD)
        # Those that are off their slots already go first, so the others give way only if they must.
        robots = np.argsort(-lengths(self._displacements).sum(0), kind="stable")
        for robot in robots[near[:, robots].any(0)]:
            for (stages,) in ndimage.find_objects(ndimage.label(near[:, robot])[0]):
                self._step_round(robot, stages, weight)

    def _step_round(self, robot: int, stages: slice, weight: float) -> None:
        steps = self._cell * np.arange(-_CELLS, _CELLS + 1)
        if self._across is None:
            choices = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1)[None]
        else:
            choices = steps[:, None, None] * self._across[stages, robot, None, None]
        points = self._tracks[stages, robot, None, None, :2] + choices
        choices = np.broadcast_to(choices, points.shape)
        room = self._floor.clearance(points)
        away = lengths(choices[0])
        lacking = (self._wanted[stages, robot, None, None] - room).clip(0)
        costs = away * (away + _RETURN) + _NEAR_WALL * lacking**2
        costs += np.where(room < self._least[stages, robot, None, None], _IN_WALL, 0)
        if weight:
            costs += weight * self._crowding(robot, stages, points)

        own = self._displacements[stages, robot, :2]
        begins = self._pinned[0] or stages.start > 0
        ends = self._pinned[1] or stages.stop < len(self._tracks)

        def state_at(stage: int) -> Array:
            nearest = lengths(choices[stage] - own[stage]).argmin()
            return np.array(np.unravel_index(nearest, away.shape))

        states = cheapest_states(
            costs,
            moves=[[_MOVE_COST], [_MOVE_COST]],
            first=state_at(0) if begins else None,
            last=state_at(-1) if ends else None,
        )
        found = choices[np.arange(len(states)), states[:, 0], states[:, 1]]
        free = slice(1 if begins else None, -1 if ends else None)
        own[free] = found[free]

    def _crowding(self, robot: int, stages: slice, points: Array) -> Array:
        """The sum of the squared metres that the gaps to the others lack, at each of the points."""
        world = self._floor.world
        tracks = self._tracks[stages] / world.stretch
        others = tracks + self._displacements[stages]
        wanted = world.radii[robot] + world.radii + self._floor.spare
        wanted = np.minimum(wanted, lengths(tracks - tracks[:, [robot]]))
        offsets = others - tracks[:, [robot]]
        heights = (offsets[..., 2:] ** 2).sum(-1)
        near = np.abs(offsets).max(-1) < _CELLS * self._cell + wanted
        near[:, robot] = False
        total = np.zeros(points.shape[:-1])
        count(Work.FIELD_POINT, near.sum() * total[0].size // 4)
        for other in np.flatnonzero(near.any(0)):
            rows = near[:, other]
            x = points[rows, ..., 0] - others[rows, other, 0, None, None]
            y = points[rows, ..., 1] - others[rows, other, 1, None, None]
            apart = np.sqrt(x**2 + y**2 + heights[rows, other, None, None])
            total[rows] += (wanted[rows, other, None, None] - apart).clip(0) ** 2
        return total

    def _smooth(self) -> None:
        """Round the steps off, as an elastic band that the walls push back (Quinlan and Khatib)."""
        robots = np.flatnonzero(self._displacements.any((0, 2)))
        if not len(robots) or len(self._tracks) < 3:
            return
        clearance = self._floor.clearance
        tracks = self._tracks[:, robots, :2]
        band = self._displacements[:, robots, :2]
        had = np.minimum(clearance(tracks + band), self._wanted[:, robots])
        probes = _GRAZE * np.array([[0, 0], [1, 0], [0, 1]])[:, None, None]
        # Robots that need more room to stop are faster, and need gentler bends too.
        sigma = max(_BENDING * self._floor.spare / stage_length(self._floor.world), 1.0)
        for _ in range(_SMOOTHINGS):
            band = rounded(band, sigma)
            room = clearance(tracks + band + probes)
            outwards = np.moveaxis(room[1:] - room[0], 0, -1) / _GRAZE
            pushes = (had - room[0]).clip(0)[..., None] * outwards
            band[1:-1] += ndimage.gaussian_filter1d(pushes, sigma, axis=0)[1:-1]
        self._displacements[:, robots, :2] = rounded(band, 0.7)

    def _in_wall(self, allowance: float = 0.0) -> Array:
        """Where robots lack room, at a stage or on the way to the next, or leap to the next."""
        paths = self._tracks + self._displacements
        least = np.maximum(self._least - allowance, _GRAZE)
        failed = self._floor.clearance(paths) < least
        failed[0] &= not self._pinned[0]
        shares = np.array([0.25, 0.5, 0.75])[:, None, None, None]
        between = self._floor.clearance(paths[:-1] + shares * np.diff(paths, axis=0)).min(0)
        failed[1:] |= between < np.minimum(least[:-1], least[1:]) * (1 if allowance else 0.5)
        failed[1:] |= lengths(np.diff(self._displacements, axis=0)) > 2.5 * self._cell
        return failed

    def _crowded(self, spare: float) -> Array:
        """Where robots keep less than ``spare`` metres between them, and less than their slots."""
        world = self._floor.world
        crowded = np.zeros(self._tracks.shape[:2], bool)
        if len(self._tracks) < 2 or not self._displacements.any():
            return crowded
        slots = self._tracks / world.stretch
        paths = slots + self._displacements / world.stretch
        given = [paths[0] if self._pinned[0] else slots[0], slots[-1]]
        found = conflicts_in(paths, world.radii + spare / 2, np.array(given))
        near = found.within(np.inf, _NEARLY)
        for robots in (found.first, found.second):
            crowded[found.rows[near], robots[near]] = True
        return crowded


def _cell(world: World) -> float:
    return max(float(world.keep.min() + TRACKING) / 2, _LEAST_CELL)


def _widened(marks: Array, stages: int) -> Array:
    return ndimage.maximum_filter1d(marks, 2 * stages + 1, axis=0)
