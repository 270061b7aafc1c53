"""Robots that their settings or their wiring do not suit, and what the user is told."""

import pytest

from flights import Flight


@pytest.mark.long
def test_robots_far_too_light_for_their_force_are_driven_gently_and_form_up():
    flight = Flight("agents:=4  plant.mass:=0.03  plant.drag:=0.01  rate:=10").run(40)
    assert flight.errors.max() < 0.01
    assert flight.fastest < 1.5 * 1.05


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        ("plant.push:=[3,0]", "over half the input limit"),
        ("cost.Q0:=1000  rate:=10", "a slower one is used"),
        ("robots.each:={agent_0: {start: [0, 0]}, agent_1: {start: [0.1, 0]}}", "safe distance"),
    ],
)
@pytest.mark.long
def test_what_spoils_the_formation_is_warned_of(words, warning):
    assert warning in Flight("agents:=3", words).run(12).said("warning")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("plant.delay:=0.7", "messages late by 0.7"),
        ("plant.noise:=[0.001,0.01]  learning.probing:=0", "More learning.probing"),
    ],
)
@pytest.mark.long
def test_trouble_is_named_with_its_cause(words, cause):
    assert cause in Flight("agents:=6  learning.timeout:=6", words).run(12).said(
        "failure", "warning"
    )
