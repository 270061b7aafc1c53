"""The topics that pass between Gazebo and ROS, for ros_gz and for our own bridge alike."""

from dataclasses import asdict, dataclass, replace

import yaml

from decomp_lqr_ros.gazebo.world import WORLD
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.sim.lidars import has_lidars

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
    """The clock, and each robot's commands, odometry, true pose and scans."""
    found = [Channel("/clock", f"/world/{WORLD}/clock", *_CLOCK)]
    robots = scenario.robots
    space = f"/{scenario.namespace.strip('/')}/" if scenario.namespace else "/"
    for name in (*scenario.names, *filter(None, [scenario.leader])):
        own = robots.of(name)
        state = topics.state_topic(robots, name, robots.of(name).state)
        by_pose = own.state == "pose"
        twist = (_TWISTS[own.command], "gz.msgs.Twist", "ROS_TO_GZ")
        rows: list[tuple[str, str, tuple[str, ...]]] = [
            (topics.command_topic(robots, name), "cmd_vel", twist),
            (topics.odometry_topic(name) if by_pose else state, "odometry", _ODOMETRY),
            (topics.truth_topic(name), "pose", _POSE),
        ]
        rows += [(state, "pose", _POSE)] * by_pose
        if has_lidars(scenario) and name != scenario.leader:
            rows.append((topics.scan_topic(robots, name), "scan", _SCAN))
        found += [
            Channel(ros if ros.startswith("/") else space + ros, f"/model/{name}/{gz}", *types)
            for ros, gz, types in rows
        ]
    # After a reset, Gazebo puts the world's name before the topic of a pose.
    poses = (each for each in found if each.gz_type_name == _POSE[1])
    return found + [replace(e, gz_topic_name=f"/world/{WORLD}{e.gz_topic_name}") for e in poses]


def bridge_text(scenario: Scenario) -> str:
    """The configuration file of ros_gz_bridge."""
    return yaml.safe_dump([asdict(each) for each in channels(scenario)], sort_keys=False)
