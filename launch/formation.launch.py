"""Starts a fleet: ``ros2 launch decomp_lqr_ros formation.launch.py [key:=value ...]``."""

import json
import sys
from pathlib import Path
from typing import Any

from launch.actions import DeclareLaunchArgument, ExecuteProcess, LogInfo, OpaqueFunction, Shutdown
from launch_ros.actions import Node

from decomp_lqr_ros.nodes.plan import ENDING_SECONDS, Plan, Process, make_plan
from decomp_lqr_ros.scenario.keys import KEYS
from launch import LaunchContext, LaunchDescription


def generate_launch_description() -> LaunchDescription:
    """One argument for each scenario key. Left empty, the scenario file or the default holds."""
    about = {"scenario": "A scenario file, or the name of a shipped one"} | {
        name: f"{key['description']} (unless set: {json.dumps(key['default'])})"
        for name, key in KEYS.items()
    }
    arguments = [
        DeclareLaunchArgument(name, default_value="", description=text)
        for name, text in about.items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=_start)])


def _start(context: LaunchContext) -> list[Any]:
    given = context.launch_configurations
    words = [f"{name}:={given[name]}" for name in ("scenario", *KEYS) if given.get(name)]
    # Typed after this file's name, a word that is no key is a mistake. Typed after the name of
    # a file that includes this one, it may be that file's own argument.
    if Path(__file__).name in (Path(word).name for word in sys.argv):
        words += [word for word in context.argv or () if not word.startswith("launch-prefix")]
    plan = make_plan(words)
    viewers = [ExecuteProcess(cmd=command, output="log") for command in plan.viewers]
    return [*(_node(plan, process) for process in plan.processes), *viewers]


def _node(plan: Plan, process: Process) -> Node:
    def on_exit(event: Any, context: LaunchContext) -> Any:
        action = "go on" if context.is_shutdown else plan.after_exit(process.name, event.returncode)
        if action == "restart":
            return [LogInfo(msg=f"{process.name} is restarted"), _node(plan, process)]
        if action == 0:
            return Shutdown(reason="the run is over")
        if action != "go on":
            raise RuntimeError(
                f"The run failed: {process.name} ended with status {event.returncode}"
            )
        return None

    return Node(
        package="decomp_lqr_ros",
        executable="decomp-lqr-node",
        exec_name=process.name,
        arguments=list(process.arguments),
        output="screen",
        sigterm_timeout=str(ENDING_SECONDS),
        on_exit=on_exit,
    )
