"""The three roles together: they learn the optimal gain and form up."""

from dataclasses import fields

import numpy as np
import pytest

from decomp_lqr_ros import DecompLqrError
from decomp_lqr_ros.fleet.coordinator.tuning.assembly import owners
from decomp_lqr_ros.scenario.setup import Setup
from flights import Flight

TWO_TEAMS = "agents:=6  cost.G2:=[1,2,3,1,2,3]  learning.decomposition:=orthogonal"


@pytest.mark.parametrize(
    "words",
    [
        "seed:=0",
        "plant.mass:=4  plant.drag:=0  graph:=star  shape:=wedge",
        "plant.mass:=0.2  plant.drag:=2  graph:=random  shape:=line",
        "dimensions:=3  graph:=complete  shape:=grid",
        "learning.method:=adp  learning.refine:=false",
        "learning.method:=adp  learning.data:=agent  learning.refine:=false",
        "learning.data:=agent  learning.refine:=false  learning.learners:=3",
        f"{TWO_TEAMS}  learning.refine:=false",
        "agents:=4  cost.G2:=[1,2,1,2]  learning.decomposition:=orthogonal  "
        "learning.method:=adp  learning.refine:=false",
        "agents:=1",
        "cost.Q0:=[4,4,0,0]  cost.R0:=0.5  plant.push:=[0.8,-0.5]",
    ],
)
def test_the_gain_is_optimal_in_time_and_every_robot_reaches_its_slot(words):
    flight = Flight(words).run(
        25, lambda f: f.gains and f.errors.max() < 0.005 and f.speeds.max() < 0.005
    )
    assert flight.events_of("gain")[0].time <= 10
    assert flight.gap() <= 1e-4
    assert flight.errors.max() < 0.01
    assert flight.events_of("learned")
    assert flight.strongest <= 5 + 1e-9
    assert flight.fastest <= 1.5 * 1.05


def test_the_roles_are_never_handed_the_plant():
    assert not {"plant", "scenario"} & {each.name for each in fields(Setup)}


def test_clusters_are_shared_by_their_cost():
    assert owners([1] * 8 + [2], 2).tolist() == [1] * 8 + [0]
    assert np.bincount(owners([1] * 12, 3)).tolist() == [4, 4, 4]


@pytest.mark.long
def test_it_learns_and_forms_with_a_fifth_of_messages_lost_and_100_ms_of_delay():
    flight = Flight("plant.loss:=0.2  plant.delay:=0.1").run(22)
    assert flight.gap() < 1e-3
    assert flight.errors.max() < 0.01
    assert flight.status.delay > 0.2


def test_unequal_noisy_robots_get_the_decomposed_gain_first_and_then_a_better_one():
    flight = Flight("plant.spread:=0.5  plant.noise:=[0.001,0.01]").run(
        12, lambda f: f.events_of("learned")
    )
    assert [event.details["origin"] for event in flight.events_of("gain")] == [
        "decomposed",
        "refined",
    ]
    assert flight.gap() < 1e-3 < flight.gap(flight.gains[0])


def test_without_probing_there_is_an_explanation_and_no_gain():
    flight = Flight("agents:=3  learning.probing:=0  learning.timeout:=5").run(7)
    assert not flight.gains
    assert flight.status.phase == "failed"
    assert "Too little excitation" in flight.status.detail


def test_the_neighbour_only_gain_is_learned_and_refinement_is_said_to_be_skipped():
    flight = Flight("control.hops:=1").run(14)
    blocks = flight.gains[-1].gain.matrix().reshape(12, 2, 12, 4)
    assert np.flatnonzero(np.abs(blocks[0]).max((0, 2))).tolist() == [0, 1, 11]
    assert flight.gap() < 0.0025
    assert flight.errors.max() < 0.01
    assert "refinement is skipped" in flight.events_of("learned")[0].text


@pytest.mark.long
def test_a_learner_with_one_mode_of_unequal_robots_does_not_hold_the_fleet_up():
    flight = Flight(
        "agents:=3  dimensions:=3  plant.spread:=0.4  plant.noise:=[0.001,0.01]  seed:=3"
    ).run(12)
    assert flight.events_of("learned")
    assert flight.gap() < 1e-3


def test_a_goal_of_three_numbers_is_a_point_in_space_and_a_pose_in_the_plane():
    for dimensions, goal in ((2, [1, 2, 0, 3]), (3, [1, 2, 3, 0])):
        setup = Flight(f"dimensions:={dimensions}  schedule:=[{{time: 1, goal: [1,2,3]}}]").setup
        assert setup.schedule[0].goal.tolist() == goal


def test_a_cost_that_does_not_see_positions_is_refused_at_once():
    with pytest.raises(DecompLqrError, match="Q0 must weigh every position"):
        Flight("cost.Q0:=[0,0,1,1]")


def test_paths_that_differ_in_timing_alone_are_different_scenarios(tmp_path):
    def fingerprint(seconds):
        (tmp_path / "path.csv").write_text(f"t,x,y\n0,0,0\n{seconds},1,0\n")
        return Flight(f"path:={tmp_path}/path.csv").setup.fingerprint

    assert fingerprint(5) != fingerprint(50)
