"""The process plan that both the launch file and ``decomp-lqr run`` carry out. It needs no ROS."""

import math
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from fnmatch import fnmatchcase
from importlib.util import find_spec
from pathlib import Path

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
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.lidars import has_lidars
from decomp_lqr_ros.terminal import say

MAX_LIVE_AGENTS = 500
"""The largest fleet that runs as ROS nodes."""

MAX_PROCESSES = 24
"""Agent processes on one host. Discovery on localhost reaches 32 processes."""

RESTARTS = 5
"""How often one process is restarted before it counts as lost for good."""

LANDING_SECONDS = 300
"""The time that a landing may take after Ctrl-C."""

ENDING_SECONDS = 420
"""The time that a node may take to end, with a landing and the report that follows."""

SUPERVISOR_PID_VARIABLE = "DECOMP_LQR_SUPERVISOR"
"""The environment variable with the id of a parent that a node must not outlive."""

_TICKS_A_PROCESS = 2500  # robots times rate; about a third of a core

# Exit statuses of the processes, and of the run.
SUCCEEDED = 0
FAILED = 1
REFUSED = 2  # for a mistake of the user's, which a restart would meet again


class Reaction(Enum):
    """What follows the exit of a process, unless that ends the run."""

    RESTART = "restart"
    GO_ON = "go on"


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

    def after_exit(self, name: str, status: int) -> Reaction | int:
        """Return what follows the exit of the process ``name``: a reaction, or the run's status."""
        if name in ("page", "nav2"):  # the fleet does not depend on them
            may_restart = self._count_restart(name)
            return Reaction.RESTART if may_restart and status != REFUSED else Reaction.GO_ON
        if status == REFUSED or (name == "coordinator" and status in (SUCCEEDED, FAILED)):
            return status
        if name == "gazebo":  # a new one would put the robots back at their starts
            return FAILED
        if status == SUCCEEDED and name.startswith("agents"):  # the coordinator has finished
            has_coordinator = any(process.name == "coordinator" for process in self.processes)
            return Reaction.GO_ON if has_coordinator else SUCCEEDED
        return Reaction.RESTART if self._count_restart(name) else FAILED

    def _count_restart(self, name: str) -> bool:
        """Count one more restart of a process, and return whether it is still allowed."""
        self._restarts[name] += 1
        return self._restarts[name] <= RESTARTS


def make_plan(arguments: Sequence[str]) -> Plan:
    """Check the scenario, list the processes, and make the folder if the coordinator is here."""
    scenario = load_scenario(arguments, live=True)
    _check_live(scenario)
    setup = resolve(scenario)
    nodes = _nodes_here(scenario)
    files = {}
    if "gazebo" in nodes:
        scenario = with_starts(scenario, setup)
        files = gazebo_files(scenario, setup)

    roles = _roles(scenario, nodes)
    has_coordinator = "coordinator" in nodes
    rviz = find_rviz(scenario, has_coordinator)
    if wants_page(scenario, only_viewer=has_coordinator and not rviz):
        roles["page"] = "page"
    if has_coordinator and find_spec("nav2_msgs"):
        roles["nav2"] = "nav2"

    folder = None
    if has_coordinator:
        folder = _run_folder(scenario, setup)
        write_files(folder, files)
        arguments = [
            f"scenario:={folder / 'scenario.yaml'}",
            f"out:={folder}",
            f"duration:={scenario.duration}",
            # The folder's copy lacks whatever lies beside the law's file.
            f"controller:={scenario.controller}",
        ]
    viewers = rviz_commands(rviz, scenario, setup, folder) if rviz else []
    processes = [Process(name, (role, *arguments)) for name, role in roles.items()]
    return Plan(scenario, processes, viewers)


