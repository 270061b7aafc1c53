"""The two ways to make a stretch of a plan: along a given curve, or by a route past walls."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from decomp_lqr_ros.fleet.coordinator.guidance.planning.request import Request
from decomp_lqr_ros.formation.hull import outline_of
from decomp_lqr_ros.formation.keyframes import (
    STILL,
    Keyframes,
    offsets_of,
    rows_for,
    smoothstep,
)
from decomp_lqr_ros.formation.legs import rounded
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.rigid_route import rigid_route
from decomp_lqr_ros.formation.route import NoRouteError, RouteOptions, field_around
from decomp_lqr_ros.formation.routing import enters_wall, find_route
from decomp_lqr_ros.formation.separation import BlockedError
from decomp_lqr_ros.formation.sidesteps import FreeSpace, reach, sidesteps, stage_length
from decomp_lqr_ros.formation.trajectory import FormationTrajectory, radius_of
from decomp_lqr_ros.formation.transition import plan_transition
from decomp_lqr_ros.formation.world import ROOMY, World
from decomp_lqr_ros.lqr.matrices import Array, lengths

_ROUNDING = 0.12  # m over which a path's corners are smoothed
_GENTLE = 0.5  # m of the pose's travel, at least, over which the robots get to their slots
_TOLERANCE = 0.01  # m
_COARSE_STRIDE = 8  # rows between those of a first, quick check for walls


@dataclass(frozen=True, eq=False)
class Curve:
    """The shape's ``poses (k, 4)``, with their ``stations`` on a path.

    ``along`` increases with the pose's progress, in metres. Through a pause it goes on as if the
    pose moved.
    """

    poses: Array
    stations: Array
    along: Array

    @classmethod
    def through(cls, poses: Array, stations: Array, slots: Array) -> "Curve":
        """Straight lines through ``poses`` with rounded corners, for a shape with these slots."""
        steps = np.diff(poses, axis=0)
        metres = lengths(steps[:, :3]) + radius_of(slots) * np.abs(steps[:, 3])
        metres = np.append(0, np.cumsum(metres))
        along = np.linspace(0, metres[-1], rows_for(metres[-1], len(slots)))
        table = np.column_stack([poses, stations])
        rows = np.column_stack([np.interp(along, metres, column) for column in table.T])
        if len(poses) > 2 and metres[-1] > STILL:
            rows = rounded(rows, _ROUNDING / along[1])
        return cls(rows[:, :4], rows[:, 4], along)

    def __getitem__(self, rows: slice) -> "Curve":
        along = self.along[rows]
        return Curve(self.poses[rows], self.stations[rows], along - along[0])

    def at(self, along: Array) -> "Curve":
        """Interpolated at other values of ``along``."""
        table = np.column_stack([self.poses, self.stations])
        rows = np.column_stack([np.interp(along, self.along, column) for column in table.T])
        return Curve(rows[:, :4], rows[:, 4], along)


@dataclass(frozen=True, eq=False)
class Stretch:
    """A part of a plan.

    Attributes:
        frames: The motion.
        slots: The robots' offsets at its end.
        remark: What could not be as it was asked, or empty.
        exact: Whether it leaves no room for a rounded corner at either end.
    """

    frames: Keyframes
    slots: Array
    remark: str = ""
    exact: bool = False

    def then(self, later: "Stretch") -> "Stretch":
        """This stretch, and then a ``later`` one."""
        frames = self.frames.then(later.frames, rounded=not (self.exact or later.exact))
        return Stretch(frames, later.slots, self.remark or later.remark, later.exact)

    def with_others_on_slots(self, active: Array) -> "Stretch":
        """This stretch with inactive robots on their slots, so that they do not limit its speed."""
        if active.all():
            return self
        offsets = np.where(active[:, None], self.frames.offsets, self.slots)
        return replace(self, frames=replace(self.frames, offsets=offsets))

    def as_leg(self, active: Array) -> FormationTrajectory:
        """A trajectory with no timetable."""
        return FormationTrajectory(self.with_others_on_slots(active).frames, self.slots)


def along_curve(
    request: Request, before: Stretch, curve: Curve, margin: float, steps_round: bool = False
) -> Stretch | None:
    """The stretch that moves the shape along ``curve``, while the robots get to their slots.

    It begins where the stretch ``before`` ends. The result is None if a robot would pass a standing
    robot, or a wall with less than ``margin`` metres to spare. With ``steps_round``, robots first
    try to step round those.
    """
    slots = before.slots
    starts = offsets_of(before.frames.positions[-1], curve.poses[0])
    starts = np.where(request.active[:, None], starts, slots)
    in_shape = np.abs(starts - slots).max() < STILL
    if in_shape:
        straight = Keyframes.of(curve.poses, slots, curve.stations)
    else:
        straight = _composed(curve, np.array([starts, slots]))
    if steps_round and curve.along[-1] > STILL and not is_clear(request, straight, margin):
        frames, failed = stepping_round(request, straight)
        return None if len(failed) else Stretch(frames, slots)
    if in_shape:
        return Stretch(straight, slots) if is_clear(request, straight, margin) else None

    # Bending the robots' paths round each other is costly, so the walls are tried first.
    if not _is_clear_of_walls(request, straight, margin):
        return None
    # Robots that stand have a place in the shape's frame only if that stands too.
    in_place = curve.along[-1] < STILL
    others = offsets_of(request.positions, curve.poses[0]) if in_place else np.nan
    try:
        table = transition(request, np.where(request.active[:, None], starts, others), slots)
    except BlockedError:
        if not request.world.walls:
            raise
        return None
    frames = _composed(curve, table)
    return Stretch(frames, slots) if is_clear(request, frames, margin, in_place) else None


def transition(request: Request, starts: Array, slots: Array, leaders: int = 0) -> Array:
    """The robots' paths from ``starts`` to their ``slots``, in the shape's frame, with no walls."""
    no_arena = np.tile([-np.inf, np.inf], (slots.shape[1], 1))
    open_floor = World(
        arena=no_arena,
        polygons=[],
        map=None,
        radii=request.radii[: len(slots) + leaders],
        downwash=request.world.downwash,
    )
    at_origin = np.zeros((leaders, slots.shape[1]))
    table = plan_transition(
        open_floor, request.spare, starts, slots, active=request.active, others=at_origin
    )
    return np.where(request.active[:, None], table, slots)


def stepping_round(request: Request, frames: Keyframes) -> tuple[Keyframes, Array]:
    """A motion in shape with robots stepping round obstacles, and the rows where one cannot."""
    active = request.active
    world = request.world.with_robots(request.positions, request.standing).of(active)
    metres = frames.metres
    stages = np.linspace(0, metres[-1], rows_for(metres[-1], len(active), stage_length(world)))
    tracks = frames.at(np.interp(stages, metres, np.arange(len(frames)))).positions[:, active]
    field = field_around(world, tracks.reshape(-1, tracks.shape[2]), 2 * reach(world))
    space = FreeSpace(world, field.clearance, request.spare)
    found = sidesteps(space, tracks, first=np.zeros_like(tracks[0]), ends_on_slots=True)
    displacements = np.zeros_like(frames.positions)
    displacements[:, active] = PchipInterpolator(stages, found.displacements)(metres)
    failed = np.interp(metres, stages, found.failed.any(1)) > 0
    return frames.displaced(displacements), np.flatnonzero(failed)


def by_route(
    request: Request,
    before: Stretch,
    pose: Array,
    exchange: bool,
    nearby: bool = False,
    via: Array | None = None,
) -> Stretch:
    """A route past walls and standing robots, from the end of the stretch ``before`` to ``pose``.

    Robots may ``exchange`` their slots on the way. Raises ``NoRouteError`` or ``BlockedError``.
    """
    active = request.active
    first_pose = before.frames.poses[-1]
    if request.rigid and before.frames.ends_on(before.slots, active) and (first_pose != pose).any():
        world = request.world.with_robots(request.positions, request.standing).of(active)
        frames = rigid_route(world, Placement(before.slots[active], first_pose), pose)
        frames = replace(
            Keyframes.of(frames.poses, before.slots), routed=np.ones(len(frames), bool)
        )
        return Stretch(frames, before.slots, exact=True)
    positions = np.where(active[:, None], before.frames.positions[-1], request.positions)
    route = find_route(
        request.world,
        positions,
        active,
        start=Placement(before.slots, first_pose),
        end=Placement(before.slots, pose),
        options=RouteOptions(request.spare, nearby=nearby, may_exchange=exchange, via=via),
    )
    frames = replace(route.frames, routed=np.ones(len(route.frames), bool))
    return Stretch(frames, route.end.offsets, route.moved_because)


def check_vacant(request: Request, slots: Array, robots: Array) -> None:
    """Raise ``NoRouteError`` if one of the marked ``robots`` stands on an active robot's slot."""
    standing = request.standing & robots
    radii = request.world.radii
    apart = cdist(request.positions[standing], slots[request.active])
    if (apart < radii[standing, None] + radii[request.active]).any():
        raise NoRouteError("a slot is taken")


