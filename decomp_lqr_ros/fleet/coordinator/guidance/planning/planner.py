"""``plan``, the only planner. It is a pure function, so it can run off the control thread."""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.fleet.coordinator.guidance.goals import Hold, Journey
from decomp_lqr_ros.fleet.coordinator.guidance.planning.journeys import plan_journey
from decomp_lqr_ros.fleet.coordinator.guidance.planning.legs import (
    Curve,
    Stretch,
    along_curve,
    by_route,
    check_vacant,
    transition,
)
from decomp_lqr_ros.fleet.coordinator.guidance.planning.obstruction import explain
from decomp_lqr_ros.fleet.coordinator.guidance.planning.request import Plan, Refusal, Request
from decomp_lqr_ros.formation.keyframes import STILL, Keyframes, offsets_of
from decomp_lqr_ros.formation.path import BEFORE_START
from decomp_lqr_ros.formation.placement import Placement
from decomp_lqr_ros.formation.route import NoRouteError, nearest_turn
from decomp_lqr_ros.formation.shapes import Shape, assignment
from decomp_lqr_ros.formation.trajectory import FormationTrajectory
from decomp_lqr_ros.formation.world import ROOMY, spelled
from decomp_lqr_ros.lqr.matrices import Array, lengths

MAX_UNCOMMANDED_MOVE = 2.0
"""Metres that the fleet's centre may go with no command: to the origin, or to find room."""


def plan(request: Request) -> Plan | Refusal:
    """A trajectory to the request's goal, or why there is none."""
    missing = np.flatnonzero(request.members & ~request.active)
    if request.rigid and len(missing):
        name = request.names[missing[0]]
        return Refusal(f"the shape is rigid, and {name} cannot drive with it", permanent=False)
    try:
        return _plan(request)
    except DecompLqrError as error:
        return explain(request, error, _plan)


def _plan(request: Request) -> Plan:
    """Choose the planner for the request's goal. Raises ``NoRouteError`` or ``BlockedError``."""
    goal = request.goal
    shape = request.new_shape or request.start.shape
    if request.start.frame is not None:
        return _in_moving_frame(request, request.start.frame, shape)
    if isinstance(goal, Journey) and request.step and len(goal.path.poses) == 1:
        return _hold(request, goal.path.poses[0], shape, nearby=False)
    if isinstance(goal, Journey) and request.rigid:
        return _carry(request, goal, shape)
    if isinstance(goal, Journey):
        start = _with_slots(request, request.start.committed.poses[-1], shape)
        return plan_journey(request, goal, start, shape)
    if isinstance(goal, Hold) and goal.pose is not None:
        return _hold(request, goal.pose, shape, nearby=not (request.formed or request.new_shape))
    return _hold(request, _resting_pose(request), shape, nearby=not request.new_shape)


def _carry(request: Request, journey: Journey, shape: Shape) -> Plan:
    """The plan of a rigid shape: it forms where it is, and moves in legs that each end at rest."""
    start = _with_slots(request, request.start.committed.poses[-1], shape)
    if not start.frames.ends_on(start.slots, request.active):
        formed = _hold(request, _resting_pose(request), shape, nearby=True)
        start = Stretch(formed.legs[0].frames, formed.shape.slots)
    whole = plan_journey(request, journey, replace(start, exact=True), shape)
    first, *later = whole.legs
    legs = first.cut_at_corners(after=len(start.frames) - 1)
    legs += [part for leg in later for part in leg.cut_at_corners()]
    return replace(whole, legs=tuple(legs))


def _with_slots(request: Request, pose: Array, shape: Shape) -> Stretch:
    """The committed rows, and each robot's slot in the shape at ``pose``.

    A file says who goes where. A built-in shape's slots go to the nearest robots (CAPT).
    """
    committed = request.start.committed
    if shape.assigned or (request.keeps_slots and not request.new_shape):
        return Stretch(committed, shape.slots)
    offsets = offsets_of(committed.positions[-1], pose)
    return Stretch(committed, shape.slots[assignment(offsets, shape.slots, request.active)])


