"""Listens to the ROS graph for a while, and notes what is there. It publishes nothing."""

import os
import time
from dataclasses import replace
from typing import Any

import numpy as np
import rclpy
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan

from decomp_lqr_ros.estimation.planar_pose import PlanarPose
from decomp_lqr_ros.estimation.reports import report_numbers
from decomp_lqr_ros.estimation.still_scan import RawScan
from decomp_lqr_ros.formation.transforms import headings_of, transform_numbers
from decomp_lqr_ros.nodes.robots.listeners import listeners
from decomp_lqr_ros.nodes.robots.tf import TFMessage
from decomp_lqr_ros.nodes.runtime.inbox import BEST_EFFORT, Inbox
from decomp_lqr_ros.scenario.heard import Topic

_KINDS = (Odometry, PoseStamped, PoseWithCovarianceStamped, Clock, LaserScan)
_KINDS_BY_NAME = {kind.__name__: kind for kind in _KINDS}
if TFMessage:
    _KINDS_BY_NAME["TFMessage"] = TFMessage
_LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_POLL = 0.05  # s
_MOST_SCANS = 50  # that are kept of one lidar
_STILL_DISTANCE = 0.03  # m by which the position of a standing robot may vary
_STILL_ANGLE = 0.03  # rad by which its heading may


def survey(seconds: float) -> list[Topic]:
    """Listen for ``seconds``. Returns every topic, with what came on those that locate robots."""
    context = rclpy.Context()
    rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node(
        f"formation_discover_{os.getpid()}",
        context=context,
        start_parameter_services=False,
        enable_rosout=False,
    )
    try:
        return _listen(node, seconds)
    finally:
        node.destroy_node()
        rclpy.try_shutdown(context=context)


class _Recorder:
    """Keeps the ``topic`` up to date with what comes into its ``inbox``."""

    def __init__(self, topic: Topic, inbox: Inbox) -> None:
        self.topic = topic
        self._inbox = inbox
        self._first_pose: PlanarPose | None = None

    def update(self) -> None:
        """Take in the messages that have come, and note whether the robot has moved."""
        for message in self._inbox.take():
            self.topic = _with_message(self.topic, message)
            if not self.topic.place:
                continue
            x, y, _, heading = self.topic.place
            pose = PlanarPose(complex(x, y), heading)
            if self._first_pose is None:
                self._first_pose = pose
            if not pose.is_near(self._first_pose, _STILL_DISTANCE, _STILL_ANGLE):
                self.topic = replace(self.topic, moved=True)


def _listen(node: Node, seconds: float) -> list[Topic]:
    recorders: dict[tuple[str, str], _Recorder] = {}
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        for name, kind in _topics(node):
            if (name, kind) not in recorders and (inbox := _inbox(node, name, kind)):
                recorders[name, kind] = _Recorder(Topic(name, kind), inbox)
        for recorder in recorders.values():
            recorder.update()
        time.sleep(_POLL)
    found = [recorders[key].topic if key in recorders else Topic(*key) for key in _topics(node)]
    return [_with_endpoints(node, topic) for topic in found]


def _topics(node: Node) -> list[tuple[str, str]]:
    """Return the name and the short type name of every topic, once for each of its types."""
    listed = node.get_topic_names_and_types()
    return [(name, kind.rpartition("/")[2]) for name, kinds in listed for kind in kinds]


def _of_type(ends: list[Any], kind: str) -> list[Any]:
    return [end for end in ends if end.topic_type.endswith(f"/{kind}")]


def _inbox(node: Node, name: str, kind: str) -> Inbox | None:
    """Subscribe to a topic, if its type is of interest and something publishes it."""
    if kind not in _KINDS_BY_NAME:
        return None
    publishers = _of_type(node.get_publishers_info_by_topic(name), kind)
    if not publishers:
        return None
    durabilities = {each.qos_profile.durability for each in publishers}
    qos = _LATCHED if durabilities == {DurabilityPolicy.TRANSIENT_LOCAL} else BEST_EFFORT
    try:
        return Inbox(node, _KINDS_BY_NAME[kind], name, qos)
    except RuntimeError:  # one node cannot take two types on one topic
        return None


def _with_message(topic: Topic, message: Any) -> Topic:
    topic = replace(topic, count=topic.count + 1)
    if topic.kind == "TFMessage":
        return _with_transforms(topic, message)
    if topic.kind == "LaserScan":
        return _with_scan(topic, message)
    if topic.kind == "Clock":
        return topic
    numbers = report_numbers(message)
    if not np.isfinite(numbers).all():
        return topic
    position = numbers[:3]
    quaternion = np.array(numbers[3:7])
    return replace(
        topic,
        frame=message.header.frame_id.lstrip("/"),
        child_frame=getattr(message, "child_frame_id", "").lstrip("/"),
        place=(*position, float(headings_of(quaternion))),
    )


def _with_transforms(topic: Topic, message: Any) -> Topic:
    links = dict(topic.links)
    transforms = dict(topic.transforms)
    for each in message.transforms:
        links[each.child_frame_id] = each.header.frame_id
        transforms[each.child_frame_id] = transform_numbers(each.transform)
    return replace(topic, links=links, transforms=transforms)


def _with_scan(topic: Topic, message: LaserScan) -> Topic:
    scan = RawScan(
        angles=(message.angle_min, message.angle_increment),
        ranges=np.array(message.ranges),
        limits=(message.range_min, message.range_max),
    )
    scans = (*topic.scans, scan)[-_MOST_SCANS:]
    return replace(topic, frame=message.header.frame_id.lstrip("/"), scans=scans)


def _with_endpoints(node: Node, topic: Topic) -> Topic:
    subscribers = [end for end in listeners(node, topic.name) if end.node_name != node.get_name()]
    publishers = node.get_publishers_info_by_topic(topic.name)
    return replace(
        topic,
        published=bool(_of_type(publishers, topic.kind)),
        subscribed=bool(_of_type(subscribers, topic.kind)),
    )
