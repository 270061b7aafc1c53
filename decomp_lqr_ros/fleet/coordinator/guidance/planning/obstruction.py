"""Finds the true cause of a failed plan, by planning again without each thing that may go away.

If only a remembered obstacle blocks the route, the result is a plan that goes to inspect it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.fleet.coordinator.guidance.goals import Journey
from decomp_lqr_ros.fleet.coordinator.guidance.planning.request import Plan, Refusal, Request
from decomp_lqr_ros.formation.route import TooNarrowError
from decomp_lqr_ros.formation.separation import BlockedError
from decomp_lqr_ros.formation.trajectory import FormationTrajectory
from decomp_lqr_ros.formation.world import ROOMY, spelled
from decomp_lqr_ros.lqr.matrices import Array

Planner = Callable[[Request], Plan]

_MOST_NAMED = 6  # robots in a message
_STAND_OFF = 1.2  # m short of a remembered obstacle, from where a lidar sees whether it is there
_INSPECTED = 1.2  # m around the place that was looked at, in which the lidars have seen all


def explain(request: Request, error: DecompLqrError, planner: Planner) -> Plan | Refusal:
    """The refusal for the ``error`` that the ``planner`` raised, or a plan to inspect its cause."""
    seen = request.world.seen
    unseen = replace(request, world=replace(request.world, seen=None))
    if seen is not None:
        try:
            through = planner(unseen)
        except DecompLqrError as without_seen:
            error = without_seen
        else:
            return _plan_inspection(request, through, seen, planner)
    if request.standing.any():
        nowhere = np.where(request.active[:, None], request.positions, np.nan)
        try:
            return _blame_standing(request, planner(replace(unseen, positions=nowhere)))
        except DecompLqrError as without_standing:
            error = without_standing
    if isinstance(error, BlockedError):
        return Refusal(error.spelled(request.names), permanent=False)
    return Refusal(_message(request, error), permanent=True)


def _message(request: Request, error: DecompLqrError) -> str:
    """The error's words. Where robots differ in size, a narrow passage names the widest."""
    radii = np.where(request.active, request.world.radii, np.nan)
    if not (isinstance(error, TooNarrowError) and np.nanmin(radii) < np.nanmax(radii)):
        return str(error)
    widest = [request.names[robot] for robot in np.flatnonzero(radii == np.nanmax(radii))]
    return f"{error}, as it must be for {', '.join(widest[:_MOST_NAMED])}"


def _plan_inspection(
    request: Request, through: Plan, seen: Array, planner: Planner
) -> Plan | Refusal:
    """A plan that ends in front of the first ``seen`` obstacle on the plan ``through`` them.

    Obstacles that were inspected before count as walls. If those leave no route, it is a refusal.
    """
    goal = request.goal
    _, _, place = _first_contact(request, through, seen)
    closed = Refusal(
        f"something that the lidars have seen at {spelled(place)} is in the way", permanent=False
    )
    if not isinstance(goal, Journey):
        return closed
    if goal.inspected:
        confirmed = cKDTree(np.array(goal.inspected)).query(seen)[0] < _INSPECTED
        if confirmed.all():
            return closed
        try:
            through = planner(replace(request, world=request.world.with_seen(seen[confirmed])))
        except DecompLqrError:
            return closed
        seen = seen[~confirmed]
    index, row, place = _first_contact(request, through, seen)
    leg = through.legs[index]
    metres = leg.frames.metres
    committed = len(request.start.committed) if index == 0 else 1
    end = max(int(np.searchsorted(metres, metres[row] - _STAND_OFF)), committed)
    times = leg.knots[:end] if leg.timed and end > 1 else None
    short = FormationTrajectory(leg.frames[:end], leg.slots, times)
    return Plan((*through.legs[:index], short), through.shape, to_inspect=place)


def _first_contact(request: Request, plan: Plan, points: Array) -> tuple[int, int, Array]:
    """The leg and the row at which a robot first comes too near to one of the points, and which.

    If none does, it is where they come nearest.
    """
    tree = cKDTree(points)
    contacts = []
    for index, leg in enumerate(plan.legs):
        distances, nearest = tree.query(leg.frames.positions[:, request.active, :2])
        # Robots may begin beside something that is not what blocks the route.
        touching = distances < np.minimum(distances[0], request.world.keep[request.active] + ROOMY)
        rows = np.flatnonzero(touching.any(1))
        row = int(rows[0]) if len(rows) else int(distances.min(1).argmin())
        place = points[nearest[row, distances[row].argmin()]]
        if len(rows):
            return index, row, place
        contacts.append((distances[row].min(), index, row, place))
    return min(contacts, key=lambda contact: contact[0])[1:]


def _blame_standing(request: Request, through: Plan) -> Refusal:
    """Name the standing robot nearest to the paths that the others would take without it."""
    d = request.positions.shape[1]
    paths = [leg.frames.positions[:, request.active].reshape(-1, d) for leg in through.legs]
    standing = np.flatnonzero(request.standing)
    robot = standing[cKDTree(np.vstack(paths)).query(request.positions[standing])[0].argmin()]
    name = request.names[robot]
    where = spelled(request.positions[robot])
    if request.heard[robot]:
        return Refusal(f"{name} stands in the way, at {where}", permanent=False)
    remedy = "If it has been taken away, leave it out of the members and call forget"
    return Refusal(f"{name} was last heard in the way, at {where}. {remedy}", permanent=False)
