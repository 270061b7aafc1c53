"""``decomp-lqr run``: the fleet on real DDS, without ``launch``."""

from argparse import Namespace
from importlib.util import find_spec

from decomp_lqr_ros.errors import MissingExtraError
from decomp_lqr_ros.nodes.processes.plan import make_plan
from decomp_lqr_ros.nodes.processes.supervisor import supervise
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.terminal import say


def main(options: Namespace) -> int:
    """Start the plan's processes and wait for the run to end.

    ``cli/main.py`` adds ``options.interrupts``, which records Ctrl-C and the other signals.
    """
    if not find_spec("rclpy"):
        load_scenario(options.arguments)  # a mistyped key is worth hearing of first
        raise MissingExtraError(purpose="Without a sourced ROS 2, decomp-lqr run", extra="ros")
    # On the coordinator's host, this also makes the run folder, or resumes a run that was cut off.
    plan = make_plan(options.arguments)
    say(f"Starting {', '.join(process.name for process in plan.processes)}. Ctrl-C ends the run.")
    return supervise(plan, options.interrupts)
