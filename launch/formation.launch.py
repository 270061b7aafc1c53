"""Starts a fleet: ``ros2 launch decomp_lqr_ros formation.launch.py [key:=value ...]``."""

from pathlib import Path

from decomp_lqr_ros.nodes.processes.launching import fleet_description
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    """The fleet, with rviz."""
    return fleet_description(Path(__file__).name)
