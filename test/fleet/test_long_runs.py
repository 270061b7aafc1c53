"""Fleets that are left running stay where they are."""

import numpy as np
import pytest

from decomp_lqr_ros.bench.endurance import lasting_fleet
from decomp_lqr_ros.bench.trials import Trial
from flights import Flight

DRAG_FREE = "agents:=3  rate:=10  plant.drag:=0"


@pytest.mark.parametrize(
    ("words", "seconds"),
    [
        ("plant.mass:=2  plant.noise:=[0.005,0.1]  seed:=1", 90),
        pytest.param(
            "plant.mass:=2  plant.noise:=[0.005,0.1]  seed:=2", 90, marks=pytest.mark.long
        ),
        pytest.param("plant.noise:=[0.01,0.05]  seed:=2", 280, marks=pytest.mark.long),
    ],
)
def test_noisy_double_integrators_hold_their_slots(words, seconds):
    flight = Flight(DRAG_FREE, words).run(seconds)
    assert flight.errors.max() < 0.15
    assert not flight.events_of("fault")


@pytest.mark.long
def test_when_a_delay_has_passed_the_optimal_gain_comes_back():
    flight = Flight("agents:=4  rate:=20").run(8)
    flight.network.delay = 0.45
    assert flight.run(4).gap() > 0.05
    flight.network.delay = 0
    assert flight.run(5).gap() < 1e-4
    assert "a slower one is used" in flight.said("warning")


@pytest.mark.long
@pytest.mark.parametrize("delay", [0, 0.1])
@pytest.mark.parametrize(
    "words",
    ["seed:=0", "robots.command:=twist  robots.drive:=differential  control.max_speed:=0.22"],
)
def test_a_line_keeps_its_distance_when_two_robots_are_blocked(words, delay):
    flight, told = (
        Flight(
            f"agents:=6  shape:=line  spacing:=0.5  rate:=20  plant.delay:={delay}",
            "plant.noise:=[0.001,0.01]  schedule:=[{time: 12, goal: [8, 0]}]",
            "plant.faults:=[{agents: [agent_2, agent_5], kind: blocked, time: 15}]",
            words,
        ),
        [],
    )
    flight.run(20, lambda f: told.append(f.status.closest))
    assert min(told[240:]) == pytest.approx(flight.closest, abs=0.05)
    # At a crawl, what holds a force-driven robot passes for a disturbance until it is probed.
    flight.run(20, lambda f: len(f.events_of("fault")) == 2)
    assert {event.details["robot"] for event in flight.events_of("fault")} == {"agent_2", "agent_5"}
    assert flight.status.tuned.response.input_gain.min() > 0.1
    assert flight.closest > 0.27


@pytest.mark.parametrize("kind", ["jump", "yaw_flip"])
@pytest.mark.long
def test_a_stopped_double_integrator_is_braked_on_what_is_measured(kind):
    wind = "{agents: agent_1, kind: gust, time: 24, size: 0.2}"
    faults = f"plant.faults:=[{{agents: agent_1, kind: {kind}, time: 15}}, {wind}]"
    flight = Flight(DRAG_FREE, "plant.noise:=[0.005,0.05]", faults).run(20)
    assert "agent_1 is stopped" in flight.status.detail
    speeds = []
    flight.run(40, lambda f: speeds.append(f.speeds[1]))
    assert np.mean(speeds[:40]) < 0.04
    assert np.mean(speeds[-100:]) == pytest.approx(0.2 / 1.5, rel=0.3)  # unbraked, it would be 7


def test_a_double_integrator_whose_power_returns_is_braked_and_stays():
    cut = "plant.faults:=[{agents: agent_0, kind: unpowered, time: 13, seconds: 4}]"
    flight = Flight(DRAG_FREE, "schedule:=[{time: 12, goal: [3, 0]}]", cut).run(30)
    assert "agent_0 is stopped" in flight.status.detail
    assert flight.speeds[0] < 0.01
    assert flight.fastest < 1.6
    np.testing.assert_allclose(flight.status.positions, flight.positions, atol=0.01)


@pytest.mark.parametrize(
    ("words", "kind"), [("plant.drag:=1", "frozen"), ("robots.command:=twist", "silent")]
)
def test_a_gust_that_no_sensor_shows_any_more_is_forgotten(words, kind):
    gust = "{agents: agent_0, kind: gust, time: 12, seconds: 3, size: 0.2}"
    faults = f"plant.faults:=[{gust}, {{agents: agent_0, kind: {kind}, time: 14.9}}]"
    flight = Flight("agents:=3  rate:=10", words, faults).run(40)
    assert flight.speeds[0] < 0.01
    np.testing.assert_allclose(flight.status.positions[0], flight.positions[0], atol=0.6)


def test_a_jump_is_not_blamed_on_a_saved_gain(tmp_path):
    words = "agents:=3  rate:=10  robots.command:=twist"
    first = Flight(words).run(14)
    first.gains[-1].gain.save(tmp_path / "gain.npz")
    each = ", ".join(f"agent_{k}: {{start: {at}}}" for k, at in enumerate(first.positions.tolist()))
    jump = "plant.faults:=[{agents: agent_0, kind: jump, time: 6}]"
    flight = Flight(words, f"gain:={tmp_path}/gain.npz  robots.each:={{{each}}}", jump).run(12)
    assert "agent_0 is stopped: its pose jumped" in flight.status.detail
    assert not flight.events_of("measuring")


def test_pulses_that_noise_hides_get_longer_even_at_a_slow_rate():
    trial = Trial(lasting_fleet(56)).run(16, lambda trial: trial.events_of("measured"))
    assert trial.events_of("measured")
