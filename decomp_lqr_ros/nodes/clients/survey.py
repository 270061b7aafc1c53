"""Listens to the ROS graph for a while, and notes what is there. It publishes nothing."""

import os
import time
from contextlib import suppress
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
from decomp_lqr_ros.nodes.robots.robot_topics import listeners
from decomp_lqr_ros.nodes.robots.tf import TFMessage
from decomp_lqr_ros.nodes.runtime.inbox import BEST_EFFORT, Inbox
from decomp_lqr_ros.scenario.heard import Topic

_KINDS = (Odometry, PoseStamped, PoseWithCovarianceStamped, Clock, LaserScan)
_READ = {kind.__name__: kind for kind in _KINDS}
_READ |= {"TFMessage": TFMessage} if TFMessage else {}
_LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_POLL = 0.05  # s
_MOST_SCANS = 50  # that are kept of one lidar
_STILL = (0.03, 0.03)  # m and rad by which the pose of a standing robot may vary


def survey(seconds: float) -> list[Topic]:
    """Every topic, with what came on those that may say where a robot is."""
    context = rclpy.Context()
    rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node(
        f"formation_discover_{os.getpid()}",
        context=context,
        start_parameter_services=False,
        enable_rosout=False,
    )
    try:
        heard: dict[tuple[str, str], Topic] = {}
        inboxes: dict[tuple[str, str], Inbox] = {}
        first_poses: dict[tuple[str, str], PlanarPose] = {}
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            for key in _topics(node):
                if key not in inboxes and (inbox := _inbox(node, *key)):
                    inboxes[key] = inbox
                    heard[key] = Topic(*key)
            for key, inbox in inboxes.items():
                for message in inbox.take():
                    heard[key] = _noted(heard[key], message)
                    if place := heard[key].place:
                        pose = PlanarPose(complex(place[0], place[1]), place[3])
                        if not pose.is_near(first_poses.setdefault(key, pose), *_STILL):
                            heard[key] = replace(heard[key], moved=True)
            time.sleep(_POLL)
        return [_with_ends(node, heard.get(key, Topic(*key))) for key in _topics(node)]
    finally:
        node.destroy_node()
        rclpy.try_shutdown(context=context)


def _topics(node: Node) -> list[tuple[str, str]]:
    listed = node.get_topic_names_and_types()
    return [(name, kind.rpartition("/")[2]) for name, kinds in listed for kind in kinds]


def _of_type(ends: list[Any], kind: str) -> list[Any]:
    return [end for end in ends if end.topic_type.endswith(f"/{kind}")]


def _inbox(node: Node, name: str, kind: str) -> Inbox | None:
    if kind in _READ and (ends := _of_type(node.get_publishers_info_by_topic(name), kind)):
        latched = all(e.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL for e in ends)
        with suppress(RuntimeError):  # one node cannot take two types on one topic
            return Inbox(node, _READ[kind], name, _LATCHED if latched else BEST_EFFORT)
    return None


def _noted(topic: Topic, message: Any) -> Topic:
    topic = replace(topic, count=topic.count + 1)
    if topic.kind == "TFMessage":
        return _with_transforms(topic, message)
    if topic.kind == "LaserScan":
        return _with_scan(topic, message)
    if topic.kind == "Clock" or not np.isfinite(numbers := report_numbers(message)).all():
        return topic
    return replace(
        topic,
        frame=message.header.frame_id.lstrip("/"),
        child_frame=getattr(message, "child_frame_id", "").lstrip("/"),
        place=(*numbers[:3], float(headings_of(np.array(numbers[3:7])))),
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


def _with_ends(node: Node, topic: Topic) -> Topic:
    takers = [end for end in listeners(node, topic.name) if end.node_name != node.get_name()]
    senders = node.get_publishers_info_by_topic(topic.name)
    return replace(
        topic,
        published=bool(_of_type(senders, topic.kind)),
        subscribed=bool(_of_type(takers, topic.kind)),
    )
