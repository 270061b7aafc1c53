"""Loads Gazebo's Python bindings. That must precede NumPy and rclpy, whose C++ library is older."""

import os
import sys
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.gazebo.installation import MISSING, Installation, find_gazebo

_MODULES = {
    "Clock": "clock",
    "Pose": "pose",
    "Odometry": "odometry",
    "Twist": "twist",
    "LaserScan": "laserscan",
}


@dataclass(frozen=True)
class Gazebo:
    """An ``installation``, with its ``transport`` and message ``types`` unless ros_gz bridges."""

    installation: Installation
    transport: Any
    types: dict[str, Any]


def load_gazebo() -> Gazebo:
    """Find Gazebo, and keep its topics on this machine and apart from any other run's."""
    found = find_gazebo()
    if not found:
        raise InputError(MISSING)
    os.environ.setdefault("GZ_IP", "127.0.0.1")
    os.environ.setdefault("GZ_PARTITION", f"formation_{os.getpid()}")
    if found.bridge:
        return Gazebo(found, transport=None, types={})
    transport_version, messages_version = found.bindings
    before = sys.path.copy()
    if found.site:
        sys.path.insert(0, found.site)
    try:
        types = {
            f"gz.msgs.{name}": getattr(
                import_module(f"gz.msgs{messages_version}.{module}_pb2"), name
            )
            for name, module in _MODULES.items()
        }
        return Gazebo(found, import_module(f"gz.transport{transport_version}"), types)
    except ImportError as error:
        raise InputError(f"Gazebo's Python bindings cannot be loaded: {error}") from None
    finally:
        sys.path[:] = before
