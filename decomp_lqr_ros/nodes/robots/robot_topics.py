"""The robots' own topics, for all robots of a process at once: commands, and states."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.qos import QoSProfile

from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.messages.cdr import COMMANDS, STATES, Layout
from decomp_lqr_ros.nodes.robots.listeners import listeners
from decomp_lqr_ros.nodes.runtime.inbox import BEST_EFFORT, NEWEST, RELIABLE, Inbox
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario

_MUTUAL = 1.0  # s for a subscriber to find us once we have found it; 0.3 s was seen on one host
_ZEROS = 5  # commands that end a robot's stream; one alone may be lost


def command_frame(scenario: Scenario, command: str) -> str:
    """The frame that commands of this type name in their header."""
    if command != "wrench" and scenario.robots.command_frame == "body":
        return "base_link"
    return scenario.frame


class Inboxes:
    """One kind of message, from the topic of each ``(robot, node, topic)``."""

    def __init__(self, layout: Layout, sources: Iterable[tuple[int, Node, str]] = ()) -> None:
        self._layout = layout
        self._inboxes = dict[int, Inbox]()
        for source in sources:
            self.add(*source)

    def __contains__(self, robot: int) -> bool:
        return robot in self._inboxes

    def add(self, robot: int, node: Node, topic: str, qos: QoSProfile = BEST_EFFORT) -> None:
        """Listen to one more robot."""
        self._inboxes[robot] = Inbox(node, self._layout.kind, topic, qos)

    def remove(self, robot: int, node: Node) -> None:
        """Listen to a robot no more."""
        node.destroy_subscription(self._inboxes.pop(robot).subscription)

    def take(self) -> tuple[Readings, list[str]]:
        """What has come since the last call, and the frame of each reading."""
        taken = [
            (robot, raw) for robot, inbox in self._inboxes.items() for raw in inbox.take(raw=True)
        ]
        frames, stamps, values = self._layout.read([raw for _, raw in taken])
        return Readings(np.array([robot for robot, _ in taken], int), stamps, values), frames


class Outlets:
    """One kind of message, to the topics of some robots."""

    def __init__(self, layout: Layout, qos: QoSProfile = RELIABLE) -> None:
        self._layout = layout
        self._qos = qos
        self.publishers: dict[int, Any] = {}
        self._middles: dict[int, bytes] = {}

    def add(self, robot: int, node: Node, topic: str, *frames: str) -> Any:
        """Publish this robot's messages from ``node``, and return the publisher."""
        self.publishers[robot] = node.create_publisher(self._layout.kind, topic, self._qos)
        self._middles[robot] = self._layout.middle(*frames)
        return self.publishers[robot]

    def send(self, readings: Readings) -> None:
        """Publish those of the robots that were added. Columns beyond the fields are left out."""
        readings = readings.where(np.isin(readings.agents, [*self.publishers]))
        robots = readings.agents.tolist()
        values = readings.values[:, : len(self._layout.fields)]
        messages = self._layout.write([self._middles[i] for i in robots], readings.stamps, values)
        for robot, raw in zip(robots, messages, strict=True):
            self.publishers[robot].publish(raw)


def report_outlets(scenario: Scenario, own: Iterable[tuple[int, Node]]) -> list[Outlets]:
    """For the states of simulated robots, each published by the node given with it."""
    robots = scenario.robots
    names = scenario.names
    outlets = dict[str, Outlets]()
    for i, node in own:
        if (state := robots.of(names[i]).state) in STATES:
            topic = topics.state_topic(robots, names[i], state)
            child = f"{names[i]}/base_link"
            outlets.setdefault(state, Outlets(STATES[state])).add(
                i, node, topic, scenario.frame, child
            )
    return list(outlets.values())


class CommandOutlets:
    """Each robot's ``<agent>/force``, and its command topic where that is another."""

    def __init__(self, scenario: Scenario, own: Sequence[tuple[int, Node]]) -> None:
        robots = scenario.robots
        names = scenario.names
        self._members = np.array([i for i, _ in own])
        self._forces = Outlets(COMMANDS["wrench"], NEWEST)
        self._commands: dict[str, Outlets] = {}
        publishers = {}
        for i, node in own:
            force = topics.force_topic(names[i])
            topic = topics.command_topic(robots, names[i])
            publishers[i] = self._forces.add(i, node, force, scenario.frame)
            if node.resolve_topic_name(topic) != node.resolve_topic_name(force):
                command = robots.of(names[i]).command
                outlets = self._commands.setdefault(command, Outlets(COMMANDS[command], NEWEST))
                publishers[i] = outlets.add(i, node, topic, command_frame(scenario, command))
        self._unheard = {
            row: (node, publishers[i])
            for row, (i, node) in enumerate(own)
            if robots.source != "builtin"
        }
        self._heard_from = -np.inf
        self._zeros_due = np.zeros(len(own), int)

    def heard(self, now: float, robots: Array) -> bool:
        """Whether the marked ``robots`` are simulated here, or have been subscribed for a while.

        DDS matches the two ends one after the other, and what is sent in between does not arrive.
        """
        for row in [row for row in self._unheard if robots[row]]:
            self._heard_from, (node, publisher) = now + _MUTUAL, self._unheard[row]
            if publisher.get_subscription_count() and listeners(node, publisher.topic_name):
                del self._unheard[row]
        return now >= self._heard_from

    def send(self, now: float, u: Array, commands: Array, robots: Array) -> None:
        """Publish the marked ``robots``' inputs ``u``, and the commands that carry them out.

        A robot that is marked no more gets zeros last, since it may keep its last command for good.
        """
        u, commands = (np.where(robots[:, None], each, 0.0) for each in (u, commands))
        self._zeros_due = np.where(robots, _ZEROS + 1, self._zeros_due - 1)
        robots = self._zeros_due > 0
        stamps = np.full(len(u), now)
        level = np.zeros((len(u), 3 - u.shape[1]))
        in_space = np.hstack([commands[:, :-1], level, commands[:, -1:]])
        for outlets in self._commands.values():
            outlets.send(Readings(self._members, stamps, in_space).where(robots))
        self._forces.send(Readings(self._members, stamps, np.hstack([u, level])).where(robots))
