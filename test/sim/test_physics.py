import numpy as np
import pytest

from decomp_lqr_ros.sim.physics import Physics
from flights import Flight


def test_a_change_of_mass_changes_how_a_force_acts():
    words = "agents:=1  plant.friction:=0  plant.drag:=0"
    flight = Flight(words, "plant.changes:=[{time: 0, agents: agent_0, mass: 4}]")
    physics = Physics(flight.scenario, flight.setup)
    physics.advance(np.array([[1.5, 0]]), 1.0)
    assert np.hypot(*physics.sense(1.0).values[0, 7:9]) == pytest.approx(1.5 / 4, rel=0.02)
