"""Reboots, joysticks, bases that will not reverse, clocks and resets."""

import numpy as np
import pytest

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.formation.grid import Grid
from flights import Flight

STARTS = (
    "{agent_0: {start: [1,0,1]}, agent_1: {start: [-0.5,0.9,2]}, agent_2: {start: [-0.5,-0.9,-1]}}"
)
FLEET = f"agents:=3  rate:=10  robots.source:=external  robots.each:={STARTS}"
OMNIS = f"{FLEET}  robots.command:=twist  control.max_speed:=0.3"
BURGERS = f"{OMNIS}  robots.drive:=differential  control.max_speed:=0.22"
AWAY = "schedule:=[{time: 8, goal: [2, 0]}]"


def fault(kind, time, more=""):
    return f"plant.faults:=[{{agents: agent_1, kind: {kind}, time: {time}, {more}}}]"


def misplaced(flight):
    return np.linalg.norm(flight.positions - flight.status.positions, axis=1).max()


@pytest.mark.parametrize("words", [BURGERS, OMNIS, FLEET, f"{BURGERS}  plant.localiser:=frame"])
def test_a_robot_whose_odometry_restarts_on_the_way_carries_on(words):
    flight = Flight(words, AWAY, fault("restart", 14)).run(16)
    flight.commands.start()
    flight.run(16)
    assert "agent_1's odometry jumped to zero" in flight.said("warning")
    assert not flight.said("fault")
    assert (flight.status.phase, flight.errors.max() < 0.06) == ("holding", True)


def test_odometry_that_reads_zero_for_a_moment_is_no_reboot():
    flight = Flight(BURGERS, AWAY, fault("zeros", 14, "seconds: 0.2")).run(30)
    assert misplaced(flight) < 0.01
    assert flight.errors.max() < 0.05


def test_an_initial_pose_places_a_robot_that_was_carried_off():
    flight = Flight(BURGERS, fault("restart", 11.95)).run(12)
    flight.robots.x[1, :2] += [-1, 0.5]
    assert misplaced(flight.run(1)) > 1
    flight.tell_pose(1, flight.positions[1], flight.robots.body.heading[1])
    assert flight.run(15).errors.max() < 0.05


@pytest.mark.parametrize(
    ("trouble", "why"),
    [
        (fault("zeros", 10), "a sensor that has lost its robot reports zero too"),
        (f"{fault('jump', 10, 'size: 9')}  arena:=[-2,2,-2,2]", "outside the arena"),
        (fault("swapped", 10).replace("agent_1", "[agent_1, agent_2]"), "is there"),
    ],
)
def test_no_pose_is_accepted_that_cannot_be_true(trouble, why):
    flight = Flight(OMNIS, "robots.state:=pose  robots.source:=builtin", trouble).run(12)
    assert why in flight.commands.accept().reason
    assert not flight.run(2).status.healthy[1]
    assert flight.status.phase != "holding"


@pytest.mark.long
@pytest.mark.parametrize("words", [BURGERS, f"{OMNIS}  plant.noise:=[0.002,0.01]"])
def test_a_robot_that_a_person_drives_is_tracked_and_rejoins_when_it_obeys(words):
    flight = Flight(words, fault("driven", 12, "seconds: 12, size: -0.2")).run(23)
    assert "agent_1 does not follow its commands" in flight.status.detail
    assert flight.errors[1] > 0.4
    assert misplaced(flight) < 0.02
    assert not flight.said("rejoined")
    assert flight.run(20).status.phase == "holding"
    assert flight.errors.max() < 0.05


def test_commands_that_come_late_are_not_blamed_on_one_cause():
    flight = Flight(BURGERS, AWAY, fault("late", 7.5)).run(16)
    assert all("late" in event.text for event in flight.events_of("fault"))
    assert not flight.status.healthy[1]
    assert flight.closest > 0.3


@pytest.mark.long
@pytest.mark.parametrize("size", [0, 0.12])
def test_a_base_that_refuses_to_reverse_is_found_out(size):
    flight = Flight(BURGERS, AWAY, fault("no_reverse", 0, f"size: {size}")).run(40)
    assert "agent_1 turns, but did not move when it was told to reverse" in flight.said("warning")
    assert (flight.status.phase, flight.errors.max() < 0.05) == ("holding", True)


