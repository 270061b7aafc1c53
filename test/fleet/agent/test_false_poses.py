"""No false pose is believed, whatever the operator does and whichever process restarts."""

from unittest import mock

import numpy as np
import pytest

from decomp_lqr_ros.fleet.coordinator.outcome import State
from decomp_lqr_ros.run_folder.checkpoint_file import read_checkpoint, write_checkpoint
from flights import Flight, fault, formed, holding, pose

STARTS = (
    "{agent_0: {start: [1,0,1]}, agent_1: {start: [-0.5,0.9,2]}, agent_2: {start: [-0.5,-0.9,-1]}}"
)
PUCKS = f"agents:=3  rate:=10  robots.source:=external  robots.each:={STARTS}"
OMNIS = f"{PUCKS}  robots.command:=twist  control.max_speed:=0.3"
BURGERS = f"{OMNIS}  robots.drive:=differential  control.max_speed:=0.22"
POSES = "robots.state:=pose  plant.noise:=[0.001,0]"
SOON = 1e6  # the time of a fault that a test brings on


def begin_fault(flight):
    flight.robots._faults._faults[0].time = flight.robots.time
    return flight


def stop_and_start(flight):
    flight.commands.stop()
    flight.run(1).commands.start()


def restart_both(flight):
    flight.restart().restart_agents(2)


def let_go_and_take_in(flight):
    flight.commands.set_members(["agent_0", "agent_2"])
    flight.run(2).commands.set_members(["agent_0", "agent_1", "agent_2"])


def fall_silent(flight):
    flight.silent[1] = True
    flight.run(10).silent[1] = False


EVENTS = {
    "start": lambda flight: flight.commands.start(),
    "stop and start": stop_and_start,
    "relearn": lambda flight: flight.commands.relearn(),
    "members": let_go_and_take_in,
    "agents restart": lambda flight: flight.restart_agents(2),
    "agents stall": lambda flight: flight.stall_agents(2),
    "coordinator restarts": lambda flight: flight.restart(),
    "both restart": restart_both,
    "silence": fall_silent,
}


@pytest.mark.parametrize("event", EVENTS)
@pytest.mark.parametrize(
    "words", [BURGERS, *(pytest.param(w, marks=pytest.mark.long) for w in (OMNIS, PUCKS))]
)
def test_no_event_accepts_a_pose_that_has_jumped(words, event):
    flight = begin_fault(formed(words, POSES, fault("jump", SOON, size=-0.9))).run(2)
    EVENTS[event](flight)
    flight.run(8)
    assert flight.status.healthy.tolist() == [True, False, True]
    assert "its pose jumped by 0." in flight.status.troubles[1]
    assert flight.misplaced.max() < 0.08
    assert flight.status.uncertainty > 0.85
    assert flight.status.phase != "holding"
    assert flight.closest > 0.5


@pytest.mark.parametrize("way", ["accept", "initialpose", "agreement"])
def test_a_jump_ends_by_accept_by_an_initial_pose_or_when_it_agrees_again(way):
    flight = begin_fault(formed(BURGERS, POSES, fault("jump", SOON, size=0.5, seconds=4))).run(2)
    assert flight.commands.start().state is State.REFUSED
    assert not flight.run(0.5).status.healthy[1]
    if way == "accept":
        assert flight.commands.accept().state is State.DONE
    elif way == "initialpose":  # as when a localiser has followed it
        reported = flight.positions[1] + 0.5 * np.array([np.cos(2), np.sin(2)])
        flight.tell_pose(1, reported + 1, flight.robots.body.heading[1])
        assert not flight.run(0.3).status.healthy[1]
        flight.tell_pose(1, reported, flight.robots.body.heading[1])
    assert flight.run(2.3 if way == "agreement" else 0.5).status.healthy.all()


