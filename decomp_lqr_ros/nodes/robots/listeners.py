"""Tells a robot's subscriptions from those of recorders and viewers."""

from typing import Any

from rclpy.node import Node

_TOOL_NAMES = ("rosbag2", "ros2cli", "rqt", "rviz", "foxglove", "plotjuggler")


def listeners(node: Node, topic: str) -> list[Any]:
    """Return the subscriptions to ``topic``, without those of recorders and viewers."""
    ends = node.get_subscriptions_info_by_topic(topic)
    return [end for end in ends if not any(word in end.node_name for word in _TOOL_NAMES)]
