"""A run folder that is thinned to its bound, and one whose disk fills."""

import errno
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from decomp_lqr_ros.cli.main import main
from decomp_lqr_ros.run_folder.budget import BLOCK_SECONDS, Budget
from decomp_lqr_ros.run_folder.writer import RunWriter
from flights import Flight


def test_a_year_of_blocks_stays_within_the_bound_and_its_last_day_is_still_there(tmp_path):
    budget, kept = Budget(tmp_path, 500e6), []
    time = 0.0
    while time < 365 * 86400:
        assert budget.keeps(time) and budget.spend(160_000)  # a block of 12 robots at 20 Hz
        kept.append(time)
        time = (time // (step := BLOCK_SECONDS * budget.stride) + 1) * step
    assert budget.used < 400e6
    assert kept[1000] == 1000 * BLOCK_SECONDS


@pytest.mark.long
def test_the_log_is_thinned_in_blocks_that_learn_reads_and_keeps_the_probing(tmp_path, capsys):
    words = ["agents:=40", "shape:=grid", "rate:=20", "duration:=90", "max_megabytes:=5"]
    assert main(["simulate", *words, "report:=false", f"out:={tmp_path}"]) == 0
    assert "one in 4 of the log's 5 s blocks" in capsys.readouterr().out
    assert sum(path.stat().st_size for path in tmp_path.rglob("*")) < 5e6
    times = np.unique(np.loadtxt(tmp_path / "log.csv", delimiter=",", skiprows=1, usecols=0))
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert np.diff(times[times < summary["seconds_to_gain"] + 3]).max() < 0.051
    assert np.diff(times).max() > BLOCK_SECONDS
    assert summary["seconds"] >= 90
    assert main(["learn", str(tmp_path), f"out:={tmp_path / 'again'}", "report:=false"]) == 0


def test_the_summary_is_of_the_whole_run_though_the_disk_filled(tmp_path, monkeypatch, capsys):
    opened = Path.open

    def filling(path, mode="r", *more, **options):
        if mode == "a" and (tmp_path / "log.csv").stat().st_size > 20_000:
            raise OSError(errno.ENOSPC, "No space left on device")
        return opened(path, mode, *more, **options)

    monkeypatch.setattr(Path, "open", filling)
    assert main(["simulate", "agents:=3", "duration:=12", "report:=false", f"out:={tmp_path}"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert "journal.jsonl is not being written (No space left on device)" in capsys.readouterr().out
    assert (summary["phase"], summary["seconds"] >= 12, summary["gap"] < 1e-4) == (
        "holding",
        True,
        True,
    )
    assert summary["rms_error"] < 0.01


def test_no_file_is_opened_on_the_control_thread(tmp_path, monkeypatch):
    flight, threads, opened = Flight("agents:=3"), set(), Path.open
    writer = RunWriter(
        tmp_path, flight.scenario, flight.setup, flight.coordinator, ThreadPoolExecutor(1), True
    )
    monkeypatch.setattr(
        Path, "open", lambda *a, **k: threads.add(threading.current_thread()) or opened(*a, **k)
    )
    for _ in range(300):
        writer.record(flight.step())
    assert threading.current_thread() not in threads
    writer.close()
    assert len(threads) == 2
    assert {"gain.npz", "checkpoint.npz"} <= {path.name for path in tmp_path.iterdir()}
