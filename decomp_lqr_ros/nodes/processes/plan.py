"""The process plan that both the launch file and ``decomp-lqr run`` carry out. It needs no ROS."""

import math
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from importlib.util import find_spec

import numpy as np

from decomp_lqr_ros.errors import InputError, MissingExtraError, TooLargeError, warn
from decomp_lqr_ros.fleet.coordinator.law.loading import imported
from decomp_lqr_ros.gazebo.files import gazebo_files, with_starts, write_files
from decomp_lqr_ros.gazebo.installation import MISSING, find_gazebo
from decomp_lqr_ros.nodes.processes.viewers import find_rviz, rviz_commands, wants_page
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.run_folder.carrying_on import carry_on
from decomp_lqr_ros.run_folder.folder import create_run_folder
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.sim.lidars import has_lidars
from decomp_lqr_ros.terminal import say

MAX_LIVE_AGENTS = 500
MAX_PROCESSES = 24
"""Agent processes on one host. Discovery on localhost reaches 32 processes."""

RESTARTS = 5
"""How often one process is restarted before it counts as lost for good."""

LANDING_SECONDS = 300
ENDING_SECONDS = 420
"""What a landing may take after Ctrl-C, and what a node may, with the report that follows."""

SUPERVISOR = "DECOMP_LQR_SUPERVISOR"
"""The environment variable with the id of a parent that a node must not outlive."""

_TICKS_A_PROCESS = 2500  # robots times rate; about a third of a core


@dataclass(frozen=True)
class Process:
    """One ``decomp-lqr-node`` with its ``arguments``."""

    name: str
    arguments: tuple[str, ...]


@dataclass
class Plan:
    """The ``processes`` of this host, and ``viewers``: commands whose fate does not matter."""

    scenario: Scenario
    processes: list[Process]
    viewers: list[list[str]]
    _restarts: Counter[str] = field(default_factory=Counter)

    def after_exit(self, name: str, code: int) -> int | str:
        """What follows an exit: ``"restart"``, ``"go on"``, or the run's exit status."""
        led_here = any(process.name == "coordinator" for process in self.processes)
        if name in ("page", "nav2"):  # the fleet does not depend on them
            self._restarts[name] += 1
            return "restart" if code != 2 and self._restarts[name] <= RESTARTS else "go on"
        if code == 2 or (name == "coordinator" and code in (0, 1)):
            return code
        if name == "gazebo":  # a new one would put the robots back at their starts
            return 1
        if code == 0 and name.startswith("agents"):  # they leave when the coordinator finishes
            return "go on" if led_here else 0
        self._restarts[name] += 1
        return "restart" if self._restarts[name] <= RESTARTS else 1


def make_plan(arguments: Sequence[str]) -> Plan:
    """Check the scenario, list the processes, and make the folder if the coordinator is here."""
    scenario = load_scenario(arguments, live=True)
    _check_live(scenario)
    setup = resolve(scenario)
    here = _nodes_here(scenario)
    names = set(scenario.names)
    scenario = with_starts(scenario, setup) if "gazebo" in here else scenario
    files = gazebo_files(scenario, setup) if "gazebo" in here else {}
    roles = [(name, name) for name in here if name not in names]
    crews = _crews(scenario, [name for name in here if name in names])
    together = [len(crew) for crew in crews] in ([], [scenario.count])
    if scenario.robots.source == "builtin" and has_lidars(scenario) and not together:
        raise InputError("plant.lidar needs all agents in one process, where they can be seen")
    roles += [(f"agents_{k}", f"agents:{','.join(crew)}") for k, crew in enumerate(crews)]
    led_here = "coordinator" in here
    folder = None
    rviz = find_rviz(scenario, led_here)
    if wants_page(scenario, alone=led_here and not rviz):
        roles.append(("page", "page"))
    if led_here and find_spec("nav2_msgs"):
        roles.append(("nav2", "nav2"))
    if led_here:
        if scenario.controller:
            imported(scenario.controller)  # so that a mistake in it ends the run before it begins
        if folder := carry_on(scenario.out, setup):
            say(f"The run in {folder} was cut off. It is carried on, from where the robots are")
        else:
            folder = create_run_folder(scenario)
        write_files(folder, files)
        stored = folder / "scenario.yaml"
        arguments = [f"scenario:={stored}", f"out:={folder}", f"duration:={scenario.duration}"]
        # The folder's copy lacks whatever lies beside the law's file.
        arguments = [*arguments, f"controller:={scenario.controller}"]
    viewers = rviz_commands(rviz, scenario, setup, folder) if rviz else []
    return Plan(scenario, [Process(name, (role, *arguments)) for name, role in roles], viewers)


