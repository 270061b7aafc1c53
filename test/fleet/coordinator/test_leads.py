"""The ways to lead a formation, judged by where the robots truly are."""

import numpy as np
import pytest

from decomp_lqr_ros.bench.leading import led_fleet
from decomp_lqr_ros.bench.trials import Trial
from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.formation.world import placed
from flights import Flight, formed, pose

OMNIS = "agents:=4  rate:=10  robots.command:=twist  control.max_speed:=0.4"
BURGERS = f"{OMNIS}  robots.drive:=differential  control.max_speed:=0.22"
FORCES = "agents:=4  rate:=20"
DOOR = "arena:=[-3,9,-3,3]  obstacles:=[{points: [[3,-3],[3,-0.45]]}, {points: [[3,0.45],[3,3]]}]"


def ready(*words):
    flight = formed(*words).run(2)
    return flight, flight.commands


def driving(commands, x, y=0, turn=0):
    return lambda flight: commands.drive(pose(x, y, turn)) and False


def out_of_shape(flight):
    offsets = flight.positions - flight.status.slots
    return np.linalg.norm(offsets[:, None] - offsets, axis=2).max()


@pytest.mark.parametrize("words", [OMNIS, BURGERS, FORCES])
def test_a_velocity_moves_the_shape_in_its_own_frame_and_times_out(words):
    flight, commands = ready(words, "schedule:=[{time: 0, goal: [0, 0, 1.5708]}]")
    flight.run(8, driving(commands, 0.15))
    np.testing.assert_allclose(flight.robots.x[:, 2:], [[0, 0.15]] * 4, atol=0.02)
    assert (flight.status.lead, flight.status.phase) == ("velocity", "moving")
    left = flight.positions.mean(0)
    flight.run(4)
    assert np.linalg.norm(flight.positions.mean(0) - left) < 0.15 * 0.5 + 0.1
    assert (flight.status.lead, flight.status.phase) == ("", "holding")


def test_a_velocity_stops_at_a_wall_and_may_leave_it():
    flight, commands = ready(OMNIS, DOOR)
    flight.run(15, driving(commands, 5))
    assert flight.speeds.max() < 0.02
    assert flight.fastest < 0.45
    assert 2.5 < flight.positions[:, 0].max() < 3.6
    assert flight.errors.max() < 0.05
    assert flight.status.detail == "A wall is in the way"
    assert flight.run(4, driving(commands, -0.3)).speeds.min() > 0.25


def test_a_velocity_ends_a_journey_and_holds_off_goals_but_idle_zeros_do_not():
    flight, commands = ready(OMNIS)
    journey = commands.go_to(pose(9, 0))
    flight.run(2, driving(commands, 0))
    assert (journey.state, flight.status.lead) == (State.UNDER_WAY, "goal")
    flight.run(1, driving(commands, 0, 0.1))
    assert (journey.state, journey.reason) == (State.GIVEN_UP, "A velocity took over")
    assert "the velocity leads" in commands.go_to(pose(0, 0)).reason
    assert flight.run(4).speeds.max() < 0.02
    assert commands.go_to(pose(0, 0)).state is State.UNDER_WAY


def test_a_velocity_that_came_during_a_stop_moves_nothing_after_it():
    flight, commands = ready(OMNIS)
    flight.coordinator.commands.stop()
    flight.run(1, driving(commands, 0.3)).run(1).coordinator.commands.start()
    assert np.abs(flight.run(3).positions.mean(0)).max() < 0.02


def test_what_is_not_finite_or_out_of_reach_is_refused_and_the_fleet_carries_on():
    flight, commands = ready(OMNIS, DOOR)
    journey = commands.go_to(pose(1, 0))
    assert "not finite" in commands.go_to(pose(np.nan, 0)).reason
    assert "not finite" in commands.drive(pose(np.inf, 0)).reason
    assert "no poses" in commands.follow(np.zeros((0, 4))).reason
    assert flight.run(8) and journey.state is State.DONE
    beyond = commands.go_to(pose(20, 0))
    assert flight.run(3) and beyond.state is State.REFUSED
    assert "does not fit there" in beyond.reason
    np.testing.assert_allclose(flight.positions.mean(0), [1, 0], atol=0.03)


@pytest.mark.parametrize("points", [3, 60])
def test_a_path_is_passed_without_a_stop(points):
    flight, commands = ready(OMNIS)
    along = np.linspace(0, 4, points)
    task = commands.follow(np.array([pose(min(s, 2), max(s - 2, 0)) for s in along]))
    track = []
    flight.run(30, lambda f: track.append(f.robots.x.mean(0)) or task.state is State.DONE)
    track = np.array(track)
    assert task.state is State.DONE
    np.testing.assert_allclose(track[-1, :2], [2, 2], atol=0.04)
    assert np.minimum(np.abs(track[:, 1]), np.abs(track[:, 0] - 2)).max() < 0.2
    assert np.hypot(*track[20:-30, 2:].T).min() > 0.1


@pytest.mark.long
def test_a_goal_behind_a_door_that_is_sent_again_or_moves_does_not_restart_the_journey():
    def progress(every, sway):
        flight, commands = ready(OMNIS, DOOR)
        for tick in range(200):
            if tick % every == 0:
                commands.go_to(pose(6, sway * np.sin(tick / 10)))
            flight.run(0.1)
        return flight.positions[:, 0].mean()

    once = progress(1000, 0)
    assert once > 3
    assert progress(10, 0) == pytest.approx(once)
    assert progress(2, 0.3) > 0.97 * once


