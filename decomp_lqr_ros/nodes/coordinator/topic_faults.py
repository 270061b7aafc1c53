"""Says in words why a publisher is not heard, or a robot cannot hear: DDS itself stays silent."""

from collections.abc import Iterator, Sequence
from typing import Any

from rclpy.duration import Infinite
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSCompatibility, QoSProfile, qos_check_compatible

from decomp_lqr_ros.nodes.messages.cdr import COMMANDS, LOCALISATION, STATES
from decomp_lqr_ros.nodes.robots.listeners import listeners
from decomp_lqr_ros.nodes.runtime.inbox import BEST_EFFORT, LATCHED, RELIABLE
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.values import is_yaml
from decomp_lqr_ros.watchdog import DEFAULT_INPUT, NODE_NAME

# What the agents' publishers offer, with the defaults spelled out as the ROS graph spells them.
_OFFERED = QoSProfile(depth=1, deadline=Infinite, liveliness_lease_duration=Infinite)
_COMMAND_TYPES = {each.type_name: word for word, each in COMMANDS.items()}
_STATE_TYPES = {each.type_name: word for word, each in (*STATES.items(), ("pose", LOCALISATION))}
_POSE = "geometry_msgs/msg/PoseStamped"
_PATH = "nav_msgs/msg/Path"
_TWIST = "geometry_msgs/msg/Twist"
_STAMPED = "geometry_msgs/msg/TwistStamped"
_HOMES = {
    _POSE: topics.GOAL,
    _PATH: topics.PATH,
    _TWIST: topics.VELOCITY,
    _STAMPED: topics.STAMPED_VELOCITY,
}


def topic_faults(node: Node, scenario: Scenario, unheard: Sequence[str]) -> Iterator[str]:
    """What is wrong with the state topics of ``unheard`` robots, and with any command topic."""
    robots = scenario.robots
    names = scenario.names
    unpublished = []
    unread = []
    unwatched = []
    for name in unheard:
        if (state := robots.of(name).state) not in STATES:
            continue
        usual = [topics.state_topic(robots, name, state)]
        choices = topics.pose_topics(robots, name) if state == "pose" else usual
        found = [
            (each, node.get_publishers_info_by_topic(each))
            for each in map(node.resolve_topic_name, choices)
        ]
        topic, ends = next((each for each in found if each[1]), found[0])
        odometry = node.resolve_topic_name(topics.odometry_topic(name))
        if not ends:
            unpublished.append(f"Nothing publishes {topic}, the state of {name}")
        elif fault := _mismatch(ends, _STATE_TYPES, state, "robots.state", publishing=False):
            yield f"{topic} {fault}"
        elif ends[0].topic_type == LOCALISATION.type_name and not node.count_publishers(odometry):
            yield f"{topic} is silent, and nothing publishes {odometry} to fill the gaps"
    for name in names:
        topic = node.resolve_topic_name(topics.command_topic(robots, name))
        yield from _other_publishers(node, names, name, topic)
        ends = listeners(node, topic)
        command = robots.of(name).command
        if not ends:
            unread.append(f"Nothing subscribes to {topic}, the commands of {name}")
            if topic.rpartition("/")[2] == DEFAULT_INPUT:
                unwatched.append(topic)
        elif fault := _mismatch(ends, _COMMAND_TYPES, command, "robots.command", publishing=True):
            yield f"{topic} {fault}"
    if unpublished:
        yield _first_of(unpublished)
    if unwatched:
        namespace = unwatched[0].rpartition("/")[0] or "/"
        yield (
            f"{_first_of(unread)}. On each robot, start its driver and its watchdog, as in: "
            f"decomp-lqr watchdog --ros-args -r __ns:={namespace}"
        )
    elif unread:
        yield _first_of(unread)
    if len(unread) == len(names):
        yield "To try this scenario without its robots, add robots.source:=builtin"


def steering_faults(node: Node, scenario: Scenario, takes_both_twists: bool) -> Iterator[str]:
    """What keeps any publisher of a goal, a path, a velocity, a map or a pose from being heard."""
    twists = (_TWIST, _STAMPED) if takes_both_twists else (_TWIST,)
    expected = {
        topics.GOAL: ((_POSE,), RELIABLE),
        topics.PATH: ((_PATH,), RELIABLE),
        topics.VELOCITY: (twists, BEST_EFFORT),
        topics.STAMPED_VELOCITY: ((_STAMPED,), BEST_EFFORT),
        topics.REQUESTS: (("std_msgs/msg/String",), RELIABLE),
    }
    if scenario.map and not is_yaml(scenario.map):
        expected[scenario.map] = (("nav_msgs/msg/OccupancyGrid",), LATCHED)
    if scenario.robots.source == "external":
        for name in scenario.names:
            expected[topics.initial_pose_topic(name)] = ((LOCALISATION.type_name,), RELIABLE)
    for name, (types, requested) in expected.items():
        topic = node.resolve_topic_name(name)
        for end in node.get_publishers_info_by_topic(topic):
            if end.topic_type not in types:
                remedy = f"Publish {types[0]}"
                if home := _HOMES.get(end.topic_type):
                    remedy += f", or remap it to {node.resolve_topic_name(home)}"
                yield f"{topic} has the type {end.topic_type} at {end.node_name}. {remedy}"
            elif cause := _qos_mismatch(end.qos_profile, requested):
                latched = requested.durability == DurabilityPolicy.TRANSIENT_LOCAL
                wanted = "reliable and transient-local" if latched else "reliable"
                mismatch = f"{topic} has a QoS mismatch with {end.node_name}: {cause}"
                yield f"{mismatch}. Publish it {wanted}"


def rivals(node: Node) -> Iterator[str]:
    """Nav2 takes its goals from the same topic."""
    topic = node.resolve_topic_name(topics.GOAL)
    if any("bt_navigator" in end.node_name for end in node.get_subscriptions_info_by_topic(topic)):
        yield f"Nav2 also listens to {topic}. Give the fleet a namespace, or a goal moves both"


def _other_publishers(node: Node, agents: Sequence[str], name: str, topic: str) -> Iterator[str]:
    """Warnings of who publishes on a robot's command topic, other than the fleet's own nodes."""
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
    """The first of several like faults, and how many more there are."""
    if len(faults) == 1:
        return faults[0]
    return f"{faults[0]}. The same holds for {len(faults) - 1} more"


def _mismatch(
    ends: list[Any], settings: dict[str, str], chosen: str, key: str, publishing: bool
) -> str:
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
        if cause := _qos_mismatch(offered, requested):
            return f"has a QoS mismatch with {end.node_name}: {cause}"
    return ""


def _qos_mismatch(offered: QoSProfile, requested: QoSProfile) -> str:
    verdict, reason = qos_check_compatible(offered, requested)
    if verdict != QoSCompatibility.ERROR:
        return ""
    return str(reason).replace("ERROR: ", "").partition(";")[0]