@pytest.mark.long
def test_robots_that_may_not_reverse_are_never_told_to():
    flight, least = Flight(BURGERS, AWAY, "robots.reverse:=false"), []
    flight.run(35, lambda f: least.append(f.output.commands[:, 0].min()))
    assert min(least) == 0
    assert flight.errors.max() < 0.05
    assert not flight.said("warning", "fault")
    with pytest.raises(InputError, match="reverse false needs robots"):
        Flight(OMNIS, "robots.reverse:=false")


def test_a_yaw_about_x_is_named_as_seen():
    flight = Flight(BURGERS, fault("yaw_about_x", 0)).run(10)
    assert "agent_1 reports a rotation about x, and none about z" in flight.said("failure")


@pytest.mark.long
@pytest.mark.parametrize("size", [-1, 3])
def test_a_robots_clock_may_step(size):
    flight = Flight(BURGERS, AWAY, fault("clock", 12, f"size: {size}")).run(30)
    assert f"by {abs(size):.1f} s against this clock" in flight.said("warning")
    assert not flight.said("fault", "lost")
    assert flight.errors.max() < 0.05


@pytest.mark.long
@pytest.mark.parametrize("words", [BURGERS, f"{OMNIS}  robots.state:=pose", FLEET])
def test_after_a_simulators_reset_the_fleet_forms_again_from_the_starts(words):
    flight = Flight(words, AWAY, fault("reset", 16)).run(17)
    assert flight.status.phase == "forming"
    assert misplaced(flight) < 0.1
    assert flight.run(22).errors.max() < 0.05
    assert not flight.said("fault")
    assert "ynchronise" not in flight.said("warning")


@pytest.mark.long
def test_a_map_that_is_only_begun_lets_the_fleet_form_and_its_later_walls_count():
    occupancy, origin = np.full((200, 200), -1, np.int8), np.array([-5.0, -5, 0])
    occupancy[95:105, 112:125] = 0
    flight = Flight(OMNIS)
    flight.coordinator.hear(Grid.of_map(occupancy, 0.05, origin))
    assert flight.run(15).errors.max() < 0.05
    assert "mostly unknown" in flight.said("warning")
    occupancy[20:180, 20:180], occupancy[80:120, 130:134] = 0, 100
    flight.coordinator.hear(Grid.of_map(occupancy, 0.05, origin))
    flight.run(1).commands.go_to(np.array([3.0, 0, 0, 0]))
    seen = []
    flight.run(40, lambda f: seen.append(np.abs(f.positions - [1.6, 0]) < [0.2, 1.1]))
    assert not np.all(seen, axis=2).any()
    np.testing.assert_allclose(flight.positions.mean(0), [3, 0], atol=0.05)


DRONES = (
    "agents:=3  dimensions:=3  altitude:=1  rate:=20  robots.command:=twist  control.max_speed:=0.8"
)


@pytest.mark.long
@pytest.mark.parametrize("size", [0.9, -0.5])
def test_a_drone_whose_height_is_off_on_the_floor_rises_straight_and_flies_at_the_true_one(size):
    flight = Flight(DRONES, fault("height", 0, f"size: {size}"))
    low = []
    flight.run(30, lambda f: f.positions[1, 2] < 0.03 and low.append(f.output.commands[1, :2]))
    assert not np.any(low)
    assert f"agent_1 rises from a height of {size:.2f} m" in flight.said("warning")
    np.testing.assert_allclose(flight.positions[:, 2], 1, atol=0.05)


@pytest.mark.long
def test_a_drone_that_flies_already_keeps_its_height():
    flight = Flight(DRONES)
    flight.robots.x[:, 2] = 0.9
    np.testing.assert_allclose(flight.run(25).positions[:, 2], 1, atol=0.05)
    assert not flight.said("warning")


def test_a_landing_is_gentle_and_then_commands_the_descent_that_px4_looks_for():
    flight = Flight(DRONES).run(16)
    flight.commands.land()
    sinking = []
    flight.run(
        20,
        lambda f: sinking.append(-f.output.commands[:, 2].max()) or f.coordinator.lifecycle.landed,
    )
    assert max(flight.robots.body.touchdowns) < 0.3
    assert min(sinking[-20:]) > 1.1 * 0.25
