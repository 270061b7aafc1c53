"""The topics that lead a fleet: goals, paths and velocities, and a script's requests."""

import json
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from std_msgs.msg import String

from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.fleet.coordinator.outcome import Command
from decomp_lqr_ros.fleet.coordinator.requests import Requests
from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.fleet.forms import MALFORMED
from decomp_lqr_ros.formation.transforms import composed, headings_of
from decomp_lqr_ros.nodes.coordinator.topic_faults import steering_faults
from decomp_lqr_ros.nodes.coordinator.twists import Twists
from decomp_lqr_ros.nodes.messages.standard import pose_rows
from decomp_lqr_ros.nodes.robots.tf import Transforms
from decomp_lqr_ros.nodes.runtime.inbox import NEWEST, RELIABLE
from decomp_lqr_ros.readers.resolve import Named
from decomp_lqr_ros.readers.stamps import timetable_of
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario

_OWN_FRAMES = ("", "base_link", "base_footprint", "formation", "teleop_twist_joy")
_NEWS_EVERY = 0.05  # s
_LOOK_EVERY = 0.25  # s between looks for a publisher of stamped twists
_UNPLACED_KEPT = 20  # requests that were refused for their frame


class Steering:
    """Offers those topics on ``node``. ``remember`` is called before a script is answered."""

    def __init__(
        self,
        node: Node,
        scenario: Scenario,
        coordinator: Coordinator,
        tf: Transforms,
        remember: Callable[[], None],
    ) -> None:
        self._node = node
        self._scenario = scenario
        self._commands = coordinator.commands
        self._warn = coordinator.events.warn
        self._tf = tf
        self._requests = Requests(coordinator, Named(scenario))
        self._remember = remember
        self._ticks = 0
        self._status: Status | None = None
        self._clock = 0.0
        self._unplaced: deque[str] = deque(maxlen=_UNPLACED_KEPT)
        node.create_subscription(PoseStamped, topics.GOAL, self._on_goal, RELIABLE)
        node.create_subscription(Path, topics.PATH, self._on_path, RELIABLE)
        node.create_subscription(String, topics.REQUESTS, self._on_request, RELIABLE)
        self._twists = Twists(node)
        self._news = node.create_publisher(String, topics.STATUS, NEWEST)

    def tick(self) -> None:
        """Pass on the velocities that have come."""
        self._ticks += 1
        if self._is_due(_LOOK_EVERY):
            self._twists.look_for_publishers()
        for twist, frame in self._twists.take():
            numbers = np.array([twist.linear.x, twist.linear.y, twist.linear.z, twist.angular.z])
            if frame == self._tf.world:
                self._commands.drive(numbers, in_world=True)
            elif frame.rpartition("/")[2] in _OWN_FRAMES:
                self._commands.drive(numbers)
            else:
                own = f"give it no frame for the shape's own, or {self._tf.world}"
                self._warn(f"A velocity in the frame {frame[:80]!r} is ignored: {own}")

    def faults(self) -> Iterator[str]:
        """Words for each publisher that means to steer the fleet, and cannot be heard."""
        return steering_faults(self._node, self._scenario, self._twists.takes_both)

    def tell(self, now: float, status: Status) -> None:
        """Publish the news for scripts, if any listen."""
        self._status = status
        self._clock = now
        if self._is_due(_NEWS_EVERY) and self._news.get_subscription_count():
            self._publish(status)

    def tell_ending(self, **ending: str) -> None:
        """Publish the last news, with how the run has ended."""
        if self._status:
            self._publish(self._status, ending=ending)

    def close(self) -> None:
        """Stop listening."""
        self._twists.close()

    def _is_due(self, seconds: float) -> bool:
        return self._ticks % max(round(seconds * self._scenario.rate), 1) == 0

    def _publish(self, status: Status, **more: Any) -> None:
        frames = {"frame": self._tf.world, "clock": self._clock, "unplaced": list(self._unplaced)}
        self._news.publish(String(data=json.dumps(self._requests.news(status) | frames | more)))

    def _on_goal(self, goal: PoseStamped) -> None:
        self._head_for(pose_rows([goal]))

    def _on_path(self, path: Path) -> None:
        self._head_for(pose_rows(path.poses, path.header.frame_id))

    def _on_request(self, message: String) -> None:
        try:
            request = json.loads(message.data)
            if request["kind"] == "poses":  # which need tf, and so are this node's to carry out
                key = str(request["id"])
                self._requests.once(key, lambda: self._head_for(request["value"], key))
            else:
                self._requests.hear(request)
        except MALFORMED:
            self._warn(f"A malformed message on {topics.REQUESTS} is ignored")
        else:
            if request["kind"] != "velocity":
                self._remember()

    def _head_for(self, rows: list[list[Any]], key: str = "") -> Command:
        """Set a goal or a path, from ``pose_rows``. ``key`` is that of any request for it."""
        frames = [str(row[0]) for row in rows]
        places = {frame: self._tf.place(frame) for frame in set(frames)}
        if unknown := [frame for frame, place in places.items() if place is None]:
            self._unplaced.append(key)
            what = "goal" if len(rows) == 1 else "path"
            reason = f"A {what} in {self._tf.unknown(unknown[0])} is ignored"
            return self._commands.refuse(what.capitalize(), reason)
        numbers = np.array([row[1:] for row in rows], float).reshape(len(rows), 8)
        stamps = numbers[:, 0]
        poses = numbers[:, 1:]
        with np.errstate(all="ignore"):
            world = composed(np.reshape([places[frame] for frame in frames], (-1, 7)), poses)
            poses_in_world = np.column_stack([world[:, :3], headings_of(world[:, 3:])])
        level = not poses[:, 2].any()  # rviz sends 0
        return self._commands.follow(poses_in_world, timetable_of(stamps), level)
