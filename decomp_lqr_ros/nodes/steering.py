"""The topics that lead a fleet: goals, paths and velocities, and a script's requests."""

import json
from collections.abc import Callable, Sequence

import numpy as np
from geometry_msgs.msg import PoseStamped, Twist, TwistStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from std_msgs.msg import String

from decomp_lqr_ros.estimation.reports import pose_numbers
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.fleet.coordinator.outcome import Command
from decomp_lqr_ros.fleet.coordinator.requests import Requests
from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.formation.transforms import composed, headings_of
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.codec import MALFORMED
from decomp_lqr_ros.nodes.inbox import BEST_EFFORT, NEWEST, RELIABLE, Inbox
from decomp_lqr_ros.nodes.tf import Transforms
from decomp_lqr_ros.readers.resolve import Named
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario

_OWN_FRAMES = ("", "base_link", "base_footprint", "formation", "teleop_twist_joy")
_NEWS_EVERY = 0.05  # s
_DAY = 86400.0  # s between stamps, which shows that one was left at zero
_LEAST_STEP = 0.005  # s between stamps; less is only the time that it took to fill the message


class Steering:
    """Offers them on ``node``. ``remember`` is called before a script is answered."""

    def __init__(
        self,
        node: Node,
        scenario: Scenario,
        coordinator: Coordinator,
        tf: Transforms,
        remember: Callable[[], None],
    ) -> None:
        self._commands = coordinator.commands
        self._warn = coordinator.events.warn
        self._tf = tf
        self._requests = Requests(coordinator, Named(scenario))
        self._remember, self._every, self._ticks = (
            remember,
            round(_NEWS_EVERY * scenario.rate) or 1,
            0,
        )
        node.create_subscription(
            PoseStamped, topics.GOAL, lambda goal: self.head_for([goal]), RELIABLE
        )
        node.create_subscription(Path, topics.PATH, self._on_path, RELIABLE)
        node.create_subscription(String, topics.REQUESTS, self._on_request, RELIABLE)
        self._twists = Inbox(node, Twist, topics.VELOCITY, BEST_EFFORT)
        self._stamped = Inbox(node, TwistStamped, topics.STAMPED_VELOCITY, BEST_EFFORT)
        self._news = node.create_publisher(String, topics.STATUS, NEWEST)
        self._status: Status | None = None

    def head_for(self, poses: Sequence[PoseStamped], frame: str = "") -> Command:
        """Set a goal or a path. Poses that name no frame are in ``frame``."""
        frames = [pose.header.frame_id or frame for pose in poses]
        places = {each: self._tf.place(each) for each in set(frames)}
        if unknown := [each for each, place in places.items() if place is None]:
            what = "goal" if len(poses) == 1 else "path"
            reason = f"A {what} in {self._tf.unknown(unknown[0])} is ignored"
            return self._commands.refuse(what.capitalize(), reason)
        numbers = np.reshape([pose_numbers(pose.pose) for pose in poses], (-1, 7))
        with np.errstate(all="ignore"):
            world = composed(np.reshape([places[each] for each in frames], (-1, 7)), numbers)
            poses_in_world = np.column_stack([world[:, :3], headings_of(world[:, 3:])])
        level = not numbers[:, 2].any()  # rviz sends 0
        return self._commands.follow(poses_in_world, _timetable(poses), level)

    def tick(self) -> None:
        """Pass on the velocities that have come."""
        stamped = [(each.twist, each.header.frame_id.lstrip("/")) for each in self._stamped.take()]
        for twist, frame in [(each, "") for each in self._twists.take()] + stamped:
            numbers = np.array([twist.linear.x, twist.linear.y, twist.linear.z, twist.angular.z])
            if frame == self._tf.world:
                self._commands.drive(numbers, in_world=True)
            elif frame.rpartition("/")[2] in _OWN_FRAMES:
                self._commands.drive(numbers)
            else:
                own = f"give it no frame for the shape's own, or {self._tf.world}"
                self._warn(f"A velocity in the frame {frame[:80]!r} is ignored: {own}")

    def tell(self, status: Status) -> None:
        """Publish the news for scripts, if any listen."""
        self._ticks, self._status = self._ticks + 1, status
        if self._ticks % self._every == 0 and self._news.get_subscription_count():
            self._news.publish(String(data=json.dumps(self._requests.news(status))))

    def tell_ending(self, **ending: str) -> None:
        """Publish the last news, with how the run has ended."""
        if self._status:
            news = self._requests.news(self._status) | {"ending": ending}
            self._news.publish(String(data=json.dumps(news)))

    def _on_path(self, path: Path) -> None:
        self.head_for(path.poses, path.header.frame_id)

    def _on_request(self, message: String) -> None:
        try:
            request = json.loads(message.data)
            self._requests.hear(request)
        except MALFORMED:
            self._warn(f"A malformed message on {topics.REQUESTS} is ignored")
        else:
            if request["kind"] != "velocity":
                self._remember()


def _timetable(poses: Sequence[PoseStamped]) -> Array | None:
    """The poses' stamps, if each is later than the one before."""
    times = np.array([pose.header.stamp.sec + 1e-9 * pose.header.stamp.nanosec for pose in poses])
    steps = np.diff(times)
    return times if len(steps) and steps.min() >= _LEAST_STEP and steps.max() < _DAY else None
