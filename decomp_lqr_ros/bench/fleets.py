"""Whole fleets: a crowd, a thousand simulated agents, and four hundred live nodes."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from decomp_lqr_ros.bench.data import timed_command
from decomp_lqr_ros.bench.measure import Session, alone, verdict
from decomp_lqr_ros.bench.trials import Trial, for_seeds
from decomp_lqr_ros.errors import MissingExtraError
from decomp_lqr_ros.readers.scenario_file import settings_from
from decomp_lqr_ros.views.text_tables import duration, table


def simulate(session: Session) -> Iterator[str]:
    """``decomp-lqr simulate`` from start to report, beside the time it simulates."""
    count, seconds, rows = *((20, 5) if session.quick else (1000, 30)), []
    for hops in ("none", "3"):
        with tempfile.TemporaryDirectory() as folder:
            words = [f"agents:={count}", f"duration:={seconds}", f"control.hops:={hops}"]
            words.append(f"out:={folder}")
            took, memory = alone(timed_command, "simulate", "shape:=grid", "graph:=grid", *words)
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
    trial, worst = Trial(settings_from(["scenario:=crowd", f"seed:={seed}"])), 0.0
    for end in (trial.scenario.schedule[0]["time"] - 0.1, trial.scenario.duration):
        worst = max(worst, trial.fly(end - trial.now).errors.max())
    return trial.closest / trial.scenario.control.safe_distance, worst


def live(session: Session) -> Iterator[str]:
    """``decomp-lqr run`` on real DDS, on this machine only and in a namespace of its own."""
    if not find_spec("rclpy"):
        yield f"\nLeft out: {MissingExtraError('The live benchmark', 'ros')}"
        return
    count, seconds = (4, 6) if session.quick else (400, 30)
    words = [f"agents:={count}", f"duration:={seconds}", f"namespace:=bench_{os.getpid()}"]
    words += ["rate:=20", "shape:=grid", "graph:=random", "rviz:=false"]
    local = dict(os.environ, ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_LOCALHOST_ONLY="1")
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "decomp_lqr_ros", "run", *words, f"out:={folder}"]
        ended = subprocess.run(command, env=local, capture_output=True, text=True, check=False)
        if ended.returncode:
            yield f"\nThe live benchmark MISSED its target:\n{ended.stdout}{ended.stderr}"
            return
        summary = json.loads(Path(folder, "summary.json").read_text())
    excess, delivered = 100 * summary["gap"], 100 * summary["ticks_delivered"]
    cells = (
        f"{summary['seconds_to_gain']:.1f} s",
        f"{excess:.2g} %",
        f"{delivered:.1f} %",
        duration(summary["delay"]),
    )
    row = [*cells, verdict(excess <= 0.05 and delivered >= 95, "≤ 0.05 %, ≥ 95 %")]
    header = ("gain after", "gap", "ticks delivered", "delay", "target")
    yield table(f"{count} live agent nodes at 20 Hz for {seconds} s", header, [row])
