"""The node that serves Nav2's actions.

A client waits for its result from the very server that took its goal. So the server has a process
of its own, which outlives a restart of the coordinator, and leads the fleet as a script does.
"""

import json
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rclpy.action import ActionServer, CancelResponse
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter
from std_msgs.msg import String
from std_srvs.srv import Trigger

from decomp_lqr_ros.fleet.forms import MALFORMED
from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.nodes.nav2 import messages
from decomp_lqr_ros.nodes.nav2.goals import REPLACED, Outcome, Route, Tour
from decomp_lqr_ros.nodes.runtime.inbox import NEWEST, RELIABLE, Inbox
from decomp_lqr_ros.nodes.runtime.process import keep_ticking, make_node
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario

_IS_ACTIVE = "formation/lifecycle_manager_navigation/is_active"  # which enables rviz's Nav2 panel
_PERIOD = 0.05  # s
_DELIVERY = 0.5  # s for the last results to reach their clients
_ENDED = Outcome(done=False, reason="The run has ended", withdrawn=True)


class _Server(ActionServer):
    """Lets a goal last for many ticks with no coroutine, which would starve every callback."""

    def __init__(self, node: Node, kind: Any, name: str, begin: Callable[[Any, Any], None]) -> None:
        super().__init__(node, kind, name, begin, cancel_callback=lambda _: CancelResponse.ACCEPT)
        self._begin = begin

    def notify_execute(self, goal_handle: Any, execute_callback: Any) -> None:
        """Note an accepted goal, which rclpy would execute at once."""
        self._begin(self, goal_handle)

    def answer(self, goal_handle: Any, result: Any) -> None:
        """Send a goal's ``result``, by executing a callback that only returns it."""
        super().notify_execute(goal_handle, lambda _: result)


@dataclass(eq=False)
class _Goal:
    """An accepted goal, which ``began`` at a time of the fleet's and has some poses ``left``."""

    server: _Server
    handle: Any
    mission: Route | Tour
    left: int
    began: float | None = None


class Nav2Node:
    """``formation_navigator``. Every goal is accepted, and gets its command's outcome as result."""

    def __init__(self, scenario: Scenario) -> None:
        # Not on /clock, or a goal would go unanswered while that is paused.
        node = make_node("formation_navigator", scenario, clocked=False)
        self._node = node
        node.set_parameters([Parameter("use_sim_time", value=False)])
        self._requests = node.create_publisher(String, topics.REQUESTS, RELIABLE)
        self._statuses: Inbox | None = None
        self._goals: list[_Goal] = []
        self._servers = [
            _Server(node, kind, name, self._begin) for name, kind in messages.ACTIONS.items()
        ]
        node.create_service(Trigger, _IS_ACTIVE, lambda *_: Trigger.Response(success=True))

    def run(self, interrupts: Interrupts) -> int:
        """Serve until a signal comes, and then answer every goal that is open."""
        keep_ticking(self._node, _PERIOD, self._tick, interrupts)
        executor = SingleThreadedExecutor()
        executor.add_node(self._node)
        deadline = time.monotonic() + _DELIVERY
        while time.monotonic() < deadline:
            for goal in list(self._goals):
                self._conclude(goal, _ENDED)
            executor.spin_once(timeout_sec=_PERIOD)
        return 0

    def _begin(self, server: _Server, handle: Any) -> None:
        mission = messages.mission_of(handle.request)
        if mission is None:
            handle.abort()
            server.answer(handle, messages.no_waypoints())
            return
        for older in list(self._goals):
            if older.mission.leg.poses == mission.leg.poses:  # to the fleet they are one command
                self._conclude(older, Outcome(done=False, reason=REPLACED, withdrawn=True))
            elif isinstance(older.mission, Tour):
                older.mission.replaced = True
        self._goals.append(_Goal(server, handle, mission, left=len(mission.leg.poses)))
        self._send(mission.leg.request)

    def _tick(self, _: float) -> bool:
        self._listen(bool(self._goals))
        received = self._statuses.take() if self._statuses else []
        if received:
            with suppress(*MALFORMED):
                status = json.loads(received[-1].data)
                for goal in list(self._goals):
                    self._follow(goal, status)
        return False

    def _listen(self, wanted: bool) -> None:
        """Subscribe to the status only while it is ``wanted``, since it costs the coordinator."""
        if wanted and not self._statuses:
            self._statuses = Inbox(self._node, String, topics.STATUS, NEWEST)
        elif self._statuses and not wanted:
            self._node.destroy_subscription(self._statuses.subscription)
            self._statuses = None

    def _follow(self, goal: _Goal, status: dict[str, Any]) -> None:
        """Move a goal on by a ``status`` message. A request that is repeated is done once."""
        leg = goal.mission.leg
        cancelled = goal.handle.is_cancel_requested
        if outcome := leg.outcome(status):
            final = outcome if cancelled else goal.mission.after(outcome)
            if final:
                self._conclude(goal, final)
        elif "ending" in status:
            self._conclude(goal, _ENDED)
        elif not leg.acknowledged:
            self._send(leg.request)
        elif cancelled:
            self._send(leg.cancellation)
        elif goal is self._goals[-1]:
            self._give_feedback(goal, status)

    def _give_feedback(self, goal: _Goal, status: dict[str, Any]) -> None:
        if goal.began is None:
            goal.began = status["time"]
        goal.left = status["poses_to_go"]
        kind = goal.server.action_type
        seconds = status["time"] - goal.began
        feedback = messages.feedback_of(kind, goal.handle.request, goal.mission, status, seconds)
        goal.handle.publish_feedback(feedback)

    def _conclude(self, goal: _Goal, outcome: Outcome) -> None:
        self._goals.remove(goal)
        handle = goal.handle
        kind = goal.server.action_type
        if handle.is_cancel_requested:
            handle.canceled()
            result = kind.Result()
        else:
            result = messages.result_of(kind, handle.request, goal.mission, outcome, goal.left)
            if outcome.done:
                handle.succeed()
            else:
                handle.abort()
        goal.server.answer(handle, result)

    def _send(self, request: dict[str, Any]) -> None:
        self._requests.publish(String(data=json.dumps(request)))
