"""Says in words why a publisher is not heard, or a robot cannot hear: DDS itself stays silent."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from geometry_msgs.msg import PoseStamped, Twist, TwistStamped
from nav_msgs.msg import OccupancyGrid, Path
from rclpy.duration import Infinite
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSCompatibility, QoSProfile, qos_check_compatible

from decomp_lqr_ros.nodes.messages.cdr import COMMANDS, LOCALISATION, STATES
from decomp_lqr_ros.nodes.messages.standard import type_name
from decomp_lqr_ros.nodes.robots.listeners import listeners
from decomp_lqr_ros.nodes.runtime.inbox import BEST_EFFORT, LATCHED, RELIABLE
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Robots, Scenario
from decomp_lqr_ros.scenario.values import is_yaml
from decomp_lqr_ros.watchdog import DEFAULT_INPUT, NODE_NAME

# What the agents' publishers offer, with the defaults spelled out as the ROS graph spells them.
_OFFERED = QoSProfile(depth=1, deadline=Infinite, liveliness_lease_duration=Infinite)

# The values of robots.command and robots.state, by the message type that they stand for.
_COMMAND_SETTINGS = {layout.type_name: setting for setting, layout in COMMANDS.items()}
_STATE_SETTINGS = {layout.type_name: setting for setting, layout in STATES.items()}
_STATE_SETTINGS[LOCALISATION.type_name] = "pose"

_UNDISCOVERED = "_NODE_NAME_UNKNOWN_"  # what rmw calls a node of which it knows only an endpoint

_TOPIC_FOR_TYPE = {
    type_name(PoseStamped): topics.GOAL,
    type_name(Path): topics.PATH,
    type_name(Twist): topics.VELOCITY,
    type_name(TwistStamped): topics.STAMPED_VELOCITY,
}


@dataclass(frozen=True)
class Expected:
    """The message classes that a subscription takes, the usual one first, and its ``qos``."""

    kinds: tuple[Any, ...]
    qos: QoSProfile


def publisher_faults(node: Node, expected: dict[str, Expected]) -> Iterator[str]:
    """Yield a warning for each publisher that does not offer what is ``expected`` on its topic."""
    for name, wanted in expected.items():
        topic = node.resolve_topic_name(name)
        types = [type_name(kind) for kind in wanted.kinds]
        for publisher in node.get_publishers_info_by_topic(topic):
            if publisher.node_name == _UNDISCOVERED:  # a later look can name it
                continue
            if publisher.topic_type not in types:
                remedy = f"Publish {types[0]}"
                if right_topic := _TOPIC_FOR_TYPE.get(publisher.topic_type):
                    remedy += f", or remap it to {node.resolve_topic_name(right_topic)}"
                found = f"{topic} has the type {publisher.topic_type} at {publisher.node_name}"
                yield f"{found}. {remedy}"
            elif cause := _qos_mismatch(publisher.qos_profile, wanted.qos):
                latched = wanted.qos.durability == DurabilityPolicy.TRANSIENT_LOCAL
                remedy = "reliable and transient-local" if latched else "reliable"
                mismatch = f"{topic} has a QoS mismatch with {publisher.node_name}: {cause}"
                yield f"{mismatch}. Publish it {remedy}"


def input_faults(node: Node, scenario: Scenario) -> Iterator[str]:
    """Yield a warning for each publisher of a map or an initial pose that is not heard."""
    expected = {}
    if scenario.map and not is_yaml(scenario.map):
        expected[scenario.map] = Expected((OccupancyGrid,), LATCHED)
    if scenario.robots.source == "external":
        for name in scenario.names:
            expected[topics.initial_pose_topic(name)] = Expected((LOCALISATION.kind,), RELIABLE)
    return publisher_faults(node, expected)


def robot_faults(node: Node, scenario: Scenario, silent: Sequence[str]) -> Iterator[str]:
    """Yield what is wrong with the state topics of ``silent`` robots, and with command topics."""
    yield from _state_faults(node, scenario.robots, silent)
    yield from _command_faults(node, scenario.robots, scenario.names)


def nav2_conflicts(node: Node) -> Iterator[str]:
    """Yield a warning if Nav2 takes its goals from the same topic as the fleet."""
    topic = node.resolve_topic_name(topics.GOAL)
    if any("bt_navigator" in end.node_name for end in node.get_subscriptions_info_by_topic(topic)):
        yield f"Nav2 also listens to {topic}. Give the fleet a namespace, or a goal moves both"


def _state_faults(node: Node, robots: Robots, names: Sequence[str]) -> Iterator[str]:
    unpublished = []
    for name in names:
        state = robots.of(name).state
        if state not in STATES:  # it comes from tf
            continue
        topic, publishers = _state_publishers(node, robots, name)
        odometry = node.resolve_topic_name(topics.odometry_topic(name))
        if not publishers:
            unpublished.append(f"Nothing publishes {topic}, the state of {name}")
        elif fault := _mismatch(
            publishers, _STATE_SETTINGS, state, "robots.state", publishing=False
        ):
            yield f"{topic} {fault}"
        elif publishers[0].topic_type == LOCALISATION.type_name and not node.count_publishers(
            odometry
        ):
            yield f"{topic} is silent, and nothing publishes {odometry} to fill the gaps"
    if unpublished:
        yield _first_of(unpublished)


def _state_publishers(node: Node, robots: Robots, name: str) -> tuple[str, list[Any]]:
    """Return the robot's state topic and its publishers, or the likeliest topic and none."""
    state = robots.of(name).state
    if state == "pose":
        choices = topics.pose_topics(robots, name)
    else:
        choices = [topics.state_topic(robots, name, state)]
    for topic in map(node.resolve_topic_name, choices):
        if publishers := node.get_publishers_info_by_topic(topic):
            return topic, publishers
    return node.resolve_topic_name(choices[0]), []


