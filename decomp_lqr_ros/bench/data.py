"""Learning from imperfect data, and from long logs."""

import contextlib
import io
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from decomp_lqr_ros.bench.measure import Session, alone, timed, verdict
from decomp_lqr_ros.cli.main import main
from decomp_lqr_ros.learning.learn import learn
from decomp_lqr_ros.lqr.cost import cost
from decomp_lqr_ros.lqr.solve import solve
from decomp_lqr_ros.sim.experiment import Experiment
from decomp_lqr_ros.views.text_tables import duration, table

_FLEETS = ((0.0, (0.01, 0.05), 0.02), (0.5, (0.0, 0.0), 0.001), (0.5, (0.01, 0.05), 0.1))

_NUMBERS = (0, *range(2, 8))  # a log's columns, but for the agent


def noise(session: Session) -> Iterator[str]:
    """The worst gap of five seeds, with noise in the loop and with unequal robots."""
    count, seeds, rows = *((8, 1) if session.quick else (100, 5)), []
    for spread, sigma, most in _FLEETS:
        gaps = []
        for seed in range(seeds):
            case = Experiment.of(count, spread, seed)
            problem = case.problem()
            true = case.true
            data = case.record(10, noise=sigma)
            gains = (
                solve(problem, true.A, true.B),
                learn(problem, data),
                learn(problem, data, refine=True),
            )
            best, *ours = (cost(problem, gain, true.A, true.B) for gain in gains)
            gaps.append(100 * (np.array(ours) / best - 1))
        plain, refined = np.max(gaps, axis=0)
        target = "" if session.quick else verdict(refined <= most, f"≤ {most} %")
        fleet = (f"± {100 * spread:.0f} %", f"{sigma[0]} m, {sigma[1]} m/s")
        rows.append([*fleet, f"{plain:.2g} %", f"{refined:.2g} %", target])
    header = ("mass and drag", "noise", "decomposed", "refined", "target")
    yield table(f"The worst gap of {seeds} seeds, N = {count}, 10 s at 50 Hz", header, rows)


def log(session: Session) -> Iterator[str]:
    """``decomp-lqr learn`` on logs of growing length, each in a process of its own."""
    rows = []
    for length in (10**4,) if session.quick else (10**5, 10**6):
        data = Experiment.of(20).record(0.02 * (length // 20 - 1), noise=(0.001, 0.01))
        labels = (np.repeat(data.t, 20), np.tile(np.arange(20), len(data.t)))
        cells = np.column_stack([*labels, data.x.reshape(-1, 4), data.u.reshape(-1, 2)])
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "log.csv")
            header = "t,agent,x,y,vx,vy,ux,uy"
            np.savetxt(path, cells, "%.2f,agent_%d" + ",%.6f" * 6, header=header, comments="")
            seconds, memory = alone(
                timed_command, "learn", str(path), f"out:={folder}/run", "report:=false"
            )
            peer = timed(
                partial(np.loadtxt, path, delimiter=",", skiprows=1, usecols=_NUMBERS), 0.01
            )[0]
        met = memory < 300e6 and seconds < 3 * peer
        target = verdict(met, "≤ 3, < 300 MB") if length == 10**6 else ""
        times = (duration(seconds), f"{seconds / peer:.1f}")
        rows.append([f"{length:,}", *times, f"{memory / 1e6:.0f} MB", target])
    title = "decomp-lqr learn, 20 agents, without the report"
    yield table(title, ("rows", "time", "÷ loadtxt", "process", "target"), rows)


def timed_command(*arguments: str) -> float:
    """The time that a ``decomp-lqr`` command takes, with its output hidden."""
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if status := main(arguments):
            raise RuntimeError(f"decomp-lqr {' '.join(arguments)} ended with status {status}")
    return time.perf_counter() - start
