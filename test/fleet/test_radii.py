"""Robots of different sizes in one fleet."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.gazebo.world import world_text
from decomp_lqr_ros.views.scene import Scene
from decomp_lqr_ros.views.stage import Stage
from flights import Flight, formed, holding, pose

RADII = np.array([0.1, 0.45, 0.1, 0.1])
FLEET = (
    "agents:=[ada,big,bob,cyd]  rate:=10  spacing:=0.8  robots.command:=twist  "
    "robots.drive:=differential  control.max_speed:=0.5  robots.radius:=0.1  "
    "robots.each:={big: {radius: 0.45}}"
)


def room(door):
    halves = [f"{{points: [[3, {side * door / 2}], [3, {side * 3}]]}}" for side in (-1, 1)]
    return f"arena:=[-3,8,-3,3]  obstacles:=[{', '.join(halves)}]"


def travel(flight, command):
    """The least gaps between two robots' edges, and between one's edge and a wall."""
    sums = (RADII[:, None] + RADII)[np.triu_indices(4, 1)]
    gaps = []

    def watch(flight):
        to_walls = flight.setup.world.walls.clearance(flight.positions) - RADII
        gaps.append([(pdist(flight.positions) - sums).min(), to_walls.min()])
        return not command.open

    flight.run(90, watch)
    return np.min(gaps, axis=0)


@pytest.mark.parametrize("more", ["", pytest.param("plant.lidar:=true", marks=pytest.mark.long)])
def test_a_large_robot_and_three_small_ones_form_and_pass_a_door_together(more):
    flight = formed(FLEET, room(1.2), *more.split())
    journey = flight.commands.go_to(pose(5.5))
    assert travel(flight, journey).min() > 0
    assert journey.state is State.DONE
    assert not flight.said("warning", "fault")


def test_a_door_that_only_the_small_ones_fit_is_refused_with_the_large_ones_name():
    flight = formed(FLEET, room(0.6))
    journey = flight.commands.go_to(pose(5.5))
    flight.until_ended(journey)
    assert journey.state is State.REFUSED
    assert "no way there is 0.99 m wide, as it must be for big" in journey.reason
    flight.commands.set_members(["ada", "bob", "cyd"])
    journey = flight.run(2).commands.go_to(pose(5.5))
    assert travel(flight, journey).min() > 0
    assert journey.state is State.DONE


@pytest.mark.parametrize("reference", ["smooth", pytest.param("step", marks=pytest.mark.long)])
def test_small_robots_go_round_the_large_one_and_stand_close_to_each_other(reference, tmp_path):
    (tmp_path / "row.csv").write_text("x,y\n-0.9,0\n0,0\n0.7,0\n0.95,0\n")
    (tmp_path / "turned.csv").write_text("x,y\n0.9,0\n0,0\n-0.7,0\n-0.95,0\n")
    flight = formed(FLEET, f"shape:={tmp_path}/row.csv  control.reference:={reference}")
    change = flight.commands.set_shape(Flight(FLEET, f"shape:={tmp_path}/turned.csv").setup.shape)
    assert travel(flight, change)[0] > -0.01
    assert flight.run(20, holding).errors.max() < 0.05


def test_a_shape_is_checked_against_the_radii_of_those_that_may_stand_there(tmp_path):
    with pytest.raises(InputError, match=r"0\.5 m apart, and big and ada keep 0\.55 m"):
        Flight(FLEET, "spacing:=0.5")
    (tmp_path / "row.csv").write_text("x,y\n-0.9,0\n0,0\n0.5,0\n0.75,0\n")
    with pytest.raises(InputError, match=r"slots 2 and 3 are 0\.5 m apart, and big and bob keep"):
        Flight(FLEET, f"shape:={tmp_path}/row.csv")


def test_with_no_radius_it_is_half_the_safe_distance_also_for_a_leader():
    words = "agents:=2  control.safe_distance:=0.5  leader:=boss"
    assert Flight(words).setup.radii.tolist() == [0.25] * 3
    setup = Flight(words, "robots.each:={boss: {radius: 1}}").setup
    assert setup.radii.tolist() == [0.25, 0.25, 1]
    assert np.linalg.norm(setup.shape.slots, axis=1).min() >= 1.25


def test_the_picture_and_gazebo_show_the_sizes():
    flight = formed(FLEET, room(1.2))
    marks = Scene(flight.setup, Stage.of(flight.scenario, flight.setup)).draw(flight.status, 1)
    (outlines,) = (mark.points.reshape(4, -1, 3) for mark in marks if mark.name == "outlines")
    assert np.ptp(outlines[..., 0], axis=1) == pytest.approx(2 * RADII)
    each = "{a: {start: [0,0,0]}, b: {start: [2,0,0], radius: 0.45}}"
    small = Flight(f"agents:=[a,b]  robots.command:=twist  robots.each:={each}")
    assert world_text(small.scenario, small.setup).count("<radius>0.45</radius>") == 2


def test_those_that_remain_are_driven_up_to_a_wall_by_their_own_radii():
    flight = formed(FLEET, room(1.2))
    flight.commands.set_members(["ada", "bob", "cyd"])
    flight.run(2)
    away = flight.positions[[0, 2, 3]].mean(0) - flight.positions[1]
    twist = np.array([*(0.4 * away / np.linalg.norm(away)), 0, 0])
    flight.run(15, lambda f: not f.commands.drive(twist))
    assert 0.1 < flight.setup.world.walls.clearance(flight.positions).min() < 0.3
