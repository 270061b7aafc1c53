"""The coordinator's side of a tick: the briefing, and a setpoint for each process of agents."""

from typing import Any

from rclpy.node import Node
from std_msgs.msg import Float64MultiArray

from decomp_lqr_ros.fleet.messages import Report, Setpoint
from decomp_lqr_ros.fleet.wire import Dispatcher
from decomp_lqr_ros.nodes.messages import codec
from decomp_lqr_ros.nodes.messages.codec import BYTES
from decomp_lqr_ros.nodes.runtime.inbox import LATCHED, NEWEST, RELIABLE
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.setup import Setup


class Crews:
    """Publishes each process's part of the setpoint. The whole goes only to subscribers."""

    def __init__(self, node: Node, setup: Setup) -> None:
        self._node = node
        self._setup = setup
        self._dispatcher = Dispatcher(setup)
        self._setpoint = node.create_publisher(Float64MultiArray, topics.SETPOINT, RELIABLE)
        self._briefings = node.create_publisher(Float64MultiArray, topics.BRIEFING, LATCHED)
        self._publishers: dict[int, Any] = {}

    def hear(self, report: Report) -> None:
        """Note what a process needs to be told."""
        self._dispatcher.hear(report)

    def send(self, setpoint: Setpoint) -> None:
        """Publish one tick's."""
        if briefing := self._dispatcher.briefing(setpoint):
            self._briefings.publish(codec.write(briefing))
        for first, message in self._dispatcher.messages(setpoint).items():
            if first not in self._publishers:
                topic = topics.setpoint_topic(self._setup.names[first])
                self._publishers[first] = self._node.create_publisher(BYTES, topic, NEWEST)
            self._publishers[first].publish(message)
        if self._setpoint.get_subscription_count():
            self._setpoint.publish(codec.write(setpoint))