def _check_live(scenario: Scenario) -> None:
    if scenario.count > MAX_LIVE_AGENTS:
        raise TooLargeError(
            f"Live nodes are limited to {MAX_LIVE_AGENTS} agents, and this fleet has "
            f"{scenario.count}. Use decomp-lqr simulate, with control.hops for thousands"
        )
    if scenario.plant.leader:
        raise InputError("plant.leader is for simulate; a live leader publishes its own state")
    plant = scenario.plant
    if plant.loss or plant.delay or plant.jitter or any(plant.stalls):
        raise InputError(
            "plant.loss and plant.delay are for simulate, as are plant.jitter and plant.stalls; "
            "live nodes have a real network"
        )
    _check_middleware()
    by_tf = any(scenario.robots.of(name).state == "tf" for name in scenario.names)
    if scenario.robots.source == "external" and by_tf and not find_spec("tf2_msgs"):
        raise InputError("robots.state tf needs tf2_msgs, which comes with ROS 2 and not with pip")
    if os.environ.get("RMW_IMPLEMENTATION") == "rmw_zenoh_cpp":
        warn("Under rmw_zenoh, nodes find each other only once rmw_zenohd is running")
    if scenario.robots.source == "mujoco" and not find_spec("mujoco"):
        raise MissingExtraError("robots.source mujoco", "mujoco")
    if scenario.robots.source == "gazebo" and not find_gazebo():
        raise InputError(MISSING)


def _check_middleware() -> None:
    """A choice of middleware or security that cannot work would fail in every process alike."""
    if os.environ.get("ROS_SECURITY_ENABLE") == "true" or os.environ.get("RMW_IMPLEMENTATION"):
        command = [sys.executable, "-m", "decomp_lqr_ros.nodes.main", "check"]
        tried = subprocess.run(command, capture_output=True, text=True, check=False)
        if tried.returncode:
            lines = tried.stderr.strip().splitlines() or [f"status {tried.returncode}"]
            raise InputError(lines[-1].removeprefix("Error: "))


def _nodes_here(scenario: Scenario) -> list[str]:
    nodes = ["coordinator", *(f"learner_{k}" for k in range(scenario.learning.learners))]
    simulator = [scenario.robots.source] * (scenario.robots.source in ("mujoco", "gazebo"))
    nodes += [*simulator, *scenario.names]
    if scenario.host != "all" and scenario.host not in scenario.hosts:
        raise InputError(
            f"host is {scenario.host!r}; the choices are {', '.join(['all', *scenario.hosts])}"
        )
    placed: dict[str, str] = {}
    for host, patterns in scenario.hosts.items():
        for pattern in patterns:
            if not (matching := [node for node in nodes if fnmatchcase(node, pattern)]):
                raise InputError(
                    f"hosts: {pattern!r} of {host} matches none of {', '.join(nodes[:8])}, …"
                )
            for node in matching:
                if placed.setdefault(node, host) != host:
                    raise InputError(f"hosts puts {node} on both {placed[node]} and {host}")
    if scenario.hosts and (homeless := [node for node in nodes if node not in placed]):
        raise InputError(f"hosts gives no host to {', '.join(homeless[:12])}")
    if not (here := [node for node in nodes if scenario.host in ("all", placed.get(node))]):
        raise InputError(f"hosts puts no node on {scenario.host}")
    return here


def _crews(scenario: Scenario, names: list[str]) -> list[list[str]]:
    """Agents by process: as few processes as keep up, leaving a core to the coordinator."""
    if not names:
        return []
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    count = min(
        math.ceil(len(names) * scenario.rate / _TICKS_A_PROCESS), max(cores - 1, 1), MAX_PROCESSES
    )
    if scenario.robots.per_process:
        count = math.ceil(len(names) / scenario.robots.per_process)
    if count > MAX_PROCESSES:
        raise TooLargeError(
            f"robots.per_process gives {count} processes, and a host is limited to {MAX_PROCESSES}"
        )
    return [crew.tolist() for crew in np.array_split(names, count)]
