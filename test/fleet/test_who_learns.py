"""The learners decide the gain, from raw measurements, whatever calibration has found."""

import numpy as np
import pytest

from decomp_lqr_ros.robots import calibration
from flights import Flight
from support import full_cost, full_riccati, point_mass

NOISY = "agents:=4  rate:=20  plant.noise:=[0.001,0.01]"
OMNIS = f"{NOISY}  robots.command:=twist  control.max_speed:=0.5"
WHEELS = f"{OMNIS}  robots.drive:=differential"


def true_gap(flight):
    """On the simulator's own parameters. For twists, v̇ = (scale·command − v)/lag."""
    if flight.setup.identification.linear:
        return flight.gap()
    plant, problem = flight.scenario.plant, flight.status.tuned.setup.problem
    A, B = (np.array([M] * 4) for M in point_mass(plant.lag / plant.scale, 1 / plant.scale))
    ours = full_cost(problem, flight.gains[-1].gain.matrix(), A, B)
    return np.trace(ours) / np.trace(full_riccati(problem, A, B)[1]) - 1


@pytest.mark.parametrize("factor", [0.7, 1.3])
@pytest.mark.parametrize(
    "fields",
    [
        "input_gain",
        pytest.param("input_gain damping", marks=pytest.mark.long),
        pytest.param("damping rate dead_band delay", marks=pytest.mark.long),
    ],
)
@pytest.mark.parametrize("words", [NOISY, OMNIS, WHEELS])
def test_a_wrong_calibration_leaves_the_gain_optimal(words, fields, factor, monkeypatch):
    measure = calibration.measure

    def spoiled(*arguments):
        found = measure(*arguments)
        for name in fields.split():
            found.profiles[name][:] *= factor
        return found

    monkeypatch.setattr(calibration, "measure", spoiled)
    flight = Flight(words, "plant.lag:=0.3  plant.scale:=0.9").run(
        25, lambda f: f.events_of("learned")
    )
    assert flight.events_of("gain")[0].details["origin"] == "decomposed"
    assert true_gap(flight) < 0.005
    assert flight.run(8).errors.max() < 0.05
    assert not flight.events_of("fault")


@pytest.mark.parametrize("words", [f"{NOISY}  plant.spread:=0.4", WHEELS])
@pytest.mark.parametrize(("running", "named"), [(0, "learner_0, learner_1"), (1, "learner_1")])
def test_without_every_learner_there_is_no_gain_and_the_fleet_says_why(words, running, named):
    flight = Flight(words, "learning.timeout:=6").run(running)  # one of them dies after a second
    del flight.learners[running:]
    flight.run(14, lambda f: f.status.phase == "failed")
    assert (flight.status.phase, flight.gains) == ("failed", [])
    assert f"no κ from {named}, from which nothing is heard" in flight.status.detail


@pytest.mark.long
@pytest.mark.parametrize("words", [OMNIS, WHEELS])
@pytest.mark.parametrize("top", [0.22, 0.5])
def test_a_robot_that_limits_only_speeding_up_forwards_gets_its_true_scale(words, top):
    plant = "plant.lag:=0  plant.acceleration:=[1e4,1e4]  plant.dead_band:=[0,0]"
    flight = Flight(words, plant, f"control.max_speed:={top}")
    advance, ramp = flight.robots.advance, np.zeros((4, 3))

    def limited(commands, seconds):
        for _ in range(5):
            ramp[:] = np.minimum(commands, np.maximum(ramp, 0) + np.array([0.01, 0.01, 9]))
            advance(ramp.copy(), seconds / 5)

    flight.robots.advance = limited
    flight.run(18)
    np.testing.assert_allclose(flight.status.tuned.profiles.scale[:, 0], 1, atol=0.05)
    assert flight.errors.max() < 0.05
    assert not flight.events_of("fault")
