"""``decomp-lqr-node``: one process of the fleet. The process plan starts these."""

import os
import signal
import sys
import traceback
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Protocol

from decomp_lqr_ros.errors import DecompLqrError, DecompLqrWarning, InputError, MissingExtraError
from decomp_lqr_ros.gazebo.bindings import Gazebo, load_gazebo
from decomp_lqr_ros.interrupts import Interrupts, exit_within
from decomp_lqr_ros.terminal import complain

USAGE = """usage: decomp-lqr-node ROLE [key:=value ...] [--ros-args ...]
ROLE is coordinator, learner_<k>, mujoco, gazebo, page, nav2, agents (all of them) or
agents:<name>,<name>,... The role check only tries whether a node can be started."""

_CYCLONE = "<Discovery><MaxAutoParticipantIndex>60</MaxAutoParticipantIndex></Discovery>"
"""Without multicast, Humble's Cyclone DDS would stop at ten processes on a host."""

REFUSED = 2
"""The exit status after a mistake of the user's, which a restart would meet again."""

CRASHED = 70
"""The exit status after a fault in the program itself, which a restart may get past."""

_TIDYING = 10  # s for leaving DDS once the work is done; the supervisor's patience is longer


class _Runnable(Protocol):
    """The node, or the nodes, of one process."""

    def run(self, interrupts: Interrupts) -> int: ...


def main() -> int:
    """Run the role that the command line names, and return the exit status."""
    split = sys.argv.index("--ros-args") if "--ros-args" in sys.argv else len(sys.argv)
    own_arguments = sys.argv[1:split]
    ros_arguments = sys.argv[split:]
    if not own_arguments or own_arguments[0] in ("-h", "--help"):
        print(USAGE)
        return 0 if own_arguments else REFUSED
    role, *arguments = own_arguments
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    os.environ.setdefault("CYCLONEDDS_URI", _CYCLONE)
    warnings.simplefilter("ignore", DecompLqrWarning)  # whoever started the nodes has shown them
    with Interrupts() as interrupts, ExitStack() as tidying:
        try:
            gazebo = load_gazebo() if role == "gazebo" else None
            _start_ros(ros_arguments, tidying, try_node=role == "check")
            if role == "check":
                status = 0
            else:
                nodes = _make_nodes(role, arguments, ros_arguments, gazebo)
                status = int(nodes.run(interrupts))
        except DecompLqrError as error:
            prefix = "The run goes on without the live page:" if role == "page" else "Error:"
            complain(f"{prefix} {error}")
            status = REFUSED
        except Exception:
            traceback.print_exc()
            status = CRASHED
        if interrupts.received == signal.SIGTERM:
            status = 128 + signal.SIGTERM  # as a shell reports it
        interrupts.received = interrupts.received or signal.SIGINT  # stay deaf while exiting
        exit_within(_TIDYING, status)
    return status


def _start_ros(ros_arguments: list[str], tidying: ExitStack, try_node: bool) -> None:
    """Initialise rclpy, and have ``tidying`` shut it down. Raises ``InputError`` if ROS fails."""
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError:
        raise MissingExtraError("Running nodes without a sourced ROS 2", "ros") from None
    try:
        arguments = [sys.argv[0], *ros_arguments]
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
        tidying.callback(rclpy.try_shutdown)
        if try_node:
            rclpy.create_node("formation_check", enable_rosout=False).destroy_node()
    except RuntimeError as error:
        cause = " ".join(str(error).split()).partition(", at ")[0]
        hint = ""
        if os.environ.get("ROS_SECURITY_ENABLE") == "true":
            hint = (
                ". SROS 2 is enabled. It needs a keystore with an enclave for the fleet, and a "
                "middleware with its security libraries, which the pip packages lack"
            )
        raise InputError(f"ROS 2 cannot start a node: {cause}{hint}") from None


def _make_nodes(
    role: str, arguments: list[str], ros_arguments: list[str], gazebo: Gazebo | None
) -> _Runnable:
    """Return the nodes that play a ``role``. Raises ``InputError`` for an unknown one."""
    # Imported here, after the BLAS threads are chosen and with signals in hand.
    import numpy as np

    from decomp_lqr_ros.nodes.agent.node import AgentNodes
    from decomp_lqr_ros.nodes.coordinator.node import CoordinatorNode
    from decomp_lqr_ros.nodes.learner_node import LearnerNode
    from decomp_lqr_ros.nodes.simulators.physics_node import PhysicsNode
    from decomp_lqr_ros.readers.resolve import resolve
    from decomp_lqr_ros.readers.scenario_file import load_scenario
    from decomp_lqr_ros.run_folder.folder import create_run_folder

    scenario = load_scenario([*arguments, *ros_arguments], live=True)
    setup = resolve(scenario)
    # Only the folder's own scenario may carry on in it; any other run needs a new one.
    folder = None
    if scenario.out and f"scenario:={Path(scenario.out, 'scenario.yaml')}" in arguments:
        folder = Path(scenario.out)
    if role == "coordinator":
        return CoordinatorNode(scenario, setup, folder or create_run_folder(scenario))
    if role == "mujoco":
        return PhysicsNode(scenario, setup)
    if gazebo and folder:
        from decomp_lqr_ros.nodes.simulators.gazebo_node import GazeboNode

        return GazeboNode(scenario, gazebo, folder)
    if role == "page":
        try:
            from decomp_lqr_ros.nodes.clients.page_node import PageNode
        except ImportError as error:
            raise MissingExtraError(f"it lacks {error.name}, and", "view") from None
        return PageNode(scenario, setup)
    if role == "nav2":
        from decomp_lqr_ros.nodes.nav2.node import Nav2Node

        return Nav2Node(scenario)
    learners = [f"learner_{k}" for k in range(scenario.learning.learners)]
    if role in learners:
        return LearnerNode(scenario, setup, learners.index(role))
    kind, _, listed = role.partition(":")
    names = listed.split(",") if listed else setup.names
    if kind == "agents" and set(names) <= set(setup.names):
        return AgentNodes(scenario, setup, np.flatnonzero(np.isin(setup.names, names)))
    raise InputError(f"This scenario has no role {role}.\n{USAGE}")


if __name__ == "__main__":
    sys.exit(main())
