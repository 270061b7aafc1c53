"""The goals, feedback and results of Nav2's actions, in the forms of Humble, Jazzy and Kilted."""

import math
from typing import Any

import nav2_msgs.msg
from geometry_msgs.msg import Point, PoseStamped, Quaternion
from nav2_msgs.action import FollowWaypoints, NavigateThroughPoses, NavigateToPose
from rclpy.duration import Duration

from decomp_lqr_ros.nodes.messages.standard import pose_rows, stamp_at
from decomp_lqr_ros.nodes.nav2.goals import Outcome, Route, Tour
from decomp_lqr_ros.scenario import topics

ACTIONS = {
    topics.TO_POSE: NavigateToPose,
    topics.THROUGH_POSES: NavigateThroughPoses,
    topics.WAYPOINTS: FollowWaypoints,
}

# Kilted's codes. Jazzy has the field, but names few of them.
_UNKNOWN = {NavigateToPose: 9000, NavigateThroughPoses: 9100, FollowWaypoints: 600}
_TF_ERROR = {NavigateToPose: 9002, NavigateThroughPoses: 9102, FollowWaypoints: 600}
_LONGEST = 1e9  # s that a Duration is given
_MOST_POSES = 2**15 - 1  # that the feedback can count


def poses_of(request: Any) -> list[PoseStamped]:
    """The goal's poses."""
    if hasattr(request, "pose"):
        return [request.pose]
    return list(getattr(request.poses, "goals", request.poses))


def mission_of(request: Any) -> Route | Tour | None:
    """What the goal asks for; None if it is a tour with no waypoint left to go to."""
    outer = getattr(getattr(request, "poses", None), "header", None)  # of Kilted's Goals
    rows = pose_rows(poses_of(request), outer.frame_id if outer else "")
    if not isinstance(request, FollowWaypoints.Goal):
        return Route(rows)
    first = getattr(request, "goal_index", 0)
    return Tour(rows, first, getattr(request, "number_of_loops", 0)) if first < len(rows) else None


def no_waypoints() -> Any:
    """The result of a tour with no waypoint."""
    result = FollowWaypoints.Result()
    code = getattr(result, "NO_VALID_WAYPOINTS", _UNKNOWN[FollowWaypoints])
    _set_error(result, code, "The goal has no waypoint, or none from its goal_index on")
    return result


def feedback_of(
    kind: Any, request: Any, mission: Route | Tour, news: dict[str, Any], seconds: float
) -> Any:
    """The feedback of an action of this ``kind``, which has run for so many ``seconds``."""
    feedback = kind.Feedback()
    if isinstance(mission, Tour):
        feedback.current_waypoint = mission.index
        return feedback
    x, y, z, heading = news["pose"]
    here = feedback.current_pose
    here.header.frame_id = news["frame"]
    here.header.stamp = stamp_at(news["clock"])
    here.pose.position = Point(x=x, y=y, z=z)
    here.pose.orientation = Quaternion(z=math.sin(heading / 2), w=math.cos(heading / 2))
    feedback.navigation_time = _duration(seconds)
    feedback.distance_remaining = float(news["to_go"])
    feedback.estimated_time_remaining = _duration(news["seconds_to_go"])
    if hasattr(feedback, "number_of_poses_remaining"):
        feedback.number_of_poses_remaining = min(news["poses_to_go"], _MOST_POSES)
    if hasattr(feedback, "waypoint_statuses"):
        feedback.waypoint_statuses = _statuses(poses_of(request), news["poses_to_go"], "PENDING")
    return feedback


def result_of(kind: Any, request: Any, mission: Route | Tour, outcome: Outcome, left: int) -> Any:
    """The result of an action of this ``kind``, which has so many poses ``left`` to pass."""
    result = kind.Result()
    poses = poses_of(request)
    if not outcome.done:
        _set_error(result, _code(kind, outcome), outcome.reason)
    if hasattr(result, "waypoint_statuses"):
        result.waypoint_statuses = _statuses(poses, 0 if outcome.done else left, "FAILED")
    if isinstance(mission, Tour):
        missed = sorted(mission.missed.items())
        result.missed_waypoints = [_missed(index, poses[index], why) for index, why in missed]
    return result


def _code(kind: Any, outcome: Outcome) -> int:
    return _TF_ERROR[kind] if outcome.unplaced else _UNKNOWN[kind]


def _set_error(result: Any, code: int, reason: str) -> None:
    if hasattr(result, "error_msg"):  # Humble's results have no such fields
        result.error_code = code
        result.error_msg = reason


def _duration(seconds: float) -> Any:
    return Duration(seconds=min(max(seconds, 0), _LONGEST)).to_msg()


def _statuses(poses: list[PoseStamped], left: int, status_of_those: str) -> list[Any]:
    """Kilted's status of each pose. All but the last so many that are ``left`` are completed."""
    kind = nav2_msgs.msg.WaypointStatus
    statuses = []
    for index, pose in enumerate(poses):
        status = kind.COMPLETED if index < len(poses) - left else getattr(kind, status_of_those)
        statuses.append(kind(waypoint_status=status, waypoint_index=index, waypoint_pose=pose))
    return statuses


def _missed(index: int, pose: PoseStamped, why: Outcome) -> Any:
    """A missed waypoint. Kilted and Jazzy each have a message for it, and Humble has its index."""
    code = _code(NavigateToPose, why)
    if kind := getattr(nav2_msgs.msg, "WaypointStatus", None):
        return kind(
            waypoint_status=kind.FAILED,
            waypoint_index=index,
            waypoint_pose=pose,
            error_code=code,
            error_msg=why.reason,
        )
    if kind := getattr(nav2_msgs.msg, "MissedWaypoint", None):
        return kind(index=index, goal=pose, error_code=code)
    return index
