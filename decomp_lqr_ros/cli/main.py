"""Reads the command line. A command's module is imported only when it runs."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.terminal import complain
from decomp_lqr_ros.version import __version__
from decomp_lqr_ros.watchdog import COMMAND_TYPES, DEFAULT_INPUT, DEFAULT_OUTPUT, DEFAULT_TIMEOUT

_EPILOG = """examples:
  decomp-lqr simulate agents:=20 shape:=wedge plant.spread:=0.5
  decomp-lqr run scenario:=figure_eight duration:=60
  decomp-lqr sweep --vary controller=none,my_law.py:pd --seeds 20
  decomp-lqr learn runs/first/log.csv

Every key is in docs/scenarios.md. Exit status: 0 success, 1 a failed run, 2 bad input."""

BENCHMARKS = {
    "learning": "dense",
    "solving": "dense",
    "hops": "neighbours",
    "million": "neighbours",
    "noise": "data",
    "log": "data",
    "wheels": "lab",
    "peer": "lab",
    "safety": "faults",
    "honest": "faults",
    "crowd": "fleets",
    "simulate": "fleets",
    "live": "fleets",
    "worlds": "worlds",
    "route": "worlds",
    "drones": "flights",
    "unequal": "dense",
    "endurance": "endurance",
    "localisation": "localisation",
    "leader": "leading",
    "swaps": "swaps",
    "planning": "swaps",
    "lidar": "lidar",
    "discrete": "discrete",
    "operators": "operators",
    "patrol": "patrol",
    "forest": "forest",
    "carry": "carry",
    "laws": "laws",
    "tick": "tick",
    "guarantee": "guarantees",
    "page": "page",
}
"""Each case of ``decomp-lqr bench``, and the module in ``bench`` with a function of its name."""


def parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    top = argparse.ArgumentParser(
        prog="decomp-lqr",
        description="Hold robots in formation with an optimal gain that is learned online.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"decomp-lqr {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
        )

    run = command("run", "start the nodes on real DDS and supervise them")
    simulate = command("simulate", "run the same fleet in one process, without ROS")
    learn = command("learn", "learn a gain from a recorded table or ROS 2 bag")
    learn.add_argument("log", metavar="LOG", help="a CSV log, a run folder or a bag")
    gazebo = command("gazebo", "run the fleet in Gazebo, by default four TurtleBots")
    gazebo.add_argument("--install", action="store_true", help="only install Gazebo, if need be")
    sweep = command("sweep", "simulate every combination of some keys' values, over many seeds")
    _add_sweep_arguments(sweep)
    for each in (run, simulate, learn, gazebo, sweep):
        each.add_argument(
            "arguments", nargs="*", metavar="key:=value", help="scenario:=FILE, or any scenario key"
        )
    discover = command("discover", "print a scenario for the robots that are heard on DDS")
    discover.add_argument("--seconds", type=float, default=5.0, help="how long to listen (5)")
    _add_watchdog_arguments(
        command("watchdog", "on a robot: relay its commands, and send zero when they cease")
    )

    report = command("report", "write report.html for a run folder")
    report.add_argument("folder", metavar="FOLDER")
    report.add_argument("--gif", metavar="FILE", help="also save the animation to this file")
    compare = command("compare", "set run folders side by side in one report")
    compare.add_argument("folders", nargs="+", metavar="FOLDER")
    compare.add_argument("--out", metavar="FOLDER", help="for the report (a new one under runs/)")
    for each in (report, compare):
        each.add_argument("--charts", choices=("pdf", "svg"), help="also save the charts as files")

    paper = command("paper", "print the paper's two tables beside ours")
    paper.add_argument("--seeds", type=int, default=3, help="random fleets for Table 2 (3)")
    paper.add_argument(
        "--agents", type=int, default=100, help="the fleet's size (100, as published)"
    )
    bench = command("bench", "measure speed, memory and gap beside the peers")
    bench.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(BENCHMARKS)} (all)")
    bench.add_argument("--quick", action="store_true", help="small sizes, to see that it works")
    bench.add_argument("--threads", type=int, default=1, help="BLAS threads for everyone (1)")
    bench.add_argument("--out", metavar="FOLDER", help="for the curves (a new folder under runs/)")
    return top


def _add_sweep_arguments(sweep: argparse.ArgumentParser) -> None:
    sweep.epilog = "With the same out:=FOLDER, a sweep that was interrupted carries on."
    sweep.add_argument(
        "--vary", action="append", default=[], metavar="KEY=A,B", help="a key and its values"
    )
    sweep.add_argument("--seeds", type=int, default=10, metavar="N", help="for each (%(default)s)")
    sweep.add_argument("--jobs", type=int, metavar="N", help="runs at a time (one for each core)")
    sweep.add_argument("--dask", metavar="ADDRESS", help="run on the cluster of this scheduler")


def _add_watchdog_arguments(watchdog: argparse.ArgumentParser) -> None:
    watchdog.epilog = "For a robot in a namespace, add --ros-args -r __ns:=/tb3_0"
    watchdog.add_argument(
        "input",
        nargs="?",
        default=DEFAULT_INPUT,
        metavar="IN",
        help="the topic on which commands arrive (%(default)s)",
    )
    watchdog.add_argument(
        "output",
        nargs="?",
        default=DEFAULT_OUTPUT,
        metavar="OUT",
        help="the topic of the robot's driver (%(default)s)",
    )
    watchdog.add_argument(
        "--timeout",
        type=float,
        default=DEFAULT_TIMEOUT,
        metavar="SECONDS",
        help="the silence after which zero is sent (%(default)s)",
    )
    watchdog.add_argument(
        "--type", choices=COMMAND_TYPES, help="the commands' type (found from the ROS graph)"
    )


def _parsed(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the options. Their ``arguments`` have every ``key:=value``, also after an option."""
    top = parser()
    options, rest = top.parse_known_args(arguments)
    if rest and not (hasattr(options, "arguments") and all(":=" in word for word in rest)):
        top.error(f"unrecognized arguments: {' '.join(rest)}")
    options.arguments = [*getattr(options, "arguments", []), *rest]
    return options


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    ros_start = arguments.index("--ros-args") if "--ros-args" in arguments else len(arguments)
    options = _parsed(arguments[:ros_start])
    options.arguments += arguments[ros_start:]
    # A fleet and a watchdog end in good order at Ctrl-C. The other commands just stop.
    fleet = options.command in ("run", "simulate", "gazebo") and "--install" not in arguments
    guard = Interrupts() if fleet or options.command == "watchdog" else nullcontext()
    with warnings.catch_warnings(), guard as options.interrupts:
        warnings.simplefilter("ignore", DeprecationWarning)  # libraries' own, and no use to users
        warnings.showwarning = lambda message, *_, **__: complain(f"Warning: {message}")
        try:
            return int(import_module(f"{__package__}.{options.command}").main(options))
        except DecompLqrError as error:
            complain(f"Error: {error}")
            return 2
        except KeyboardInterrupt:
            return 130  # as a shell reports SIGINT
