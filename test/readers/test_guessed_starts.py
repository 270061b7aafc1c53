"""A ``guessed_start`` serves a rehearsal, and real robots are never driven on it."""

import pytest

from decomp_lqr_ros import DecompLqrError, Fleet
from decomp_lqr_ros.cli.main import main
from decomp_lqr_ros.nodes.processes.plan import make_plan
from decomp_lqr_ros.readers.scenario_file import load_scenario

LAB = """
agents: [a, b, c]
robots:
  source: external
  each:
    a: {guessed_start: [0, 1, 0]}
    b: {guessed_start: [5, 5, 0], start: [0, 0, 0]}
    c:
      guessed_start: [0, -1, 0]  # a guess: the pose at which its odometry reads zero
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.yaml").write_text(LAB)
    return "scenario:=lab.yaml"


def starts(scenario):
    return [each["start"] for each in scenario.robots.each.values()]


@pytest.mark.parametrize("more", [[], ["agents:=[b,c]", "leader:=a"]])
def test_a_run_with_real_robots_names_the_guesses_and_leaves_no_folder(lab, more, tmp_path):
    with pytest.raises(DecompLqrError, match=r"start of a, c is only a guess.*rename the key"):
        make_plan([lab, *more])
    assert [path.name for path in tmp_path.iterdir()] == ["lab.yaml"]


@pytest.mark.parametrize("source", ["builtin", "mujoco", "gazebo"])
def test_simulated_robots_start_at_the_guess_unless_they_have_a_start(lab, source):
    scenario = load_scenario([lab, f"robots.source:={source}"], live=True)
    assert starts(scenario) == [(0, 1, 0), (0, 0, 0), (0, -1, 0)]


def test_a_start_counts_as_confirmed_whatever_its_comment_says(lab, tmp_path):
    (tmp_path / "lab.yaml").write_text(LAB.replace("guessed_start: [0", "start: [0"))
    assert starts(load_scenario([lab], live=True)) == [(0, 1, 0), (0, 0, 0), (0, -1, 0)]


def test_one_robot_needs_no_confirmation_unless_it_has_a_leader(lab):
    alone = [lab, "agents:=[a]", "robots.each:={a: {guessed_start: [0, 1, 0]}}"]
    assert starts(load_scenario(alone, live=True)) == [(0, 1, 0)]
    with pytest.raises(DecompLqrError, match="only a guess"):
        load_scenario([*alone, "leader:=b"], live=True)


def test_the_scenario_that_a_rehearsal_saves_is_still_unconfirmed(lab):
    main(["simulate", lab, "duration:=0.2", "report:=false", "out:=rehearsal"])
    saved = ["scenario:=rehearsal/scenario.yaml"]
    assert starts(load_scenario(saved)) == [(0, 1, 0), (0, 0, 0), (0, -1, 0)]
    with pytest.raises(DecompLqrError, match="start of a, c is only a guess"):
        make_plan(saved)


def test_a_script_can_rehearse_on_guesses(lab):
    with Fleet.simulated("lab.yaml") as fleet:
        assert fleet.status.phase
