"""People and dead robots in the only door, and journeys that replan again and again."""

import numpy as np
import pytest

from decomp_lqr_ros.bench.lidar import LidarTrial
from decomp_lqr_ros.fleet.coordinator.guidance.progress import PROGRESS_TIMEOUT, Progress
from decomp_lqr_ros.fleet.coordinator.outcome import State
from flights import formed, pose

STARTS = [[0.6, 0, 0], [-0.3, 0.6, 1], [-0.3, -0.6, 3]]
FLEET = {"agents": 3, "spacing": 0.8, "rate": 10, "control.max_speed": 0.5, "plant.lidar": True}
FLEET |= {"robots.command": "twist", "robots.drive": "differential", "robots.source": "external"}
FLEET |= {"robots.each": {f"agent_{k}": {"start": start} for k, start in enumerate(STARTS)}}
ROOMS = {"arena": [-5, 6, -1.8, 1.8]}
ROOMS |= {"obstacles": [{"points": [[2.5, y], [2.5, 4 * y]]} for y in (-0.45, 0.45)]}
DOOR = "arena:=[-2,6,-2,2]  obstacles:=[{points: [[2,-2],[2,-0.4]]}, {points: [[2,0.4],[2,2]]}]"


def with_person_until(time):
    person = {"points": [[2.5, 0], [3, 0], [3.2, 1.5], [3.2, 999]], "time": time}
    return LidarTrial(FLEET | ROOMS | {"plant.walkers": [person]})


def go(trial, x, seconds=90):
    journey = trial.coordinator.commands.go_to(pose(x))
    trial.run(seconds, lambda _: not journey.open)
    return journey


def test_a_goal_that_is_given_up_leaves_the_fleet_at_rest_when_the_person_goes():
    trial = with_person_until(45)
    journey = go(trial, 4.5)
    assert (journey.state, trial.now < 45) == (State.GIVEN_UP, True)
    assert "something that the lidars have seen at (2." in journey.reason
    there = trial.run(45 - trial.now).positions.copy()
    np.testing.assert_allclose(trial.run(12).positions, there, atol=0.05)
    assert trial.status.lead == ""


@pytest.mark.parametrize("forget", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_way_that_only_a_memory_closes_is_looked_at_or_forgotten(forget):
    trial = with_person_until(25)
    trial.run(20, lambda trial: trial.events_of("formed"))
    assert go(trial, -3.5).state is State.DONE
    assert trial.now < 25
    assert len(trial.run(35 - trial.now).status.world.seen)
    if forget:
        trial.coordinator.commands.forget()
    journey = trial.coordinator.commands.go_to(pose(4.5))
    assert ("goes to look" in trial.run(2).status.detail) == (not forget)
    trial.run(90, lambda _: not journey.open)
    assert journey.state is State.DONE
    assert (trial.positions[:, 0].min() > 4, trial.clearance > 0.15) == (True, True)


def test_a_dead_robot_in_the_door_is_named_and_can_be_forgotten_once_it_is_carried_away():
    flight = formed("agents:=3  rate:=20  control.max_speed:=0.5", DOOR)
    commands = flight.commands
    commands.go_to(pose(4.5))
    flight.run(30, lambda f: f.positions[:, 0].max() > 1.9)
    dead = int(flight.positions[:, 0].argmax())
    flight.silent[dead] = True
    flight.robots.x[dead, 2:] = 0
    commands.cancel()
    commands.set_members([name for k, name in enumerate(flight.setup.names) if k != dead])
    flight.run(4).robots.x[dead] = [50, 50, 0, 0]

    journey = commands.go_to(pose(4.5))
    assert flight.until_ended(journey) and journey.failed
    assert {name for name in flight.setup.names if name in journey.reason} == {f"agent_{dead}"}
    assert f"the last place of agent_{dead}" in commands.forget().reason
    journey = commands.go_to(pose(4.5))
    assert np.delete(flight.until_ended(journey).positions, dead, 0)[:, 0].min() > 3.5
    assert journey.state is State.DONE


def test_a_new_plan_that_is_shorter_or_longer_is_neither_progress_nor_a_setback():
    progress = Progress(1)
    for tick in range(600):  # 0.1 m/s, and a plan of another length each second
        plan = tick // 10
        remaining = 7 - 0.01 * tick + (-5.9 if plan == 3 else 0.1 * plan)
        progress.update(0.1, "goal", plan, np.array([remaining]))
        assert progress.stalled < 1
    for tick in range(250):  # standing, with ever shorter plans
        progress.update(0.1, "goal", 100 + tick // 10, np.array([5 - 0.1 * (tick // 10)]))
    assert progress.stalled > PROGRESS_TIMEOUT


@pytest.mark.long
def test_a_slow_journey_among_unmapped_things_with_a_localiser_is_not_given_up():
    crates = [{"centre": centre, "radius": 0.3} for centre in ([2.5, 0.5], [5, -0.5])]
    walker = {"points": [[3.8, -3], [3.8, 3]], "speed": 0.8, "time": 20}
    plant = {"localiser": "frame", "state_rate": 2, "corrections": 0.05, "drift": 0.02}
    plant |= {"wander": [0.02, 5], "obstacles": crates, "walkers": [walker]}
    settings = {f"plant.{key}": value for key, value in plant.items()}
    trial = LidarTrial(FLEET | settings | {"control.max_speed": 0.25})
    trial.run(90, lambda trial: trial.events_of("formed"))
    began, gains, phases = trial.now, len(trial.events_of("gain")), []
    journey = trial.coordinator.commands.go_to(pose(8))
    trial.run(150, lambda trial: phases.append(trial.status.phase) or not journey.open)
    assert (journey.state, trial.now - began > 2 * PROGRESS_TIMEOUT) == (State.DONE, True)
    np.testing.assert_allclose(trial.positions.mean(0), [8, 0], atol=0.15)

    flickers = np.flatnonzero(np.array(phases[1:]) != phases[:-1])
    assert (flickers[2:] - flickers[:-2]).min(initial=99) * trial.setup.period >= 1
    assert len(trial.events_of("gain")) == gains


@pytest.mark.parametrize("returns", [True, False])
@pytest.mark.long
def test_a_goal_with_a_lost_robot_on_anothers_slot_is_kept_until_that_returns(returns):
    flight = formed("agents:=3  rate:=20  control.max_speed:=0.5")
    flight.silent[1] = True
    goal = flight.run(1).positions[1] - flight.positions[2]
    journey = flight.commands.go_to(pose(*goal))
    flight.run(12).silent[1] = not returns
    assert journey.open
    flight.until_ended(journey)
    assert flight.closest > 0.27
    if returns:
        np.testing.assert_allclose(flight.centre, goal, atol=0.05)
    else:
        assert "nothing is heard from agent_1" in journey.reason
        assert flight.run(6).speeds.max() < 0.01
