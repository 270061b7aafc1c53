"""Whether a run starts rviz and the live page, and how. It needs no ROS."""

import atexit
import os
import shutil
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from decomp_lqr_ros.errors import InputError, MissingExtraError, writing
from decomp_lqr_ros.gazebo.installation import ros_program
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.terminal import say
from decomp_lqr_ros.views.rviz import write_rviz_config
from decomp_lqr_ros.views.stage import Stage


def wants_page(scenario: Scenario, only_viewer: bool) -> bool:
    """Return whether the live page starts.

    It is the ``only_viewer`` on the coordinator's host if rviz does not start there.
    """
    if scenario.view == "false":
        return False
    if scenario.view == "auto" and not (only_viewer and sys.stdout.isatty()):
        return False
    installed = bool(find_spec("viser"))
    if not installed:
        say(f"The run goes on without the live page: {MissingExtraError('it', 'view')}")
    return installed


def has_display() -> bool:
    """Return whether a window can be opened."""
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def find_rviz(scenario: Scenario, has_coordinator: bool) -> str | None:
    """Return the path of rviz2 if it is to start, or else None."""
    rviz = shutil.which("rviz2")
    if scenario.rviz == "true" and not rviz:
        raise InputError(
            "rviz is true, but rviz2 is not on the PATH. It comes with ROS 2, not with pip"
        )
    wanted = scenario.rviz == "true" or (
        scenario.rviz == "auto" and has_display() and has_coordinator
    )
    return rviz if wanted else None


def rviz_commands(
    rviz: str, scenario: Scenario, setup: Setup, folder: Path | None
) -> list[list[str]]:
    """Return the commands that start rviz, and what it needs beside it.

    Its configuration goes into the run ``folder``, or a temporary one if there is none.
    """
    if not folder:
        folder = Path(tempfile.mkdtemp())
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    config = folder / "formation.rviz"
    with writing(f"in {folder}"):
        write_rviz_config(Stage.of(scenario, setup), config)
    command = [rviz, "-d", str(config), "-f", scenario.frame, "--ros-args"]
    command += ["-p", f"use_sim_time:={str(scenario.use_sim_time).lower()}"]
    if scenario.namespace:
        for topic in (topics.MARKERS, topics.GOAL):
            command += ["-r", f"/{topic}:=/{scenario.namespace.strip('/')}/{topic}"]
    # Any transform of the Fixed Frame clears rviz's warning that there is none.
    frames = ["--frame-id", scenario.frame, "--child-frame-id", "formation_origin"]
    publisher = ros_program("tf2_ros", "static_transform_publisher")
    return [command, [publisher, *frames]] if publisher else [command]
