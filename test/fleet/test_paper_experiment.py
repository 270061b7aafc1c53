"""A step under a gain of the user's own, and the comparison of such runs."""

import json

import numpy as np
import pytest

from decomp_lqr_ros import __version__, load_gain
from decomp_lqr_ros.cli.main import main
from flights import Flight
from steps import GAINS, PROBLEM, expected, given


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, summaries = tmp_path_factory.mktemp("steps"), {}
    for name in GAINS:
        assert (
            main(["simulate", *given(name, folder), "report:=false", f"out:={folder / name}"]) == 0
        )
        summaries[name] = json.loads((folder / name / "summary.json").read_text())
    return folder, summaries


@pytest.mark.long
def test_the_flown_cost_is_x0_p_x0_and_least_under_the_optimal_gain(runs, capsys):
    folder, summaries = runs
    for name, summary in summaries.items():
        print(name, summary["cost_integral"], expected(name, summary))
        assert summary["cost_integral"] == pytest.approx(expected(name, summary), rel=0.03)
        assert summary["predicted_cost"] == pytest.approx(expected(name, summary))
        assert (summary["limited_seconds"], summary["filtered_seconds"]) == (0, 0)
        assert (load_gain(folder / name / "gain.npz").matrix() == GAINS[name]).all()
        assert ([each["origin"] for each in summary["gains"]], summary["version"]) == (
            ["given"],
            __version__,
        )
    assert min(summaries, key=lambda name: summaries[name]["cost_integral"]) == "optimal"

    log = np.genfromtxt(folder / "optimal" / "log.csv", delimiter=",", skip_header=1)
    (start,) = (e["time"] for e in summaries["optimal"]["events"] if e["kind"] == "metering")
    rows = log[log[:, 0] > start].reshape(-1, 6, 16)
    logged = sum(PROBLEM.running_cost(r[:, 2:6] - r[:, 8:12], r[:, 6:8]) for r in rows) / 100
    assert logged == pytest.approx(summaries["optimal"]["cost_integral"], rel=0.02)
    assert (rows[..., 8:12] == rows[..., 12:]).all()

    words = ["compare", *(str(folder / name) for name in GAINS), "--out", str(folder / "all")]
    assert main([*words, "--charts", "pdf"]) == 0
    page = (folder / "all" / "report.html").read_text()
    assert all(f"{each['cost_integral']:.4g}" in page for each in summaries.values())
    assert page.partition("scenarios differ")[2].count("<tr>") == 2  # only in the gain
    assert (folder / "all" / "cost_integral.pdf").read_bytes().startswith(b"%PDF")
    assert main(words) == 2
    assert main(["report", str(folder / "optimal"), "--charts", "svg"]) == 0
    assert "<svg" in (folder / "optimal" / "cost.svg").read_text()


def test_limits_and_the_safety_filter_are_said_to_be_active():
    flight = Flight("scenario:=paper  rate:=20  control.max_force:=2  learning.probing:=0.7")
    flight.run(20, lambda f: f.events_of("metering")).commands.go_to(np.array([9.0, 0, 0, 0]))
    _, limited, filtered = flight.run(1).outbox.metered
    assert (limited > 0.9, filtered) == (True, 0)
    flight = Flight("scenario:=paper  rate:=20  control.max_speed:=0.3").run(
        20, lambda f: f.events_of("metering")
    )
    flight.commands.go_to(np.array([3.0, 0, 0, 0]))
    assert flight.run(1).outbox.metered[2] > 0.5


def test_a_given_gain_is_kept_through_a_lost_robot_and_refused_if_it_is_unstable(tmp_path, capsys):
    words = [*given("pd_0.3", tmp_path), "rate:=20", "control.reference:=smooth"]
    flight = Flight(*words).run(8)
    flight.silent[0] = True
    flight.run(2).commands.relearn()
    assert [(each.gain.matrix() == GAINS["pd_0.3"]).all() for each in flight.run(8).gains] == [True]
    np.save(tmp_path / "pd_0.3.npy", -GAINS["pd_0.3"])
    flight = Flight(*words).run(8)
    assert (flight.gains, flight.status.phase) == ([], "failed")
    assert "The given gain is not stable" in flight.status.detail
    assert main(["simulate", *words, "learning.method:=regression"]) == 2
    assert "learning.method:=none" in capsys.readouterr().err


@pytest.mark.parametrize(("time", "predicted"), [(0, True), (7, False)])
def test_a_cost_is_predicted_only_for_a_single_step(tmp_path, time, predicted):
    words = ["agents:=3", "rate:=20", "duration:=8", "control.reference:=step", "report:=false"]
    words += [f"schedule:=[{{time: {time}, goal: [1, 0]}}]", f"out:={tmp_path}/run"]
    assert main(["simulate", *words]) == 0
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["predicted_cost"] is not None) == predicted