def is_clear(request: Request, frames: Keyframes, margin: float, in_place: bool = False) -> bool:
    """Whether the active robots keep clear of the walls, and of the robots that stand.

    A transition ``in_place`` has been led round those already.
    """
    if not _is_clear_of_walls(request, frames, margin):
        return False
    standing = np.where(request.active[:, None], np.nan, request.positions)
    return in_place or passes(frames.positions, request.active, standing, request.world.radii)


def gaps_to_standing(paths: Array, active: Array, standing: Array, radii: Array) -> Array:
    """The metres ``(rows, active)`` between robots on their ``paths`` and the nearest that stands.

    ``paths`` are ``(rows, N, dimensions)``, and ``standing (N, dimensions)`` is NaN for all others.
    """
    there = np.isfinite(standing[:, 0])
    gaps = np.full((len(paths), active.sum()), np.inf)
    for radius in np.unique(radii[there]):
        distances = cKDTree(standing[there & (radii == radius)]).query(paths[:, active])[0]
        gaps = np.minimum(gaps, distances - radius - radii[active])
    return gaps


def passes(paths: Array, active: Array, standing: Array, radii: Array) -> bool:
    """Whether the ``active`` robots' ``paths`` keep clear of the ``standing`` robots.

    The arguments are those of ``gaps_to_standing``. A robot whose path begins or ends close to one
    need keep only that gap.
    """
    gaps = gaps_to_standing(paths, active, standing, radii)
    return bool((gaps >= np.minimum(gaps[[0, -1]].min(0) - _TOLERANCE, ROOMY)).all())


