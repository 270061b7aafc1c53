"""Says in words why a robot is not heard, or cannot hear: DDS itself stays silent."""

from collections.abc import Iterator
from typing import Any

from rclpy.duration import Infinite
from rclpy.node import Node
from rclpy.qos import QoSCompatibility, QoSProfile, qos_check_compatible

from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.cdr import COMMANDS, STATES, Layout
from decomp_lqr_ros.nodes.inbox import BEST_EFFORT
from decomp_lqr_ros.nodes.robot_topics import listeners
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario

# What the agents' publishers offer, with the defaults spelled out as the ROS graph spells them.
_OFFERED = QoSProfile(depth=1, deadline=Infinite, liveliness_lease_duration=Infinite)


def topic_faults(node: Node, scenario: Scenario, unheard: Array) -> Iterator[str]:
    """What is wrong with the state topics of ``unheard`` robots, and with any command topic."""
    robots, names = scenario.robots, scenario.names
    for name in (names[i] for i in unheard):
        if (state := robots.of(name).state) not in STATES:
            continue
        topic = node.resolve_topic_name(topics.state_topic(robots, name, state))
        ends = node.get_publishers_info_by_topic(topic)
        if not ends:
            yield f"Nothing publishes {topic}, the state of {name}"
        elif fault := _mismatch(ends, STATES, state, "robots.state", publishing=False):
            yield f"{topic} {fault}"
    for name in names:
        topic = node.resolve_topic_name(topics.command_topic(robots, name))
        for end in node.get_publishers_info_by_topic(topic):
            if end.node_name not in names:
                yield f"{end.node_name} may also command {name}: it has a publisher on {topic}"
        ends, command = listeners(node, topic), robots.of(name).command
        if not ends:
            yield f"Nothing subscribes to {topic}, the commands of {name}"
        elif fault := _mismatch(ends, COMMANDS, command, "robots.command", publishing=True):
            yield f"{topic} {fault}"


def rivals(node: Node) -> Iterator[str]:
    """Nav2 takes its goals from the same topic."""
    topic = node.resolve_topic_name(topics.GOAL)
    if any("bt_navigator" in end.node_name for end in node.get_subscriptions_info_by_topic(topic)):
        yield f"Nav2 also listens to {topic}. Give the fleet a namespace, or a goal moves both"


def _mismatch(
    ends: list[Any], layouts: dict[str, Layout], chosen: str, key: str, publishing: bool
) -> str:
    settings = {
        f"{each.kind.__module__.split('.')[0]}/msg/{each.kind.__name__}": word
        for word, each in layouts.items()
    }
    for end in ends:
        if settings.get(end.topic_type) != chosen:
            expected = next(name for name, word in settings.items() if word == chosen)
            remedy = (
                f"; set {key} to {settings[end.topic_type]}" if end.topic_type in settings else ""
            )
            return f"has the type {end.topic_type} at {end.node_name}, not {expected}{remedy}"
        offered, requested = (
            (_OFFERED, end.qos_profile) if publishing else (end.qos_profile, BEST_EFFORT)
        )
        verdict, reason = qos_check_compatible(offered, requested)
        if verdict == QoSCompatibility.ERROR:
            cause = reason.replace("ERROR: ", "").partition(";")[0]
            return f"has a QoS mismatch with {end.node_name}: {cause}"
    return ""
