"""Nav2's two actions, where nav2_msgs is installed."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from geometry_msgs.msg import PoseStamped
from rclpy.action import ActionServer, CancelResponse
from rclpy.duration import Duration
from rclpy.node import Node
from std_srvs.srv import Trigger

from decomp_lqr_ros.fleet.coordinator.leads.waypoints import Waypoints
from decomp_lqr_ros.fleet.coordinator.mission import Mission
from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.fleet.coordinator.tasks import State, Task
from decomp_lqr_ros.nodes.codec import stamp_at
from decomp_lqr_ros.scenario import topics

ACTIONS: dict[str, Any] = {}
with suppress(ImportError):
    from nav2_msgs.action import NavigateThroughPoses, NavigateToPose

    ACTIONS = {topics.TO_POSE: NavigateToPose, topics.THROUGH_POSES: NavigateThroughPoses}

_IS_ACTIVE = "formation/lifecycle_manager_navigation/is_active"  # which enables rviz's Nav2 panel
_FEEDBACK_EVERY = 0.1  # s
_FAILED = 1  # the error code, of which Nav2 defines only 0, for none


class _Server(ActionServer):
    """Lets a goal last for many ticks with no coroutine, which would starve every callback."""

    def __init__(self, node: Node, kind: Any, name: str, begin: Callable[[Any, Any], None]) -> None:
        super().__init__(node, kind, name, begin, cancel_callback=lambda _: CancelResponse.ACCEPT)
        self._begin = begin

    def notify_execute(self, goal_handle: Any, execute_callback: Any) -> None:
        self._begin(self, goal_handle)

    def answer(self, goal_handle: Any, result: Any) -> None:
        super().notify_execute(goal_handle, lambda _: result)


@dataclass(eq=False)
class _Goal:
    server: _Server
    handle: Any
    task: Task
    began: float


class Actions:
    """Serves one goal at a time on ``node``, by way of ``head_for``. A new one aborts the old."""

    def __init__(
        self,
        node: Node,
        mission: Mission,
        frame: str,
        head_for: Callable[[Sequence[PoseStamped]], Task],
    ) -> None:
        self._mission, self._frame, self._head_for = mission, frame, head_for
        self._goal: _Goal | None = None
        self._now = self._told = 0.0
        self._servers = [_Server(node, kind, name, self._begin) for name, kind in ACTIONS.items()]
        if ACTIONS:
            node.create_service(Trigger, _IS_ACTIVE, lambda *_: Trigger.Response(success=True))

    def tick(self, now: float, status: Status) -> None:
        """Give the goal its feedback, or its result."""
        self._now, goal = now, self._goal
        if not goal:
            return
        cancelled = goal.handle.is_cancel_requested
        if cancelled or goal.task.state is not State.UNDER_WAY:
            # No robot drives on for a goal that has failed, unless something else leads it.
            own = goal.task is self._mission.tasks.journey
            if own and isinstance(self._mission.lead, Waypoints):
                self._mission.cancel("It was cancelled")
            self._conclude(goal, goal.task)
            self._goal = None
        elif abs(now - self._told) > _FEEDBACK_EVERY:
            self._told = now
            goal.handle.publish_feedback(self._feedback(goal, status))

    def _begin(self, server: _Server, handle: Any) -> None:
        request = handle.request
        poses = [request.pose] if hasattr(request, "pose") else request.poses
        task = self._head_for(getattr(poses, "goals", poses))  # Kilted wraps them
        goal = _Goal(server, handle, task, self._now)
        if task.state is State.REFUSED:
            self._conclude(goal, task)
        else:
            if self._goal:
                self._conclude(self._goal, Task(State.GIVEN_UP, "A new goal took its place"))
            self._goal = goal

    def _conclude(self, goal: _Goal, task: Task) -> None:
        result, handle = goal.server.action_type.Result(), goal.handle
        if task.state is State.DONE:
            handle.succeed()
        elif handle.is_cancel_requested:
            handle.canceled()
        else:
            handle.abort()
            if hasattr(result, "error_msg"):  # Humble's result is empty
                result.error_code, result.error_msg = _FAILED, task.reason
        goal.server.answer(handle, result)

    def _feedback(self, goal: _Goal, status: Status) -> Any:
        feedback = goal.server.action_type.Feedback()
        lead, reference = self._mission.lead, self._mission.reference
        here = feedback.current_pose
        here.header.frame_id, here.header.stamp = self._frame, stamp_at(self._now)
        p, q = here.pose.position, here.pose.orientation
        p.x, p.y, p.z, heading = self._mission.pose_of(status.positions).tolist()
        q.z, q.w = math.sin(heading / 2), math.cos(heading / 2)
        feedback.navigation_time = Duration(seconds=max(self._now - goal.began, 0)).to_msg()
        if isinstance(lead, Waypoints):
            feedback.distance_remaining = lead.distance
            seconds = min(lead.distance / reference.speed, 1e9)
            feedback.estimated_time_remaining = Duration(seconds=seconds).to_msg()
            if hasattr(feedback, "number_of_poses_remaining"):
                feedback.number_of_poses_remaining = min(lead.left, 2**15 - 1)
        return feedback
