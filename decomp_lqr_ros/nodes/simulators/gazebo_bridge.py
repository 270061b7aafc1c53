"""Carries the topics between Gazebo and ROS where ros_gz is missing, by Gazebo's own bindings."""

import array
import math
from collections.abc import Callable
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from builtin_interfaces.msg import Time
from geometry_msgs.msg import Twist, TwistStamped
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan

from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.gazebo.bindings import Gazebo
from decomp_lqr_ros.gazebo.channels import Channel
from decomp_lqr_ros.nodes.messages.cdr import STATES, Layout
from decomp_lqr_ros.nodes.messages.standard import type_name
from decomp_lqr_ros.nodes.runtime.inbox import BEST_EFFORT, RELIABLE, Inbox

_LONGEST_WAIT = 0.05  # s for a message from Gazebo, which a pause or a crash may end
_ROUNDING = 1e-6  # of half a period


class GazeboBridge:
    """Passes the ``channels`` on in the order in which they came, and the clock twice a ``period``.

    Gazebo's drives have no command time-out, so it gives them one.
    """

    def __init__(self, node: Node, gazebo: Gazebo, channels: list[Channel], period: float) -> None:
        self._node = node
        self._gazebo = gazebo
        self._gz_node = gazebo.transport.Node()
        self._period = period
        self._received: SimpleQueue[tuple[Channel, bytes]] = SimpleQueue()  # by Gazebo's threads
        self._senders: dict[Channel, Callable[[Any], None]] = {}
        self._drives: dict[Inbox, Any] = {}  # Gazebo's publisher for each topic of commands
        self._commanded_at: dict[Inbox, float] = {}
        self._last_half_period = -1
        for channel in channels:
            if channel.direction == "ROS_TO_GZ":
                self._bridge_to_gazebo(channel)
            else:
                self._bridge_to_ros(channel)

    def carry(self) -> None:
        """Wait for one message from Gazebo, and pass it on."""
        try:
            channel, raw = self._received.get(timeout=_LONGEST_WAIT)
        except Empty:
            return
        message = self._gazebo.types[channel.gz_type_name].FromString(raw)
        self._senders[channel](message)

    def close(self) -> None:
        """Unsubscribe, since Gazebo's threads must not call into an interpreter that is ending."""
        for topic in self._gz_node.subscribed_topics():
            self._gz_node.unsubscribe(topic)

    def _bridge_to_gazebo(self, channel: Channel) -> None:
        kind = TwistStamped if channel.ros_type_name == type_name(TwistStamped) else Twist
        inbox = Inbox(self._node, kind, channel.ros_topic_name, BEST_EFFORT)
        gz_kind = self._gazebo.types[channel.gz_type_name]
        self._drives[inbox] = self._gz_node.advertise(channel.gz_topic_name, gz_kind)

    def _bridge_to_ros(self, channel: Channel) -> None:
        senders: dict[Any, Callable[[Any, Any], None]] = {
            Clock: self._on_clock,
            LaserScan: _send_scan,
        }
        for layout in STATES.values():
            senders[layout.kind] = partial(_send_state, layout)
        kind = next(each for each in senders if type_name(each) == channel.ros_type_name)
        publisher = self._node.create_publisher(kind, channel.ros_topic_name, RELIABLE)
        self._senders[channel] = partial(senders[kind], publisher)
        self._gz_node.subscribe_raw(
            channel.gz_topic_name,
            lambda raw, _: self._received.put((channel, raw)),
            channel.gz_type_name,
            self._gazebo.transport.SubscribeOptions(),
        )

    def _on_clock(self, publisher: Any, clock: Any) -> None:
        """Publish the clock if a tick begins, since every node handles every such message."""
        now = _seconds(clock.sim)
        half_period = math.floor(2 * now / self._period + _ROUNDING)
        if half_period != self._last_half_period:
            self._last_half_period = half_period
            publisher.publish(Clock(clock=Time(sec=clock.sim.sec, nanosec=clock.sim.nsec)))
        self._send_commands(now)

    def _send_commands(self, now: float) -> None:
        """Give each drive its newest command, or one zero when its commands have ceased."""
        gz_twist = self._gazebo.types["gz.msgs.Twist"]
        for inbox, drive in self._drives.items():
            if messages := inbox.take():
                newest = messages[-1]
                twist = newest.twist if isinstance(newest, TwistStamped) else newest
                sent = gz_twist()
                sent.linear.x = twist.linear.x
                sent.linear.y = twist.linear.y
                sent.linear.z = twist.linear.z
                sent.angular.z = twist.angular.z
                drive.publish(sent)
                self._commanded_at[inbox] = now
            elif abs(now - self._commanded_at.get(inbox, now)) > STALE_SECONDS:
                drive.publish(gz_twist())
                del self._commanded_at[inbox]


def _seconds(time: Any) -> float:
    return time.sec + 1e-9 * time.nsec


def _frames(header: Any) -> list[str]:
    named = {pair.key: pair.value[0] for pair in header.data if pair.value}
    return [named.get(key, "") for key in ("frame_id", "child_frame_id")]


def _send_state(layout: Layout, publisher: Any, state: Any) -> None:
    """Publish one of Gazebo's poses or odometry messages, in this ``layout``."""
    is_odometry = hasattr(state, "pose")
    pose = state.pose if is_odometry else state
    position = pose.position
    rotation = pose.orientation
    numbers = [position.x, position.y, position.z, rotation.x, rotation.y, rotation.z, rotation.w]
    if is_odometry:
        linear = state.twist.linear
        unknown_variances = [0, 0]
        numbers += [linear.x, linear.y, linear.z, state.twist.angular.z, *unknown_variances]
    frame_bytes = layout.frame_bytes(*_frames(state.header))
    stamp = state.header.stamp
    publisher.publish(layout.write_one(frame_bytes, stamp.sec, stamp.nsec, numbers))


def _send_scan(publisher: Any, scan: Any) -> None:
    message = LaserScan(
        angle_min=scan.angle_min,
        angle_max=scan.angle_max,
        angle_increment=scan.angle_step,
        range_min=scan.range_min,
        range_max=scan.range_max,
        ranges=array.array("f", scan.ranges),
    )
    message.header.frame_id = _frames(scan.header)[0]
    message.header.stamp = Time(sec=scan.header.stamp.sec, nanosec=scan.header.stamp.nsec)
    publisher.publish(message)
