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
_LEAD_STAGES = 14  # stages before and after an obstacle, in which a robot may be off its slot
_WIDE_STAGES = 4  # stages before and after one, in which it keeps a comfortable distance
_TOLERANCE = 0.01  # m
_WIDENING = 0.5  # m of clearance for each metre, by which a robot gets away from where it began
_RETURN = 0.3  # m: the cost of a displacement d is d·(d + this), so that a robot returns fully
_MOVE_COST = 0.03  # of a step by one cell
_NEAR_WALL_COST = 12.0  # times the squared metres that a comfortable distance lacks
_IN_WALL_COST = 1e3
_NEAR_ROBOT_COSTS = (10.0, 60.0, 300.0)  # times the squared metres that a gap lacks, in each round
_SMOOTHINGS = 8  # after each of which robots are moved off the walls again
_BENDING = 0.6  # times the metres to spare, over which each of those smooths
_LAST_SIGMA = 0.7  # stages over which the result is smoothed once more
_ENOUGH = 0.95  # of the distance between two slots
_REPLANNED_BELOW = 0.8  # of the metres to spare, below which two robots plan again
_FAILED_BELOW = 0.4  # of the metres to spare, below which they have failed to pass
_LONGEST_STEP = 2.5  # cells from one stage to the next; more is a leap through a wall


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
class FreeSpace:
    """Where robots may step.

    Attributes:
        world: The walls, and the robots' sizes.
        clearance: Gives the metres from points ``(..., 2 or 3)`` to the walls.
        spare: The extra metres that robots keep from walls and from each other where they can.
        margin: The metres beyond the safety filter's bound that they always keep from walls.
    """

    world: World
    clearance: Callable[[Array], Array]
    spare: float
    margin: float = TRACKING


def sidesteps(
    space: FreeSpace,
    tracks: Array,
    first: Array | None,
    ends_on_slots: bool,
    across: Array | None = None,
) -> Sidesteps:
    """Plan the robots' displacements from their slots' ``tracks (stages, N, dimensions)``.

    Args:
        space: Where robots may step.
        tracks: The slots' positions at each stage.
        first: The displacements ``(N, dimensions)`` at the first stage, or None if they are free.
        ends_on_slots: Whether the displacements at the last stage must be zero.
        across: Unit vectors ``(stages, N, 2)`` along which robots step, or None for any direction.
    """
    return _SidestepPlanner(space, tracks, first, ends_on_slots, across).plan()


