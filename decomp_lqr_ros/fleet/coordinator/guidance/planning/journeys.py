"""Plans a journey: in shape along its path where that fits, and by routes past the rest."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.fleet.coordinator.guidance.goals import Journey
from decomp_lqr_ros.fleet.coordinator.guidance.planning.legs import (
    Curve,
    Stretch,
    along_curve,
    by_route,
    check_vacant,
    gaps_to_standing,
    stepping_round,
)
from decomp_lqr_ros.fleet.coordinator.guidance.planning.request import Plan, Request
from decomp_lqr_ros.formation.hull import outline_of
from decomp_lqr_ros.formation.keyframes import STILL, Keyframes, rows_for
from decomp_lqr_ros.formation.path import BEFORE_START, Path, Timetable
from decomp_lqr_ros.formation.route import NoRouteError, check_fit, nearest_turn
from decomp_lqr_ros.formation.shapes import Shape
from decomp_lqr_ros.formation.trajectory import FormationTrajectory, radius_of
from decomp_lqr_ros.formation.world import ROOMY, placed, spelled
from decomp_lqr_ros.lqr.matrices import Array, lengths

_ON_PATH = 0.02  # m beyond the safety filter's bound, with which a given path is followed as it is
_APPROACH = 0.6  # m before and after a narrow place, in which a route leaves the path
_PASSED = 0.1  # m at least, within which a path's first waypoints count as passed
_BESIDE = 0.6  # m from the nearest robot's path, within which a route passes a waypoint
_LEAST_GOAL_SHIFT = 1.0  # m by which a goal may always move, for its route to be kept
_MOST_GOAL_SHIFT = 5.0  # m by which it may move at the end of a long route
_TIMED_STEP = 0.025  # m between the rows of a timetable, which is followed more closely
_NOTABLE_SLOWDOWN = 1.01  # times a timetable, which shows in two decimals


def plan_journey(request: Request, journey: Journey, start: Stretch, shape: Shape) -> Plan:
    """The plan from the end of ``start``. Raises ``NoRouteError`` or ``BlockedError``."""
    path = journey.path
    last_slots = placed(start.slots, path.poses[-1])
    check_fit(request.world.of(request.active), last_slots[request.active])
    check_vacant(request, last_slots, ~request.members)  # a member may rejoin, and make way
    passed = start.frames.stations.clip(max=journey.station)
    start = replace(start, frames=replace(start.frames, stations=passed))
    follower = _Follower(request, exchange=not shape.assigned)
    if path.times is not None and journey.station < len(path.poses) - 1 - STILL:
        timetable = Timetable(path.poses, path.times)
        return follower.timed(start, timetable, path, station=journey.station, shape=shape)
    whole = follower.moved_goal(start, path) or follower.untimed(start, path, journey.station)
    leg = whole.as_leg(request.active)
    return Plan((leg,), Shape(shape.name, whole.slots), whole.remark)


class _Follower:
    """Follows paths for one ``request``. Robots may ``exchange`` their slots on a route."""

    def __init__(self, request: Request, exchange: bool) -> None:
        self._request = request
        self._exchange = exchange

    def moved_goal(self, start: Stretch, path: Path) -> Stretch | None:
        """The present route, extended straight to a goal that has moved a little; or None."""
        onward = self._request.start.onward
        if onward is None or len(path.poses) > 1 or self._request.new_shape:
            return None
        reach = np.clip(onward.metres[-1] / 2, _LEAST_GOAL_SHIFT, _MOST_GOAL_SHIFT)
        if lengths((path.poses[0] - onward.poses[-1])[:3]) > reach:
            return None
        frames = Keyframes.joined(start.frames, onward)
        frames = replace(frames, stations=np.full(len(frames), BEFORE_START))
        route = Stretch(frames, self._request.start.shape.slots)
        curve = self._lines(route, path.poses, np.zeros(1), BEFORE_START)
        last = along_curve(self._request, route, curve, ROOMY)
        return route.then(last) if last else None

    def untimed(self, start: Stretch, path: Path, station: float) -> Stretch:
        """The stretch through the waypoints beyond ``station``, with no timetable."""
        waypoints = np.arange(path.next_waypoint(station), len(path.poses))
        if station == BEFORE_START:
            # A path that begins where the fleet was does not take it back there.
            near = _PASSED + start.frames.metres[-1] + self._request.limits.speed / 2
            away = lengths((path.poses[:-1] - start.frames.poses[-1])[:, :3]) > near
            waypoints = waypoints[np.append(away, True).argmax() :]
        curve = self._lines(start, path.poses[waypoints], waypoints, station)
        return self._follow(start, curve, waypoints, resample=True)

    def timed(
        self, start: Stretch, timetable: Timetable, path: Path, station: float, shape: Shape
    ) -> Plan:
        """The plan to the first waypoint and on by the timetable, slowed if that is too fast."""
        limits = self._request.limits
        legs = []
        if station < 0:
            station = 0.0
            approach = self._approach(start, path.poses[0])
            legs.append(approach.as_leg(self._request.active))
            at_rest = replace(approach.frames[-1:], stations=np.zeros(1))
            start = Stretch(at_rest, approach.slots)

        speed, acceleration = timetable.peaks(radius_of(start.slots))
        slowdown = max(
            1, speed / limits.speed, math.sqrt(acceleration / limits.lateral_acceleration)
        )
        first, last = timetable.time_at(np.array([station, len(path.poses)]))
        rows = rows_for((last - first) * max(speed, 0.1), len(start.slots), _TIMED_STEP)
        times = np.linspace(first, last, rows)
        poses = timetable.pose_at(times)
        poses[:, 3] += nearest_turn(poses[0, 3], start.frames.poses[-1, 3]) - poses[0, 3]
        along = (times - first) * slowdown * limits.cruise / 2
        curve = Curve(poses, timetable.station_at(times), along)
        waypoints = np.arange(path.next_waypoint(station), len(path.poses))
        whole = self._follow(start, curve, waypoints, resample=False)
        whole = whole.with_others_on_slots(self._request.active)

        # After a detour that takes too long, it catches up as fast as the robots can.
        due = slowdown * timetable.time_at(whole.frames.stations)
        soonest = whole.frames.metres / limits.cruise
        times = soonest + np.maximum.accumulate(due - soonest)
        legs.append(FormationTrajectory(whole.frames, whole.slots, times))
        ratio = slowdown * (times[-1] - times[0]) / max(due[-1] - due[0], STILL)
        late = f"Within the limits, the path takes {ratio:.2f} times as long"
        remark = whole.remark or (late if ratio > _NOTABLE_SLOWDOWN else "")
        return Plan(tuple(legs), Shape(shape.name, whole.slots), remark)

    def _approach(self, start: Stretch, pose: Array) -> Stretch:
        """The stretch to a timetable's first pose, or as near to it as the shape fits."""
        curve = self._lines(start, pose[None], np.array([BEFORE_START]), BEFORE_START)
        if self._request.step:
            return Stretch(Keyframes.of(pose[None], start.slots), start.slots)
        if direct := along_curve(self._request, start, curve, ROOMY):
            return start.then(replace(direct, frames=direct.frames.resampled()))
        route = by_route(self._request, start, curve.poses[-1], self._exchange, nearby=True)
        return start.then(route)

    def _lines(self, start: Stretch, poses: Array, stations: Array, station: float) -> Curve:
        """Straight lines through ``poses``, from the end of ``start``, which is at ``station``."""
        poses = np.vstack([start.frames.poses[-1], poses])
        poses[:, 3] = np.unwrap(poses[:, 3])
        return Curve.through(poses, np.append(station, stations), start.slots)

    def _follow(self, start: Stretch, curve: Curve, waypoints: Array, resample: bool) -> Stretch:
        """``start``, extended along the ``curve`` where that is clear, and else by routes.

        Routes begin and end at *anchors*, which are the waypoints that the shape has room at.
        Unless it is timed, what follows the curve is to ``resample`` into even rows.
        """
        request = self._request
        margin = ROOMY if len(waypoints) == 1 and resample else _ON_PATH
        last = len(curve.poses) - 1
        rows = np.searchsorted(curve.stations, waypoints - STILL).clip(1, last)
        blocked = self._blocked(curve, start.slots) if len(waypoints) > 1 else np.empty(0, int)
        steps_round = len(blocked) > 0 and not request.rigid and request.world.grid is not None
        if steps_round:
            _, blocked = stepping_round(request, Keyframes.of(curve.poses, start.slots))
        anchors = _anchors(curve, rows, blocked)
        whole = start
        row = 0
        while row < last:
            later = anchors[anchors > row]
            in_sight = later[later < blocked[blocked >= row].min(initial=last + 1)]
            stretch = None
            if len(in_sight):
                end = in_sight[-1]
                stretch = along_curve(
                    request, whole, curve[row : end + 1], margin, steps_round=steps_round
                )
            if stretch is None:
                stretch, end = self._detour_to_anchor(whole, curve, rows, row, later[0])
            elif resample:
                stretch = replace(stretch, frames=stretch.frames.resampled())
            whole = whole.then(stretch)
            row = end
        return whole

    def _detour_to_anchor(
        self, before: Stretch, curve: Curve, rows: Array, row: int, anchor: int
    ) -> tuple[Stretch, int]:
        """A detour from ``row``, and the row at which it ends. Only the last must fit the shape."""
        last = len(curve.poses) - 1
        skipped = rows[(rows > row) & (rows < anchor)] - row
        try:
            return self._detour(before, curve[row : anchor + 1], skipped), anchor
        except NoRouteError:
            if anchor == last:
                raise
        return self._detour_to_anchor(before, curve, rows, row, last)

    def _blocked(self, curve: Curve, slots: Array) -> Array:
        """The rows of the curve at which the shape lacks room."""
        request = self._request
        world = request.world
        active = request.active
        paths = Keyframes.of(curve.poses, slots).positions
        points, keep = outline_of(paths[:, active], world.keep[active], request.rigid)
        by_walls = world.walls.clearance(points) < keep + _ON_PATH
        standing = np.where(active[:, None], np.nan, request.positions)
        by_robots = gaps_to_standing(paths, active, standing, world.radii) < ROOMY
        return np.flatnonzero(by_walls.any(1) | by_robots.any(1))

    def _detour(self, before: Stretch, curve: Curve, skipped: Array) -> Stretch:
        """A route to the curve's end, which passes as near to its ``skipped`` rows as it can."""
        route = self._route(before, curve, skipped, nearby=False)
        misses = self._misses(route, curve.poses[skipped])
        if not (misses > _BESIDE).any():
            return route
        worst = skipped[misses.argmax()]
        first = self._route(before, curve[: worst + 1], skipped[skipped < worst], nearby=True)
        if self._misses(first, curve.poses[[worst]])[0] < misses.max() - _BESIDE:
            return first.then(self._detour(first, curve[worst:], skipped[skipped > worst] - worst))
        where = spelled(curve.poses[worst, :2])
        remark = f"There is no room at {where}, so the fleet passes it by {misses.max():.1f} m"
        return replace(route, remark=remark)

    def _route(self, before: Stretch, curve: Curve, skipped: Array, nearby: bool) -> Stretch:
        """A route to the curve's end. It is at each skipped station when it is nearest to that."""
        via = curve.poses[[0, *skipped, -1], :2] if len(skipped) else None
        route = by_route(
            self._request, before, curve.poses[-1], self._exchange, nearby=nearby, via=via
        )
        frames = route.frames
        nearest = cKDTree(frames.poses[:, :2]).query(curve.poses[skipped, :2])[1]
        rows = np.maximum.accumulate([0, *nearest, len(frames) - 1])
        stations = np.interp(np.arange(len(frames)), rows, curve.stations[[0, *skipped, -1]])
        return replace(route, frames=replace(frames, stations=stations), remark="")

    def _misses(self, route: Stretch, poses: Array) -> Array:
        """How far each pose is from the path of the nearest robot, or of the shape's origin."""
        frames = route.frames
        paths = frames.positions[:, self._request.active, :2].reshape(-1, 2)
        return cKDTree(np.vstack([paths, frames.poses[:, :2]])).query(poses[:, :2])[0]


def _anchors(curve: Curve, rows: Array, blocked: Array) -> Array:
    """Those of the waypoints' ``rows`` that are passed in shape. The last one always is."""
    lacking = curve.along[np.intersect1d(rows, blocked)]
    if len(lacking):
        rows = rows[cKDTree(lacking[:, None]).query(curve.along[rows, None])[0] > _APPROACH]
    return np.union1d(rows, [len(curve.poses) - 1])
