"""``decomp-lqr watchdog``: a command time-out for a robot whose driver has none."""

from argparse import Namespace
from importlib.util import find_spec

from decomp_lqr_ros.errors import InputError, MissingExtraError

_LONGEST = 60.0  # s


def main(options: Namespace) -> int:
    """Relay commands until a signal ends the process."""
    if not 0 < options.timeout <= _LONGEST:
        raise InputError(
            f"--timeout is {options.timeout:g}; it must be above 0, up to {_LONGEST:g} seconds"
        )
    if not find_spec("rclpy"):
        raise MissingExtraError("Without a sourced ROS 2, decomp-lqr watchdog", "ros")
    from decomp_lqr_ros.nodes.watchdog_node import Watchdog, watchdog_node

    with watchdog_node(options.arguments) as node:
        watchdog = Watchdog(node, options.input, options.output, options.timeout, options.type)
        watchdog.run(options.interrupts)
    return 0
