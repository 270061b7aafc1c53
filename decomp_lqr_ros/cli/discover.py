"""``decomp-lqr discover``: a scenario for the robots that are heard. It commands nothing."""

from argparse import Namespace
from importlib.util import find_spec

from decomp_lqr_ros.errors import InputError, MissingExtraError
from decomp_lqr_ros.scenario.discovery import discovered
from decomp_lqr_ros.terminal import complain, say

_LONGEST = 600.0  # s


def main(options: Namespace) -> int:
    """Print the scenario, and everything else to standard error."""
    if not 0 < options.seconds <= _LONGEST:
        raise InputError(
            f"--seconds is {options.seconds:g}; it must be above 0, up to {_LONGEST:g}"
        )
    if not find_spec("rclpy"):
        raise MissingExtraError("Without a sourced ROS 2, decomp-lqr discover", "ros")
    from decomp_lqr_ros.nodes.clients.survey import survey

    complain(f"Listening for {options.seconds:g} s")
    text, remarks = discovered(survey(options.seconds))
    say(text.rstrip())
    for remark in remarks:
        complain(f"Warning: {remark}")
    return 0
