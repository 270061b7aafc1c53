"""The summary's and the report's account of the robots and the gain, against the truth."""

import json

import numpy as np
import pytest
from scipy.linalg import block_diag

from decomp_lqr_ros.cli.main import main
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.run_folder.journal import read_journal
from decomp_lqr_ros.run_folder.prediction import worst_prediction
from decomp_lqr_ros.sim.plant import Bodies
from support import full_cost, full_riccati, point_mass

NOISY = "agents:=6 rate:=20 duration:=14 plant.noise:=[0.002,0.01] report:=false"


def run(folder, words):
    assert main(["simulate", *words.split(), f"out:={folder}"]) == 0
    return json.loads((folder / "summary.json").read_text())


def check_figure(summary, name, truth, share):
    """The errors cover the truth, and most are under a ``share`` of it."""
    values, errors = (np.array(summary[key][name]) for key in ("robots", "robot_errors"))
    assert (np.abs(values - truth) < 4 * errors).all(), (name, values, errors)
    assert np.median(errors / truth) < share


def test_masses_and_drags_lie_within_their_errors_and_predict_the_motion(tmp_path):
    words = f"{NOISY} plant.spread:=0.4"
    summary, true = run(tmp_path, words), Bodies.of(load_scenario(words.split()), 0)
    check_figure(summary, "mass (kg)", true.mass.ravel(), 0.02)
    check_figure(summary, "drag (N·s/m)", true.drag.ravel(), 0.04)
    found = worst_prediction(tmp_path, read_journal(tmp_path))
    assert found.error < 0.02 < found.measured.std() / 5
    assert found.times[0] < found.learned < found.times[-1]


def test_a_gap_is_no_misfit_and_a_robot_that_was_not_measured_has_no_figures(tmp_path):
    gap = "{kind: silent, agents: agent_1, time: 4.6, seconds: 1.5}"
    faults = f"plant.faults:=[{gap}, {{kind: silent, agents: agent_2, time: 0.3}}]"
    words = ["agents:=4", "rate:=20", "duration:=9", "report:=false", f"out:={tmp_path}"]
    assert main(["simulate", *words, faults]) == 1
    robots = json.loads((tmp_path / "summary.json").read_text())["robots"]
    assert [value is None for value in robots["mass (kg)"]] == [False, False, True, False]
    assert worst_prediction(tmp_path, read_journal(tmp_path)).error < 0.01


@pytest.fixture(scope="module")
def slow_drives(tmp_path_factory):
    wheels = "robots.command:=twist robots.drive:=differential control.max_speed:=0.4"
    plant = "plant.lag:=0.25 plant.latency:=0.12 plant.acceleration:=[0.8,3]"
    return run(tmp_path_factory.mktemp("drives"), f"{NOISY} {wheels} {plant}")


@pytest.mark.long
@pytest.mark.xfail(reason="The error of a rate limit is up to five times too small", strict=True)
def test_a_drives_acceleration_lies_within_its_error(slow_drives):
    check_figure(slow_drives, "acceleration (m/s²)", 0.8, 0.6)


@pytest.mark.long
def test_a_drives_figures_lie_within_their_errors(slow_drives):
    for name, truth in (("lag (s)", 0.25), ("delay (s)", 0.12)):
        check_figure(slow_drives, name, truth, 0.6)  # so slow a ramp may pass for a lag
    check_figure(slow_drives, "scale", 1.0, 0.2)


@pytest.mark.long
def test_a_drones_figures_lie_within_their_errors(tmp_path):
    summary = run(tmp_path, "scenario:=drones duration:=14 plant.noise:=[0.002,0.01] report:=false")
    check_figure(summary, "lag across (s)", 2 * 0.8 / 3, 0.25)  # 2ζ/ω
    check_figure(summary, "delay (s)", 0.08, 0.6)


def test_kappa_and_the_costs_are_those_of_the_closed_form_and_the_full_equations(tmp_path):
    summary = run(tmp_path, "agents:=5 duration:=6")
    values, kappa = np.array(summary["modes"]["lambda"]), np.array(summary["modes"]["kappa"])
    ring = np.sort(2.5 - 2 * np.cos(2 * np.pi * np.arange(5) / 5))
    np.testing.assert_allclose(values, ring)
    np.testing.assert_allclose(kappa[:, 0], np.sqrt(ring), rtol=1e-3)
    np.testing.assert_allclose(kappa[:, 2], np.sqrt(1 + ring + 2 * np.sqrt(ring)) - 1, rtol=1e-3)

    problem, (A, B) = resolve(load_scenario(["agents:=5"])).problem, point_mass()
    holding = block_diag(*[np.kron([4 / 3, 1.5], np.eye(2))] * 5)
    assert summary["costs"] == pytest.approx(
        {
            "starting gain": np.trace(full_cost(problem, holding, A, B)),
            "gain 1, decomposed": np.trace(full_riccati(problem, A, B)[1]),
        },
        rel=1e-3,
    )
    page = (tmp_path / "report.html").read_text()
    for words in ("learned of each robot", "fits least", "κ against λ", "the starting gain"):
        assert words in page
