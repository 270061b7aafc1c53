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
_UNKNOWN_ERROR = {NavigateToPose: 9000, NavigateThroughPoses: 9100, FollowWaypoints: 600}
_TF_ERROR = {NavigateToPose: 9002, NavigateThroughPoses: 9102, FollowWaypoints: 600}
_LONGEST = 1e9  # s that a Duration is given
_MOST_POSES = 2**15 - 1  # that the feedback can count


def poses_of(request: Any) -> list[PoseStamped]:
    """Return the poses of any action's goal."""
    if hasattr(request, "pose"):
        return [request.pose]
    return list(getattr(request.poses, "goals", request.poses))  # Kilted wraps them in Goals


def mission_of(request: Any) -> Route | Tour | None:
    """Return what the goal asks for, or None if it is a tour with no waypoint to go to."""
    poses: Any = getattr(request, "poses", None)
    frame = poses.header.frame_id if hasattr(poses, "header") else ""  # of Kilted's Goals
    rows = pose_rows(poses_of(request), frame)
    if not isinstance(request, FollowWaypoints.Goal):
        return Route(rows)
    first = getattr(request, "goal_index", 0)
    loops = getattr(request, "number_of_loops", 0)
    return Tour(rows, first, loops) if first < len(rows) else None


def no_waypoints() -> Any:
    """Return the result of a tour with no waypoint."""
    result = FollowWaypoints.Result()
    code = getattr(result, "NO_VALID_WAYPOINTS", _UNKNOWN_ERROR[FollowWaypoints])
    _set_error(result, code, "The goal has no waypoint, or none from its goal_index on")
    return result


def feedback_of(
    kind: Any, request: Any, mission: Route | Tour, status: dict[str, Any], seconds: float
) -> Any:
    """Return the feedback of an action of this ``kind``, which has run for so many ``seconds``."""
    feedback = kind.Feedback()
    if isinstance(mission, Tour):
        feedback.current_waypoint = mission.index
        return feedback
    x, y, z, heading = status["pose"]
    here = feedback.current_pose
    here.header.frame_id = status["frame"]
    here.header.stamp = stamp_at(status["clock"])
    here.pose.position = Point(x=x, y=y, z=z)
    here.pose.orientation = Quaternion(z=math.sin(heading / 2), w=math.cos(heading / 2))
    feedback.navigation_time = _duration(seconds)
    feedback.distance_remaining = float(status["to_go"])
    feedback.estimated_time_remaining = _duration(status["seconds_to_go"])
    if hasattr(feedback, "number_of_poses_remaining"):
        feedback.number_of_poses_remaining = min(status["poses_to_go"], _MOST_POSES)
    if hasattr(feedback, "waypoint_statuses"):
        feedback.waypoint_statuses = _statuses(poses_of(request), status["poses_to_go"], "PENDING")
    return feedback


def result_of(kind: Any, request: Any, mission: Route | Tour, outcome: Outcome, left: int) -> Any:
    """Return the result of an action of this ``kind``, which has so many poses ``left`` to pass."""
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
    return _TF_ERROR[kind] if outcome.unplaced else _UNKNOWN_ERROR[kind]


def _set_error(result: Any, code: int, reason: str) -> None:
    if hasattr(result, "error_msg"):  # Humble's results have no such fields
        result.error_code = code
        result.error_msg = reason


def _duration(seconds: float) -> Any:
    return Duration(seconds=min(max(seconds, 0), _LONGEST)).to_msg()


def _statuses(poses: list[PoseStamped], left: int, state_of_rest: str) -> list[Any]:
    """Return Kilted's status of each pose. All are completed but the last ``left``."""
    kind = nav2_msgs.msg.WaypointStatus
    statuses = []
    for index, pose in enumerate(poses):
        state = kind.COMPLETED if index < len(poses) - left else getattr(kind, state_of_rest)
        statuses.append(kind(waypoint_status=state, waypoint_index=index, waypoint_pose=pose))
    return statuses


def _missed(index: int, pose: PoseStamped, why: Outcome) -> Any:
    """Return a missed waypoint: a message in Kilted and Jazzy, and its index in Humble."""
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
