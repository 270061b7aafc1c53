"""With a tolerance the shape is a rigid body. It is judged by where the robots truly are."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from decomp_lqr_ros.bench.carry import FAULTS, carried
from decomp_lqr_ros.fleet.coordinator.outcome import State
from flights import Flight, fault, formed, pose

TOLERANCE = 0.05
OMNIS = (
    "agents:=4  shape:=grid  spacing:=1  rate:=20  robots.command:=twist  control.max_speed:=0.3"
    f"  control.shape_tolerance:={TOLERANCE}"
)
BURGERS = f"{OMNIS}  robots.drive:=differential"
SQUARE = np.array([1, 1, 1, 1, 2**0.5, 2**0.5])


def door(width):
    walls = ", ".join(f"{{points: [[2, {y * width / 2}], [2, {3 * y}]]}}" for y in (-1, 1))
    return f"arena:=[-2,6,-3,3]  obstacles:=[{walls}]"


def bending(flight, seconds, until=lambda flight: False):
    """The most that a distance differs from the square's, while the fleet runs on."""
    bent = []

    def watch(flight):
        bent.append(np.abs(np.sort(pdist(flight.positions)) - SQUARE).max())
        return until(flight)

    flight.run(seconds, watch)
    return max(bent)


@pytest.mark.parametrize("words", [OMNIS, BURGERS])
def test_it_keeps_its_tolerance_sideways_in_a_turn_and_round_a_corner(words):
    flight = formed(words).run(2)
    corners = np.array([pose(0, 0.3), pose(0.3, 0.3), pose(0.3, 0.3, 0.8)])
    journey = flight.commands.follow(corners)
    assert bending(flight, 60, lambda _: not journey.open) < TOLERANCE / 2
    assert journey.state is State.DONE
    np.testing.assert_allclose(flight.centre, [0.3, 0.3], atol=0.03)


@pytest.mark.parametrize("words", [OMNIS, BURGERS])
@pytest.mark.long
def test_it_keeps_its_tolerance_under_velocities_that_change_and_through_a_stop(words):
    flight = formed(words).run(2)
    commands = flight.commands
    for twist in (pose(1, 0, 0.5), pose(0, -1), pose(0, 0, -1)):
        before = flight.positions.copy()
        assert bending(flight, 6, lambda _, t=twist: commands.drive(t) and False) < TOLERANCE / 2
        assert np.linalg.norm(flight.positions - before, axis=1).max() > 0.15
    commands.stop()
    assert bending(flight, 2) < TOLERANCE / 2
    commands.start()
    assert bending(flight, 3) < TOLERANCE / 2


@pytest.mark.parametrize("words", [OMNIS, BURGERS])
@pytest.mark.long
def test_it_follows_a_leader_as_fast_as_its_tolerance_allows(words):
    drive = "[{time: 16, speed: 0.04}, {time: 22, speed: 0.03, turn: 0.03}, {time: 30}]"
    flight = Flight(words, f"leader:=boss  plant.leader:={drive}").run(16)
    assert bending(flight, 18) < TOLERANCE / 2
    np.testing.assert_allclose(flight.centre, flight.leader.place[:2], atol=0.03)
    assert flight.centre[0] > 0.4


def test_a_door_that_the_robots_could_pass_in_file_is_refused():
    flight = formed(OMNIS, door(0.9)).run(2)
    journey = flight.commands.go_to(pose(4))
    assert bending(flight, 5) < 0.01
    assert journey.state is State.REFUSED
    assert "no way there lets the rigid shape through, which needs 1.3" in journey.reason


def test_nothing_may_come_between_its_robots():
    flight = formed(OMNIS, "obstacles:=[{centre: [1.2, 0], radius: 0.05}]").run(2)
    journey = flight.commands.go_to(pose(1.2))
    flight.run(2)
    assert "a wall comes between its robots" in journey.reason
    flight.run(15, lambda f: f.commands.drive(pose(1)) and False)
    assert 0.8 < flight.positions[:, 0].max() < 1.15 - 0.1
    assert flight.status.detail == "A wall is in the way"


@pytest.mark.parametrize("kind", ["blocked", "silent"])
def test_it_waits_as_a_whole_for_a_robot_that_is_held_up_and_then_goes_on(kind):
    flight = Flight(BURGERS, fault(kind, 18, seconds=2)).run(14)
    journey = flight.commands.go_to(pose(0.8))
    assert bending(flight, 5.5) < TOLERANCE
    assert flight.speeds.max() < 0.01
    assert bending(flight, 1) < TOLERANCE
    flight.commands.start()
    assert bending(flight, 40, lambda _: not journey.open) < TOLERANCE
    assert journey.state is State.DONE


def test_the_fleet_is_stopped_if_a_robot_bends_the_shape_by_itself():
    flight = Flight(OMNIS, fault("gust", 15, size=0.5, seconds=0.3)).run(17)
    assert flight.status.phase == "stopped"
    assert "The rigid shape is bent" in flight.said("warning")
    assert "most of all by agent_1" in flight.said("warning")
    flight.commands.start()
    assert flight.run(8).status.phase == "holding"


@pytest.mark.long
def test_it_does_not_probe_by_itself_once_it_has_formed():
    flight = Flight(OMNIS, fault("slow", 14, size=0.5)).run(14)
    probings = len(flight.events_of("learning"))
    flight.commands.go_to(pose(1.5))
    assert bending(flight, 30) < TOLERANCE
    assert len(flight.events_of("learning")) == probings


@pytest.mark.long
def test_a_tolerance_that_the_poses_cannot_support_is_refused_with_one_that_they_can():
    noisy = "robots.state:=pose  plant.noise:=[0.02, 0.02]  plant.state_rate:=10"
    flight = Flight(OMNIS, noisy).run(25)
    journey = flight.commands.go_to(pose(1))
    flight.run(2)
    assert journey.failed
    least = float(journey.reason.partition("The least that can be kept is ")[2].split()[0])
    flight = Flight(OMNIS, noisy, f"control.shape_tolerance:={least}").run(25)
    journey = flight.commands.go_to(pose(1))
    assert bending(flight, 30, lambda _: not journey.open) < least
    assert journey.state is State.DONE


@pytest.mark.long
@pytest.mark.parametrize("drive", ["holonomic", "differential"])
def test_a_load_is_turned_through_doors_with_15_cm_to_spare(drive):
    haul = carried(drive, False, 100)
    assert haul.arrived
    assert haul.deformation < TOLERANCE
    assert haul.clearance > 0.15


@pytest.mark.long
@pytest.mark.parametrize("seed", range(100, 100 + len(FAULTS)))
def test_a_load_is_not_bent_when_a_robot_fails(seed):
    assert carried("differential", True, seed).deformation < TOLERANCE
