"""``Fleet`` on a simulated fleet. ``live/test_leading.py`` runs the manual's script on DDS."""

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from decomp_lqr_ros import DecompLqrError, Fleet, Problem, load_gain, solve
from decomp_lqr_ros.errors import InputError
from support import point_mass

WORDS = ("agents:=4", "rate:=20")


def test_a_script_moves_changes_shape_stops_learns_again_and_reads():
    with Fleet.simulated(*WORDS) as fleet:
        assert fleet.gain is None
        fleet.go_to(2, 0)
        np.testing.assert_allclose(fleet.positions.mean(0), [2, 0], atol=0.05)
        fleet.set_shape("line")
        assert np.ptp(fleet.positions, axis=0) == pytest.approx([3, 0], abs=0.1)
        fleet.follow(np.array([[2, 1], [0, 1]]))
        fleet.drive(0, -0.2, seconds=5)
        fleet.wait(4)
        np.testing.assert_allclose(fleet.positions.mean(0), [0, 0], atol=0.08)
        assert fleet.cost < 1e-3
        fleet.relearn()
        problem = Problem.from_graph(nx.cycle_graph(4), np.eye(4), np.eye(2))
        np.testing.assert_allclose(
            fleet.gain.matrix(), solve(problem, *point_mass()).matrix(), atol=0.01
        )
        fleet.stop()
        with pytest.raises(DecompLqrError, match="The fleet is stopped"):
            fleet.go_to(1, 1)
        fleet.start()
        fleet.wait_until_formed()
        assert (fleet.status.phase, fleet.names[0]) == ("holding", "agent_0")
    with pytest.raises(DecompLqrError, match="closed"):
        fleet.stop()


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda fleet: fleet.go_to(float("nan"), 0), "not finite"),
        (lambda fleet: fleet.go_to(0, 0, 90), "looks like degrees"),
        (lambda fleet: fleet.go_to(9, 0), "does not fit there"),
        (lambda fleet: fleet.set_shape("lien"), "line"),
        (lambda fleet: fleet.land(), "cannot land"),
        (lambda fleet: fleet.go_to(4, 0, timeout=1), "took over 1 s"),
    ],
)
def test_a_call_raises_with_the_reason_and_leaves_the_fleet_at_rest(call, reason):
    with Fleet.simulated(*WORDS, "arena:=[-3,6,-3,3]") as fleet:
        fleet.wait_until_formed()
        with pytest.raises(DecompLqrError, match=reason):
            call(fleet)
        fleet.wait(5)
        assert (fleet.status.phase, fleet.status.lead) == ("holding", "")
        assert fleet.positions.mean(0)[0] < 2


def test_a_journey_is_given_up_with_the_robot_that_did_not_arrive():
    blocked = "plant.faults:=[{agents: agent_2, kind: blocked, time: 9}]"
    with Fleet.simulated(*WORDS, blocked) as fleet:
        fleet.wait(9)
        with pytest.raises(DecompLqrError, match=r"no nearer for 20 s: agent_2 is stopped"):
            fleet.go_to(3, 0)


def test_a_simulated_fleet_outlives_its_duration_and_refuses_what_is_no_number():
    fleet = Fleet.simulated("agents:=2", "rate:=10", "duration:=1")
    fleet.go_to(1, 0)
    assert fleet.positions.mean(0) == pytest.approx([1, 0], abs=0.05)
    for mistake in (
        lambda: fleet.go_to("a", 0),
        lambda: fleet.go_to(0, 0, timeout=None),
        lambda: fleet.follow([1, 2]),
        lambda: fleet.drive(1, seconds=-2),
        lambda: fleet.wait(-1),
    ):
        with pytest.raises(InputError):
            mistake()
    fleet.wait(1)
    assert fleet.positions.mean(0) == pytest.approx([1, 0], abs=0.05)


def test_among_walls_it_waits_for_the_true_shape_and_names_a_robot_that_is_parked_on_a_slot():
    fleet = Fleet.simulated("agents:=3", "rate:=10", "arena:=[-3,8,-3,3]", "control.hops:=1")
    fleet.wait_until_formed()
    assert pdist(fleet.positions) == pytest.approx([1] * 3, abs=0.1)
    fleet.set_members(["agent_0", "agent_2"])
    began = fleet.status.time
    fleet.relearn()
    assert fleet.status.time < began + 10
    x, y = fleet.positions[1] - fleet.positions[0]
    with pytest.raises(DecompLqrError, match="agent_1"):
        fleet.go_to(x, y)


def test_a_change_of_shape_that_times_out_does_not_go_on():
    with Fleet.simulated(*WORDS, "control.max_speed:=0.2") as fleet:
        fleet.wait_until_formed()
        with pytest.raises(DecompLqrError, match="took over 1 s"):
            fleet.set_shape("line", timeout=1)
        fleet.wait(3)
        there = fleet.true_positions
        fleet.wait(8)
        np.testing.assert_allclose(fleet.true_positions, there, atol=0.03)
        assert np.ptp(there[:, 1]) > 0.8


def test_a_simulated_fleet_knows_the_truth_and_leaves_a_run_folder(tmp_path):
    words = ("robots.command:=twist", "robots.drive:=differential", "plant.drift:=0.05")
    with Fleet.simulated(*WORDS, *words, f"out:={tmp_path}/run") as fleet:
        fleet.follow([(1, 0), (3, 0)], times=[2, 8])
        np.testing.assert_allclose(fleet.positions.mean(0), [3, 0], atol=0.05)
        assert 0.02 < np.abs(fleet.true_positions - fleet.positions).max() < 1
    assert "Path to (3.00, 0.00): done" in (tmp_path / "run/journal.jsonl").read_text()
    assert "Gain 1" in (tmp_path / "run/report.html").read_text()
    assert load_gain(tmp_path / "run/gain.npz").matrix().shape == (8, 16)
