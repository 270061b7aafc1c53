"""A user's law in the place of K*, judged by where the robots truly are."""

import json
import threading
import time

import numpy as np
import pytest

from decomp_lqr_ros import DecompLqrError, Fleet, examples
from decomp_lqr_ros.cli.main import main
from decomp_lqr_ros.fleet.coordinator.law import runner
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.readers.scenario_file import load_scenario
from flights import Flight, formed, holding, pose

FORCES = "agents:=4  rate:=20"
MASSES = "agents:=4  plant.mass:=1  plant.drag:=1"
OMNIS = f"{FORCES}  robots.command:=twist  control.max_speed:=0.5"
BURGERS = f"{OMNIS}  robots.drive:=differential"
DRONES = "scenario:=drones  duration:=0  schedule:=[]"


def under(law, words, live=False):
    """A fleet that has learned and formed, and that ``law`` steers from now on."""
    flight = formed(words)
    controller = runner.Controller(law, live)
    coordinator = flight.coordinator
    coordinator.law = runner.LawRunner(controller, flight.setup.period, coordinator.events)
    return flight


def test_a_law_that_returns_the_default_changes_nothing():
    paths = []
    for law in (None, lambda view: view.default):
        flight = Flight(BURGERS, "plant.noise:=[0.002, 0.01]", law=law).run(7)
        flight.commands.go_to(pose(1, 0.5))
        paths.append(flight.run(3).positions)
    np.testing.assert_array_equal(*paths)


@pytest.mark.parametrize("words", [FORCES, OMNIS])
def test_the_default_is_what_k_star_asks_for(words):
    flights = [formed(words), under(lambda view: view.default + 1e-9, words)]
    for flight in flights:
        flight.commands.go_to(pose(2, 1))
        flight.run(2)
    assert flights[0].centre[0] > 0.5
    np.testing.assert_allclose(flights[0].positions, flights[1].positions, atol=0.01)


def test_a_pd_law_gives_the_closed_form_of_a_damped_mass():
    def pd(view):
        error = view.states - view.reference
        return -2 * (error[:, :2] - [0.1, 0]) - error[:, 2:]

    flight = under(lambda view: view.default if view.time < 18 else pd(view), MASSES)
    flight.run(18, lambda f: f.status.time > 18)
    start = flight.centre[0]
    for t in (0.5, 1.0, 1.5):
        expected = 0.1 * (1 - np.exp(-t) * (np.cos(t) + np.sin(t)))
        assert flight.run(0.5).centre[0] - start == pytest.approx(expected, abs=0.003)


def test_an_input_is_a_velocity_for_robots_that_take_one():
    flight = under(lambda view: np.tile([0.0, 0.1], (4, 1)), OMNIS).run(2)
    np.testing.assert_allclose(flight.robots.x[:, 2:], [[0, 0.1]] * 4, atol=0.01)


def ram(view):
    positions = view.states[:, : view.default.shape[1]]
    return 1e300 * (positions.mean(0) - positions)


def chase(view):
    positions = view.states[:, : view.default.shape[1]]
    return 50 * (np.roll(positions, 1, 0) - positions) * (1 if view.time % 2 < 1.5 else -1)


def thrash(view):
    return 20 * np.random.default_rng(int(2 * view.time)).normal(size=view.default.shape)


@pytest.mark.parametrize("words", [FORCES, OMNIS, BURGERS, DRONES])
@pytest.mark.parametrize("law", [ram, chase, thrash])
def test_whatever_a_law_asks_for_the_robots_keep_the_safe_distance(words, law):
    flight = under(law, words)
    flight.closest = np.inf
    start = flight.positions.copy()
    flight.run(6)
    assert np.abs(flight.positions - start).max() > 0.1
    assert flight.closest > 0.97 * flight.setup.control.safe_distance


def divides(view):
    return view.default / int(view.time < 0) + 1 // 0


def flat(view):
    return view.default.ravel()


def not_a_number(view):
    return view.default * np.nan


def forgets(view):
    view.default * 2


def leaves(view):
    raise SystemExit(3)


def spins(view):
    while True:
        view.default[:] = 0


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("law", "cause", "line"),
    [
        (divides, "raised ZeroDivisionError", "1 // 0`"),
        (flat, "returned the shape (8,) in the place of (4, 2)", "`return view.default.ravel()`"),
        (not_a_number, "returned NaN or infinity for agent_0", "`return view.default * np.nan`"),
        (forgets, "returned None", "`def forgets(view):`"),
        (leaves, "raised SystemExit", "`raise SystemExit(3)`"),
        (spins, "gave no answer", "test_law.py, line"),
    ],
)
def test_a_law_that_fails_brakes_the_fleet_and_is_shown_its_line(law, cause, line, monkeypatch):
    monkeypatch.setattr(runner, "HUNG", 0.5)
    flight = formed(FORCES)
    flight.commands.go_to(pose(9))
    assert flight.run(2).speeds.min() > 0.5
    coordinator = flight.coordinator
    coordinator.law = runner.LawRunner(runner.Controller(law, False), 0.05, coordinator.events)
    assert flight.run(3).speeds.max() < 0.03
    assert flight.status.phase == "stopped"
    assert f"The controller {law.__name__} {cause}" in flight.status.detail
    assert line in flight.status.detail


