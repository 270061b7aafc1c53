"""What a process of agents hears from the coordinator and its neighbours, and tells them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from rclpy.node import Node
from std_msgs.msg import Float64MultiArray

from decomp_lqr_ros.fleet.agent.link import CoordinatorLink, Message
from decomp_lqr_ros.fleet.framing import write_compact
from decomp_lqr_ros.fleet.messages import (
    Briefing,
    Broadcast,
    Obstacles,
    Setpoint,
    Surroundings,
    Telemetry,
)
from decomp_lqr_ros.fleet.wire import no_briefing, read_setpoint
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.messages import codec
from decomp_lqr_ros.nodes.messages.codec import BYTES
from decomp_lqr_ros.nodes.runtime.inbox import LATCHED, RECENT, RELIABLE, Inbox, Mailbox
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.setup import Setup


class AgentMail:
    """For the ``members`` and their ``nodes``. What all of them need, the first subscribes to."""

    def __init__(
        self, setup: Setup, members: Array, nodes: list[Node], link: CoordinatorLink
    ) -> None:
        self._setup = setup
        self._link = link
        self._node = nodes[0]
        self._nodes = dict(zip(members.tolist(), nodes, strict=True))
        self._briefing = no_briefing(setup)
        self._briefings = self._mailbox(topics.BRIEFING, partial(codec.read, Briefing))
        setpoints = Inbox(nodes[0], BYTES, topics.setpoint_topic(setup.names[members[0]]), RECENT)
        self._mail = [
            Mailbox(setpoints, self._read_setpoint, setup, link.problems.add, raw=True),
            self._mailbox(topics.GAIN, partial(codec.read, Broadcast)),
            self._mailbox(topics.WALLS, partial(codec.read, Surroundings)),
            self._mailbox(topics.OBSTACLES, partial(codec.read, Obstacles)),
        ]
        self._tracks = nodes[0].create_publisher(BYTES, topics.TRACKS, RELIABLE)
        self._telemetry = nodes[0].create_publisher(Float64MultiArray, topics.TELEMETRY, RELIABLE)
        self._neighbours: dict[int, Mailbox[Any]] = {}
        self._estimates: dict[int, Any] = {}
        self._own: list[Telemetry] = []  # for neighbours within this process
        self._linked: object = None

    def __iter__(self) -> Iterator[Message]:
        if self._linked is not self._link.neighbours:
            self._link_up()
        for briefing in self._briefings:
            self._briefing = briefing
        yield from self._own
        for mailbox in (*self._mail, *self._neighbours.values()):
            yield from mailbox

    def send(self, telemetry: Telemetry) -> None:
        """Publish a tick's. The labelled forms go out only where something subscribes."""
        self._own = [telemetry] if self._setup.control.hops is not None else []
        self._tracks.publish(write_compact(telemetry))
        if self._telemetry.get_subscription_count():
            self._telemetry.publish(codec.write(telemetry))
        for robot, publisher in self._estimates.items():
            if publisher.get_subscription_count():
                tracks = telemetry.tracks[telemetry.tracks["robot"] == robot]
                own = Telemetry(
                    telemetry.scenario, tracks, Readings.none(3 * self._setup.dimensions)
                )
                publisher.publish(codec.write(own))

    def _link_up(self) -> None:
        """Listen to the neighbours in other processes, by the graph of the active gain."""
        heard, hearing = self._linked = self._link.neighbours
        for robot in set(self._neighbours) - set(heard.tolist()):
            self._node.destroy_subscription(self._neighbours.pop(robot).inbox.subscription)
        for robot in set(heard.tolist()) - set(self._neighbours):
            topic = topics.estimate_topic(self._setup.names[robot])
            self._neighbours[robot] = self._mailbox(topic, partial(codec.read, Telemetry), RECENT)
        for robot in set(hearing.tolist()) - set(self._estimates):
            topic = topics.estimate_topic(self._setup.names[robot])
            node = self._nodes[robot]
            self._estimates[robot] = node.create_publisher(Float64MultiArray, topic, RELIABLE)

    def _read_setpoint(self, raw: bytes, setup: Setup) -> Setpoint:
        return read_setpoint(raw, setup, self._briefing)

    def _mailbox(self, topic: str, read: Any, qos: Any = LATCHED) -> Mailbox[Any]:
        inbox = Inbox(self._node, Float64MultiArray, topic, qos)
        return Mailbox(inbox, read, self._setup, self._link.problems.add)
