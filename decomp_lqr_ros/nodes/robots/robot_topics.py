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

_MATCHING_SECONDS = 1.0  # for a subscriber to find us once we have found it; 0.3 s was seen
_ZEROS = 5  # commands that end a robot's stream; one alone may be lost


def command_frame(scenario: Scenario, command: str) -> str:
    """Return the frame that commands of this type name in their header."""
    if command != "wrench" and scenario.robots.command_frame == "body":
        return "base_link"
    return scenario.frame


class Inboxes:
    """Subscribes to one kind of message, on a topic for each robot that is added."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._inboxes: dict[int, Inbox] = {}

    def __contains__(self, robot: int) -> bool:
        return robot in self._inboxes

    def add(self, robot: int, node: Node, topic: str, qos: QoSProfile = BEST_EFFORT) -> None:
        """Listen to one more robot."""
        self._inboxes[robot] = Inbox(node, self._layout.kind, topic, qos)

    def remove(self, robot: int, node: Node) -> None:
        """Listen to a robot no more."""
        node.destroy_subscription(self._inboxes.pop(robot).subscription)

    def take(self) -> tuple[Readings, list[str]]:
        """Return the readings since the last call, and the frame of each."""
        taken = [
            (robot, raw) for robot, inbox in self._inboxes.items() for raw in inbox.take(raw=True)
        ]
        frames, stamps, values = self._layout.read([raw for _, raw in taken])
        return Readings(np.array([robot for robot, _ in taken], int), stamps, values), frames


class Outlets:
    """Publishes one kind of message, on a topic for each robot that is added."""

    def __init__(self, layout: Layout, qos: QoSProfile = RELIABLE) -> None:
        self._layout = layout
        self._qos = qos
        self.publishers: dict[int, Any] = {}
        self._frame_bytes: dict[int, bytes] = {}

    def add(self, robot: int, node: Node, topic: str, *frames: str) -> Any:
        """Publish this robot's messages from ``node``, and return the publisher."""
        self.publishers[robot] = node.create_publisher(self._layout.kind, topic, self._qos)
        self._frame_bytes[robot] = self._layout.frame_bytes(*frames)
        return self.publishers[robot]

    def send(self, readings: Readings) -> None:
        """Publish those of the robots that were added. Columns beyond the fields are left out."""
        readings = readings.where(np.isin(readings.agents, [*self.publishers]))
        robots = readings.agents.tolist()
        values = readings.values[:, : len(self._layout.fields)]
        messages = self._layout.write(
            [self._frame_bytes[robot] for robot in robots], readings.stamps, values
        )
        for robot, raw in zip(robots, messages, strict=True):
            self.publishers[robot].publish(raw)


def report_outlets(scenario: Scenario, own: Iterable[tuple[int, Node]]) -> list[Outlets]:
    """Return the publishers of simulated robots' states. ``own`` pairs robots with their nodes."""
    robots = scenario.robots
    names = scenario.names
    outlets: dict[str, Outlets] = {}
    for robot, node in own:
        name = names[robot]
        state = robots.of(name).state
        if state in STATES:
            of_state = outlets.setdefault(state, Outlets(STATES[state]))
            topic = topics.state_topic(robots, name, state)
            of_state.add(robot, node, topic, scenario.frame, f"{name}/base_link")
    return list(outlets.values())


class CommandOutlets:
    """Publishes on each robot's ``<agent>/force``, and on its command topic if that differs."""

    def __init__(self, scenario: Scenario, own: Sequence[tuple[int, Node]]) -> None:
        robots = scenario.robots
        names = scenario.names
        self._members = np.array([robot for robot, _ in own])
        self._forces = Outlets(COMMANDS["wrench"], NEWEST)
        self._commands: dict[str, Outlets] = {}
        publishers = {}
        for robot, node in own:
            force = topics.force_topic(names[robot])
            topic = topics.command_topic(robots, names[robot])
            publishers[robot] = self._forces.add(robot, node, force, scenario.frame)
            if node.resolve_topic_name(topic) != node.resolve_topic_name(force):
                command = robots.of(names[robot]).command
                outlets = self._commands.setdefault(command, Outlets(COMMANDS[command], NEWEST))
                publishers[robot] = outlets.add(
                    robot, node, topic, command_frame(scenario, command)
                )
        self._unsubscribed = {
            row: (node, publishers[robot])
            for row, (robot, node) in enumerate(own)
            if robots.source != "builtin"
        }
        self._matched_at = -np.inf
        self._zeros_due = np.zeros(len(own), int)

    def heard(self, now: float, robots: Array) -> bool:
        """Return whether the marked ``robots`` are built in, or have subscribed a while ago.

        DDS matches the two ends one after the other, and what is sent in between does not arrive.
        """
        for row in [row for row in self._unsubscribed if robots[row]]:
            self._matched_at = now + _MATCHING_SECONDS
            node, publisher = self._unsubscribed[row]
            if publisher.get_subscription_count() and listeners(node, publisher.topic_name):
                del self._unsubscribed[row]
        return now >= self._matched_at

    def send(self, now: float, u: Array, commands: Array, robots: Array) -> None:
        """Publish the marked ``robots``' inputs ``u``, and the commands that carry them out.

        A robot that is marked no more gets zeros last, since it may keep its last command for good.
        """
        u = np.where(robots[:, None], u, 0.0)
        commands = np.where(robots[:, None], commands, 0.0)
        self._zeros_due = np.where(robots, _ZEROS + 1, self._zeros_due - 1)
        sent = self._zeros_due > 0
        stamps = np.full(len(u), now)
        missing_z = np.zeros((len(u), 3 - u.shape[1]))
        linear = commands[:, :-1]
        turn = commands[:, -1:]
        commands_3d = np.hstack([linear, missing_z, turn])
        for outlets in self._commands.values():
            outlets.send(Readings(self._members, stamps, commands_3d).where(sent))
        self._forces.send(Readings(self._members, stamps, np.hstack([u, missing_z])).where(sent))
