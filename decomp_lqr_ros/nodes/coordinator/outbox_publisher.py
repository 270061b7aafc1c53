"""Publishes what a tick of the coordinator has for the agents, the learners and any subscriber."""

from rclpy.node import Node
from rclpy.publisher import Publisher
from std_msgs.msg import Float64, Float64MultiArray

from decomp_lqr_ros.fleet.coordinator.coordinator import Outbox
from decomp_lqr_ros.fleet.messages import Report, Setpoint
from decomp_lqr_ros.fleet.wire import Dispatcher
from decomp_lqr_ros.nodes.messages import codec
from decomp_lqr_ros.nodes.runtime.inbox import LATCHED, NEWEST, RELIABLE
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.setup import Setup


class OutboxPublisher:
    """Each process of agents gets its own part of the setpoint. Subscribers get the whole."""

    def __init__(self, node: Node, setup: Setup) -> None:
        self._node = node
        self._names = setup.names
        self._dispatcher = Dispatcher(setup)
        self._gain = node.create_publisher(Float64MultiArray, topics.GAIN, LATCHED)
        self._walls = node.create_publisher(Float64MultiArray, topics.WALLS, LATCHED)
        self._obstacles = node.create_publisher(Float64MultiArray, topics.OBSTACLES, LATCHED)
        self._briefing = node.create_publisher(Float64MultiArray, topics.BRIEFING, LATCHED)
        self._whole_setpoint = node.create_publisher(Float64MultiArray, topics.SETPOINT, RELIABLE)
        self._state = node.create_publisher(Float64MultiArray, topics.STATE, RELIABLE)
        self._cost = node.create_publisher(Float64, topics.COST, RELIABLE)
        self._error = node.create_publisher(Float64, topics.ERROR, RELIABLE)
        self._samples = [
            node.create_publisher(Float64MultiArray, topics.samples_topic(k), RELIABLE)
            for k in range(setup.learning.learners)
        ]
        self._setpoints: dict[int, Publisher] = {}  # by the first agent of each process

    def note_needs(self, report: Report) -> None:
        """Note which parts of the setpoint the sender of a ``report`` needs."""
        self._dispatcher.hear(report)

    def publish(self, outbox: Outbox) -> None:
        """Publish one tick's messages."""
        if outbox.broadcast:
            self._gain.publish(codec.write(outbox.broadcast))
        if outbox.surroundings:
            self._walls.publish(codec.write(outbox.surroundings))
        if outbox.obstacles:
            self._obstacles.publish(codec.write(outbox.obstacles))
        self._publish_setpoint(outbox.setpoint)
        if outbox.state:
            self._state.publish(codec.write_state(outbox.state))
            self._cost.publish(Float64(data=outbox.status.cost))
            self._error.publish(Float64(data=outbox.status.error))
        for k, samples in enumerate(outbox.samples):
            self._samples[k].publish(codec.write(samples))

    def _publish_setpoint(self, setpoint: Setpoint) -> None:
        if briefing := self._dispatcher.briefing(setpoint):
            self._briefing.publish(codec.write(briefing))
        for first, message in self._dispatcher.messages(setpoint).items():
            if first not in self._setpoints:
                topic = topics.setpoint_topic(self._names[first])
                self._setpoints[first] = self._node.create_publisher(codec.BYTES, topic, NEWEST)
            self._setpoints[first].publish(message)
        if self._whole_setpoint.get_subscription_count():
            self._whole_setpoint.publish(codec.write(setpoint))
