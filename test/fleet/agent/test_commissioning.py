"""Commissioning is short on any localiser, and as safe as any other phase."""

import numpy as np
import pytest

from decomp_lqr_ros.robots.findings import Cause
from flights import Flight, fault, holding

STARTS = (
    "{agent_0: {start: [1.1,0.4,1]}, agent_1: {start: [-0.4,1.1,2]}, "
    "agent_2: {start: [-1.1,-0.4,-1]}, agent_3: {start: [0.4,-1.1,3]}}"
)
BURGERS = (
    f"agents:=4  rate:=20  robots.source:=external  robots.each:={STARTS}  robots.command:=twist  "
    "robots.drive:=differential  control.max_speed:=0.22"
)
LOCALISERS = {
    "motion capture": "robots.state:=pose  plant.state_rate:=100  plant.noise:=[0.001,0]",
    "UWB": (
        "robots.state:=pose  plant.state_rate:=10  plant.noise:=[0.01,0]  plant.wander:=[0.02,2]"
    ),
    "corrections": "plant.state_rate:=30  plant.corrections:=0.14",
    "2 Hz": "robots.state:=pose  plant.state_rate:=2  plant.noise:=[0.002,0]",
    "noisy odometry": "plant.state_rate:=5  plant.noise:=[0.015,0.01]  plant.wander:=[0.03,3]",
}


@pytest.mark.parametrize("localiser", LOCALISERS)
def test_the_fleet_drives_within_seconds_and_forms_on_any_localiser(localiser):
    flight = Flight(BURGERS, LOCALISERS[localiser]).run(30, lambda f: f.events_of("formed"))
    assert flight.events_of("formed")
    # The first correction looks like a knock, so that round of 3 s is repeated.
    allowed = {"motion capture": 5, "corrections": 10 + 3}.get(localiser, 10)
    assert flight.events_of("gain")[0].time < allowed
    assert flight.events_of("gain")[0].details["origin"] == "decomposed"
    assert not flight.said("fault", "failure")
    assert flight.errors.max() < 0.13
    assert flight.closest > 0.3


@pytest.mark.long
@pytest.mark.parametrize("scale", [0.6, 1.4])
def test_coarse_poses_show_the_true_speed_of_robots_that_differ_from_their_commands(scale):
    flight = Flight(BURGERS, LOCALISERS["UWB"], f"plant.scale:={scale}").run(60, holding)
    response = flight.status.tuned.response
    assert np.mean(response.input_gain / response.damping) == pytest.approx(scale, rel=0.2)


def test_no_robot_waits_for_anothers_further_rounds():
    flight = Flight(BURGERS, LOCALISERS["motion capture"], fault("noisy", 0, size=0.02))
    flight.run(40, lambda f: f.events_of("joined"))
    assert flight.events_of("gain")[0].time < 6
    assert [0, 2, 3] in [sent.members.tolist() for sent in flight.gains]
    assert flight.run(15).gains[-1].members.tolist() == [0, 1, 2, 3]
    assert flight.status.phase == "holding"
    assert flight.errors.max() < 0.1
    assert len(flight.events_of("measuring")) == 1


@pytest.mark.parametrize("radius", [0.15, 0.4])
@pytest.mark.parametrize(
    "localiser",
    ["motion capture", *(pytest.param(each, marks=pytest.mark.long) for each in [*LOCALISERS][1:])],
)
def test_a_car_like_robot_is_named_before_it_travels(localiser, radius):
    flight = Flight(BURGERS, LOCALISERS[localiser], fault("car_like", 0, size=radius))
    start = flight.positions[1].copy()
    flight.run(40, lambda f: "car-like" in f.said("warning", "failure"))
    fatal = [each for each in flight.coordinator.tracker.reports.findings if each.fatal]
    assert [(each.robot, each.cause) for each in fatal] == [(1, Cause.CAR_LIKE)]
    assert np.linalg.norm(flight.run(5).positions[1] - start) < 0.15


@pytest.mark.parametrize("drag", [0, 1])
@pytest.mark.parametrize("time", [0.1, 0.5, 1.1])
def test_a_stop_holds_robots_in_a_wind_before_they_are_calibrated(time, drag):
    flight = Flight(f"agents:=4  rate:=20  plant.push:=[0.3,0]  plant.drag:={drag}").run(time)
    start = flight.positions.copy()
    flight.commands.stop()
    flight.run(10)
    assert flight.status.phase == "stopped"
    assert np.linalg.norm(flight.positions - start, axis=1).max() < 0.3
    assert flight.speeds.max() < 0.02
    flight.commands.start()
    assert flight.run(30, holding).errors.max() < 0.05


@pytest.mark.parametrize(
    "words",
    [
        "plant.mass:=0.2  plant.noise:=[0.003,0]",
        "plant.mass:=0.2  plant.noise:=[0.003,0]  plant.drag:=0  robots.state:=pose",
        "plant.mass:=0.04  plant.drag:=0.01",
        "plant.mass:=8  plant.noise:=[0.003,0.01]",
    ],
)
def test_calibration_keeps_to_the_speed_limit(words):
    flight = Flight("agents:=4  control.max_speed:=0.22", words).run(
        40, lambda f: f.events_of("measured")
    )
    assert flight.events_of("measured")
    assert flight.fastest < 0.22 * 1.05


def test_calibration_gives_way_to_what_comes_near_after_it_has_begun():
    starts = "robots.each:={agent_0: {start: [0,0,0]}, boss: {start: [1.5,0,3.1416]}}"
    leader = "leader:=boss  plant.leader:=[{time: 2.5, speed: 0.9}, {time: 3.73}]"
    words = "agents:=1  rate:=20  robots.command:=twist  robots.drive:=differential"
    flight = Flight(words, starts, leader, LOCALISERS["corrections"], "control.max_speed:=0.22")
    assert flight.run(12, lambda f: f.events_of("measured")).closest > 0.25


@pytest.mark.parametrize("drag", [0, 1])
@pytest.mark.parametrize(("time", "size"), [(0.3, 3), (0.6, -6), (0.9, 1.5)])
def test_a_calibration_that_a_knock_has_spoiled_is_repeated(time, size, drag):
    knock = fault("gust", time, seconds=0.1, size=size)
    flight = Flight(f"agents:=3  spacing:=2  rate:=20  plant.drag:={drag}", knock).run(40, holding)
    masses = 1 / flight.status.tuned.profiles["input_gain"][:, 0]
    assert masses == pytest.approx(1, rel=0.3)
    assert not flight.said("failure", "warning")
    assert flight.run(3).errors.max() < 0.05
    assert flight.gap() < 0.01


@pytest.mark.parametrize("words", [BURGERS, "agents:=3  rate:=20"])
def test_a_calibration_that_a_stall_has_spoiled_is_repeated(words):
    flight = Flight(words).run(0.7)
    flight.stall_agents(1.5)
    flight.run(40, holding)
    assert not flight.said("failure", "fault")
    assert flight.errors.max() < 0.05


def test_a_stopped_robot_with_no_model_is_not_moved_for_a_step_of_its_pose():
    flight = Flight("agents:=3  rate:=20  plant.drag:=3", fault("jump", 3, size=0.15)).run(0.2)
    flight.commands.stop()
    flight.run(2).strongest = 0
    assert flight.run(6).strongest == 0
