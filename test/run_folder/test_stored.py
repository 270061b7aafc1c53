"""What a release stored opens in every later one. The files in stored/ are never made anew."""

import os
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from decomp_lqr_ros import Problem, guarantee, load_gain
from decomp_lqr_ros.cli.main import main
from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.estimation.health import State
from decomp_lqr_ros.run_folder.carrying_on import carry_on, lock
from decomp_lqr_ros.run_folder.checkpoint_file import read_checkpoint
from flights import Flight, holding
from support import full_riccati, point_mass

STORED = Path(__file__).parents[1] / "records/stored/format_1"
A, B = point_mass()


@pytest.mark.parametrize(
    ("name", "agility"), [("run/gain", [1, 1, 1]), ("neighbour", [1, 1, 1]), ("dense", [1, 2, 3])]
)
def test_a_stored_gain_is_still_the_optimum(name, agility):
    problem = Problem.from_graph(nx.cycle_graph(3), np.eye(4), np.eye(2))
    K = full_riccati(problem, np.tile(A, (3, 1, 1)), B * np.reshape(agility, (3, 1, 1)))[0]
    np.testing.assert_allclose(load_gain(STORED / f"{name}.npz").matrix(), K, atol=1e-3)


def test_a_stored_gain_keeps_its_guarantee_and_an_older_one_is_told_to_have_none():
    problem = Problem.from_graph(nx.cycle_graph(3), np.eye(4), np.eye(2))
    assert 1e-4 < guarantee(problem, load_gain(STORED / "with_confidence_set.npz")).gap < 1e-2
    assert "an earlier release" in guarantee(problem, load_gain(STORED / "run/gain.npz")).reason


def test_a_stored_run_is_reported_learned_from_and_run_again(tmp_path, monkeypatch):
    shutil.copytree(STORED / "run", tmp_path / "run")
    monkeypatch.chdir(tmp_path)
    assert main(["report", "run"]) == 0
    assert "Gain 1 (decomposed) is in force" in Path("run/report.html").read_text()
    assert "κ against λ" in Path("run/report.html").read_text()
    assert main(["learn", "run"]) == 0
    assert main(["simulate", "scenario:=run/scenario.yaml", "gain:=run/gain.npz"]) == 0


def test_a_gain_whose_drives_have_no_time_to_tilt_is_flown_without_measuring():
    assert load_gain(STORED / "six_fields.npz").drives.shape == (3, 3, 6)
    flight = Flight(f"agents:=3  gain:={STORED}/six_fields.npz").run(8)
    assert flight.errors.max() < 0.05
    assert not flight.said("measuring", "warning")


@pytest.mark.parametrize(
    ("name", "speed"),
    [("seven_fields", 1), *((f"{count}_fields", 1.25) for count in ("nine", "twelve", "thirteen"))],
)
def test_a_stored_gain_for_twists_gets_the_input_that_it_was_learned_for(name, speed):
    """The robots go 1.25 times as fast as told. The oldest gain's input was a true speed."""
    model = load_gain(STORED / f"{name}.npz").model.mean()
    assert -model.B[2, 0] / model.A[2, 2] == pytest.approx(speed, rel=0.05)
    flight = Flight(
        "agents:=3  rate:=20  robots.command:=twist  control.max_speed:=0.5  plant.scale:=1.25",
        f"plant.lag:=0.25  gain:={STORED}/{name}.npz  schedule:=[{{time: 8, goal: [9, 0]}}]",
    ).run(16)
    np.testing.assert_allclose(flight.speeds, 1.25 * np.hypot(*flight.inputs.T), rtol=0.05)
    assert flight.speeds.min() > 0.35
    assert flight.errors.max() < 0.03
    assert not flight.said("measuring", "warning", "fault")


@pytest.mark.parametrize(
    ("name", "commands"), [("cut_off_at_rest", []), ("cut_off_under_way", ["Goal (9.00, 0.00)"])]
)
def test_a_stored_run_that_was_cut_off_is_carried_on_at_rest(name, commands, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / "run")
    assert [command.text for command in read_checkpoint(folder).commands] == commands
    flight = Flight(f"scenario:={folder}/scenario.yaml")
    assert carry_on(str(folder), flight.setup) == folder
    there = flight.centre
    flight.restart_coordinator(read_checkpoint(folder))
    assert holding(flight.run(10))
    np.testing.assert_allclose(flight.centre, there, atol=0.05)
    assert not flight.said("measuring", "learning", "warning")
    assert flight.gap() < 1e-4


def test_a_stored_run_remembers_that_a_pose_had_jumped():
    folder = STORED / "cut_off_after_a_jump"
    tracks = read_checkpoint(folder).tracker.tracks
    assert tracks["health"].tolist() == [State.HEALTHY, State.JUMPED, State.HEALTHY]
    assert np.hypot(*tracks["elsewhere"].T) == pytest.approx([0, 0.9, 0], abs=0.03)
    flight = Flight(f"scenario:={folder}/scenario.yaml").run(11.9)
    flight.restart_agents(1)
    flight.restart_coordinator(read_checkpoint(folder))
    assert flight.run(6).status.healthy.tolist() == [True, False, True]


def test_a_run_with_another_scenario_or_that_is_still_going_is_not_carried_on(tmp_path):
    folder = shutil.copytree(STORED / "cut_off_at_rest", tmp_path / "run")
    with pytest.raises(InputError, match="with another scenario"):
        carry_on(str(folder), Flight("agents:=4").setup)
    running = lock(folder)
    with pytest.raises(InputError, match="is still going"):
        carry_on(str(folder), Flight(f"scenario:={folder}/scenario.yaml").setup)
    os.close(running)
