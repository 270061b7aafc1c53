"""A sensor that lies never causes a collision, and honest trouble is no fault."""

import numpy as np
import pytest

from decomp_lqr_ros.bench.faults import with_a_fault
from flights import Flight

BASE = (
    "agents:=4  shape:=grid  rate:=20  plant.noise:=[0.002,0.01]  schedule:=[{time: 9, "
    "goal: [5, 0]}]"
)
OMNIS = f"{BASE}  robots.command:=twist  robots.state:=pose  control.max_speed:=0.5"
WHEELS = f"{BASE}  robots.command:=twist  robots.drive:=differential  control.max_speed:=0.4"


def fault(kind, more="", agents="agent_1"):
    return f"plant.faults:=[{{agents: [{agents}], kind: {kind}, time: 10.5, {more}}}]"


@pytest.mark.long
@pytest.mark.parametrize(
    ("words", "kind", "seen"),
    [
        (OMNIS, "frozen", "its pose has not changed for"),
        (f"{OMNIS}  control.hops:=1", "zeros", "to zero, the origin of its frame"),
        (WHEELS, "yaw_flip", "its heading jumped by 1"),
        (WHEELS, "blocked", "though it was told to move"),
        (f"{BASE}  plant.drag:=0", "frozen", "agent_1 is stopped"),
        (f"{BASE}  control.hops:=1  robots.state:=pose", "restart", "its pose jumped by"),
    ],
)
def test_the_robot_is_named_and_stopped_and_the_others_carry_on(words, kind, seen):
    flight = Flight(words, fault(kind)).run(32)
    (event,) = flight.events_of("fault")
    assert event.details["robot"] == "agent_1"
    assert event.time < (12 if kind == "blocked" else 11.5)  # a gust may hold it for a second
    assert seen in event.text
    assert seen in flight.status.troubles[1]
    assert flight.speeds[1] < 0.05
    assert np.abs(flight.inputs[1]).max() < 0.05
    assert flight.gains[-1].members.tolist() == [0, 2, 3]
    assert np.delete(flight.errors, 1).max() < 0.05
    assert flight.closest > 0.25


def test_swapped_robots_are_both_named_and_rejoin_by_themselves():
    flight = Flight(OMNIS, fault("swapped", "seconds: 2", "agent_1, agent_2")).run(30)
    assert "agent_1 is stopped: it jumped onto agent_2's place" in flight.said("fault")
    assert "agent_2 is stopped: it jumped onto agent_1's place" in flight.said("fault")
    assert flight.status.healthy.all()
    assert flight.errors.max() < 0.05


@pytest.mark.long
def test_the_fleet_forms_on_a_lasting_jump_once_it_is_accepted():
    flight = Flight(WHEELS, fault("jump", "size: 0.5")).run(20)
    assert "call formation/accept" in flight.status.detail
    flight.commands.accept()
    assert flight.run(22).status.healthy.all()
    assert flight.status.worst < 0.05


@pytest.mark.parametrize("words", [BASE, OMNIS, WHEELS])
@pytest.mark.parametrize(
    "trouble",
    [
        fault("zeros", "seconds: 0.15"),
        fault("jump", "size: 0.05"),
        fault("gust", "seconds: 1, size: 0.25"),
        fault("silent", "seconds: 0.3"),
    ],
)
@pytest.mark.long
def test_glitches_corrections_gusts_and_gaps_are_no_fault(words, trouble):
    flight = Flight(words, trouble).run(13)
    assert not flight.said("fault", "lost")
    assert np.delete(flight.errors, 1).max() < 0.15


HARD_SEEDS = (44, 177, 288, 360, 525, 603, 626, 649, 684, 791, 954)  # of bench safety


@pytest.mark.parametrize("seed", [*range(6), *HARD_SEEDS])
@pytest.mark.long
def test_a_random_fault_in_a_random_fleet_harms_nobody(seed):
    run = with_a_fault(seed)
    assert run.closest_share > 2 / 3
    assert not run.others_blamed


@pytest.mark.long
@pytest.mark.parametrize("words", [OMNIS, WHEELS])
def test_a_gust_from_ahead_that_holds_a_robot_still_is_no_fault(words):
    words = words.replace("[5, 0]", "[0, 5]")
    speed = Flight(words).run(12).speeds[1]
    gust = fault("gust", f"seconds: 1, size: {-speed}").replace("10.5", "12")
    flight = Flight(words, gust).run(12.2)
    assert flight.speeds[1] < 0.1 < speed
    assert not flight.run(4).said("fault", "lost")


@pytest.mark.long
def test_a_pose_that_flickers_is_never_taken_for_a_noisy_one():
    flight = Flight(WHEELS, fault("ghost", "size: 1")).run(25)
    assert np.abs(flight.status.positions - flight.positions).max() < 0.1


def test_a_gust_is_not_taken_for_a_change_of_the_robot():
    flight = Flight(WHEELS, fault("gust", "seconds: 1, size: 0.25")).run(19)
    assert len(flight.events_of("learning")) == 1


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_pose_that_freezes_within_its_noise_of_the_last_is_not_taken_for_a_gust(seed):
    slow = "control.max_speed:=0.25  plant.noise:=[0.004,0.01]  plant.state_rate:=100"
    flight = Flight(OMNIS, slow, f"seed:={seed}", fault("frozen").replace("10.5", "14.5")).run(16)
    (event,) = flight.events_of("fault")
    assert event.time < 15.5
