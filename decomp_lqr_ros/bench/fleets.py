"""Whole fleets: a crowd, a thousand simulated agents, and live nodes."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from decomp_lqr_ros.bench.data import timed_command
from decomp_lqr_ros.bench.measure import Session, alone, verdict
from decomp_lqr_ros.bench.trials import Trial, for_seeds
from decomp_lqr_ros.errors import MissingExtraError
from decomp_lqr_ros.nodes.processes.plan import MAX_LIVE_AGENTS
from decomp_lqr_ros.readers.scenario_file import settings_from
from decomp_lqr_ros.run_folder.summary import read_summary
from decomp_lqr_ros.views.text_tables import duration, table

_START_UP = 100.0  # s


def simulate(session: Session) -> Iterator[str]:
    """``decomp-lqr simulate`` from start to report, beside the time it simulates."""
    count, seconds, rows = *((20, 5) if session.quick else (1000, 30)), []
    for hops in ("none", "3"):
        with tempfile.TemporaryDirectory() as folder:
            arguments = [f"agents:={count}", f"duration:={seconds}", f"control.hops:={hops}"]
            arguments.append(f"out:={folder}")
            took, memory = alone(
                timed_command, "simulate", "shape:=grid", "graph:=grid", *arguments
            )
        target = "" if session.quick else verdict(took < seconds, "> 1")
        rows.append(
            [hops, duration(took), f"{seconds / took:.2f}", f"{memory / 1e6:.0f} MB", target]
        )
    title = (
        f"simulate, {count} agents for {seconds} s at 50 Hz, with the safety filter, log and report"
    )
    yield table(title, ("hops", "time", "× real time", "process", "target"), rows)


def crowd(session: Session) -> Iterator[str]:
    """The shipped ``crowd`` scenario over many seeds, judged on the robots' true positions."""
    seeds = range(1 if session.quick else 100)
    closest, worst = np.transpose(for_seeds(_crowd, seeds))
    met = closest.min() >= 0.9 and worst.max() < 0.05
    row = [f"{closest.min():.1%}", f"{1e3 * worst.max():.1f} mm", verdict(met, "≥ 90 %, < 50 mm")]
    header = ("least ÷ safe distance", "farthest from a slot", "target")
    yield table(
        f"30 noisy, unequal robots form two tight shapes, {len(seeds)} seeds", header, [row]
    )


def _crowd(seed: int) -> tuple[float, float]:
    """The least distance as a share of the safe one, and the largest error in either shape."""
    trial = Trial(settings_from(["scenario:=crowd", f"seed:={seed}"]))
    worst = 0.0
    for end in (trial.scenario.schedule[0]["time"] - 0.1, trial.scenario.duration):
        worst = max(worst, trial.run(end - trial.now).errors.max())
    return trial.closest / trial.scenario.control.safe_distance, worst


def live(session: Session) -> Iterator[str]:
    """The most agent nodes that deliver 95 % of their ticks at 20 Hz, found by bisection."""
    if not find_spec("rclpy"):
        yield f"\nLeft out: {MissingExtraError('The live benchmark', 'ros')}"
        return
    step, seconds, most = (4, 6, 4) if session.quick else (50, 20, MAX_LIVE_AGENTS)
    good = 0
    bad = most + step
    count = most
    rows = []
    while bad - good > step:
        summary = _live_run(count, seconds)
        delivered = summary.get("ticks_delivered") or 0.0
        gap = summary.get("gap")
        met = delivered >= 0.95 and gap is not None and gap <= 5e-4
        gain = "none" if gap is None else f"{summary['seconds_to_gain']:.1f} s, {100 * gap:.2g} %"
        rows.append([str(count), gain, f"{delivered:.1%}", "yes" if met else "no"])
        good, bad = (count, bad) if met else (good, count)
        count = (good + bad) // (2 * step) * step
    header = ("agent nodes", "gain after, and its gap", "ticks delivered", "≤ 0.05 %, ≥ 95 %")
    yield table(f"Live nodes at 20 Hz for {seconds} s: {good} keep up", header, rows)


def _live_run(count: int, seconds: float) -> dict[str, Any]:
    """The summary of ``decomp-lqr run``, on this machine only and in a namespace of its own."""
    arguments = [f"agents:={count}", f"duration:={seconds}", f"namespace:=bench_{os.getpid()}"]
    arguments += ["rate:=20", "shape:=grid", "graph:=random", "rviz:=false", "report:=false"]
    local = dict(os.environ, ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_LOCALHOST_ONLY="1")
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "decomp_lqr_ros", "run", *arguments, f"out:={folder}"]
        with subprocess.Popen(command, env=local, stdout=subprocess.DEVNULL) as process:
            try:
                process.wait(seconds + _START_UP)
            except subprocess.TimeoutExpired:  # too many to be ready at one time
                process.terminate()
        return read_summary(Path(folder)) or {}
