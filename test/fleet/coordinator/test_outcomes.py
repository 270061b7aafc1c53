"""Each command has its own outcome, and its motion ends with it. Judged by the true positions."""

import copy

import numpy as np
import pytest

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.grid import Grid
from decomp_lqr_ros.formation.shapes import builtin_shape
from flights import Flight, formed, holding, pose

DOOR = "arena:=[-2,6,-2,2]  obstacles:=[{points: [[2,-2],[2,0.4]]}, {points: [[2,1.3],[2,2]]}]"


def three(*words):
    return formed("agents:=3  rate:=20", *words)


def outcomes(flight):
    return [
        (event.details["command"], event.details["state"]) for event in flight.events_of("command")
    ]


def moved_in(flight, seconds):
    before = flight.positions.copy()
    return np.abs(flight.run(seconds).positions - before).max()


@pytest.mark.parametrize("impossible", ["a goal in a wall", "a shape that does not fit"])
def test_what_is_refused_during_a_stop_says_so_and_the_journey_shows_its_own_end(impossible):
    flight = three(DOOR)
    journey = flight.commands.go_to(pose(4.5))
    flight.run(1).commands.stop()
    flight.run(1)
    if impossible == "a goal in a wall":
        refused = flight.commands.go_to(pose(2, -1))
    else:
        refused = flight.commands.set_shape(builtin_shape("line", 3, 2, 5))
    assert flight.until_ended(refused, 3).status.phase == "stopped"
    assert (refused.state, journey.state) == (State.REFUSED, State.PENDING)

    flight.commands.start()
    np.testing.assert_allclose(flight.until_ended(journey).centre, [4.5, 0], atol=0.05)
    assert (refused.text, "refused") in outcomes(flight)
    assert outcomes(flight)[-1] == (journey.text, "done")


def test_a_drive_key_during_a_stop_is_refused_and_the_pending_goal_is_kept():
    flight = three()
    flight.commands.stop()
    journey = flight.run(0.5).commands.go_to(pose(1))
    driving = flight.run(0.5).commands.drive(pose(0, 0.3))
    assert (driving.state, journey.state) == (State.REFUSED, State.PENDING)
    assert "until you start the fleet again" in driving.reason
    flight.run(0.5).commands.start()
    np.testing.assert_allclose(flight.until_ended(journey).centre, [1, 0], atol=0.05)


def test_a_journey_stays_in_view_when_another_goal_is_refused():
    flight = three(DOOR)
    journey = flight.commands.go_to(pose(4.5))
    refused = flight.run(1).commands.go_to(pose(2, -1))
    assert flight.until_ended(refused).status.lead == "goal"
    assert (refused.state, journey.state) == (State.REFUSED, State.UNDER_WAY)
    guided = flight.status.guided
    assert guided.waypoints[-1].tolist() == [4.5, 0, 0, 0]
    assert guided.to_go > 4.4 - flight.centre[0]
    assert flight.until_ended(journey).events_of("arrived")
    np.testing.assert_allclose(flight.centre, [4.5, 0], atol=0.05)


@pytest.mark.parametrize("seconds", [1, 3])
def test_a_stop_in_mid_route_makes_no_step_in_the_error_and_leaves_no_robot_behind(seconds):
    flight = three(DOOR)
    flight.commands.go_to(pose(4.5))
    flight.run(seconds).commands.stop()
    errors = []
    lags = []
    for _ in range(round(3 / flight.setup.period)):
        status = flight.run(flight.setup.period).status
        errors.append(status.worst)
        lags.append(
            np.linalg.norm(flight.positions - status.guided.reference.states[:, :2], axis=1)
        )
    assert np.abs(np.diff(errors)).max() < 0.06
    assert np.max(lags) < 0.4


