"""The robots' own topics, for all robots of a process at once: commands, and states."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from rclpy.node import Node

from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.cdr import COMMANDS, STATES, Layout
from decomp_lqr_ros.nodes.inbox import BEST_EFFORT, RELIABLE, Inbox
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario

_ONLOOKERS = ("rosbag2", "ros2cli", "rqt", "rviz", "foxglove", "plotjuggler")
_MUTUAL = 1.0  # s for a subscriber to find us once we have found it; 0.3 s was seen on one host


def listeners(node: Node, topic: str) -> list[Any]:
    """The subscriptions to ``topic`` that may be a robot's, and not a recorder's or a viewer's."""
    ends = node.get_subscriptions_info_by_topic(topic)
    return [end for end in ends if not any(word in end.node_name for word in _ONLOOKERS)]


class Inboxes:
    """One kind of message, from the topic of each ``(robot, node, topic)``."""

    def __init__(self, layout: Layout, sources: Iterable[tuple[int, Node, str]]) -> None:
        self._layout = layout
        self._inboxes = [
            (robot, Inbox(node, layout.kind, topic, BEST_EFFORT)) for robot, node, topic in sources
        ]

    def take(self) -> tuple[Readings, list[str]]:
        """What has come since the last call, and the frame of each reading."""
        taken = [(robot, raw) for robot, inbox in self._inboxes for raw in inbox.take(raw=True)]
        frames, stamps, values = self._layout.read([raw for _, raw in taken])
        return Readings(np.array([robot for robot, _ in taken], int), stamps, values), frames


class Outlets:
    """One kind of message, to the topics of some robots."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.publishers: dict[int, Any] = {}
        self._middles: dict[int, bytes] = {}

    def add(self, robot: int, node: Node, topic: str, *frames: str) -> None:
        """Publish this robot's messages from ``node``."""
        self.publishers[robot] = node.create_publisher(self._layout.kind, topic, RELIABLE)
        self._middles[robot] = self._layout.middle(*frames)

    def send(self, readings: Readings) -> None:
        """Publish those of the robots that were added. Columns beyond the fields are left out."""
        readings = readings.where(np.isin(readings.agents, [*self.publishers]))
        robots, values = readings.agents.tolist(), readings.values[:, : len(self._layout.fields)]
        messages = self._layout.write([self._middles[i] for i in robots], readings.stamps, values)
        for robot, raw in zip(robots, messages, strict=True):
            self.publishers[robot].publish(raw)


def report_outlets(scenario: Scenario, own: Iterable[tuple[int, Node]]) -> Outlets:
    """For the states of simulated robots, each published by the node given with it."""
    robots, names = scenario.robots, scenario.names
    outlets = Outlets(STATES.get(robots.state, STATES["pose"]))
    for i, node in own if robots.state in STATES else ():
        topic = topics.state_topic(robots, names[i], robots.state)
        outlets.add(i, node, topic, scenario.frame, f"{names[i]}/base_link")
    return outlets


class CommandOutlets:
    """Each robot's ``<agent>/force``, and its command topic where that is another."""

    def __init__(self, scenario: Scenario, own: Sequence[tuple[int, Node]]) -> None:
        robots, names = scenario.robots, scenario.names
        self._members, self._by_force = np.array([i for i, _ in own]), robots.command == "wrench"
        self._forces, self._commands = (
            Outlets(COMMANDS["wrench"]),
            Outlets(COMMANDS[robots.command]),
        )
        in_body = not self._by_force and robots.command_frame == "body"
        for i, node in own:
            force, command = topics.force_topic(names[i]), topics.command_topic(robots, names[i])
            self._forces.add(i, node, force, scenario.frame)
            if node.resolve_topic_name(command) != node.resolve_topic_name(force):
                self._commands.add(i, node, command, "base_link" if in_body else scenario.frame)
        publishers = self._forces.publishers | self._commands.publishers
        self._unheard = [(node, publishers[i]) for i, node in own if robots.source != "builtin"]
        self._heard_from = -np.inf

    def heard(self, now: float) -> bool:
        """Whether each robot is simulated here, or has been subscribed for a while by ``now``.

        DDS matches the two ends one after the other, and what is sent in between does not arrive.
        """
        if self._unheard:
            self._heard_from = now + _MUTUAL
        self._unheard = [
            (node, publisher)
            for node, publisher in self._unheard
            if not (publisher.get_subscription_count() and listeners(node, publisher.topic_name))
        ]
        return now >= self._heard_from

    def send(self, now: float, u: Array, commands: Array) -> None:
        """Publish the world-frame inputs ``u``, and the twists that carry them out, if due."""
        stamps, level = np.full(len(u), now), np.zeros((len(u), 3 - u.shape[1]))
        forces = np.hstack([u, level])
        twists = np.hstack([commands[:, :-1], level, commands[:, -1:]])
        self._commands.send(Readings(self._members, stamps, forces if self._by_force else twists))
        self._forces.send(Readings(self._members, stamps, forces))
