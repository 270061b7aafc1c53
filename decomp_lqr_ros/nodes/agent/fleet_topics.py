"""The topics between a process of agents, the coordinator and the agents' neighbours."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile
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


class FleetTopics:
    """Yields the messages that have come for the agents ``members``, and sends their telemetry.

    Each agent has one of ``nodes``. The first subscribes to what all of them need.
    """

    def __init__(
        self, setup: Setup, members: Array, nodes: list[Node], link: CoordinatorLink
    ) -> None:
        self._setup = setup
        self._link = link
        self._node = nodes[0]
        self._nodes = dict(zip(members.tolist(), nodes, strict=True))
        self._briefing = no_briefing(setup)
        self._briefings = self._mailbox(topics.BRIEFING, Briefing)
        setpoints = Inbox(nodes[0], BYTES, topics.setpoint_topic(setup.names[members[0]]), RECENT)
        self._from_coordinator = [
            Mailbox(setpoints, self._read_setpoint, setup, link.problems.add, raw=True),
            self._mailbox(topics.GAIN, Broadcast),
            self._mailbox(topics.WALLS, Surroundings),
            self._mailbox(topics.OBSTACLES, Obstacles),
        ]
        self._tracks = nodes[0].create_publisher(BYTES, topics.TRACKS, RELIABLE)
        self._telemetry = nodes[0].create_publisher(Float64MultiArray, topics.TELEMETRY, RELIABLE)
        self._neighbours: dict[int, Mailbox[Any]] = {}
        self._estimates: dict[int, Any] = {}
        self._own_telemetry: list[Telemetry] = []  # for neighbours within this process
        self._linked: object = None  # the neighbours that the topics were last made for

    def __iter__(self) -> Iterator[Message]:
        if self._linked is not self._link.neighbours:
            self._connect_neighbours()
        for briefing in self._briefings:
            self._briefing = briefing
        yield from self._own_telemetry
        for mailbox in (*self._from_coordinator, *self._neighbours.values()):
            yield from mailbox

    def send(self, telemetry: Telemetry) -> None:
        """Publish a tick's ``telemetry``. The labelled forms go only where something subscribes."""
        self._own_telemetry = [telemetry] if self._setup.control.hops is not None else []
        self._tracks.publish(write_compact(telemetry))
        if self._telemetry.get_subscription_count():
            self._telemetry.publish(codec.write(telemetry))
        for robot, publisher in self._estimates.items():
            if publisher.get_subscription_count():
                tracks = telemetry.tracks[telemetry.tracks["robot"] == robot]
                no_samples = Readings.none(3 * self._setup.dimensions)
                publisher.publish(codec.write(Telemetry(telemetry.scenario, tracks, no_samples)))

    def _connect_neighbours(self) -> None:
        """Exchange estimates with the neighbours in other processes, by the active gain's graph."""
        self._linked = self._link.neighbours
        outside_neighbours, members_with_neighbours = self._link.neighbours
        for robot in set(self._neighbours) - set(outside_neighbours.tolist()):
            self._node.destroy_subscription(self._neighbours.pop(robot).inbox.subscription)
        for robot in set(outside_neighbours.tolist()) - set(self._neighbours):
            topic = topics.estimate_topic(self._setup.names[robot])
            self._neighbours[robot] = self._mailbox(topic, Telemetry, RECENT)
        for robot in set(members_with_neighbours.tolist()) - set(self._estimates):
            topic = topics.estimate_topic(self._setup.names[robot])
            node = self._nodes[robot]
            self._estimates[robot] = node.create_publisher(Float64MultiArray, topic, RELIABLE)

    def _read_setpoint(self, raw: bytes, setup: Setup) -> Setpoint:
        return read_setpoint(raw, setup, self._briefing)

    def _mailbox(self, topic: str, kind: type, qos: QoSProfile = LATCHED) -> Mailbox[Any]:
        inbox = Inbox(self._node, Float64MultiArray, topic, qos)
        return Mailbox(inbox, partial(codec.read, kind), self._setup, self._link.problems.add)
