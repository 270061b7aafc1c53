"""The watchdog node: relays a robot's commands to its driver, and sends zero when they cease."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import rclpy
from geometry_msgs.msg import Twist, TwistStamped, WrenchStamped
from rclpy.exceptions import NameValidationException, ParameterException
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.nodes.robots.listeners import listeners
from decomp_lqr_ros.terminal import complain, say
from decomp_lqr_ros.watchdog import NODE_NAME, ZERO_INTERVAL, ZEROS, ZeroSchedule

_MESSAGES = {"twist": Twist, "twist_stamped": TwistStamped, "wrench": WrenchStamped}
_TYPES = {f"geometry_msgs/msg/{kind.__name__}": word for word, kind in _MESSAGES.items()}

# Best-effort matches every publisher, and asks for no old command again after an outage.
_INPUT_QOS = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
# Reliable matches every driver.
_OUTPUT_QOS = QoSProfile(depth=1)

_POLL = 0.05  # s that a signal may have to wait
_GRAPH_INTERVAL = 1.0  # s between looks at the ROS graph while commands are relayed
_DRAINING = 0.1  # s in which DDS hands over what piled up while this process was stalled

# A node's name, which tells a driver from a recorder, arrives after its subscriptions do.
_UNNAMED = "_NODE_NAME_UNKNOWN_"
_NAMING = 2.0  # s after which a subscriber with no name is taken for a driver


@contextmanager
def watchdog_node(ros_arguments: list[str]) -> Iterator[Node]:
    """Start ROS and yield the node. Raises ``InputError`` if ROS refuses its arguments."""
    try:
        # Signals must leave the context up, so that the last zeros can be sent.
        rclpy.init(args=[NODE_NAME, *ros_arguments], signal_handler_options=SignalHandlerOptions.NO)
        node = rclpy.create_node(NODE_NAME, start_parameter_services=False, enable_rosout=False)
    except (RuntimeError, ParameterException) as error:
        raise InputError(f"ROS 2 cannot start the watchdog: {_cause(error)}") from None
    try:
        yield node
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


class Watchdog:
    """Relays the topic ``source`` to ``target``, and sends zero after ``timeout`` s of silence.

    ``command_type`` is twist, twist_stamped or wrench, or None to take it from the ROS graph.
    The watchdog subscribes to ``source`` only while a driver subscribes to ``target``. So a fleet
    that waits for a subscriber waits for the driver.
    """

    def __init__(
        self, node: Node, source: str, target: str, timeout: float, command_type: str | None
    ) -> None:
        self._node = node
        self._source = source
        self._target = target
        self._source_name = _resolved(node, "IN", source)
        self._target_name = _resolved(node, "OUT", target)
        if self._source_name == self._target_name:
            raise InputError(
                f"IN and OUT are both {self._source_name}, so the watchdog would hear itself. "
                "OUT is the driver's topic, and IN must be another"
            )
        self._timeout = timeout
        self._given_type = command_type
        self._type: str | None = None
        self._publisher: Any = None
        self._arrived: Any = None
        self._frame = ""
        self._warnings: set[str] = set()
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(node)

    def run(self, interrupts: Interrupts) -> None:
        """Relay until a signal comes, and leave the robot with a zero command."""
        while self._wait_for_driver(interrupts):
            try:
                self._relay(interrupts)
            finally:
                for _ in range(ZEROS):
                    self._send_zero()
                    time.sleep(ZERO_INTERVAL)

    def _wait_for_driver(self, interrupts: Interrupts) -> bool:
        """Return True once a driver is connected, or False at a signal."""
        if not interrupts.received:
            say(f"Waiting for the robot's driver to subscribe to {self._target_name}")
        absent_at = time.monotonic()
        while not interrupts.received:
            self._advertise(self._choose_type())
            ends = listeners(self._node, self._target)
            named = all(end.node_name != _UNNAMED for end in ends)
            if not ends or not self._has_driver():
                absent_at = time.monotonic()
            elif named or time.monotonic() - absent_at > _NAMING:
                return True
            for end in ends:
                self._check_type(self._target_name, end)
            self._executor.spin_once(timeout_sec=_POLL)
        return False

    def _choose_type(self) -> str | None:
        """Return the given type, or else the driver's, or else that of a publisher of commands."""
        if self._given_type:
            return self._given_type
        subscribed = _types_of(listeners(self._node, self._target))
        published = _types_of(self._node.get_publishers_info_by_topic(self._source))
        shared = [each for each in subscribed if each in published]
        candidates = shared or subscribed or published
        return candidates[0] if candidates else self._type

    def _advertise(self, command_type: str | None) -> None:
        """Have a publisher of this type. A bridge to the driver may subscribe only to one."""
        if command_type is None or command_type == self._type:
            return
        if self._publisher:
            self._node.destroy_publisher(self._publisher)
        kind = _MESSAGES[command_type]
        self._publisher = self._node.create_publisher(kind, self._target, _OUTPUT_QOS)
        self._type = command_type

    def _has_driver(self) -> bool:
        if self._type not in _types_of(listeners(self._node, self._target)):
            return False
        return bool(self._publisher.get_subscription_count())

    def _relay(self, interrupts: Interrupts) -> None:
        """Pass commands on until a signal comes or the driver is gone."""
        subscription = self._node.create_subscription(
            self._publisher.msg_type, self._source, self._receive, _INPUT_QOS
        )
        say(
            f"Relaying {self._type} from {self._source_name} to {self._target_name}, "
            f"with a time-out of {self._timeout:g} s"
        )
        now = time.monotonic()
        zeros = ZeroSchedule(self._timeout, now)
        next_look = now + _GRAPH_INTERVAL
        drained_at = now
        while not interrupts.received:
            if zeros.seconds_to_zero(now) == 0:
                self._send_zero()
                zeros.note_zero(now)
            if now >= next_look:
                next_look = now + _GRAPH_INTERVAL
                if not self._has_driver():
                    break
                for end in self._node.get_publishers_info_by_topic(self._source):
                    self._check_type(self._source_name, end)
            command = self._next_command(min(zeros.seconds_to_zero(now), _POLL))
            previous = now
            now = time.monotonic()
            if now - previous > _POLL + self._timeout:  # a stall, so what has piled up is stale
                drained_at = now + _DRAINING
            if command is not None and now >= drained_at:
                self._send(command)
                zeros.note_command(now)
        self._node.destroy_subscription(subscription)

    def _receive(self, command: Any) -> None:
        self._arrived = command

    def _next_command(self, seconds: float) -> Any:
        """Return the newest command, or None if none arrives within ``seconds``."""
        self._arrived = None
        self._executor.spin_once(timeout_sec=seconds)
        return self._arrived

    def _send(self, command: Any) -> None:
        if not isinstance(command, Twist):
            self._frame = command.header.frame_id
        if _is_finite(command):
            self._publisher.publish(command)
        else:
            self._send_zero()
            self._warn(f"A command on {self._source_name} is not finite, and is replaced by zero")

    def _send_zero(self) -> None:
        zero = self._publisher.msg_type()
        if not isinstance(zero, Twist):
            zero.header.stamp = self._node.get_clock().now().to_msg()
            zero.header.frame_id = self._frame
        self._publisher.publish(zero)

    def _check_type(self, topic: str, end: Any) -> None:
        """Warn of a publisher or subscription of another type, which DDS ignores in silence."""
        if end.node_name == _UNNAMED:
            return
        found = f"{topic} has the type {end.topic_type} at {end.node_name}"
        if end.topic_type not in _TYPES:
            self._warn(f"{found}. The watchdog takes {', '.join(_TYPES)}")
        elif self._type and _TYPES[end.topic_type] != self._type:
            self._warn(
                f"{found}, which is {_TYPES[end.topic_type]}, but the watchdog relays {self._type}"
            )

    def _warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            complain(f"Warning: {text}")


def _resolved(node: Node, argument: str, topic: str) -> str:
    """Return the topic's full name, after the namespace and any remapping."""
    try:
        return str(node.resolve_topic_name(topic))
    except (RuntimeError, TypeError, ValueError, NameValidationException):
        raise InputError(
            f"{argument} is {topic!r}, which is no ROS topic name. A name has letters, digits and "
            "underscores, with / between its parts, as in /tb3_0/cmd_vel"
        ) from None


def _cause(error: Exception) -> str:
    """Return an error of ROS on one line, without the place in its source code."""
    return " ".join(str(error).split()).partition(", at ")[0]


def _types_of(ends: list[Any]) -> list[str]:
    """Return the command types among these publishers or subscriptions, in a fixed order."""
    return sorted({_TYPES[end.topic_type] for end in ends if end.topic_type in _TYPES})


def _is_finite(command: Any) -> bool:
    if isinstance(command, WrenchStamped):
        vectors = (command.wrench.force, command.wrench.torque)
    elif isinstance(command, TwistStamped):
        vectors = (command.twist.linear, command.twist.angular)
    else:
        vectors = (command.linear, command.angular)
    return all(math.isfinite(value) for each in vectors for value in (each.x, each.y, each.z))
