"""Fleets with lidars in ``simulate``, judged by the true positions."""

import re
from dataclasses import replace

import numpy as np
import pytest

from decomp_lqr_ros.bench.lidar import RADIUS, LidarTrial, cross
from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.fleet.coordinator.state.world_model import WorldModel
from decomp_lqr_ros.scenario.keys import scenario_from
from decomp_lqr_ros.scenario.topics import robot_frames
from decomp_lqr_ros.views.scene import Scene
from decomp_lqr_ros.views.stage import Stage
from lidar_fleets import FLEET, STARTS, fleet, go, said, shape_error

DOOR = [{"points": [[2.5, y], [2.5, 4 * y]]} for y in (-0.45, 0.45)]


def test_the_formation_goes_round_a_crate_and_shows_it_but_never_its_own_robots():
    crate = [[1.8, -0.3], [2.4, -0.3], [2.4, 0.3], [1.8, 0.3]]
    trial = fleet(plant_obstacles=[{"points": crate}])
    assert go(trial, 4)
    assert trial.clearance > 0.15
    assert trial.errors.max() < 0.15
    scene = Scene(trial.setup, Stage.of(trial.scenario, trial.setup))
    marks = scene.draw(trial.status, 1)
    (seen,) = (mark.points for mark in marks if mark.name == "seen")
    assert len(seen) > 10
    assert trial.robots.clutter.clearance(seen[:, :2] @ [1, 1j]).max() < 0.15


@pytest.mark.parametrize("drive, command", [("differential", "twist"), ("holonomic", "wrench")])
def test_the_barrier_alone_keeps_robots_off_what_a_path_leads_into(
    drive, command, tmp_path, monkeypatch
):
    monkeypatch.setattr(WorldModel, "_add_seen", lambda _: None)  # no plan heeds the wall
    (tmp_path / "path.csv").write_text("t,x,y\n0,0,0\n8,3,0\n")
    wall = [{"points": [[1.6, -3], [1.6, 3]]}]
    settings = {"path": str(tmp_path / "path.csv"), "plant.obstacles": wall, "robots.each": STARTS}
    trial = LidarTrial(FLEET | settings | {"robots.drive": drive, "robots.command": command}).run(
        22
    )
    assert 0.14 < trial.clearance < 0.4


@pytest.mark.long
def test_it_waits_for_a_person_in_the_only_door_and_goes_on_when_the_door_is_seen_free():
    person = {"points": [[2.5, 0], [3, 0], [3.2, 1.5], [3.2, 99]], "time": 20}
    settings = {"arena": [-1.5, 6, -1.8, 1.8], "obstacles": DOOR, "plant.walkers": [person]}
    trial = LidarTrial(FLEET | settings | {"robots.each": STARTS})
    assert not go(trial, 4.5, seconds=19)
    assert re.search(r"lidars have seen at \(2\.\d+, -?0\.\d+\) is in the way", trial.status.detail)
    assert trial.speeds.max() < 0.01
    trial.run(45, lambda trial: trial.status.lead == "")
    assert trial.positions[:, 0].min() > 4
    assert trial.clearance > 0.15


@pytest.mark.long
@pytest.mark.parametrize(
    "errors, words",
    [
        ({"plant_drift": 1.0}, r"agent_0's odometry counts (1\.9|2\.0)\d times its distance"),
        ({"plant_drift": 0.26}, r"agent_1's odometry counts 1\.2\d times its turn"),
    ],
)
def test_odometry_that_miscounts_is_corrected_and_named(errors, words):
    trial = fleet(**errors)
    assert go(trial, 1.5, 0, 1.5) and go(trial, 1.5, 1.5, 0)
    assert shape_error(trial) < 0.06
    assert re.search(words, said(trial))
    assert max(trial.misses) < 0.15


def test_without_scans_the_shape_is_lost_and_the_uncertainty_grows_to_say_so():
    trial = fleet(robots_scan=False, plant_miscount=[0.02, 0.04, 0.01])
    before = trial.status.uncertainty
    assert go(trial, 10)
    assert shape_error(trial) > 0.08
    assert before < 0.1 < trial.errors.max() < trial.status.uncertainty


@pytest.mark.long
def test_followers_hold_their_true_places_behind_a_leader_that_they_do_not_avoid_twice():
    moves = [{"time": 14, "speed": 0.15}, {"time": 24, "speed": 0.15, "turn": 0.15}, {"time": 36}]
    each = {name: {"start": [s["start"][0] - 1.5, *s["start"][1:]]} for name, s in STARTS.items()}
    settings = {"leader": "boss", "plant.leader": moves, "plant.miscount": [0.04, 0.12, 0.03]}
    trial = LidarTrial(FLEET | settings | {"robots.each": each}).run(42)
    boss = trial.status.leader[0]
    true, wanted = trial.positions - trial.leader.place[:2], trial.status.slots - boss[:2]
    assert np.linalg.norm(true, axis=1) == pytest.approx(np.linalg.norm(wanted, axis=1), abs=0.07)
    assert trial.status.world.whole.seen is None


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1, 4, 5, 57, 65, 97])
def test_random_cluttered_rooms_are_crossed_in_shape_without_a_touch(seed):
    run = cross(seed)
    assert run.arrived
    assert min(run.clearance, run.closest / 2) > RADIUS
    assert (run.shape < 0.1, run.mistaken, run.alarms) == (True, 0, ())


@pytest.mark.long
@pytest.mark.parametrize("seed", [15, 19, 22, 23, 42, 47, 51, 58])
def test_a_random_fault_of_a_lidar_ends_in_no_touch_and_no_false_arrival(seed):
    run = cross(seed)
    assert not (run.touched or run.falsely_arrived)
    assert run.off < 0.4


def test_scans_are_still_used_after_a_clock_has_stepped_and_with_no_largest_range():
    fault = {"agents": ["agent_0"], "kind": "clock", "time": 8, "size": 30}
    trial = fleet(plant_faults=[fault])
    scans = trial.robots.scans

    def as_drivers_send(*arguments):
        stepped = 30 * (trial.now >= 8)
        return [replace(s, stamp=s.stamp + stepped * (s.robot == 0)) for s in scans(*arguments)]

    trial.robots.scans = as_drivers_send
    assert go(trial.run(8), 2, seconds=12)
    assert trial.agents.groups[0].perception.sight.depths.min() > 1
    mount = np.array([0, 0, 0, 0, 0, 0, 1.0])
    assert np.isfinite(Scan.of(0, 0.0, (0, 0.1), np.ones(9), (0, np.inf), 0, mount).reach)


def test_robots_that_wait_for_the_coordinator_take_nobody_for_an_obstacle():
    trial = LidarTrial(FLEET | {"robots.each": STARTS, "plant.lidar": {"body": 0.14}})
    trial.agents.link.connected = False
    found = []
    trial.run(3, lambda t: found.extend(d.found for d in t.output.telemetry.detections))
    assert found
    assert not sum(map(len, found))


def test_the_lidars_mount_is_looked_for_on_the_robot_also_where_a_state_topic_is_set():
    robots = scenario_from({"robots.state_topic": "{agent}/odometry/filtered"}).robots
    assert "ada/base_link" in robot_frames(robots, "ada")
