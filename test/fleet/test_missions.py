"""Shapes, paths and faults, in simulation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from decomp_lqr_ros.fleet.agent.agents import Agents
from decomp_lqr_ros.jobs import Immediate
from decomp_lqr_ros.learning.alignment import Readings
from flights import Flight


def formed(flight):
    return flight.status.phase == "holding" and flight.errors.max() < 0.01


@pytest.mark.parametrize("seed", [0, 35, 79])  # the last two wedge a robot between others
@pytest.mark.long
def test_thirty_noisy_unequal_robots_keep_apart_through_two_tight_shapes(seed):
    flight = Flight(f"scenario:=crowd  seed:={seed}").run(21.9)
    assert flight.errors.max() < 0.05
    flight.run(10)
    assert flight.errors.max() < 0.05
    assert flight.closest >= 0.9 * 0.3


@pytest.mark.long
def test_a_figure_of_eight_is_flown_within_five_centimetres_in_a_wind():
    flight = Flight("scenario:=figure_eight").run(15)
    squares, centres = [], []
    for _ in range(150):
        squares.append(np.mean(flight.run(0.2).errors ** 2))
        centres.append(flight.positions.mean(0))
    assert np.sqrt(np.mean(squares)) < 0.05
    assert np.linalg.norm(np.diff(centres, axis=0), axis=1).mean() / 0.2 == pytest.approx(
        0.5, abs=0.02
    )
    angles = np.linspace(0, 2 * np.pi, 2000)
    assert (
        cdist(centres, np.c_[2.5 * np.sin(angles), 1.25 * np.sin(2 * angles)]).min(1).max() < 0.05
    )


@pytest.mark.long
def test_robots_reach_their_own_slots_in_a_tight_grid_from_its_far_side(tmp_path):
    grid = 0.32 * np.array([[x, y] for x in range(4) for y in range(4)])
    np.savetxt(tmp_path / "grid.csv", grid, delimiter=",")
    starts = ", ".join(
        f"agent_{k}: {{start: [{2 - 3 * x}, {2 - 3 * y}]}}" for k, (x, y) in enumerate(grid)
    )
    flight = Flight(f"agents:=16  shape:={tmp_path}/grid.csv", f"robots.each:={{{starts}}}").run(
        60, formed
    )
    np.testing.assert_allclose(flight.positions, grid, atol=0.01)
    assert flight.closest >= 0.27


@pytest.mark.long
def test_a_silent_robot_is_left_avoided_and_taken_back_with_no_new_probing():
    flight = Flight("agents:=5  shape:=line  graph:=line").run(20, formed)
    flight.silent[2], spot = True, flight.positions[2].copy()
    flight.run(0.6)
    assert not flight.inputs[2].any()
    assert flight.run(2.2).gains[-1].members.tolist() == [0, 1, 3, 4]
    assert flight.gap() < 1e-6
    flight.commands.go_to(np.array([3.5, 0, 0, 0]))  # straight through the lost robot
    flight.run(25)
    assert np.delete(flight.errors, 2).max() < 0.02
    np.testing.assert_allclose(flight.positions[2], spot, atol=0.02)
    flight.silent[2] = False
    assert formed(flight.run(1).run(25, formed))
    assert len(flight.gains[-1].members) == 5
    assert len(flight.events_of("learning")) == 1
    assert flight.closest >= 0.27


def test_a_robot_lost_while_probing_does_not_stop_the_rest_from_learning():
    flight = Flight("agents:=5").run(1)
    flight.silent[0] = True
    flight.run(8)
    assert flight.gains[-1].members.tolist() == [1, 2, 3, 4]
    assert flight.gap() < 1e-4


@pytest.mark.long
def test_the_rest_carry_on_when_the_only_anchored_robot_is_lost():
    flight = Flight("agents:=4  cost.anchor:=[1,0,0,0]").run(5)
    flight.silent[0] = True
    assert flight.run(15).gains[-1].members.tolist() == [1, 2, 3]
    assert flight.errors[1:].max() < 0.01


def test_agents_that_lose_the_coordinator_brake_and_hold_against_a_push():
    flight = Flight("agents:=3  plant.drag:=0  plant.push:=[0.3,0]").run(6)
    flight.commands.go_to(np.array([0, 50.0, 0, 0]))
    assert flight.run(4).speeds.min() > 1
    before, agents = flight.positions.copy(), flight.agents
    for now in flight.now + np.arange(300) * 0.02:
        flight.robots.advance(agents.step(now, flight.robots.sense(now), []).commands, 0.02)
    assert flight.speeds.max() < 0.005
    assert np.abs(flight.positions - before).max() < 1.2


@pytest.mark.long
def test_a_stop_while_probing_holds_until_the_start():
    flight = Flight("agents:=3").run(1.5)
    flight.commands.stop()
    assert flight.run(25).speeds.max() < 0.001
    assert not flight.gains
    flight.commands.start()
    assert formed(flight.run(20, formed))


@pytest.mark.parametrize("jump", [-100.0, -0.3, 3600.0])
@pytest.mark.long
def test_a_clock_that_jumps_while_probing_is_reported_and_does_no_harm(jump):
    flight = Flight("agents:=3").run(1.5)
    flight.now += jump
    assert formed(flight.run(20, formed))
    assert any("clock jumped" in event.text for event in flight.events_of("warning"))
    assert flight.gap() < 1e-3


def test_no_nan_reaches_a_robot():
    flight = Flight("agents:=3").run(5)
    for bad in (np.nan, np.inf, 1e300):
        states = Readings(np.arange(3), np.full(3, flight.now), np.full((3, 11), bad))
        assert np.isfinite(flight.agents.step(flight.now, states, []).commands).all()
    assert (
        "A state of agent_1 is not finite, and is ignored" in flight.agents.link.report().problems
    )


def test_a_state_with_no_stamp_is_named_as_such():
    flight = Flight("agents:=1").run(1)
    flight.agents.step(1e9, Readings(np.zeros(1, int), np.zeros(1), np.zeros((1, 11))), [])
    assert flight.agents.link.report().problems == (
        "A state of agent_0 has no time: fill in its header.stamp",
    )


def test_a_fleet_that_misses_its_ticks_says_so():
    flight = Flight("agents:=2").run(1)
    agents = Agents(flight.setup, flight.setup.everyone, Immediate())
    for now in flight.now + 0.04 * np.arange(150):
        agents.step(now, flight.robots.sense(now), [replace(flight.outbox.setpoint, stamp=now)])
        flight.coordinator.hear(agents.link.report())
    assert any("cannot hold 50 Hz" in text for text in flight.coordinator.events.warnings)
