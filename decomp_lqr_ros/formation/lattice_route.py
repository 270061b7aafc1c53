"""Searches one lattice for a route past walls, in three steps.

1. ``pose_route.py`` finds a route for the shape's pose.
2. ``sidesteps.py`` gives each robot a path near its own slot's track.
3. Where there is none, the place is narrow, and ``funnel.py`` takes the robots through it.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from decomp_lqr_ros.formation.funnel import funnel, hub_of
from decomp_lqr_ros.formation.keyframes import Keyframes
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.pose_route import PoseRouter
from decomp_lqr_ros.formation.route import NoRouteError, Route, RouteOptions, keyframes_of
from decomp_lqr_ros.formation.search import STEP, Lattice, Search
from decomp_lqr_ros.formation.sidesteps import FreeSpace, reach, sidesteps, stage_length
from decomp_lqr_ros.formation.world import ROOMY, World, spelled
from decomp_lqr_ros.lqr.matrices import Array, lengths

_APPROACH = 0.6  # m before and after a narrow place, in which the shape is given up and formed
_SHORTEST_IN_SHAPE = 1.5  # m, plus the shape's width, for which it pays to form on the route
_DETOUR = 1.5  # m; a slot that takes so much more than the straight line is behind a wall
_ISLAND = 1.5  # times a sidestep's reach: the widest obstacle that robots step round


def is_near_shape(world: World, positions: Array, shape: Placement) -> bool:
    """Whether all robots are within a sidestep of their slots."""
    return bool(np.abs(positions - shape.slots).max() < reach(world))


class LatticeRouter:
    """Routes a shape whose slots are within ``radius`` metres of its centre, on one ``lattice``."""

    def __init__(
        self, world: World, lattice: Lattice, options: RouteOptions, radius: float
    ) -> None:
        self._world = world
        self._lattice = lattice
        self._options = options
        self._radius = radius
        self._space = FreeSpace(world, lattice.field.clearance, options.spare)

    def route(self, positions: Array, start: Placement, end: Placement) -> Route | None:
        """The route of robots at ``positions``, or None if this lattice shows no passage."""
        world = self._world
        wanted = self._lattice.needed + ROOMY + self._options.spare / 2
        router = PoseRouter(self._lattice, end.offsets, wanted, island=_ISLAND * reach(world))

        is_near = is_near_shape(world, positions, start)
        origin = hub_of(self._lattice, positions)
        if not is_near:
            start = start.shifted(np.append(origin, positions.mean(0)[2:]) - start.slots.mean(0))
        elif not router.straddles_wall(start):
            origin = start.slots[:, :2].mean(0)
        goal = end.slots[:, :2].mean(0)
        if router.straddles_wall(end):
            goal = hub_of(self._lattice, end.slots)
            self._check_in_one_room(end.slots, goal)

        poses = router.route(start, end, np.array([origin, goal]))
        if poses is None:
            return None
        rigid = Keyframes.of(poses, end.offsets).resampled(stage_length(world))
        if is_near:
            stretches = self._in_shape(router, rigid, positions, to_end=True)
        elif self._options.nearby:  # scattered robots gather only where they are to form
            stretches = []
        else:
            stretches = self._in_shape(router, rigid, positions=None, to_end=True)
        if not stretches or not np.array_equal(stretches[-1].poses[-1], rigid.poses[-1]):
            stretches.append(rigid[-1:])
        return self._joined(positions, start.pose, stretches, end)

    @cached_property
    def _search(self) -> Search:
        """The search for a single robot's path, which only narrow places need."""
        return Search(self._lattice)

    def _check_in_one_room(self, slots: Array, hub: Array) -> None:
        """Raise ``NoRouteError`` if a slot can be reached from the ``hub`` only by a detour."""
        search = self._search
        tree = search.towards(hub)
        in_sight = self._lattice.field.in_sight(hub, slots[:, :2], self._lattice.needed)
        for slot in slots[~in_sight]:
            path = search.path(tree, slot)
            straight = lengths(slot[:2] - hub)
            if path is None or STEP * len(search.straightened(path, 0)) > straight + _DETOUR:
                raise NoRouteError(
                    f"a wall would part the shape's slot at {spelled(slot)} from the rest"
                )

    def _in_shape(
        self, router: PoseRouter, rigid: Keyframes, positions: Array | None, to_end: bool
    ) -> list[Keyframes]:
        """The stretches of a ``rigid`` motion that the shape can pass, with their sidesteps.

        Args:
            router: It knows where a wall parts the shape.
            rigid: The shape's motion, with one row a stage.
            positions: Where the robots are at its first row, or None if a funnel brings them.
            to_end: Whether its last row is the end of the route.
        """

        def is_whole(stage: int) -> bool:
            return not router.straddles_wall(Placement(rigid.offsets[0], rigid.poses[stage]))

        # A stretch beside a narrow place begins and ends with all robots on one side of the walls.
        stages = range(len(rigid))
        first = 0 if positions is not None else next(filter(is_whole, stages), len(rigid))
        last = len(rigid) - 1 if to_end else next(filter(is_whole, reversed(stages)), -1)
        rigid = rigid[first : last + 1]
        step = stage_length(self._world)
        shortest = _SHORTEST_IN_SHAPE + 2 * self._radius if positions is None else 0.0
        if (len(rigid) - 1) * step <= shortest:
            return []

        tracks = rigid.positions
        displacements = None if positions is None else positions - tracks[0]
        found = sidesteps(self._space, tracks, first=displacements, ends_on_slots=to_end)
        if not found.failed.any():
            return [rigid.displaced(found.displacements)]

        narrow = ndimage.maximum_filter1d(found.failed.any(1), 2 * round(_APPROACH / step) + 1)
        stretches = []
        for (part,) in ndimage.find_objects(ndimage.label(~narrow)[0]):
            stretches += self._in_shape(
                router,
                rigid[part],
                positions=positions if part.start == 0 else None,
                to_end=to_end and part.stop == len(rigid),
            )
        return stretches

    def _joined(
        self, positions: Array, pose: Array, stretches: list[Keyframes], end: Placement
    ) -> Route | None:
        """The ``stretches`` in turn, with a funnel to each that the robots are not at already."""
        slot_of_robot = np.arange(len(positions))
        legs = []
        for stretch in stretches:
            targets = stretch.positions[0, slot_of_robot]
            if not np.allclose(positions, targets, rtol=0):
                found = funnel(
                    self._search,
                    self._world,
                    positions,
                    targets,
                    spare=self._options.spare,
                    exchange=self._options.may_exchange,
                )
                if found is None:
                    return None
                paths, chosen = found
                legs.append(keyframes_of(paths, pose, stretch.poses[0]))
                slot_of_robot = slot_of_robot[chosen]
            legs.append(replace(stretch, offsets=stretch.offsets[:, slot_of_robot]))
            positions = legs[-1].positions[-1]
            pose = stretch.poses[-1]
        return Route(Keyframes.joined(*legs), replace(end, offsets=end.offsets[slot_of_robot]))
