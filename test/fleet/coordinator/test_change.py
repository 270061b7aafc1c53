"""Robots that change, and robots that do not."""

import re

import numpy as np
import pytest

from decomp_lqr_ros.fleet.coordinator.tuning.mismatch import MismatchDetector
from decomp_lqr_ros.formation.response import Response
from flights import Flight


@pytest.mark.long
def test_after_three_robots_double_their_mass_the_gap_returns_below_two_per_mille():
    flight = Flight("scenario:=load_change").run(20.5)
    assert len(flight.events_of("learning")) == 1
    assert flight.gap() > 0.002
    flight.run(30, lambda f: len(f.events_of("learned")) == 2)
    # A mass shows when its robot turns, so the first to turn is named, and never an innocent one.
    named = re.search("no longer matches (.*);", flight.events_of("learning")[1].text)[1].split(
        ", "
    )
    assert set(named) <= {"agent_0", "agent_4", "agent_8"}
    assert flight.gap() < 0.002
    assert not flight.events_of("warning")


@pytest.mark.long
def test_dry_friction_is_not_taken_for_a_change():
    flight = Flight("agents:=4  plant.spread:=0.4  learning.timeout:=10")
    robots, advance = flight.robots, flight.robots.advance

    def rubbing(u, seconds):
        friction = 0.2 * robots.x[:, 2:] / np.hypot(flight.speeds, 0.02)[:, None]
        advance(u - np.pad(friction, ((0, 0), (0, 1))), seconds)

    robots.advance = rubbing
    flight.run(20).commands.go_to(np.array([1.0, 0, 0, 0]))
    assert flight.run(15).errors.max() < 0.05
    assert not flight.events_of("fault")
    assert len(flight.events_of("learning")) == 1


@pytest.mark.long
def test_an_unchanged_noisy_fleet_raises_no_alarm_in_ten_minutes():
    goals = ", ".join(
        f"{{time: {30 * k}, goal: [{k % 3}, {k % 2}, {k % 7}]}}" for k in range(1, 20)
    )
    flight = Flight(
        "plant.spread:=0.5  plant.noise:=[0.01,0.05]  rate:=25", f"schedule:=[{goals}]"
    ).run(600)
    assert len(flight.events_of("learning")) == 1
    assert not flight.events_of("warning")


def test_after_a_false_alarm_the_tolerance_widens_and_then_returns():
    flight = Flight("agents:=2  rate:=10")
    detector, same = MismatchDetector(flight.setup), Response(*np.ones((2, 2, 2)))
    keen = detector.tolerance
    detector.watch(same)
    assert len(detector.raise_alarm(checks=0)) == 2
    detector.calibrate(same)
    assert detector.tolerance > 2 * keen
    for _ in range(1200):
        detector.tick(0.0, np.ones(2, bool))
    assert detector.tolerance == keen
