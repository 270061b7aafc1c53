"""Finds Gazebo, or installs it. It imports no NumPy, since Gazebo's libraries must load first."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

from decomp_lqr_ros.errors import InputError, writing
from decomp_lqr_ros.terminal import say

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_PACKAGES = ("gz-sim8=8.10", "gz-transport14-python", "gz-msgs11-python", f"python={_PYTHON}")
_BINDINGS = ((14, 11), (13, 10), (15, 12))  # versions of gz-transport and gz-msgs that go together
_INSTALLERS = ("micromamba", "mamba", "conda")
IN_GAZEBO = ("scenario:=gazebo", "robots.source:=gazebo")
"""What the launch file and the command put before the user's arguments."""
MISSING = (
    "Gazebo Harmonic was not found. In a ROS 2 Jazzy or Kilted workspace, install ros_gz: "
    "sudo apt install ros-$ROS_DISTRO-ros-gz. Elsewhere run: decomp-lqr gazebo --install"
)


@dataclass(frozen=True)
class Installation:
    """The ``gz`` command, which needs these ``variables``, and how its topics reach ROS.

    That is by ros_gz's ``bridge``, or else by the Python ``bindings`` of these versions. Those may
    lie in a ``site`` of their own.
    """

    gz: str
    bridge: str | None = None
    bindings: tuple[int, int] = _BINDINGS[0]
    site: str | None = None
    variables: dict[str, str] = field(default_factory=dict)


def own_prefix() -> Path:
    """Return the folder where ``install`` puts Gazebo. There is one for each version of Python."""
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(cache, "decomp_lqr_ros", f"gazebo-python{_PYTHON}")


def ros_program(package: str, name: str) -> str | None:
    """Return the path of an executable of a sourced ROS 2 package, or None."""
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    folders = os.pathsep.join(os.path.join(prefix, "lib", package) for prefix in prefixes)
    return shutil.which(name, path=folders) if folders else None


def find_gazebo() -> Installation | None:
    """Return a workspace's Gazebo, or else our own, or one on the PATH with Python bindings."""
    gz = shutil.which("gz")
    bridge = ros_program("ros_gz_bridge", "parameter_bridge")
    if gz and bridge and os.environ.get("ROS_DISTRO") != "humble":  # which bridges Fortress
        return Installation(gz, bridge)
    prefix = own_prefix()
    if (prefix / "installed").exists():
        variables = {
            "PATH": os.pathsep.join([str(prefix / "bin"), os.environ.get("PATH", "")]),
            "GZ_CONFIG_PATH": str(prefix / "share/gz"),
            "OGRE2_RESOURCE_PATH": str(prefix / "lib/OGRE-Next"),
        }
        site = str(prefix / f"lib/python{_PYTHON}/site-packages")
        return Installation(str(prefix / "bin/gz"), site=site, variables=variables)
    if gz and find_spec("gz"):
        for transport_version, messages_version in _BINDINGS:
            if find_spec(f"gz.transport{transport_version}"):
                return Installation(gz, bindings=(transport_version, messages_version))
    return None


def install() -> None:
    """Install Gazebo Harmonic from conda-forge, unless one is found."""
    if found := find_gazebo():
        say(f"Gazebo is installed: {found.gz}")
        return
    installer = next(filter(None, map(shutil.which, _INSTALLERS)), None)
    if not installer:
        raise InputError(
            "Gazebo is installed from conda-forge, with micromamba, mamba or conda, and none of "
            "these is on the PATH. To get the first: https://mamba.readthedocs.io"
        )
    prefix = own_prefix()
    say(f"Installing Gazebo Harmonic in {prefix}. That takes about two minutes and 3.1 GB.")
    shutil.rmtree(prefix, ignore_errors=True)  # what an interrupted attempt has left
    channel = ("--override-channels", "-c", "conda-forge")
    command = [installer, "create", "-y", "-q", "-p", str(prefix), *channel, *_PACKAGES]
    if status := subprocess.run(command, check=False).returncode:
        raise InputError(f"Gazebo is not installed: {installer} ended with status {status}")
    with writing(f"in {prefix}"):
        # With this file every process prints 200 harmless errors of protobuf's.
        (prefix / "share/gz/protos/gz-msgs11.gz_desc").unlink(missing_ok=True)
        (prefix / "installed").touch()
