"""The topics that pass between Gazebo and ROS, for ros_gz and for our own bridge alike."""

from dataclasses import asdict, dataclass, replace

import yaml

from decomp_lqr_ros.gazebo.world import WORLD
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.sim.lidars import has_lidars

# Each is a type in ROS, and the same in Gazebo.
_POSE = ("geometry_msgs/msg/PoseStamped", "gz.msgs.Pose")
_ODOMETRY = ("nav_msgs/msg/Odometry", "gz.msgs.Odometry")
_SCAN = ("sensor_msgs/msg/LaserScan", "gz.msgs.LaserScan")
_CLOCK = ("rosgraph_msgs/msg/Clock", "gz.msgs.Clock")
_TWISTS = {"twist": "geometry_msgs/msg/Twist", "twist_stamped": "geometry_msgs/msg/TwistStamped"}


@dataclass(frozen=True)
class Channel:
    """One topic. The fields are the keys of ros_gz_bridge's configuration file."""

    ros_topic_name: str
    gz_topic_name: str
    ros_type_name: str
    gz_type_name: str
    direction: str = "GZ_TO_ROS"


def channels(scenario: Scenario) -> list[Channel]:
    """Return the clock's channel, and those of every robot."""
    found = [Channel("/clock", f"/world/{WORLD}/clock", *_CLOCK)]
    for name in scenario.names:
        found += _robot_channels(scenario, name, has_lidar=has_lidars(scenario))
    if scenario.leader:
        found += _robot_channels(scenario, scenario.leader, has_lidar=False)
    # After a reset, Gazebo puts the world's name before the topic of a pose.
    after_reset = [
        replace(each, gz_topic_name=f"/world/{WORLD}{each.gz_topic_name}")
        for each in found
        if (each.ros_type_name, each.gz_type_name) == _POSE
    ]
    return found + after_reset


def _robot_channels(scenario: Scenario, name: str, has_lidar: bool) -> list[Channel]:
    """Return the channels of a robot's commands, odometry, true pose, and any pose and scans."""
    robots = scenario.robots
    own = robots.of(name)
    prefix = f"/{scenario.namespace.strip('/')}/" if scenario.namespace else "/"

    def channel(ros_topic: str, gz_topic: str, types: tuple[str, str]) -> Channel:
        absolute = ros_topic if ros_topic.startswith("/") else prefix + ros_topic
        return Channel(absolute, f"/model/{name}/{gz_topic}", *types)

    twist = (_TWISTS[own.command], "gz.msgs.Twist")
    commands = channel(topics.command_topic(robots, name), "cmd_vel", twist)
    state_topic = topics.state_topic(robots, name, own.state)
    odometry_topic = topics.odometry_topic(name) if own.state == "pose" else state_topic
    found = [
        replace(commands, direction="ROS_TO_GZ"),
        channel(odometry_topic, "odometry", _ODOMETRY),
        channel(topics.truth_topic(name), "pose", _POSE),
    ]
    if own.state == "pose":
        found.append(channel(state_topic, "pose", _POSE))
    if has_lidar:
        found.append(channel(topics.scan_topic(robots, name), "scan", _SCAN))
    return found


def bridge_text(scenario: Scenario) -> str:
    """Return the text of the configuration file of ros_gz_bridge."""
    return yaml.safe_dump([asdict(each) for each in channels(scenario)], sort_keys=False)
