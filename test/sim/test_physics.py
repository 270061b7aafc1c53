import numpy as np
import pytest

from decomp_lqr_ros.sim.physics import Physics
from flights import Flight


@pytest.mark.long
@pytest.mark.parametrize("begins", [1.2, 1.5, 1.6, 1.7, 1.85])
def test_a_short_stall_during_calibration_raises_no_alarm(begins):
    flight, held = Flight("agents:=4  plant.spread:=0.4"), np.zeros((4, 2))
    physics = Physics(flight.scenario, flight.setup)

    def advance(forces, seconds):
        held[:] = held if begins < flight.now < begins + 0.3 else forces[:, :2]
        physics.advance(held, seconds)

    flight.robots.sense, flight.robots.advance = physics.sense, advance
    assert flight.run(12, lambda f: f.events_of("measured")).events_of("measured")
    assert not flight.said("warning", "failure")


def test_a_change_of_mass_changes_how_a_force_acts():
    words = "agents:=1  plant.friction:=0  plant.drag:=0"
    flight = Flight(words, "plant.changes:=[{time: 0, agents: agent_0, mass: 4}]")
    physics = Physics(flight.scenario, flight.setup)
    physics.advance(np.array([[1.5, 0]]), 1.0)
    assert np.hypot(*physics.sense(1.0).values[0, 7:9]) == pytest.approx(1.5 / 4, rel=0.02)