@pytest.mark.parametrize("words", [BURGERS, pytest.param(PUCKS, marks=pytest.mark.long)])
def test_a_jump_soon_after_a_saved_gain_is_loaded_is_not_calibrated_away(words, tmp_path):
    formed(words, POSES).gains[-1].gain.save(tmp_path / "gain.npz")
    flight = Flight(words, POSES, f"gain:={tmp_path}/gain.npz", fault("jump", 2.6, size=1)).run(20)
    assert not flight.events_of("measuring")
    assert flight.status.healthy.tolist() == [True, False, True]
    assert flight.misplaced.max() < 0.08
    assert flight.closest > 0.3


@pytest.mark.parametrize("restart", ["agents restart", "both restart"])
def test_the_frame_of_a_robot_that_has_rebooted_survives_a_restart(restart):
    flight = formed(BURGERS, fault("restart", SOON))
    flight.until_ended(flight.commands.go_to(pose(1.5)))
    assert "jumped to zero" in begin_fault(flight).run(1).said("warning")
    EVENTS[restart](flight)
    flight.run(5).until_ended(flight.commands.go_to(pose(0.5, 0.5)))
    assert flight.misplaced.max() < 0.02
    assert flight.errors.max() < 0.06
    assert not flight.said("fault")


def test_the_frames_survive_in_the_checkpoint_file(tmp_path):
    flight = begin_fault(formed(BURGERS, fault("restart", SOON))).run(1)
    checkpoint = flight.coordinator.checkpoint()
    write_checkpoint(tmp_path, checkpoint)
    assert (read_checkpoint(tmp_path).tracker.tracks == checkpoint.tracker.tracks).all()
    assert checkpoint.at_rest(same_robots=False).tracker.tracks is None


@pytest.mark.parametrize("kind", ["jump", "restart"])
def test_a_first_pose_that_contradicts_the_last_known_one_is_a_jump(kind):
    flight = formed(BURGERS, fault(kind, SOON))
    flight.until_ended(flight.commands.go_to(pose(1.5))).run(2).restart_agents(3)
    begin_fault(flight.run(1)).run(6)
    assert flight.status.healthy.tolist() == [True, False, True]
    assert flight.misplaced.max() < 0.05
    flight.tell_pose(1, flight.positions[1], flight.robots.body.heading[1])
    assert flight.run(1).status.healthy.all()
    assert flight.misplaced.max() < 0.05


@pytest.mark.parametrize("event", ["agents stall", "agents restart"])
@pytest.mark.parametrize("time_out", [0.5, np.inf])
@pytest.mark.parametrize(
    "words",
    [
        BURGERS,
        PUCKS,
        pytest.param(f"{OMNIS}  {POSES}  control.max_speed:=1", marks=pytest.mark.long),
    ],
)
def test_sound_robots_carry_on_by_themselves_after_an_outage_in_motion(words, time_out, event):
    flight = formed(words)
    flight.time_out = time_out
    journey = flight.commands.go_to(pose(12 * flight.setup.control.max_speed))
    assert flight.run(4).speeds.min() > 0.6 * flight.setup.control.max_speed
    EVENTS[event](flight)
    flight.until_ended(journey)
    assert journey.state is State.DONE
    assert not flight.said("fault")
    assert len(flight.events_of("learning")) == 1
    assert flight.closest > 0.3


def test_a_jump_during_a_stall_is_still_a_jump():
    flight = formed(BURGERS, POSES, fault("jump", SOON, size=1.2))
    flight.commands.go_to(pose(3))
    flight.run(4).stall_agents(2)
    assert begin_fault(flight.run(1)).run(4).status.healthy.tolist() == [True, False, True]


def test_starts_do_not_walk_a_robot_away_from_a_frozen_pose_unseen():
    flight = formed(OMNIS, POSES, fault("frozen", SOON, seconds=14))
    flight.commands.go_to(pose(3))
    begin_fault(flight.run(2))
    for _ in range(6):
        assert flight.run(2).misplaced[1] < 0.15
        flight.commands.start()
    flight.run(40, holding)
    assert flight.status.healthy.all()
    assert flight.errors.max() < 0.06