def test_start_on_a_fleet_that_has_failed_is_refused_and_says_to_relearn():
    flight = Flight("agents:=3  rate:=20  plant.reversed:=agent_1")
    flight.run(20, lambda f: f.status.phase == "failed")
    for command in (flight.commands.start(), flight.commands.go_to(pose(1))):
        assert command.state is State.REFUSED
        assert "agent_1 is wired backwards" in command.reason
        assert "Use relearn" in command.reason


def test_a_velocity_ends_with_the_coordinator_and_the_fleet_does_not_go_back():
    flight = three()
    flight.run(2, lambda f: f.commands.drive(pose(0.5)) and False)
    checkpoint = flight.coordinator.checkpoint()
    flight.run(1, lambda f: f.commands.drive(pose(0.5)) and False)
    flight.unheard(1.5).restart_coordinator(checkpoint)  # which is from a second before the end
    way = []
    flight.run(8, lambda f: way.append(f.centre[0]))
    assert max(way) - way[-1] < 0.1
    assert (flight.status.lead, holding(flight)) == ("", True)


@pytest.mark.parametrize("world", [DOOR, "seed:=0"])
def test_a_goal_outlives_the_coordinator(world):
    flight = three(world)
    flight.commands.go_to(pose(4.5))
    (journey,) = flight.run(2).restart().commands.log.open
    np.testing.assert_allclose(flight.until_ended(journey).centre, [4.5, 0], atol=0.05)
    assert journey.state is State.DONE


def test_after_a_reboot_the_fleet_stays_where_it_is_with_its_gain():
    flight = three()
    flight.commands.go_to(pose(9))
    checkpoint = flight.run(1).coordinator.checkpoint()
    there = flight.run(3).unheard(6).centre
    flight.restart_coordinator(checkpoint.at_rest())
    assert holding(flight.run(6))
    np.testing.assert_allclose(flight.centre, there, atol=0.05)
    assert len(flight.events_of("measuring")) == len(flight.events_of("learning")) == 1


def test_a_cancelled_change_of_shape_ends_its_motion():
    flight = three("control.max_speed:=0.3")
    change = flight.commands.set_shape(builtin_shape("line", 3, 2, 3))
    flight.run(2)
    change.cancel()
    assert moved_in(flight.run(2.5), 5) < 0.03
    assert np.ptp(flight.positions[:, 0]) < 3


def test_no_warning_is_dropped_however_many_come_at_once():
    events = EventLog()
    texts = [f"agent_{k} is well inside the safe distance" for k in range(200)]
    for text in texts:
        events.warn(text)
    assert [event.text for event in events.take(0.1)] == events.warnings == texts


def test_a_robot_that_drops_out_for_a_moment_changes_no_gain():
    flight = three()
    gains = len(flight.events_of("gain"))
    journey = flight.commands.go_to(pose(5))
    for _ in range(3):
        flight.run(1).silent[1] = True
        flight.run(1.2).silent[1] = False
    assert flight.until_ended(journey) and journey.state is State.DONE
    assert (len(flight.events_of("lost")), len(flight.events_of("gain"))) == (3, gains)


def test_a_cancelled_step_ends_its_motion():
    flight = three("control.reference:=step")
    journey = flight.commands.go_to(pose(8))
    flight.run(0.5)
    journey.cancel()
    assert holding(flight.run(12))
    assert flight.centre[0] < 1


@pytest.mark.parametrize("stream", ["refused goals", "maps"])
def test_a_journey_goes_on_under_a_stream_of(stream):
    flight = three()
    floor = Grid.of_map(np.zeros((160, 240)), 0.05, np.array([-4.0, -4, 0]))
    flight.coordinator.hear(floor)
    journey = flight.run(1).commands.go_to(pose(3.5))
    flight.run(1).commands.stop()
    flight.run(1).commands.start()
    while journey.open and flight.now < 30:
        if stream == "maps":
            flight.coordinator.hear(copy.deepcopy(floor))
        else:
            flight.commands.go_to(pose(50 + flight.now))
        flight.run(flight.setup.period)
    assert journey.state is State.DONE
