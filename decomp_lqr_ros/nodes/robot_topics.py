"""What goes out on a robot's own topics: its commands, and a simulated robot's state."""

from collections.abc import Iterable
from typing import Any

from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseStamped, Twist, TwistStamped, WrenchStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node

from decomp_lqr_ros.fleet.agent.frames import (
    stamp_of,
)
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.nodes.inbox import BEST_EFFORT, RELIABLE, Inbox
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario

STATE_TYPES = {"odometry": Odometry, "pose": PoseStamped}
COMMAND_TYPES = {"wrench": WrenchStamped, "twist": Twist, "twist_stamped": TwistStamped}

_ONLOOKERS = ("rosbag2", "ros2cli", "rqt", "rviz", "foxglove", "plotjuggler")


def listeners(node: Node, topic: str) -> list[Any]:
    """The subscriptions to ``topic`` that may be a robot's, and not a recorder's or a viewer's."""
    ends = node.get_subscriptions_info_by_topic(topic)
    return [end for end in ends if not any(word in end.node_name for word in _ONLOOKERS)]


def stamp_at(seconds: float) -> Time:
    """A header stamp."""
    whole, nanoseconds = divmod(round(seconds * 1e9), 10**9)
    return Time(sec=whole, nanosec=nanoseconds)


def fill(vector: Any, values: list[float]) -> None:
    """Set a ``Vector3`` or ``Point`` from two or three numbers."""
    vector.x, vector.y = values[0], values[1]
    if len(values) > 2:
        vector.z = values[2]


class ForceInbox:
    """The inputs applied to all robots."""

    def __init__(self, scenario: Scenario, node: Node) -> None:
        self._dimensions = scenario.dimensions
        self._inboxes = [
            Inbox(node, WrenchStamped, topics.force_topic(name), BEST_EFFORT)
            for name in scenario.names
        ]

    def take(self) -> Readings:
        """The inputs that have come since the last call."""
        forces = (
            (i, stamp_of(m), m.wrench.force)
            for i, inbox in enumerate(self._inboxes)
            for m in inbox.take()
        )
        rows = [(i, stamp, f.x, f.y, f.z)[: 2 + self._dimensions] for i, stamp, f in forces]
        return Readings.of_rows(rows, self._dimensions)


class Outlet:
    """A publisher with one message that it fills anew each time, which saves building it."""

    def __init__(self, node: Node, kind: Any, topic: str, frame: str) -> None:
        self.message = kind()
        self.publisher = node.create_publisher(kind, topic, RELIABLE)
        self._header = getattr(self.message, "header", None)
        if self._header:
            self._header.frame_id = frame

    def send(self, stamp: Time) -> None:
        """Publish the message as it is now."""
        if self._header:
            self._header.stamp = stamp
        self.publisher.publish(self.message)


class ReportOutlets:
    """The odometry or the poses of simulated robots, each published by the node given with it."""

    def __init__(self, scenario: Scenario, publishers: Iterable[tuple[int, Node]]) -> None:
        robots, names, self._outlets = scenario.robots, scenario.names, {}
        for i, node in publishers if robots.state in STATE_TYPES else ():
            topic = topics.state_topic(robots, names[i], robots.state)
            self._outlets[i] = outlet = Outlet(
                node, STATE_TYPES[robots.state], topic, scenario.frame
            )
            if robots.state == "odometry":
                outlet.message.child_frame_id = f"{names[i]}/base_link"

    def send(self, reports: Readings) -> None:
        """Publish them."""
        if not self._outlets:
            return
        stamps = {seconds: stamp_at(seconds) for seconds in set(reports.stamps.tolist())}
        for i, seconds, numbers in zip(
            *(each.tolist() for each in vars(reports).values()), strict=True
        ):
            message = self._outlets[i].message
            pose = getattr(message.pose, "pose", message.pose)
            fill(pose.position, numbers[:3])
            fill(pose.orientation, numbers[3:6])
            pose.orientation.w = numbers[6]
            if isinstance(message, Odometry):
                fill(message.twist.twist.linear, numbers[7:10])
                message.twist.twist.angular.z = numbers[10]
            self._outlets[i].send(stamps[seconds])


class CommandOutlet:
    """One robot's ``<agent>/force``, and its command topic where that is another."""

    def __init__(self, scenario: Scenario, name: str, node: Node) -> None:
        self._kind, command = scenario.robots.command, topics.command_topic(scenario.robots, name)
        self._node, self._heard = node, scenario.robots.source == "builtin"
        self._outlets = [Outlet(node, WrenchStamped, topics.force_topic(name), scenario.frame)]
        if node.resolve_topic_name(command) != node.resolve_topic_name(topics.force_topic(name)):
            in_body = self._kind != "wrench" and scenario.robots.command_frame == "body"
            frame = "base_link" if in_body else scenario.frame
            self._outlets.append(Outlet(node, COMMAND_TYPES[self._kind], command, frame))

    @property
    def heard(self) -> bool:
        """Whether the robot is simulated here, or is subscribed."""
        publisher = self._outlets[-1].publisher
        if not self._heard and publisher.get_subscription_count():
            self._heard = bool(listeners(self._node, publisher.topic_name))
        return self._heard

    def send(self, stamp: Time, u: list[float], command: list[float]) -> None:
        """Publish the world-frame input ``u``, and the twist that carries it out if one is due."""
        for outlet in self._outlets:
            if isinstance(outlet.message, WrenchStamped):
                fill(outlet.message.wrench.force, u)
            else:
                twist = getattr(outlet.message, "twist", outlet.message)
                fill(twist.linear, command[:-1])
                twist.angular.z = command[-1]
            outlet.send(stamp)
