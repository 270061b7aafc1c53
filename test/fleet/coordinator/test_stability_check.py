"""No gain that would harm the fleet goes out, or stays."""

from dataclasses import replace

import numpy as np
import pytest

from decomp_lqr_ros import Problem, certify, load_gain, solve
from decomp_lqr_ros.fleet.coordinator.tuning.stability_check import GainRefusedError, StabilityCheck
from decomp_lqr_ros.lqr.cost import gap
from decomp_lqr_ros.lqr.model import Model
from flights import Flight
from support import paper_problem, point_mass, point_masses

A, B = point_mass()


def test_a_gain_that_destabilises_one_robot_is_refused():
    problem, wiring = paper_problem(6), np.array([1, 1, -1, 1, 1, 1])[:, None, None]
    gate = StabilityCheck(problem, Model(np.tile(A, (6, 1, 1)), wiring * B), 0.02, 0.02)
    with pytest.raises(GainRefusedError, match="destabilise"):
        gate.admit(solve(problem, A, B))


@pytest.mark.parametrize("hops", [None, 2])
def test_where_only_the_delay_is_at_fault_the_gain_is_redesigned(hops, tmp_path):
    problem, light = paper_problem(6), point_mass(0.1, 0.1)
    gain = solve(problem, *light, hops=hops)
    assert not certify(problem, gain, *light, period=0.05, delay=0.15).stable
    certificate, redesigned = StabilityCheck(problem, Model(*light), 0.05, 0.15).admit(gain)
    assert redesigned
    certificate.gain.save(tmp_path / "gain.npz")
    assert certify(
        problem, load_gain(tmp_path / "gain.npz"), *light, period=0.05, delay=0.15
    ).stable


def test_an_admitted_neighbour_gain_has_the_bound_of_the_mixed_fleet_on_its_own_graph_only():
    problem, model = paper_problem(6), Model(*point_masses(6, 0.5, 0))
    gain = solve(problem, A, B, hops=2)
    admitted = StabilityCheck(problem, model, 0.02, 0.02).admit(gain)[0].gain
    assert admitted.gap_bound == pytest.approx(gap(problem, gain, model.A, model.B), abs=1e-8)
    other = Problem(2 * problem.G1, None, problem.Q0, problem.R0)
    assert StabilityCheck(other, Model(A, B), 0.02, 0.02).admit(gain)[0].gain.gap_bound == np.inf


def test_a_refined_gain_is_judged_on_the_mixed_fleet_at_any_size(monkeypatch):
    monkeypatch.setattr(
        "decomp_lqr_ros.fleet.coordinator.tuning.stability_check.MAX_REFINED_STATES", 0
    )
    problem, model = paper_problem(6), Model(*point_masses(6, 0.5, 0))
    assert (
        StabilityCheck(problem, model, 0.02, 0.02)
        .admit(solve(problem, model.A, model.B))[0]
        .model.mixed
    )


def test_a_fleet_whose_optimal_gain_is_too_fast_for_its_rate_still_forms():
    flight = Flight("agents:=4  cost.R0:=1e-4").run(12)
    assert flight.events_of("gain")[0].details["origin"] == "sampled-loop"
    assert flight.errors.max() < 0.01


@pytest.mark.long
@pytest.mark.parametrize("noise", ["[0.001,0.01]", "[0.01,0.05]"])
def test_adp_on_noisy_data_broadcasts_nothing_unstable_and_names_the_cause(noise):
    flight = Flight(f"learning.method:=adp  plant.noise:={noise}  learning.timeout:=10").run(14)
    assert all(np.isfinite(flight.gap(sent)) for sent in flight.gains)
    assert any("noise" in event.text for event in flight.events)


def test_a_robot_wired_backwards_is_named_and_gets_no_more_force():
    flight = Flight("plant.reversed:=agent_3  plant.noise:=[0.001,0.01]").run(10)
    assert not flight.gains
    assert "agent_3 is wired backwards" in flight.status.detail
    assert not flight.inputs[3].any()
    assert flight.speeds.max() < 0.1


def saved(tmp_path, make, *words):
    make(Flight("agents:=4").setup.problem).save(tmp_path / "gain.npz")
    return Flight(f"agents:=4  gain:={tmp_path}/gain.npz", *words)


def test_a_saved_gain_flies_without_probing(tmp_path):
    flight = saved(tmp_path, lambda problem: solve(problem, A, B)).run(12)
    assert not flight.events_of("learning")
    assert not flight.events_of("warning")
    assert flight.errors.max() < 0.01


def test_a_saved_gain_for_another_cost_flies_with_a_warning(tmp_path):
    flight = saved(tmp_path, lambda p: solve(Problem(p.G1, None, p.Q0, 0.1 * p.R0), A, B)).run(2)
    assert f"costs {flight.gap():.0%} more than the optimum" in flight.events_of("warning")[0].text


def test_a_saved_gain_that_fails_the_gate_is_not_sent(tmp_path):
    flight = saved(tmp_path, lambda p: replace(solve(p, A, -B), model=Model(A, B))).run(6)
    assert "The saved gain is refused" in flight.events_of("warning")[0].text
    assert [event.details["origin"] for event in flight.events_of("gain")] == ["decomposed"]


def test_a_saved_gain_whose_model_has_the_wrong_sign_is_never_sent(tmp_path):
    flight = saved(tmp_path, lambda problem: solve(problem, A, -B))
    flight.run(60, lambda f: f.events_of("learned"))
    assert "move against the input" in flight.said("warning")
    assert [event.details["origin"] for event in flight.events_of("gain")] == ["decomposed"]
    assert flight.gap() < 1e-3


def test_a_saved_gain_that_drives_the_robots_the_wrong_way_is_withdrawn(tmp_path):
    backwards = "plant.reversed:=[agent_0,agent_1,agent_2,agent_3]"
    flight = saved(tmp_path, lambda problem: solve(problem, A, B), backwards)
    flight.run(30, lambda f: f.events_of("failure"))
    assert flight.events_of("withdrawn")[0].time < 7
    assert "not for these robots" in flight.said("measuring")
    assert "agent_0 is wired backwards" in flight.said("failure")


def test_a_gain_under_which_the_cost_grows_is_rolled_back():
    flight = Flight("agents:=4  control.max_speed:=20  control.safe_distance:=0").run(8)
    advance = flight.robots.advance
    flight.robots.advance = lambda u, seconds: advance(-0.25 * u, seconds)
    flight.run(30, lambda f: f.events_of("withdrawn"))
    assert "rolled back" in flight.said("warning")
