"""Fleets that are left running stay where they are."""

import pytest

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
    flight = Flight(DRAG_FREE, words).fly(seconds)
    assert flight.errors.max() < 0.15
    assert not flight.told("fault")
