"""Leads the fleet by velocities, as ``Twist`` or as ``TwistStamped`` on either topic."""

from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import rclpy
from geometry_msgs.msg import Twist, TwistStamped
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from decomp_lqr_ros.nodes.coordinator.lead import FleetAccess, Lead
from decomp_lqr_ros.nodes.coordinator.topic_faults import Expected
from decomp_lqr_ros.nodes.messages.standard import type_name
from decomp_lqr_ros.nodes.runtime.inbox import BEST_EFFORT, Inbox
from decomp_lqr_ros.scenario import topics

_SHAPE_FRAMES = ("", "base_link", "base_footprint", "formation", "teleop_twist_joy")
"""The frames that stand for the shape's own."""

_GRAPH_INTERVAL = 0.25  # s between looks for a publisher of stamped twists


class LeadByTwists(Lead):
    """Drives the shape's origin at each velocity that comes.

    Fast DDS allows a context one type for each topic. So stamped twists on the plain topic get a
    context of their own, once someone publishes them: with two types, rosbag2 would not record it.
    """

    def __init__(self, fleet: FleetAccess) -> None:
        super().__init__(fleet)
        self._plain = Inbox(fleet.node, Twist, topics.VELOCITY, BEST_EFFORT)
        self._stamped = Inbox(fleet.node, TwistStamped, topics.STAMPED_VELOCITY, BEST_EFFORT)
        self.expected[topics.VELOCITY] = Expected((Twist, TwistStamped), BEST_EFFORT)
        self.expected[topics.STAMPED_VELOCITY] = Expected((TwistStamped,), BEST_EFFORT)
        self._plain_topic = fleet.node.resolve_topic_name(topics.VELOCITY)
        self._second_context = rclpy.Context()
        self._second: Future[tuple[Node, Inbox]] | None = None
        self._ticks = 0

    def tick(self) -> None:
        """Pass on the velocities that have come."""
        self._ticks += 1
        if self._second is None and self._ticks % self.fleet.ticks_in(_GRAPH_INTERVAL) == 0:
            self._open_second_context_if_needed()
        for twist in self._plain.take():
            self._drive(twist, frame="")
        for message in self._stamped.take() + self._stamped_on_plain_topic():
            self._drive(message.twist, message.header.frame_id.lstrip("/"))

    def close(self) -> None:
        """Leave the second context."""
        if self._second and not self._second.exception():
            node, _ = self._second.result()
            node.destroy_node()
            rclpy.try_shutdown(context=self._second_context)

    def _drive(self, twist: Twist, frame: str) -> None:
        fleet = self.fleet
        velocity = np.array([twist.linear.x, twist.linear.y, twist.linear.z, twist.angular.z])
        if frame == fleet.tf.world:
            fleet.commands.drive(velocity, in_world=True)
        elif frame.rpartition("/")[2] in _SHAPE_FRAMES:
            fleet.commands.drive(velocity)
        else:
            remedy = f"give it no frame for the shape's own, or {fleet.tf.world}"
            fleet.warn(f"A velocity in the frame {frame[:80]!r} is ignored: {remedy}")

    def _stamped_on_plain_topic(self) -> list[TwistStamped]:
        if not (self._second and self._second.done()):
            return []
        if self._second.exception():  # this middleware cannot take both types
            self.expected[topics.VELOCITY] = Expected((Twist,), BEST_EFFORT)
            return []
        _, inbox = self._second.result()
        return inbox.take()

    def _open_second_context_if_needed(self) -> None:
        publishers = self.fleet.node.get_publishers_info_by_topic(self._plain_topic)
        if any(each.topic_type == type_name(TwistStamped) for each in publishers):
            thread = ThreadPoolExecutor(1)  # since this takes longer than a tick may
            self._second = thread.submit(self._subscribe_in_second_context)
            thread.shutdown(wait=False)

    def _subscribe_in_second_context(self) -> tuple[Node, Inbox]:
        rclpy.init(context=self._second_context, signal_handler_options=SignalHandlerOptions.NO)
        node = rclpy.create_node(
            f"{self.fleet.node.get_name()}_stamped",
            namespace=self.fleet.node.get_namespace(),
            context=self._second_context,
            use_global_arguments=False,
            start_parameter_services=False,
            enable_rosout=False,
        )
        return node, Inbox(node, TwistStamped, self._plain_topic, BEST_EFFORT)