def _resting_pose(request: Request) -> Array:
    """The pose at which the present shape lies nearest to where the references come to rest."""
    start = request.start
    active = request.active
    shape = Placement(start.shape.slots, start.committed.poses[-1])
    positions = start.committed.positions[-1]
    if lengths(positions - shape.slots)[active].max() < STILL:
        return shape.pose
    shape = shape.of(active)
    if not (request.keeps_slots or start.shape.assigned):
        shape = shape.reassigned(positions[active])
    everyone = np.ones(active.sum(), bool)
    turns = (request.formed or request.rigid) and not request.new_shape
    pose = shape.fitted(positions[active], everyone, turn=turns)
    blind = request.blind[active]
    if blind.any():  # they cannot move, so the shape must come to them
        pose = replace(shape, pose=pose).fitted(positions[active], blind, turn=False)
    pose[3] = nearest_turn(pose[3], shape.pose[3])
    return pose


def _hold(request: Request, pose: Array, shape: Shape, nearby: bool) -> Plan:
    """The plan to the slots at ``pose``. If they lack room, the shape may form ``nearby``."""
    start = _with_slots(request, pose, shape)
    if request.step:
        on_slots = FormationTrajectory(Keyframes.of(pose[None], start.slots), start.slots)
        return Plan((on_slots,), Shape(shape.name, start.slots))
    in_place = Curve(np.array([pose, pose]), stations=np.full(2, BEFORE_START), along=np.zeros(2))
    stretch = _as_it_stands(request, start, pose) or along_curve(request, start, in_place, ROOMY)
    remark = ""
    if stretch is None:
        stretch = by_route(request, start, pose, exchange=not shape.assigned, nearby=nearby)
        end = stretch.frames.poses[-1]
        if nearby:
            _check_not_far(request, stretch.frames)
        if stretch.remark:
            there = f"{spelled(end[:2])}, the nearest place to {spelled(pose[:2])}"
            remark = f"The {shape.name} forms at {there}, because {stretch.remark}"
        # The slots do not travel, so the error shows how far the robots are from them.
        frames = replace(stretch.frames.reframed(end), routed=np.zeros(len(stretch.frames), bool))
        stretch = Stretch(frames, stretch.slots)
    if request.formed and len(stretch.frames) > 1:
        # Only a command waits for a member to rejoin, and make way.
        blockers = ~request.members if request.new_shape else request.standing
        check_vacant(request, stretch.frames.positions[-1], blockers)
    whole = start.then(stretch)
    leg = whole.as_leg(request.active)
    return Plan((leg,), Shape(shape.name, whole.slots), remark)


def _as_it_stands(request: Request, start: Stretch, pose: Array) -> Stretch | None:
    """A stretch with no motion, if the references are on their slots; otherwise None.

    So an obstacle that comes near does not move a fleet that stands.
    """
    still = Keyframes.of(pose[None], start.slots)
    apart = lengths(still.positions[0] - start.frames.positions[-1])[request.active]
    return Stretch(still, start.slots) if request.formed and apart.max() < STILL else None


def _check_not_far(request: Request, frames: Keyframes) -> None:
    """Raise ``NoRouteError`` if the fleet would move too far with no command.

    The first shape may go twice as far: to the origin, and from there to find room.
    """
    centres = frames.positions[:, request.active].mean(1)
    metres = lengths(np.diff(centres, axis=0)).sum()
    if metres > (MAX_UNCOMMANDED_MOVE if request.formed else 2 * MAX_UNCOMMANDED_MOVE):
        raise NoRouteError(f"the nearest room for the shape is {metres:.1f} m away")


def _in_moving_frame(request: Request, frame: Array, shape: Shape) -> Plan:
    """The plan to the slots, in the frame that a velocity or a leader carries. It ignores walls."""
    start = _with_slots(request, np.zeros(4), shape)
    offsets = start.frames.offsets[-1]
    starts = np.where(request.active[:, None], offsets, offsets_of(request.positions, frame))
    leaders = len(request.names) - len(starts)
    table = transition(request, starts, start.slots, leaders)
    frames = Keyframes.of(np.zeros((len(table), 4)), table).resampled()
    leg = start.then(Stretch(frames, start.slots)).as_leg(request.active)
    return Plan((leg,), Shape(shape.name, start.slots))