def _command_faults(node: Node, robots: Robots, names: Sequence[str]) -> Iterator[str]:
    unsubscribed = []
    lacking_watchdog = []
    for name in names:
        topic = node.resolve_topic_name(topics.command_topic(robots, name))
        yield from _other_publishers(node, names, name, topic)
        drivers = listeners(node, topic)
        command = robots.of(name).command
        if not drivers:
            unsubscribed.append(f"Nothing subscribes to {topic}, the commands of {name}")
            if topic.rpartition("/")[2] == DEFAULT_INPUT:
                lacking_watchdog.append(topic)
        elif fault := _mismatch(
            drivers, _COMMAND_SETTINGS, command, "robots.command", publishing=True
        ):
            yield f"{topic} {fault}"
    if lacking_watchdog:
        namespace = lacking_watchdog[0].rpartition("/")[0] or "/"
        yield (
            f"{_first_of(unsubscribed)}. On each robot, start its driver and its watchdog, as in: "
            f"decomp-lqr watchdog --ros-args -r __ns:={namespace}"
        )
    elif unsubscribed:
        yield _first_of(unsubscribed)
    if len(unsubscribed) == len(names):
        yield "To try this scenario without its robots, add robots.source:=builtin"


def _other_publishers(node: Node, agents: Sequence[str], name: str, topic: str) -> Iterator[str]:
    """Yield a warning for each publisher on a robot's command topic that is not the fleet's."""
    coordinator = (node.get_namespace(), node.get_name())
    for end in node.get_publishers_info_by_topic(topic):
        if end.node_name in agents or (end.node_namespace, end.node_name) == coordinator:
            continue
        if end.node_name == NODE_NAME:
            yield (
                f"The commands of {name} bypass its watchdog, whose output is {topic}. Set "
                f"robots.command_topic to its input, by default {{agent}}/{DEFAULT_INPUT}"
            )
        else:
            yield f"{end.node_name} may also command {name}: it has a publisher on {topic}"


def _first_of(faults: list[str]) -> str:
    """Return the first of several like faults, and how many more there are."""
    if len(faults) == 1:
        return faults[0]
    return f"{faults[0]}. The same holds for {len(faults) - 1} more"


def _mismatch(
    ends: list[Any], settings: dict[str, str], chosen: str, key: str, publishing: bool
) -> str:
    """Return why one of the robot's endpoints ``ends`` cannot match ours, or an empty string.

    ``chosen`` is the value of the scenario's ``key``, and ``settings`` has the value that each
    message type needs. ``publishing`` says whether the fleet's end is the publisher.
    """
    for end in ends:
        needed = settings.get(end.topic_type)
        if needed != chosen:
            expected = next(name for name, setting in settings.items() if setting == chosen)
            remedy = f"; set {key} to {needed}" if needed else ""
            return f"has the type {end.topic_type} at {end.node_name}, not {expected}{remedy}"
        offered = _OFFERED if publishing else end.qos_profile
        requested = end.qos_profile if publishing else BEST_EFFORT
        if cause := _qos_mismatch(offered, requested):
            return f"has a QoS mismatch with {end.node_name}: {cause}"
    return ""


def _qos_mismatch(offered: QoSProfile, requested: QoSProfile) -> str:
    """Return why these profiles are incompatible, or an empty string."""
    verdict, reason = qos_check_compatible(offered, requested)
    if verdict != QoSCompatibility.ERROR:
        return ""
    return str(reason).replace("ERROR: ", "").partition(";")[0]
