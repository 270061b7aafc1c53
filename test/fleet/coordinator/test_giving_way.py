"""The shape gives way as little as it must, judged by where the robots truly are."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from decomp_lqr_ros.bench.forest import crossed
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.world import placed
from flights import Flight, formed, pose

SQUARE = "agents:=4  shape:=grid  spacing:=1.6  rate:=10  robots.command:=twist"
OMNIS = f"{SQUARE}  control.max_speed:=0.5"
BURGERS = f"{OMNIS}  robots.drive:=differential"
PILLAR = "[{centre: [3, 0.85], radius: 0.2}]"
MAPPED = f"obstacles:={PILLAR}"
SEEN = f"plant.lidar:=true  plant.obstacles:={PILLAR}"
DOOR = "arena:=[-3,9,-3,3]  obstacles:=[{points: [[3,-3],[3,-0.45]]}, {points: [[3,0.45],[3,3]]}]"


def passage(flight, seconds, each_tick=lambda: None):
    """The robots' paths until all are beyond the pillar, and the slowest that the fleet went."""
    paths = []
    speeds = []
    for _ in range(round(seconds / flight.setup.period)):
        each_tick()
        paths.append(flight.run(flight.setup.period).positions.copy())
        if 1 < flight.centre[0] < 4.5:
            speeds.append(flight.speeds.max())
        if flight.centre[0] > 5.9:
            break
    assert flight.centre[0] > 5.9
    return np.array(paths), min(speeds)


def check_stepped_round(flight, paths):
    """The two robots in line with the pillar pass it, and the other two keep their distance."""
    clear = paths[0, :, 1] < 0
    assert np.linalg.norm(paths - [3, 0.85], axis=2).min() > 0.2 + 0.17
    under_way = paths[paths[..., 0].mean(1) > 1]
    assert np.abs([pdist(row[clear]) - 1.6 for row in under_way]).max() < 0.08
    assert np.abs(paths[:, clear, 1] + 0.8).max() < 0.7
    assert np.abs([pdist(row) - pdist(paths[0]) for row in paths]).max() < 0.65
    np.testing.assert_allclose(pdist(flight.run(3).positions), pdist(paths[0]), atol=0.08)


@pytest.mark.parametrize(
    "words", [f"{OMNIS}  {MAPPED}", f"{BURGERS}  {MAPPED}", f"{OMNIS}  {SEEN}"]
)
@pytest.mark.parametrize("lead", ["goal", "path", "velocity"])
def test_robots_step_round_a_pillar_and_the_fleet_does_not_come_to_rest(words, lead):
    flight = formed(words).run(2)
    commands = flight.commands
    if lead == "goal":
        commands.go_to(pose(6))
    elif lead == "path":
        commands.follow(np.array([pose(x) for x in range(1, 7)]))
    paths, slowest = passage(flight, 30, lambda: lead == "velocity" and commands.drive(pose(0.3)))
    check_stepped_round(flight, paths)
    assert slowest > 0.15


@pytest.mark.parametrize("obstacle", [MAPPED, SEEN])
@pytest.mark.long
def test_followers_step_round_a_pillar_and_make_no_file(obstacle):
    drive = "plant.leader:=[{time: 14, speed: 0.25}, {time: 38.5}]"
    flight = Flight(OMNIS, obstacle, "leader:=boss", drive).run(14)
    said = set()
    paths, _ = passage(flight, 30, lambda: said.add(flight.status.detail))
    check_stepped_round(flight, paths)
    assert not any("in file" in text for text in said)


def test_the_phase_and_the_error_show_a_fleet_that_is_in_file():
    flight = formed(OMNIS, DOOR).run(2)
    slots = pdist(flight.positions)
    journey = flight.commands.go_to(pose(6))
    flight.run(40, lambda f: abs(f.centre[0] - 3) < 0.1)
    bent = np.abs(np.sort(pdist(flight.positions)) - np.sort(slots)).max()
    assert bent > 0.5
    assert flight.status.phase == "forming"
    assert flight.status.worst > bent / 2
    assert flight.status.deformation > 0.9 * bent
    flight.until_ended(journey)
    assert journey.state is State.DONE
    assert flight.run(2).status.phase == "holding"


def test_a_turn_beside_a_pillar_keeps_the_shape():
    flight = formed(OMNIS, "agents:=5  shape:=wedge  spacing:=0.8", "obstacles:=" + PILLAR).run(2)
    flight.until_ended(flight.commands.go_to(pose(1.6, -1)))
    distances = pdist(flight.positions)
    journey = flight.commands.go_to(pose(1.6, 2.5, np.pi))
    bent = []
    flight.run(60, lambda f: bent.append(pdist(f.positions) - distances) or not journey.open)
    assert journey.state is State.DONE
    assert np.abs(bent).max() < 0.4


@pytest.mark.parametrize("words", [OMNIS, BURGERS])
def test_followers_keep_up_with_a_leader_that_sways(words):
    drive = "plant.leader:=[{time: 14, speed: 0.2}]"
    flight = Flight(words, "rate:=20  control.max_speed:=0.3  leader:=boss", drive).run(14)
    slots = flight.status.guided.shape.slots
    errors = []
    for _ in range(400):
        sway = np.sin(2 * np.pi * 2 * flight.now)
        flight.leader.error = sway * np.array([0, 0.015, 0, np.radians(2.5)])
        positions = flight.run(0.05).positions
        errors.append(np.linalg.norm(positions - placed(slots, flight.leader.place), axis=1).max())
    assert max(errors[200:]) < 0.05


def test_a_ring_does_not_turn_with_a_leader_whose_heading_does_not_count():
    drive = "[{time: 14, speed: 0.2}, {time: 18, turn: 1.5}, {time: 20, speed: 0.2}]"
    words = f"leader:=boss  leader_heading:=false  plant.leader:={drive}"
    flight = Flight(OMNIS, words).run(14)
    ring = flight.positions - flight.leader.place[:2]
    errors = []
    flight.run(12, lambda f: errors.append(f.positions - f.leader.place[:2] - ring))
    assert flight.leader.place[3] > 2.5
    assert np.abs(errors).max() < 0.1


@pytest.mark.long
def test_a_hexagon_crosses_a_forest_in_shape():
    run = crossed("holonomic, with a map", 100)
    assert run.arrived
    assert run.similarity < 0.02
    assert run.clearance > 0.15
    assert run.seconds < 1.3 * 42 / 1.2