def test_a_robot_that_was_blocked_rejoins_at_a_start():
    flight = formed(BURGERS, POSES, fault("blocked", SOON, seconds=4))
    flight.commands.go_to(pose(2))
    assert not begin_fault(flight.run(2)).run(5).status.healthy[1]
    assert flight.commands.start().state is State.DONE
    assert flight.run(40, holding).errors.max() < 0.06
    assert flight.status.uncertainty < 0.05


def test_a_model_that_a_mirrored_pose_has_taught_is_never_used():
    words = "agents:=7  rate:=10  plant.drag:=0"
    calibrated = Flight(words).run(10, lambda f: f.events_of("measured")).now
    flight = Flight(words, fault("mirrored", calibrated, seconds=8)).run(calibrated + 6)
    for _ in range(3):
        flight.commands.start()
        assert flight.run(4).status.tuned.response.input_gain == pytest.approx(1, rel=0.2)
    assert flight.fastest < 1.5 * 1.05
    assert flight.closest > 0.25
    assert np.abs(flight.positions).max() < 3


LED = (
    "agents:=3  rate:=10  robots.command:=twist  control.max_speed:=0.5  leader:=boss  "
    "shape:=circle  spacing:=1.5  plant.noise:=[0.001,0]"
)


@pytest.mark.parametrize("restart", [False, True])
def test_a_leaders_pose_is_tested_like_a_members(restart):
    flight = formed(LED).run(6)
    before = flight.positions.copy()
    flight.leader.error[0] = 2
    flight.run(2)
    assert "boss is not followed, so the fleet holds: its pose jumped by 2.0" in flight.said(
        "fault"
    )
    flight.commands.start()
    flight = flight.restart() if restart else flight
    assert "call formation/accept" in flight.run(6).status.detail
    assert flight.positions == pytest.approx(before, abs=0.03)
    assert flight.status.uncertainty > 1.9
    flight.leader.place[0] += 2  # it has truly been put there
    flight.leader.error[0] = 0
    flight.commands.accept()
    assert flight.run(20).positions == pytest.approx(before + np.array([2, 0]), abs=0.05)


def test_a_leader_that_is_driven_briskly_raises_no_alarm():
    moves = "[{time: 12, speed: 1.2, turn: 2.8}, {time: 14}, {time: 15, speed: -1, turn: -2.8}]"
    flight = Flight(LED, "rate:=5  plant.acceleration:=[50,100]", f"plant.leader:={moves}").run(18)
    assert "boss" not in flight.said("fault")


@pytest.mark.parametrize("outage", ["stall_agents", "restart_agents"])
@pytest.mark.parametrize("way", [-0.9, 0.9j])
def test_a_robot_that_ran_on_in_a_long_outage_cannot_be_behind_or_beside_its_way(outage, way):
    flight = formed(BURGERS, POSES)
    flight.commands.go_to(pose(4))
    getattr(flight.run(5), outage)(4.5)
    flight.robots._origins[1, :2] -= [way.real, way.imag]
    assert flight.run(7).status.healthy.tolist() == [True, False, True]


def test_accept_is_for_the_jumps_that_were_known_when_it_was_called():
    flight = begin_fault(formed(BURGERS, POSES, fault("jump", SOON, size=0.5))).run(2)
    with mock.patch.object(flight, "_send_to_agents"):
        flight.commands.accept()
        flight.run(1).robots._origins[2, 0] += 0.9
        flight.run(1)
    assert flight.run(2).status.healthy.tolist() == [True, True, False]


def test_a_restarted_coordinator_takes_an_accept_when_every_pose_has_jumped():
    flight = formed(BURGERS, POSES)
    flight.robots._origins[:, 0] += 5  # as when the map's origin is moved
    flight.run(2).restart().run(5)
    assert flight.status.phase == "lost"
    assert flight.commands.accept().state is State.DONE
    assert flight.run(2).status.healthy.all()


def test_a_leader_cannot_have_gone_far_in_a_short_silence():
    flight = formed(LED).run(3)
    flight.leader.silent = True
    flight.run(1.4).leader.error[0] = 2
    flight.leader.silent = False
    assert "boss is not followed" in flight.run(2).said("fault")