@pytest.mark.long
@pytest.mark.parametrize("seconds", [3, 11])
def test_a_cancelled_journey_ends_in_shape_where_the_fleet_is(seconds):
    flight, commands = ready(OMNIS, DOOR)
    commands.go_to(pose(7, 0))
    here = flight.run(seconds).positions.mean(0)
    commands.cancel()
    assert flight.run(20).status.phase == "holding"
    assert np.linalg.norm(flight.positions.mean(0) - here) < 1.3


@pytest.mark.long
@pytest.mark.parametrize("words", [OMNIS, BURGERS])
@pytest.mark.parametrize("share", [0.3, 0.5])
def test_the_fleet_keeps_its_shape_at_the_pace_of_a_robot_that_is_suddenly_slow(words, share):
    slow = f"plant.faults:=[{{agents: agent_1, kind: slow, time: 19, size: {share}}}]"
    flight, apart = Flight(words, slow, "plant.noise:=[0.002,0.01]").run(15), []
    task, top = flight.coordinator.commands.go_to(pose(3, 0)), flight.scenario.control.max_speed
    left = 3 - flight.run(4).positions[:, 0].mean()
    flight.run(90, lambda f: apart.append(out_of_shape(f)) or task.state is State.DONE)
    assert max(apart) < 0.2
    assert flight.now - 19 < 1.15 * left / (share * top) + 5
    assert not flight.said("fault")
    assert (len(flight.events_of("learning")), "rolled back" in flight.said("warning")) == (
        1,
        False,
    )


def led(legs, *words):
    entries = ", ".join(f"{{time: {t}, speed: {v}, turn: {w}}}" for t, v, w in legs)
    return Flight(BURGERS, "agents:=3  leader:=boss", f"plant.leader:=[{entries}]", *words)


def from_leader(flight):
    return np.linalg.norm(flight.positions - flight.leader.place[:2], axis=1)


@pytest.mark.long
def test_followers_keep_their_slots_through_a_bend_a_stop_and_a_reverse():
    trial, errors = Trial(led_fleet(0)).run(18), []
    offsets = trial.status.guided.shape.slots
    trial.run(34, lambda t: errors.append(t.positions - placed(offsets, t.leader.place)))
    assert np.linalg.norm(errors, axis=2).mean() < 0.08
    assert (trial.status.lead, trial.status.phase) == ("leader boss", "holding")


@pytest.mark.long
def test_followers_keep_clear_of_a_leader_that_backs_into_their_line_and_hold_when_it_is_silent():
    flight, nearest = led([(22, -0.15, 0), (30, 0.15, 0)], "shape:=line  spacing:=0.6"), []
    flight.run(34, lambda f: nearest.append(from_leader(f).min()))
    assert min(nearest[220:]) > 0.45
    assert "the leader boss leads" in flight.coordinator.commands.go_to(pose(1, 1)).reason
    flight.leader.silent = True
    assert flight.run(3).speeds.max() < 0.02
    assert "The leader boss is not heard" in flight.status.detail
    flight.leader.silent = False
    assert flight.run(25).speeds.min() > 0.1
    assert from_leader(flight).min() < 0.7


@pytest.mark.long
@pytest.mark.parametrize("shape", ["circle", "wedge"])
def test_followers_take_the_leaders_track_through_a_door_and_form_again(shape):
    flight = led([(20, 0.13, 0), (70, 0, 0)], DOOR, f"shape:={shape}").run(20)
    said, room = set(), []
    walls = flight.setup.world.walls
    flight.run(65, lambda f: said.add(f.status.detail) or room.append(walls.clearance(f.positions)))
    assert any("in file" in text for text in said)
    slots = placed(flight.status.guided.shape.slots, flight.leader.place)
    np.testing.assert_allclose(flight.positions, slots, atol=0.05)
    assert np.min(room) > 0.12
    assert flight.closest > 0.27


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("leader:=agent_1", "is one of the agents"),
        ("leader:=boss  schedule:=[{time: 1, goal: [1, 1]}]", "no goal in its schedule"),
        ("plant.leader:=[{time: 1}]", "needs the key leader"),
    ],
)
def test_a_leader_that_cannot_work_is_refused(words, reason):
    with pytest.raises(InputError, match=reason):
        Flight(OMNIS, words)


@pytest.mark.parametrize("stopped", [False, True])
def test_a_cancelled_route_leaves_every_robot_on_its_own_side(stopped):
    flight, commands = ready(BURGERS, DOOR, "agents:=3  control.max_speed:=0.4")
    commands.go_to(pose(6, 0))
    before = flight.run(2).positions.copy()
    if stopped:
        flight.coordinator.commands.stop()
        flight.run(0.2)
    commands.cancel()
    flight.coordinator.commands.start()
    assert flight.run(12).status.phase == "holding"
    assert np.abs(flight.positions - before).max() < 0.5


def test_a_goal_that_is_corrected_before_it_is_planned_is_judged_by_itself():
    flight, commands = ready(OMNIS, "obstacles:=[{centre: [4, 1.3], radius: 0.5}]")
    commands.go_to(pose(4, 0.4))
    journey = commands.go_to(pose(4, -0.5))
    flight.run(40, lambda flight: journey.state is not State.UNDER_WAY)
    assert flight.positions.mean(0) == pytest.approx([4, -0.5], abs=0.05)
