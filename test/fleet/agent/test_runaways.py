"""Robots that their settings or their wiring do not suit, and what the user is told."""

import numpy as np
import pytest

from decomp_lqr_ros.fleet.agent.runaway import RunawayLimiter
from flights import Flight


def said(flight, kind="warning"):
    return " ".join(event.text for event in flight.told(kind))


def test_a_robot_wired_backwards_is_not_driven_far_past_the_speed_limit():
    flight = Flight("agents:=4  plant.reversed:=agent_1  plant.drag:=0.1").fly(4)
    assert flight.fastest < 2.5
    assert "agent_1 runs away" in said(flight)


def test_robots_far_too_light_for_their_force_are_cut_back_and_form_up():
    flight = Flight("agents:=4  plant.mass:=0.03  plant.drag:=0.01  rate:=10").fly(40)
    assert flight.errors.max() < 0.01
    assert "lower control.max_force" in said(flight)


@pytest.mark.parametrize("speeds", [[1, 30, 30, 1, 1], [1, 4, 3.9, 3.8, 3.5, 3, 2, 1]])
def test_a_wild_reading_or_a_shove_leaves_the_brakes_alone(speeds):
    throttle, stamps = (
        RunawayLimiter(1, 5.0, 1.5),
        0.02 * np.cumsum(np.diff(speeds, prepend=0) != 0),
    )
    for stamp, speed in zip(stamps, speeds, strict=True):
        throttle.update(np.array([stamp]), np.array([[speed, 0.0]]), 0.02)
    assert throttle.caps == [5]


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        ("plant.push:=[3,0]", "over half the input limit"),
        ("cost.Q0:=1000  rate:=10", "a slower one is used"),
        ("robots.each:={agent_0: {start: [0, 0]}, agent_1: {start: [0.1, 0]}}", "safe distance"),
    ],
)
def test_what_spoils_the_formation_is_warned_of(words, warning):
    assert warning in said(Flight("agents:=3", words).fly(12))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("plant.delay:=0.3", "messages late"),
        ("plant.mass:=60  plant.noise:=[0.001,0.01]  learning.probing:=0.3", "learning.probing"),
    ],
)
def test_a_failure_names_its_cause(words, cause):
    assert cause in said(Flight("agents:=6  learning.timeout:=6", words).fly(8), "failure")
