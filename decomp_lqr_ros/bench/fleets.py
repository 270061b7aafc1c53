"""Whole fleets: a crowd, a thousand simulated agents, and live nodes."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from decomp_lqr_ros.bench.data import timed_command
from decomp_lqr_ros.bench.measure import Session, alone, local_environment
from decomp_lqr_ros.bench.trials import Trial, for_seeds
from decomp_lqr_ros.errors import MissingExtraError
from decomp_lqr_ros.nodes.processes.plan import MAX_LIVE_AGENTS
from decomp_lqr_ros.readers.scenario_file import settings_from
from decomp_lqr_ros.run_folder.summary import read_summary
from decomp_lqr_ros.views.text_tables import duration, table

_START_UP = 100.0  # s that live nodes may take to start
_LEAST_DELIVERED = 0.95  # share of the ticks, for a live fleet that keeps up
_LARGEST_GAP = 5e-4  # of the gain of a live fleet that keeps up


@dataclass(frozen=True)
class CrowdRun:
    """The least distance over the safe distance, and the largest error in either shape in m."""

    closest_share: float
    worst_error: float


def simulate(session: Session) -> Iterator[str]:
    """``decomp-lqr simulate`` from start to report, beside the time it simulates."""
    count = 20 if session.quick else 1000
    seconds = 5 if session.quick else 30
    rows = []
    for hops in ("none", "3"):
        arguments = ["shape:=grid", "graph:=grid", f"agents:={count}", f"duration:={seconds}"]
        arguments.append(f"control.hops:={hops}")
        with tempfile.TemporaryDirectory() as folder:
            took, memory = alone(timed_command, "simulate", *arguments, f"out:={folder}")
        rows.append([hops, duration(took), f"{seconds / took:.2f}", f"{memory / 1e6:.0f} MB"])
    title = (
        f"simulate, {count} agents for {seconds} s at 50 Hz, with the safety filter, log and report"
    )
    yield table(title, ("hops", "time", "× real time", "process"), rows)


def crowd(session: Session) -> Iterator[str]:
    """The shipped ``crowd`` scenario over many seeds, judged on the robots' true positions."""
    runs = for_seeds(_crowd_run, range(1 if session.quick else 100))
    row = [
        f"{min(run.closest_share for run in runs):.1%}",
        f"{1e3 * max(run.worst_error for run in runs):.1f} mm",
    ]
    title = f"30 noisy, unequal robots form two tight shapes, {len(runs)} seeds"
    yield table(title, ("least ÷ safe distance", "farthest from a slot"), [row])


def _crowd_run(seed: int) -> CrowdRun:
    """The errors are taken just before the shape changes, and at the end."""
    trial = Trial(settings_from(["scenario:=crowd", f"seed:={seed}"]))
    before_the_change = trial.scenario.schedule[0]["time"] - 0.1
    worst_error = 0.0
    for end in (before_the_change, trial.scenario.duration):
        trial.run(end - trial.now)
        worst_error = max(worst_error, trial.errors.max())
    return CrowdRun(trial.closest_share, worst_error)


def live(session: Session) -> Iterator[str]:
    """The most agent nodes that deliver 95 % of their ticks at 20 Hz, found by bisection."""
    if not find_spec("rclpy"):
        yield f"\nLeft out: {MissingExtraError('The live benchmark', 'ros')}"
        return
    step = 4 if session.quick else 50
    seconds = 6 if session.quick else 20
    count = 4 if session.quick else MAX_LIVE_AGENTS
    enough = 0
    too_many = count + step
    rows = []
    while too_many - enough > step:
        summary = _live_run(count, seconds)
        delivered = summary.get("ticks_delivered") or 0.0
        gap = summary.get("gap")
        keeps_up = delivered >= _LEAST_DELIVERED and gap is not None and gap <= _LARGEST_GAP
        gain = "none" if gap is None else f"{summary['seconds_to_gain']:.1f} s, {100 * gap:.2g} %"
        rows.append([str(count), gain, f"{delivered:.1%}", "yes" if keeps_up else "no"])
        if keeps_up:
            enough = count
        else:
            too_many = count
        count = (enough + too_many) // (2 * step) * step
    header = ("agent nodes", "gain after, and its gap", "ticks delivered", "≤ 0.05 %, ≥ 95 %")
    yield table(f"Live nodes at 20 Hz for {seconds} s: {enough} keep up", header, rows)


def _live_run(count: int, seconds: float) -> dict[str, Any]:
    """The summary of ``decomp-lqr run``, on this machine only and in a namespace of its own."""
    arguments = [f"agents:={count}", f"duration:={seconds}", f"namespace:=bench_{os.getpid()}"]
    arguments += ["rate:=20", "shape:=grid", "graph:=random", "rviz:=false", "report:=false"]
    local = local_environment()
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "decomp_lqr_ros", "run", *arguments, f"out:={folder}"]
        with subprocess.Popen(command, env=local, stdout=subprocess.DEVNULL) as process:
            try:
                process.wait(seconds + _START_UP)
            except subprocess.TimeoutExpired:  # too many to be ready at one time
                process.terminate()
        return read_summary(Path(folder)) or {}
