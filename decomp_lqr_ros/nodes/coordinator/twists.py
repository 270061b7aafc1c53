"""The velocities that drive a formation, as ``Twist`` or as ``TwistStamped`` on either topic."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import rclpy
from geometry_msgs.msg import Twist, TwistStamped
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from decomp_lqr_ros.nodes.runtime.inbox import BEST_EFFORT, Inbox
from decomp_lqr_ros.scenario import topics

_STAMPED = "geometry_msgs/msg/TwistStamped"


class Twists:
    """Subscribes on ``node``.

    Fast DDS allows a context one type for each topic. So stamped twists on the plain topic get a
    context of their own, once someone publishes them: with two types, rosbag2 would not record it.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._plain = Inbox(node, Twist, topics.VELOCITY, BEST_EFFORT)
        self._stamped = Inbox(node, TwistStamped, topics.STAMPED_VELOCITY, BEST_EFFORT)
        self._topic = node.resolve_topic_name(topics.VELOCITY)
        self._context = rclpy.Context()
        self._second: Future[tuple[Node, Inbox]] | None = None

    @property
    def takes_both(self) -> bool:
        """Whether both types are heard on the plain topic, as far as the middleware has shown."""
        return not (self._second and self._second.done() and self._second.exception())

    def look_for_publishers(self) -> None:
        """Open the second context if it is needed. That takes longer than a tick may."""
        publishers = self._node.get_publishers_info_by_topic(self._topic)
        if self._second is None and any(end.topic_type == _STAMPED for end in publishers):
            thread = ThreadPoolExecutor(1)
            self._second = thread.submit(self._subscribe)
            thread.shutdown(wait=False)

    def take(self) -> list[tuple[Any, str]]:
        """The twists that have come, each with its frame."""
        stamped = self._stamped.take()
        if self._second and self._second.done() and self.takes_both:
            stamped += self._second.result()[1].take()
        plain = [(twist, "") for twist in self._plain.take()]
        return plain + [(each.twist, each.header.frame_id.lstrip("/")) for each in stamped]

    def close(self) -> None:
        """Leave the second context."""
        if self._second and not self._second.exception():
            self._second.result()[0].destroy_node()
            rclpy.try_shutdown(context=self._context)

    def _subscribe(self) -> tuple[Node, Inbox]:
        rclpy.init(context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        node = rclpy.create_node(
            f"{self._node.get_name()}_stamped",
            namespace=self._node.get_namespace(),
            context=self._context,
            use_global_arguments=False,
            start_parameter_services=False,
            enable_rosout=False,
        )
        return node, Inbox(node, TwistStamped, self._topic, BEST_EFFORT)