def _is_clear_of_walls(request: Request, frames: Keyframes, margin: float) -> bool:
    """Whether the active robots keep ``margin`` metres more from walls than they must.

    A robot that begins or ends nearer to a wall need keep only as much.
    """
    world = request.world
    rigid = request.rigid and frames.is_rigid
    if rigid:
        world = world.with_robots(request.positions, request.standing)
    if not world.walls:
        return True
    active = request.active
    positions, keep = outline_of(frames.positions[:, active], world.keep[active], rigid)
    for rows in (positions[::_COARSE_STRIDE], positions):
        room = world.walls.clearance(rows)
        if enters_wall(room):
            return False
    wanted = np.minimum(room[[0, -1]].min(0) - _TOLERANCE, keep + margin)
    return bool((room >= wanted).all() and (room[-1] >= keep).all())


def _composed(curve: Curve, table: Array) -> Keyframes:
    """The pose on ``curve``, while the offsets go through ``table`` in its first part."""
    moves = Keyframes.of(np.zeros((len(table), 4)), table)
    length = moves.metres[-1]
    span = min(max(length, _GENTLE), curve.along[-1])
    rows = max(rows_for(length + span, table.shape[1]), int((curve.along <= span).sum()))
    shares = np.linspace(0, 1, rows)
    later = curve.along[curve.along > span + curve.along[1] / 2]
    if len(later):  # the pose goes on, so the offsets come to rest without a jerk
        first = curve.at(span * shares)
        shares = smoothstep(shares)
    else:
        first = curve.at(curve.along[-1] * shares)
    offsets = moves.at(np.interp(shares * length, moves.metres, np.arange(len(table)))).offsets
    rest = curve.at(later)
    return Keyframes.joined(
        Keyframes.of(first.poses, offsets, first.stations),
        Keyframes.of(rest.poses, table[-1], rest.stations),
    )