class _SidestepPlanner:
    """One call of ``sidesteps``, which improves the displacements robot by robot."""

    def __init__(
        self,
        space: FreeSpace,
        tracks: Array,
        first: Array | None,
        ends_on_slots: bool,
        across: Array | None,
    ) -> None:
        world = space.world
        self._space = space
        self._tracks = tracks
        self._start_is_fixed = first is not None
        self._end_is_fixed = ends_on_slots
        self._across = across
        self._cell = _cell(world)
        self._displacements = np.zeros_like(tracks)
        if first is not None:
            self._displacements[0] = first

        # A robot that begins or ends near a wall needs no more room there than it has.
        clearances = space.clearance(tracks)
        metres = stage_length(world) * np.arange(len(tracks))[:, None]
        cap = np.full(clearances.shape, np.inf)
        if first is not None:
            cap = space.clearance(tracks[0] + first).clip(0) + _WIDENING * metres
        if ends_on_slots:
            cap = np.minimum(cap, clearances[-1] + _WIDENING * metres[::-1])
        cap = np.maximum(cap - _TOLERANCE, _TOLERANCE)
        self._least = np.minimum(world.keep + space.margin, cap)
        self._blocked = clearances < np.minimum(world.keep + ROOMY, cap)
        comfortable = np.minimum(world.keep + TRACKING + space.spare, cap)
        beside = _dilated(self._blocked, _WIDE_STAGES)
        self._wanted = np.where(beside, comfortable, np.minimum(clearances, comfortable))

    def plan(self) -> Sidesteps:
        off_slot = self._displacements.any(2)
        self._replan(self._blocked | off_slot, 0.0)
        in_wall = self._in_wall()
        if in_wall.any() and self._across is None:  # no room that the others make would help
            return Sidesteps(self._displacements, in_wall)
        for weight in _NEAR_ROBOT_COSTS:
            self._replan(self._crowded(_REPLANNED_BELOW * self._space.spare), weight)
        self._smooth()
        failed = self._in_wall(TRACKING) | self._crowded(_FAILED_BELOW * self._space.spare)
        return Sidesteps(self._displacements, failed)

    def _replan(self, conflicting: Array, weight: float) -> None:
        """Plan anew round the stages that ``conflicting (stages, N)`` marks.

        Coming near another robot costs ``weight``.
        """
        near = _dilated(conflicting, _LEAD_STAGES)
        # Those that are off their slots already go first, so the others give way only if they must.
        robots = np.argsort(-lengths(self._displacements).sum(0), kind="stable")
        for robot in robots[near[:, robots].any(0)]:
            for (stages,) in ndimage.find_objects(ndimage.label(near[:, robot])[0]):
                self._step_round(robot, stages, weight)

    def _step_round(self, robot: int, stages: slice, weight: float) -> None:
        """Give one robot its cheapest displacements over these ``stages``."""
        steps = self._cell * np.arange(-_CELLS, _CELLS + 1)
        if self._across is None:
            choices = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1)[None]
        else:
            choices = steps[:, None, None] * self._across[stages, robot, None, None]
        points = self._tracks[stages, robot, None, None, :2] + choices
        choices = np.broadcast_to(choices, points.shape)
        clearances = self._space.clearance(points)
        away = lengths(choices[0])
        shortfall = (self._wanted[stages, robot, None, None] - clearances).clip(0)
        costs = away * (away + _RETURN) + _NEAR_WALL_COST * shortfall**2
        costs += np.where(clearances < self._least[stages, robot, None, None], _IN_WALL_COST, 0)
        if weight:
            costs += weight * self._crowding(robot, stages, points)

        own = self._displacements[stages, robot, :2]
        begins = self._start_is_fixed or stages.start > 0
        ends = self._end_is_fixed or stages.stop < len(self._tracks)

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
        world = self._space.world
        tracks = self._tracks[stages] / world.stretch
        others = tracks + self._displacements[stages]
        wanted = world.radii[robot] + world.radii + self._space.spare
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
        clearance = self._space.clearance
        tracks = self._tracks[:, robots, :2]
        band = self._displacements[:, robots, :2]
        target = np.minimum(clearance(tracks + band), self._wanted[:, robots])
        probes = _TOLERANCE * np.array([[0, 0], [1, 0], [0, 1]])[:, None, None]
        # Robots that need more room to stop are faster, and need gentler bends too.
        sigma = max(_BENDING * self._space.spare / stage_length(self._space.world), 1.0)
        for _ in range(_SMOOTHINGS):
            band = rounded(band, sigma)
            clearances = clearance(tracks + band + probes)
            outwards = np.moveaxis(clearances[1:] - clearances[0], 0, -1) / _TOLERANCE
            pushes = (target - clearances[0]).clip(0)[..., None] * outwards
            band[1:-1] += ndimage.gaussian_filter1d(pushes, sigma, axis=0)[1:-1]
        self._displacements[:, robots, :2] = rounded(band, _LAST_SIGMA)

    def _in_wall(self, allowance: float = 0.0) -> Array:
        """The mask ``(stages, N)`` of robots that are too near a wall, or pass through one."""
        paths = self._tracks + self._displacements
        least = np.maximum(self._least - allowance, _TOLERANCE)
        failed = self._space.clearance(paths) < least
        if self._start_is_fixed:
            failed[0] = False
        shares = np.array([0.25, 0.5, 0.75])[:, None, None, None]
        between = self._space.clearance(paths[:-1] + shares * np.diff(paths, axis=0)).min(0)
        least_between = np.minimum(least[:-1], least[1:])
        if not allowance:  # steps that are not smoothed yet may cut a corner
            least_between = least_between / 2
        failed[1:] |= between < least_between
        failed[1:] |= lengths(np.diff(self._displacements, axis=0)) > _LONGEST_STEP * self._cell
        return failed

    def _crowded(self, spare: float) -> Array:
        """The mask ``(stages, N)`` of robots with under ``spare`` metres to another robot.

        Two robots whose slots are closer than that need keep only the slots' distance.
        """
        world = self._space.world
        crowded = np.zeros(self._tracks.shape[:2], bool)
        if len(self._tracks) < 2 or not self._displacements.any():
            return crowded
        slots = self._tracks / world.stretch
        paths = slots + self._displacements / world.stretch
        given = [paths[0] if self._start_is_fixed else slots[0], slots[-1]]
        found = conflicts_in(paths, world.radii + spare / 2, np.array(given))
        near = found.within(np.inf, _ENOUGH)
        for robots in (found.first, found.second):
            crowded[found.rows[near], robots[near]] = True
        return crowded


def _cell(world: World) -> float:
    """The metres between two displacements that a robot can choose from."""
    return max(float(world.keep.min() + TRACKING) / 2, _LEAST_CELL)


def _dilated(marks: Array, stages: int) -> Array:
    """The mask ``marks (stages, N)``, extended by so many ``stages`` to either side."""
    return ndimage.maximum_filter1d(marks, 2 * stages + 1, axis=0)
