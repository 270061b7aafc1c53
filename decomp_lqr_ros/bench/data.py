"""Learning from imperfect data, and from long logs."""

import contextlib
import io
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from decomp_lqr_ros.bench.measure import Session, alone, timed
from decomp_lqr_ros.cli.main import main
from decomp_lqr_ros.learning.learn import learn
from decomp_lqr_ros.lqr.cost import cost
from decomp_lqr_ros.lqr.solve import solve
from decomp_lqr_ros.sim.experiment import Experiment
from decomp_lqr_ros.views.text_tables import duration, table

_NO_NOISE = (0.0, 0.0)
_NOISE = (0.01, 0.05)  # m and m/s
_FLEETS = ((0.0, _NOISE), (0.5, _NO_NOISE), (0.5, _NOISE))  # the robots' spread, and their noise

_LOG_AGENTS = 20
_LOG_PERIOD = 0.02  # s
_LOG_HEADER = "t,agent,x,y,vx,vy,ux,uy"
_NUMERIC_COLUMNS = (0, 2, 3, 4, 5, 6, 7)  # all but the agent's name


def noise(session: Session) -> Iterator[str]:
    """The worst gap of five seeds, with noise in the loop and with unequal robots."""
    count = 8 if session.quick else 100
    seeds = range(1 if session.quick else 5)
    rows = []
    for spread, sensor_noise in _FLEETS:
        gaps = [_gaps(Experiment.of(count, spread, seed), sensor_noise) for seed in seeds]
        decomposed, refined = np.max(gaps, axis=0)
        position_noise, velocity_noise = sensor_noise
        rows.append(
            [
                f"± {100 * spread:.0f} %",
                f"{position_noise} m, {velocity_noise} m/s",
                f"{100 * decomposed:.2g} %",
                f"{100 * refined:.2g} %",
            ]
        )
    header = ("mass and drag", "noise", "decomposed", "refined")
    yield table(f"The worst gap of {len(seeds)} seeds, N = {count}, 10 s at 50 Hz", header, rows)


def _gaps(case: Experiment, sensor_noise: tuple[float, float]) -> tuple[float, float]:
    """The gap to the optimum of the decomposed gain, and that of the refined one."""
    problem = case.problem()
    true = case.true
    data = case.record(10, noise=sensor_noise)
    optimum = cost(problem, solve(problem, true.A, true.B), true.A, true.B)
    decomposed = cost(problem, learn(problem, data), true.A, true.B)
    refined = cost(problem, learn(problem, data, refine=True), true.A, true.B)
    return decomposed / optimum - 1, refined / optimum - 1


def log(session: Session) -> Iterator[str]:
    """``decomp-lqr learn`` on logs of growing length, each in a process of its own."""
    rows = []
    for length in (10**4,) if session.quick else (10**5, 10**6):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "log.csv")
            _write_log(path, length)
            arguments = ("learn", str(path), f"out:={folder}/run", "report:=false")
            seconds, memory = alone(timed_command, *arguments)
            load = partial(np.loadtxt, path, delimiter=",", skiprows=1, usecols=_NUMERIC_COLUMNS)
            loadtxt_seconds, _ = timed(load, 0.01)
        ratio = seconds / loadtxt_seconds
        rows.append([f"{length:,}", duration(seconds), f"{ratio:.1f}", f"{memory / 1e6:.0f} MB"])
    title = f"decomp-lqr learn, {_LOG_AGENTS} agents, without the report"
    yield table(title, ("rows", "time", "÷ loadtxt", "process"), rows)


def _write_log(path: Path, length: int) -> None:
    """Write a CSV log of ``length`` rows, one for each time and agent."""
    seconds = _LOG_PERIOD * (length // _LOG_AGENTS - 1)
    data = Experiment.of(_LOG_AGENTS).record(seconds, noise=(0.001, 0.01))
    times = np.repeat(data.t, _LOG_AGENTS)
    agents = np.tile(np.arange(_LOG_AGENTS), len(data.t))
    cells = np.column_stack([times, agents, data.x.reshape(-1, 4), data.u.reshape(-1, 2)])
    np.savetxt(path, cells, "%.2f,agent_%d" + ",%.6f" * 6, header=_LOG_HEADER, comments="")


def timed_command(*arguments: str) -> float:
    """The time that a ``decomp-lqr`` command takes, with its output hidden."""
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if status := main(arguments):
            raise RuntimeError(f"decomp-lqr {' '.join(arguments)} ended with status {status}")
    return time.perf_counter() - start
