"""Starts a fleet in Gazebo: ``ros2 launch decomp_lqr_ros gazebo.launch.py [key:=value ...]``."""

from pathlib import Path

from decomp_lqr_ros.gazebo.installation import IN_GAZEBO
from decomp_lqr_ros.nodes.processes.launching import fleet_description
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    """Gazebo with the scenario's robots, the bridge, the fleet and rviz."""
    return fleet_description(Path(__file__).name, IN_GAZEBO)
