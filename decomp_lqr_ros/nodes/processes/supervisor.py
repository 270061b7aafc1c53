"""Carries out a plan without ``launch``: starts the processes, restarts them, and ends them."""

import os
import signal
import subprocess
import sys
import time

from decomp_lqr_ros.interrupts import SIGNALS, Interrupts
from decomp_lqr_ros.nodes.processes.plan import (
    ENDING_SECONDS,
    FAILED,
    REFUSED,
    SUCCEEDED,
    SUPERVISOR_PID_VARIABLE,
    Plan,
    Process,
    Reaction,
)
from decomp_lqr_ros.terminal import say

_PATIENCE = 15.0  # s for a process to end
_POLL = 0.05  # s between looks at the processes
_ENDING_POLL = 0.02  # s between looks at one that is ending


def environment(plan: Plan) -> dict[str, str]:
    """Return the nodes' environment. By default, a simulated fleet stays on this machine."""
    variables = dict(os.environ, **{SUPERVISOR_PID_VARIABLE: str(os.getpid())})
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
            time.sleep(_POLL)
            for process, child in list(running.items()):
                if child.poll() is None or interrupts.received:
                    continue
                del running[process]
                # This is a Reaction if the run goes on, and else the run's exit status.
                action = plan.after_exit(process.name, child.returncode)
                if action is Reaction.RESTART:
                    say(f"{process.name} ended with status {child.returncode}, and is restarted")
                    running[process] = _start(process, variables)
                elif isinstance(action, int):
                    has_printed_its_error = child.returncode in (FAILED, REFUSED)
                    if action != SUCCEEDED and not has_printed_its_error:
                        say(f"{process.name} is lost for good, with status {child.returncode}")
                    return action
        return SUCCEEDED
    finally:
        children = [(process.name, child) for process, child in running.items()]
        children += [("A viewer", child) for child in viewers]
        has_drones = plan.scenario.altitude is not None  # only drones take off to an altitude
        _end(children, landing=has_drones, interrupts=interrupts)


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
    """Signal the named ``children``, wait for each to end, and kill any that does not.

    At a first signal a node ends in good order, which for drones is a ``landing``. A second Ctrl-C
    is passed on to the nodes, which then stop at once and do not wait for the landing.
    """
    # If the user has not pressed Ctrl-C, a landing is begun by SIGTERM. After a SIGINT from here,
    # the nodes would take the user's first Ctrl-C for the second.
    unasked_landing = landing and interrupts.received != signal.SIGINT
    terminated = unasked_landing or interrupts.received == signal.SIGTERM
    for _, child in children:
        child.send_signal(signal.SIGTERM if terminated else signal.SIGINT)
    began = time.monotonic()
    second_signal_sent = False
    slow: tuple[str, ...] = ("coordinator", "page")  # which wait for the report
    if landing:
        slow += ("agents", "gazebo")
    for name, child in children:
        deadline = began + (ENDING_SECONDS if name.startswith(slow) else _PATIENCE)
        while child.poll() is None and time.monotonic() < deadline:
            time.sleep(_ENDING_POLL)
            if interrupts.second_ctrl_c and not second_signal_sent:
                second_signal_sent = True
                for _, each in children:
                    each.send_signal(signal.SIGINT)
        if child.poll() is None:
            say(f"{name} does not end, and is killed")
            child.kill()
            child.wait()