def _roles(scenario: Scenario, nodes: list[str]) -> dict[str, str]:
    """Return the argument ROLE of each process that holds these ``nodes``, by its name."""
    agents = set(scenario.names)
    roles = {name: name for name in nodes if name not in agents}
    groups = _agents_by_process(scenario, [name for name in nodes if name in agents])
    is_split = any(len(group) < scenario.count for group in groups)
    if scenario.robots.source == "builtin" and has_lidars(scenario) and is_split:
        raise InputError("plant.lidar needs all agents in one process, where they can be seen")
    for k, group in enumerate(groups):
        roles[f"agents_{k}"] = f"agents:{','.join(group)}"
    return roles


def _run_folder(scenario: Scenario, setup: Setup) -> Path:
    """Return the folder of a run that was cut off and is carried on, or else a new one."""
    if scenario.controller:
        imported(scenario.controller)  # so that a mistake in it ends the run before it begins
    if folder := carry_on(scenario.out, setup):
        say(f"The run in {folder} was cut off. It is carried on, from where the robots are")
        return folder
    return create_run_folder(scenario)


def _check_live(scenario: Scenario) -> None:
    """Raise an error for a scenario that cannot run as ROS nodes on this machine."""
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
    """Try to start a node, since a bad choice of middleware would fail in every process alike."""
    if os.environ.get("ROS_SECURITY_ENABLE") == "true" or os.environ.get("RMW_IMPLEMENTATION"):
        command = [sys.executable, "-m", "decomp_lqr_ros.nodes.main", "check"]
        tried = subprocess.run(command, capture_output=True, text=True, check=False)
        if tried.returncode:
            lines = tried.stderr.strip().splitlines() or [f"status {tried.returncode}"]
            raise InputError(lines[-1].removeprefix("Error: "))


def _nodes_here(scenario: Scenario) -> list[str]:
    """Return the names of the fleet's nodes that run on this host."""
    nodes = ["coordinator", *(f"learner_{k}" for k in range(scenario.learning.learners))]
    if scenario.robots.source in ("mujoco", "gazebo"):
        nodes.append(scenario.robots.source)
    nodes += scenario.names
    if scenario.host != "all" and scenario.host not in scenario.hosts:
        raise InputError(
            f"host is {scenario.host!r}; the choices are {', '.join(['all', *scenario.hosts])}"
        )
    host_of = _hosts_of(nodes, scenario)
    here = [node for node in nodes if scenario.host in ("all", host_of.get(node))]
    if not here:
        raise InputError(f"hosts puts no node on {scenario.host}")
    return here


def _hosts_of(nodes: list[str], scenario: Scenario) -> dict[str, str]:
    """Return each node's host by the key ``hosts``, which must give each exactly one, if set."""
    host_of: dict[str, str] = {}
    for host, patterns in scenario.hosts.items():
        for pattern in patterns:
            matching = [node for node in nodes if fnmatchcase(node, pattern)]
            if not matching:
                raise InputError(
                    f"hosts: {pattern!r} of {host} matches none of {', '.join(nodes[:8])}, …"
                )
            for node in matching:
                if host_of.setdefault(node, host) != host:
                    raise InputError(f"hosts puts {node} on both {host_of[node]} and {host}")
    left_out = [node for node in nodes if node not in host_of]
    if scenario.hosts and left_out:
        raise InputError(f"hosts gives no host to {', '.join(left_out[:12])}")
    return host_of


def _agents_by_process(scenario: Scenario, names: list[str]) -> list[list[str]]:
    """Split the agents among as few processes as keep up, leaving a core to the coordinator."""
    if not names:
        return []
    if scenario.robots.per_process:
        count = math.ceil(len(names) / scenario.robots.per_process)
    else:
        needed = math.ceil(len(names) * scenario.rate / _TICKS_A_PROCESS)
        count = min(needed, max(_cores() - 1, 1), MAX_PROCESSES)
    if count > MAX_PROCESSES:
        raise TooLargeError(
            f"robots.per_process gives {count} processes, and a host is limited to {MAX_PROCESSES}"
        )
    return [group.tolist() for group in np.array_split(names, count)]


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
