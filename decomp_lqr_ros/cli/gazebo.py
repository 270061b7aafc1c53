"""``decomp-lqr gazebo``: ``run``, with the scenario's robots in Gazebo."""

from argparse import Namespace

from decomp_lqr_ros.cli import run
from decomp_lqr_ros.gazebo.installation import IN_GAZEBO, install


def main(options: Namespace) -> int:
    """Install Gazebo if that is asked for, and otherwise run a fleet in it."""
    if options.install:
        install()
        return 0
    options.arguments = [*IN_GAZEBO, *options.arguments]
    return run.main(options)
