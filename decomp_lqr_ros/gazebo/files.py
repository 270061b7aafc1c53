"""What a run in Gazebo needs before it starts: every robot's start, the world and the bridge."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import writing
from decomp_lqr_ros.gazebo.channels import bridge_text
from decomp_lqr_ros.gazebo.world import world_text
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.starts import start_places

WORLD_FILE = "world.sdf"
BRIDGE_FILE = "bridge.yaml"
LOG_FILE = "gazebo.log"


def with_starts(scenario: Scenario, setup: Setup) -> Scenario:
    """Return the scenario with a ``start`` for every robot, from which its odometry counts."""
    starts = dict(zip(setup.names, start_places(scenario, setup).round(3), strict=True))
    each = {}
    for name in setup.names_with_leader:
        start = starts.get(name, np.zeros(2))  # a leader starts at the origin
        each[name] = {"start": tuple(start.tolist())} | scenario.robots.each.get(name, {})
    return replace(scenario, robots=replace(scenario.robots, each=each))


def gazebo_files(scenario: Scenario, setup: Setup) -> dict[str, str]:
    """Return the text of each file by its name. Raises ``InputError`` if a model is missing."""
    return {WORLD_FILE: world_text(scenario, setup), BRIDGE_FILE: bridge_text(scenario)}


def write_files(folder: Path, files: dict[str, str]) -> None:
    """Write the texts ``files`` into the run ``folder``, under their names."""
    with writing(f"in {folder}"):
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
