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
from decomp_lqr_ros.nodes.runtime.inbox import BEST_EFFORT, RELIABLE, Inbox

_LONGEST_WAIT = 0.05  # s for news from Gazebo, which a pause or a crash may end


class GazeboBridge:
    """Passes the ``channels`` on in the order in which they came, and the clock twice a ``period``.

    Gazebo's drives have no command time-out, so it gives them one.
    """

    def __init__(self, node: Node, gazebo: Gazebo, channels: list[Channel], period: float) -> None:
        self._gz = gazebo.transport.Node()
        self._period = period
        self._twist = gazebo.types["gz.msgs.Twist"]
        self._news: SimpleQueue[tuple[Channel, bytes]] = SimpleQueue()
        self._types = gazebo.types
        self._now = 0.0
        self._told = -1
        self._out: dict[Channel, Callable[[Any], None]] = {}
        self._commands: dict[Inbox, Any] = {}
        self._commanded: dict[Inbox, float] = {}
        senders: dict[str, tuple[Any, Callable[[Any, Any], None]]] = {
            "Clock": (Clock, self._send_clock),
            "LaserScan": (LaserScan, _send_scan),
            **{
                each.kind.__name__: (each.kind, partial(_send_state, each))
                for each in STATES.values()
            },
        }
        for channel in channels:
            name = channel.ros_type_name.rpartition("/")[2]
            if channel.direction == "ROS_TO_GZ":
                kind = {"Twist": Twist, "TwistStamped": TwistStamped}[name]
                inbox = Inbox(node, kind, channel.ros_topic_name, BEST_EFFORT)
                self._commands[inbox] = self._gz.advertise(channel.gz_topic_name, self._twist)
                continue
            kind, send = senders[name]
            publisher = node.create_publisher(kind, channel.ros_topic_name, RELIABLE)
            self._out[channel] = partial(send, publisher)
            self._gz.subscribe_raw(
                channel.gz_topic_name,
                lambda raw, _, channel=channel: self._news.put((channel, raw)),
                channel.gz_type_name,
                gazebo.transport.SubscribeOptions(),
            )

    def carry(self) -> None:
        """Wait for one message from Gazebo, and pass it on."""
        try:
            channel, raw = self._news.get(timeout=_LONGEST_WAIT)
        except Empty:
            return
        self._out[channel](self._types[channel.gz_type_name].FromString(raw))

    def close(self) -> None:
        """Gazebo's threads must not call into an interpreter that is ending."""
        for topic in self._gz.subscribed_topics():
            self._gz.unsubscribe(topic)

    def _send_clock(self, publisher: Any, clock: Any) -> None:
        """Every node handles every message, so only those that begin a tick are sent."""
        self._now = _seconds(clock.sim)
        if (half := math.floor(2 * self._now / self._period + 1e-6)) != self._told:
            self._told = half
            publisher.publish(Clock(clock=Time(sec=clock.sim.sec, nanosec=clock.sim.nsec)))
        for inbox, drive in self._commands.items():
            if messages := inbox.take():
                twist = getattr(messages[-1], "twist", messages[-1])
                sent = self._twist()
                sent.linear.x = twist.linear.x
                sent.linear.y = twist.linear.y
                sent.linear.z = twist.linear.z
                sent.angular.z = twist.angular.z
                drive.publish(sent)
                self._commanded[inbox] = self._now
            elif abs(self._now - self._commanded.get(inbox, self._now)) > STALE_SECONDS:
                drive.publish(self._twist())
                del self._commanded[inbox]


def _seconds(time: Any) -> float:
    return time.sec + 1e-9 * time.nsec


def _frames(header: Any) -> list[str]:
    named = {pair.key: pair.value[0] for pair in header.data if pair.value}
    return [named.get(key, "") for key in ("frame_id", "child_frame_id")]


def _send_state(layout: Layout, publisher: Any, state: Any) -> None:
    pose = getattr(state, "pose", state)
    p = pose.position
    q = pose.orientation
    numbers = [p.x, p.y, p.z, q.x, q.y, q.z, q.w]
    if pose is not state:
        linear = state.twist.linear
        numbers += [linear.x, linear.y, linear.z, state.twist.angular.z, 0, 0]
    middle = layout.middle(*_frames(state.header))
    stamp = state.header.stamp
    publisher.publish(layout.one(middle, stamp.sec, stamp.nsec, numbers))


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
