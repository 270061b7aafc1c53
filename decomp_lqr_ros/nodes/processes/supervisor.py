"""Carries out a plan without ``launch``: starts the processes, restarts them, and ends them."""

import os
import signal
import subprocess
import sys
import time

from decomp_lqr_ros.interrupts import SIGNALS, Interrupts
from decomp_lqr_ros.nodes.processes.plan import ENDING_SECONDS, SUPERVISOR, Plan, Process
from decomp_lqr_ros.terminal import say

_PATIENCE = 15.0  # seconds for a process to end


def environment(plan: Plan) -> dict[str, str]:
    """The nodes' environment. A simulated fleet stays on this machine unless told otherwise."""
    variables = dict(os.environ, **{SUPERVISOR: str(os.getpid())})
    chosen = {"ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_LOCALHOST_ONLY"} & set(variables)
    if plan.scenario.robots.source != "external" and plan.scenario.host == "all" and not chosen:
        if variables.get("ROS_DISTRO") == "humble":
            variables["ROS_LOCALHOST_ONLY"] = "1"
        else:
            variables["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    return variables


def supervise(plan: Plan, interrupts: Interrupts) -> int:
    """Run the plan until it ends or a signal comes, and return the exit status."""
    variables = environment(plan)
    running = {process: _start(process, variables) for process in plan.processes}
    viewers = [subprocess.Popen(command, env=variables) for command in plan.viewers]
    try:
        while running and not interrupts.received:
            time.sleep(0.05)
            for process, child in list(running.items()):
                if child.poll() is None or interrupts.received:
                    continue
                del running[process]
                action = plan.after_exit(process.name, child.returncode)
                if action == "restart":
                    say(f"{process.name} ended with status {child.returncode}, and is restarted")
                    running[process] = _start(process, variables)
                elif isinstance(action, int):
                    if action and child.returncode not in (1, 2):
                        say(f"{process.name} is lost for good, with status {child.returncode}")
                    return action
        return 0
    finally:
        named = [(process.name, child) for process, child in running.items()]
        _end(
            [*named, *(("A viewer", child) for child in viewers)],
            plan.scenario.altitude is not None,
            interrupts,
        )


def _start(process: Process, variables: dict[str, str]) -> subprocess.Popen[bytes]:
    # The child inherits the mask, so a Ctrl-C waits until it is ready to handle one.
    signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        command = [sys.executable, "-m", "decomp_lqr_ros.nodes.main", *process.arguments]
        return subprocess.Popen(command, env=variables, stdin=subprocess.DEVNULL)
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)


def _end(
    children: list[tuple[str, subprocess.Popen[bytes]]], landing: bool, interrupts: Interrupts
) -> None:
    unasked = landing and interrupts.received != signal.SIGINT  # it must not count as a Ctrl-C
    terminated = unasked or interrupts.received == signal.SIGTERM
    for _, child in children:
        child.send_signal(signal.SIGTERM if terminated else signal.SIGINT)
    began = time.monotonic()
    passed_on = False
    slow = ("coordinator", "page", *(("agents", "gazebo") if landing else ()))
    for name, child in children:
        deadline = began + (ENDING_SECONDS if name.startswith(slow) else _PATIENCE)
        while child.poll() is None and time.monotonic() < deadline:
            time.sleep(0.02)
            if interrupts.insisted and not passed_on:
                passed_on = True
                for _, each in children:
                    each.send_signal(signal.SIGINT)
        if child.poll() is None:
            say(f"{name} does not end, and is killed")
            child.kill()
            child.wait()
