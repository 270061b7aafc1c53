"""Nav2's two actions, where nav2_msgs is installed."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from geometry_msgs.msg import Point, PoseStamped, Quaternion
from rclpy.action import ActionServer, CancelResponse
from rclpy.duration import Duration
from rclpy.node import Node
from std_srvs.srv import Trigger

from decomp_lqr_ros.fleet.coordinator.outcome import Command, State
from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.formation.placement import Placement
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
    command: Command
    began: float


class Actions:
    """Serves goals on ``node``, by way of ``head_for``. The result is the command's outcome."""

    def __init__(
        self, node: Node, frame: str, head_for: Callable[[Sequence[PoseStamped]], Command]
    ) -> None:
        self._frame = frame
        self._head_for = head_for
        self._goals: list[_Goal] = []
        self._now = self._told = 0.0
        self._servers = [_Server(node, kind, name, self._begin) for name, kind in ACTIONS.items()]
        if ACTIONS:
            node.create_service(Trigger, _IS_ACTIVE, lambda *_: Trigger.Response(success=True))

    def tick(self, now: float, status: Status) -> None:
        """Give each goal its feedback, or its result."""
        self._now = now
        for goal in list(self._goals):
            if goal.handle.is_cancel_requested:
                goal.command.cancel()
            if not goal.command.open:
                self._conclude(goal, goal.command.state, goal.command.reason)
        if self._goals and abs(now - self._told) > _FEEDBACK_EVERY:
            self._told = now
            self._goals[-1].handle.publish_feedback(self._feedback(self._goals[-1], status))

    def _begin(self, server: _Server, handle: Any) -> None:
        request = handle.request
        poses = [request.pose] if hasattr(request, "pose") else request.poses
        command = self._head_for(getattr(poses, "goals", poses))  # Kilted wraps them
        for goal in [goal for goal in self._goals if goal.command is command]:
            self._conclude(goal, State.GIVEN_UP, "A new goal took its place")  # the same one again
        self._goals.append(_Goal(server, handle, command, self._now))

    def _conclude(self, goal: _Goal, state: State, reason: str) -> None:
        self._goals.remove(goal)
        result = goal.server.action_type.Result()
        if state is State.DONE:
            goal.handle.succeed()
        elif goal.handle.is_cancel_requested:
            goal.handle.canceled()
        else:
            goal.handle.abort()
            if hasattr(result, "error_msg"):  # Humble's result is empty
                result.error_code = _FAILED
                result.error_msg = reason
        goal.server.answer(goal.handle, result)

    def _feedback(self, goal: _Goal, status: Status) -> Any:
        feedback = goal.server.action_type.Feedback()
        guided = status.guided
        shape = Placement(guided.shape.slots, guided.reference.pose)
        x, y, z, heading = shape.fitted(status.positions, status.counted, turn=False).tolist()
        here = feedback.current_pose
        here.header.frame_id = self._frame
        here.header.stamp = stamp_at(self._now)
        here.pose.position = Point(x=x, y=y, z=z)
        here.pose.orientation = Quaternion(z=math.sin(heading / 2), w=math.cos(heading / 2))
        feedback.navigation_time = Duration(seconds=max(self._now - goal.began, 0)).to_msg()
        feedback.distance_remaining = guided.to_go
        seconds = min(guided.to_go / guided.speed, 1e9)
        feedback.estimated_time_remaining = Duration(seconds=seconds).to_msg()
        if hasattr(feedback, "number_of_poses_remaining"):
            feedback.number_of_poses_remaining = min(len(guided.waypoints), 2**15 - 1)
        return feedback
