"""simulate, report, paper and bench, as a user calls them."""

import errno
import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from decomp_lqr_ros.cli import run
from decomp_lqr_ros.run_folder import journal
from decomp_lqr_ros.views import charts
from decomp_lqr_ros.views.animation import Animation


def python(*words):
    return subprocess.Popen(
        [sys.executable, *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def test_help_needs_no_heavy_import():
    printed = python("-X", "importtime", "-m", "decomp_lqr_ros", "--help").communicate()[0]
    assert "simulate" in printed
    assert "numpy" not in printed


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_run_leaves_a_whole_folder_with_an_offline_report(command, dimensions):
    status, printed = command("simulate", "agents:=4", f"dimensions:={dimensions}", "duration:=6")
    (folder,) = Path("runs").absolute().iterdir()
    assert status == 0
    assert printed.endswith(f"Run folder: {folder}\n")
    header, *rows = (folder / "log.csv").read_text().splitlines()
    assert header.startswith(
        {2: "t,agent,x,y,vx,vy,ux,uy,slot_x,", 3: "t,agent,x,y,z,vx,vy,vz,ux,uy,uz,"}[dimensions]
    )
    assert len(rows) == pytest.approx(4 * 6 * 50, abs=8)
    page = (folder / "report.html").read_text()
    assert len(page) < 8e6
    assert not re.search(r"<script[^>]* src|<link|https?:", page)
    assert (page.count('id="replay"'), page.count("data:image/png")) == (1, 6)
    assert "Gap to the true optimum" in page


@pytest.mark.long
def test_an_interrupted_run_is_whole_and_a_killed_one_can_be_reported(command):
    for how, out in ((signal.SIGINT, "interrupted"), (signal.SIGKILL, "killed")):
        child = python(
            "-m", "decomp_lqr_ros", "simulate", "agents:=3", "duration:=1e5", f"out:={out}"
        )
        assert any("Probing ends" in line for line in child.stdout)
        child.send_signal(how)
        child.send_signal(how)
        assert "Traceback" not in child.communicate()[0]
        assert child.returncode == (0 if how == signal.SIGINT else -how)
    assert json.loads(Path("interrupted/summary.json").read_text())["outcome"] == "interrupted"
    assert Path("interrupted/report.html").exists()
    with Path("killed/journal.jsonl").open("a") as file:
        file.write('{"entry":"frame","ti')
    assert command("report", "killed", "--gif", "fleet.gif")[0] == 0
    assert "killed, or still running" in Path("killed/report.html").read_text()
    assert Path("fleet.gif").read_bytes().startswith(b"GIF")


def test_the_animation_shows_the_leader_where_it_drove(command):
    driven = "plant.leader:=[{time: 1, speed: 1}]"
    command("simulate", "agents:=2", "leader:=boss", driven, "duration:=5", "out:=led")
    picture = Animation(journal.read_journal(Path("led")), inches=4)
    picture.show(-1, trail=1)
    (axes,) = picture.figure.axes
    (diamond,) = (line for line in axes.lines if line.get_marker() == "D")
    assert diamond.get_xydata()[0] == pytest.approx([4, 0], abs=0.5)
    assert axes.get_xlim()[1] > diamond.get_xdata()[0]
    summary = json.loads(Path("led/summary.json").read_text())
    assert summary["true_least_distance"] == pytest.approx(summary["least_distance"], abs=0.02)


@pytest.mark.long
def test_the_drones_report_shows_the_whole_flight_and_says_when_they_truly_formed(command):
    command("simulate", "scenario:=drones", "duration:=17", "report:=false", "out:=up")
    read = journal.read_journal(Path("up"))
    (axes,), places = Animation(read, inches=4).figure.axes, read.series("positions")
    assert axes.get_xlim()[1] > places[..., 0].max()
    assert axes.get_zlim()[0] == pytest.approx(0)
    assert axes.get_zlim()[1] > places[..., 2].max()
    (formed,) = (event["time"] for event in read.events if event["kind"] == "formed")
    then, later = places[np.searchsorted(read.series("time"), [formed, 16.5])]
    assert np.abs(then - later).max() < 0.1
    for figure in (charts.cost_and_error(read), charts.least_distance(read)):
        figure.savefig("chart.png")
        assert figure.axes[0].get_position().width > 0.7


def test_a_long_journal_is_thinned_but_keeps_its_end_and_its_least_distance(tmp_path):
    frames = (journal.as_line("frame", time=k, closest=0.2 if k == 777 else 1) for k in range(9001))
    (tmp_path / "journal.jsonl").write_text(
        journal.as_line("fleet", format_version=1) + "".join(frames)
    )
    read = journal.read_journal(tmp_path)
    assert 1000 <= len(read.frames) <= 2000
    assert (read.series("time")[-1], read.series("closest").min()) == (9000, 0.2)


def test_an_existing_run_folder_is_never_overwritten(command):
    Path("mine").mkdir()
    Path("mine/log.csv").write_text("precious")
    status, printed = command("simulate", "out:=mine")
    assert (status, "already exists" in printed) == (2, True)
    assert Path("mine/log.csv").read_text() == "precious"


def test_a_full_disk_stops_the_log_but_not_the_robots(command, monkeypatch):
    real_open = Path.open

    def open_on_a_full_disk(path, mode="r", *arguments, **options):
        if path.name == "log.csv" and mode == "a" and path.stat().st_size > 5000:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real_open(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", open_on_a_full_disk)
    status, printed = command("simulate", "agents:=3", "duration:=12", "out:=run", "report:=false")
    assert status == 0
    assert printed.count("log.csv is not being written (No space left on device)") == 1
    assert json.loads(Path("run/summary.json").read_text())["worst_error"] < 0.01


def test_a_run_that_learns_no_gain_fails(command):
    status, printed = command("simulate", "agents:=2", "duration:=1", "report:=false")
    assert (status, "No gain was learned" in printed) == (1, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["simulate", "agents=3"], "Did you mean agents:=3?"),
        (["run", "plant.mas:=3"], "Did you mean plant.mass?"),
        (["simulate", "scenario:=turtlebot"], "Did you mean turtlebot3?"),
        (["simulate", "robots.source:=mujoco"], "needs decomp-lqr run"),
        (["simulate", "gain:=none.npz"], "Cannot read the gain file"),
        (["learn", "none.csv"], "Cannot read none.csv"),
        (["report", "."], "is no run folder"),
        (["bench", "everything"], "the choices are learning"),
    ],
)
def test_bad_input_has_status_2_and_leaves_nothing_behind(command, words, message):
    status, printed = command(*words)
    assert status == 2
    assert message in printed
    assert not list(Path().iterdir())


def test_a_missing_extra_gives_the_command_that_installs_it(command, monkeypatch):
    monkeypatch.setattr(run, "find_spec", lambda name: None)
    monkeypatch.setitem(sys.modules, "rosbags.typesys", None)
    assert 'pip install ".[ros]"' in command("run")[1]
    assert 'pip install ".[bags]"' in command("learn", "some.mcap")[1]


@pytest.mark.long
def test_paper_prints_both_tables_and_labels_what_it_extrapolates(command):
    status, printed = command("paper", "--agents", "11", "--seeds", "1")
    ours = [re.split(r"  +", line) for line in printed.splitlines() if line.startswith("ADP as")]
    assert status == 0
    assert all(published in printed for published in ("523.7658", "549.1773", "EXTRAPOLATED"))
    assert float(ours[0][5]) < 1e-3 < 0.1 < float(ours[1][5])


@pytest.mark.long
def test_bench_gives_the_guarantees_coverage(command):
    assert "gap ≤ bound" in str(command("bench", "guarantee", "--quick", "--out", "b"))


@pytest.mark.long
def test_bench_prints_its_tables_and_draws_the_curves(command):
    status, printed = command(
        "bench", "learning", "solving", "hops", "million", "noise", "log", "--quick", "--out", "b"
    )
    assert status == 0
    assert all(
        text in printed
        for text in ("1 BLAS thread", "SciPy", "conventional ADP", "eigh alone", "geometric")
    )
    assert Path("b/curves.png").read_bytes().startswith(b"\x89PNG")
