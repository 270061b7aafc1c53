"""Carries out a plan under ``ros2 launch``, for both launch files."""

import inspect
import json
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from launch.actions import (
    DeclareLaunchArgument,
    EmitEvent,
    ExecuteProcess,
    GroupAction,
    IncludeLaunchDescription,
    LogInfo,
    OpaqueFunction,
    Shutdown,
)
from launch.events.process import SignalProcess
from launch.utilities import normalize_to_list_of_substitutions, perform_substitutions
from launch_ros.actions import Node

from decomp_lqr_ros.nodes.processes.plan import (
    ENDING_SECONDS,
    SUCCEEDED,
    Process,
    Reaction,
    make_plan,
)
from decomp_lqr_ros.scenario.keys import KEYS
from launch import LaunchContext, LaunchDescription

_INHERITED = ("scenario", "agents", *(key for key in KEYS if "." in key))
"""Names that can only be meant for the fleet, when typed after a file that includes this one."""


def fleet_description(file: str, first: Sequence[str] = ()) -> LaunchDescription:
    """Return the description of the launch ``file``, whose own arguments come ``first``.

    It has one argument for each scenario key. Left empty, the scenario or the default holds.
    """
    about = {"scenario": "A scenario file, or the name of a shipped one"}
    for name, key in KEYS.items():
        about[name] = f"{key['description']} (unless set: {json.dumps(key['default'])})"
    arguments = [
        DeclareLaunchArgument(name, default_value="", description=text)
        for name, text in about.items()
    ]
    # The group keeps these from a file that includes this one.
    start = OpaqueFunction(function=_start, args=[file, first])
    return LaunchDescription([GroupAction([*arguments, start])])


def _start(context: LaunchContext, file: str, first: Sequence[str]) -> list[Any]:
    """Return the actions that start the fleet."""
    alone = file in (Path(word).name for word in sys.argv)  # and not included by another file
    arguments = [*first, *_scenario_arguments(context, alone), *_ros_arguments(context)]
    return _Fleet(arguments, alone).actions


def _scenario_arguments(context: LaunchContext, alone: bool) -> list[str]:
    """Return the launch configurations that are meant for the fleet, as ``key:=value``."""
    given = context.launch_configurations
    typed = [word.partition(":=")[0] for word in context.argv or ()]
    inherited = [name for name in typed if name in _INHERITED]
    arguments = []
    for name in (*inherited, "use_sim_time", *_passed(context)):
        is_key = name in KEYS or name == "scenario"
        # Typed after this file's own name, a word that is no key is a mistake, and is refused.
        is_ours = is_key or (alone and "launch-prefix" not in name)
        if is_ours and given.get(name):
            arguments.append(f"{name}:={given[name]}")
    if pushed_namespace := given.get("ros_namespace", "").strip("/"):
        arguments.append(f"namespace:={pushed_namespace}")
    return arguments


def _ros_arguments(context: LaunchContext) -> list[str]:
    """Return what ``SetParameter`` and ``SetParametersFromFile`` have set, as ROS arguments."""
    arguments = ["--ros-args"]
    for each in context.launch_configurations.get("global_params", ()):
        if isinstance(each, tuple):
            arguments += ["-p", f"{each[0]}:={each[1]}"]
        else:
            arguments += ["--params-file", str(each)]
    return arguments


def _passed(context: LaunchContext) -> list[str]:
    """Return the names of the arguments given to this file, without those its parents have set.

    launch keeps both in one table, so the action that includes it is looked for on the stack.
    """
    for frame in inspect.stack(0):
        action = frame.frame.f_locals.get("entity")
        if isinstance(action, IncludeLaunchDescription):
            names = (normalize_to_list_of_substitutions(n) for n, _ in action.launch_arguments)
            return [perform_substitutions(context, name) for name in names]
    return [name for name in context.launch_configurations if name in (*KEYS, "scenario")]


class _Fleet:
    """One fleet's processes. Unless it runs ``alone``, its end leaves the others running."""

    def __init__(self, arguments: list[str], alone: bool) -> None:
        self._plan = make_plan(arguments)
        self._alone = alone
        self._over = False
        self.actions = [ExecuteProcess(cmd=command, output="log") for command in self._plan.viewers]
        for process in self._plan.processes:
            self._add(process)

    def _add(self, process: Process) -> Node:
        node = Node(
            package="decomp_lqr_ros",
            executable="decomp-lqr-node",
            exec_name=process.name,
            arguments=list(process.arguments),
            output="screen",
            sigterm_timeout=str(ENDING_SECONDS),
            on_exit=lambda event, context: self._on_exit(process, event.returncode, context),
        )
        self.actions = [*self.actions, node]
        return node

    def _on_exit(self, process: Process, status: int, context: LaunchContext) -> Any:
        """Return the actions that follow the exit of a ``process``, if any do."""
        if context.is_shutdown or self._over:
            return None
        reaction = self._plan.after_exit(process.name, status)
        if reaction is Reaction.GO_ON:
            return None
        if reaction is Reaction.RESTART:
            return [LogInfo(msg=f"{process.name} is restarted"), self._add(process)]
        if reaction == SUCCEEDED:
            text = "The run is over"
        else:
            text = f"The run failed: {process.name} ended with status {status}"
        if self._alone and reaction != SUCCEEDED:
            raise RuntimeError(text)  # which gives ros2 launch a status of failure
        if self._alone:
            return Shutdown(reason=text)
        self._over = True
        ending = SignalProcess(
            signal_number=signal.SIGINT, process_matcher=self.actions.__contains__
        )
        return [LogInfo(msg=text), EmitEvent(event=ending)]