def test_a_live_law_that_falls_silent_leaves_no_robot_on_its_last_input():
    answers = threading.Event()
    answers.set()

    def stalls(view):
        answers.wait()
        return np.tile([0.3, 0.0], (4, 1))

    flight = under(stalls, OMNIS, live=True)
    flight.run(2, lambda _: time.sleep(0.002))
    assert flight.speeds.min() > 0.25
    answers.clear()
    assert flight.run(1).speeds.max() < 0.02
    assert "gave no answer" in flight.status.detail
    answers.set()
    flight.commands.start()
    assert flight.run(2, lambda _: time.sleep(0.002)).speeds.min() > 0.25


@pytest.mark.parametrize("words", [FORCES, BURGERS])
@pytest.mark.parametrize("name", examples.__all__)
@pytest.mark.long
def test_each_example_reaches_a_goal(name, words):
    law = getattr(examples, name)
    flight = under(law() if name == "MPC" else law, words)
    journey = flight.commands.go_to(pose(1, 0.5, 0.5))
    flight.until_ended(journey, 20)
    assert journey.state is State.DONE
    assert flight.run(5, holding).errors.max() < 0.06


LAW = """\
from pathlib import Path
import gains_beside

Path(__file__).with_name("imported").touch()

class Counter:
    made = 0

    def __init__(self):
        Counter.made += 1

    def __call__(self, view):
        assert Counter.made == 1
        return view.default * gains_beside.SHARE
"""


def test_only_a_run_imports_the_law_and_nothing_calls_it_certified(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "law.py").write_text(LAW)
    (tmp_path / "gains_beside.py").write_text("SHARE = 0.5\n")
    words = ["agents:=3", "rate:=20", "duration:=7", "report:=false"]
    assert main(["simulate", *words, "controller:=law.py:Counter", "out:=run"]) == 0
    (tmp_path / "imported").unlink()
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["controller"] == "Counter"
    assert (summary["certificate"], summary["gap"]) == (None, None)
    assert (tmp_path / "run/inputs/law.py").read_text() == LAW

    (tmp_path / "run/summary.json").unlink()
    assert main(["report", "run"]) == 0
    assert main(["compare", "run", "run", "--out", "both"]) == 0
    assert main(["learn", "run", "out:=learned", "report:=false"]) == 0
    assert not list(tmp_path.rglob("imported"))
    assert "Counter steered, and was not checked" in (tmp_path / "run/report.html").read_text()


@pytest.mark.parametrize(
    ("text", "value", "reason"),
    [
        ("", "law.py", "file.py:name or module:name"),
        ("", "other.py:pd", "there is no file"),
        ("", "no_such_module:pd", "No module named 'no_such_module'"),
        ("def pid(view): ...", "law.py:pd", "has no function pd"),
        ("def pd(view)\n    pass", "law.py:pd", "law.py, line 1: `def pd(view)`"),
        ("\nimport numpi", "law.py:pd", "law.py, line 2: `import numpi`"),
        ("class pd: ...", "law.py:pd", "no __call__"),
    ],
)
def test_a_law_that_cannot_be_loaded_is_refused(text, value, reason, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "law.py").write_text(text)
    assert main(["simulate", f"controller:={value}", "out:=run"]) == 2
    assert reason in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_no_parameter_sets_a_controller(tmp_path):
    assert load_scenario(["--ros-args", "-p", "controller:=law.py:pd"]).controller is None
    file = tmp_path / "parameters.yaml"
    file.write_text("/**:\n  ros__parameters: {controller: 'law.py:pd', agents: 3}\n")
    scenario = load_scenario(["--ros-args", "--params-file", str(file)])
    assert (scenario.controller, scenario.count) == (None, 3)
    file.write_text("coordinator:\n  ros__parameters: {controller: 'law.py:pd'}\n")
    with pytest.raises(DecompLqrError, match="no parameter can set it"):
        load_scenario(["--ros-args", "--params-file", str(file)])


def test_a_script_takes_a_function_and_hears_of_its_mistake():
    with Fleet.simulated(None, *FORCES.split(), controller=examples.pd) as fleet:
        fleet.go_to(1, 0)
        np.testing.assert_allclose(fleet.true_positions.mean(0), [1, 0], atol=0.06)
    fleet = Fleet.simulated(None, *FORCES.split(), controller=flat)
    with fleet, pytest.raises(DecompLqrError, match=r"return view\.default\.ravel"):
        fleet.go_to(1, 0)


@pytest.mark.parametrize("seconds", [0.3, 0.5, 0.8])
def test_a_fast_robot_that_swerves_to_and_fro_still_brakes_for_a_wall(seconds):
    def swerves(view):
        side = 1 if view.time % (2 * seconds) < seconds else -1
        return np.tile([1.0, 1.1 * side], (2, 1))

    words = "agents:=2  spacing:=3  rate:=20  robots.command:=twist  arena:=[-3,6,-30,30]"
    flight = under(swerves, f"{words}  plant.acceleration:=[1, 3]")
    reached = []
    flight.run(12, lambda f: reached.append(f.positions[:, 0].max()))
    assert 5.5 < max(reached) < 6 - 0.15
