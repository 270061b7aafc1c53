"""A robot with a lidar drives only where it knows the way to be free, whatever the lidar does."""

from dataclasses import replace

import numpy as np
import pytest

from decomp_lqr_ros.bench.lidar import DRIVERS, LidarTrial
from decomp_lqr_ros.fleet.coordinator.state.world_model import WorldModel
from lidar_fleets import FLEET, STARTS, alarms, faulty, fleet, go, misplaced, said, shape_error

BIN = [{"centre": [2.5, 0], "radius": 0.15}]
ROOM = [{"points": [[-2, -2], [6, -2], [6, 2.5], [-2, 2.5]]}]
EVERYONE = [*STARTS]
AHEAD = {name: {"start": [*each["start"][:2], 0]} for name, each in STARTS.items()}


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


@pytest.mark.parametrize(
    "kind, time, words",
    [
        ("empty_scan", 0, "is wholly empty"),
        long("empty_scan", 8, "is wholly empty"),
        long("invalid_scan", 0, "has no valid ray"),
        long("no_scan", 0, "No scan of agent_0 has come"),
        long("no_scan", 8, "has fallen silent"),
        long("frozen_scan", 8, "repeats to the last digit"),
    ],
)
def test_a_blind_robot_waits_and_is_named_and_the_fleet_stays_with_it(kind, time, words):
    trial = fleet(plant_obstacles=BIN, plant_faults=faulty(kind, time))
    assert not go(trial, 4)
    assert words in trial.events_of("command")[-1].text
    assert words in trial.status.troubles[0]
    assert trial.clearance > 0.5
    assert trial.run(6).errors.max() < 0.1


def test_the_fleet_goes_on_when_the_scan_is_back():
    trial = fleet(plant_faults=faulty("no_scan", 8, seconds=7))
    journey = trial.coordinator.commands.go_to(np.array([3.0, 0, 0, 0]))
    assert trial.run(13 - trial.now).speeds.max() < 0.05
    assert trial.run(30, lambda _: not journey.open).errors.max() < 0.06
    assert not trial.status.troubles


@pytest.mark.parametrize("driver", [DRIVERS[-1], *map(long, DRIVERS[:-1])])
def test_sound_lidars_raise_no_alarm_on_an_open_floor(driver):
    trial = fleet(plant_lidar={"driver": driver}, plant_miscount=[0.04, 0.12, 0.03])
    assert go(trial, 2, 1, 1)
    assert not alarms(trial) or all("odometry counts" in text for text in alarms(trial))
    assert shape_error(trial) < 0.03


@pytest.mark.long
@pytest.mark.parametrize("agents", [1, 2])
def test_a_lidar_with_nothing_at_all_in_range_raises_no_alarm(agents):
    starts = {f"agent_{k}": {"start": [5 * k - 2.5 * (agents - 1), 0, 1]} for k in range(agents)}
    trial = fleet(agents=agents, spacing=5, robots_each=starts)
    assert go(trial, 0, 2)
    assert not alarms(trial)


@pytest.mark.parametrize("drive", ["differential", long("holonomic")])
@pytest.mark.parametrize("kind", ["masked_sector", long("dead_sector")])
def test_a_robot_does_not_drive_into_a_sector_that_shows_nothing(kind, drive):
    faults = faulty(kind, 0, EVERYONE)
    trial = fleet(plant_obstacles=BIN + ROOM, plant_faults=faults, robots_drive=drive)
    assert go(trial, 4.5, seconds=90)
    assert trial.clearance > 0.14


@pytest.mark.parametrize("drive", ["holonomic", long("differential")])
def test_a_robot_with_a_narrow_view_turns_to_look_before_it_goes_back(drive):
    behind = [{"centre": [-1.5, y], "radius": 0.15} for y in (-0.4, 0.4)]
    trial = fleet(
        robots_drive=drive, robots_each=AHEAD, plant_lidar={"view": 2.1}, plant_obstacles=behind
    )
    assert go(trial, -3)
    assert trial.clearance > 0.14
    assert np.cos(trial.robots.body.heading).max() < 0.5


@pytest.mark.long
def test_a_robot_that_cannot_turn_to_look_waits():
    point_masses = {"robots_drive": "holonomic", "robots_command": "wrench"}
    trial = fleet(robots_each=AHEAD, plant_lidar={"view": 3.2}, **point_masses)
    assert not go(trial, -3)
    assert trial.positions[:, 0].mean() > -0.5
    assert "its scan shows nothing in the direction of its way" in said(trial)


@pytest.mark.parametrize("range_min", [0.2, long(0.45)])
def test_a_wall_does_not_vanish_inside_the_least_range(range_min, tmp_path, monkeypatch):
    monkeypatch.setattr(WorldModel, "_add_seen", lambda _: None)  # no plan heeds the wall
    (tmp_path / "path.csv").write_text("t,x,y\n0,0,0\n8,3,0\n")
    settings = {"path": str(tmp_path / "path.csv"), "plant.lidar": {"range_min": range_min}}
    settings |= {"plant.obstacles": [{"points": [[1.6, -3], [1.6, 3]]}], "robots.each": STARTS}
    assert 0.14 < LidarTrial(FLEET | settings).run(25).clearance < 0.5


@pytest.mark.parametrize(
    "kind, size, words, obstacles",
    [
        ("mirrored_scan", 0, "mirrored", []),
        long("mirrored_scan", 0, "mirrored", ROOM),
        long("turned_scan", np.pi, "turned about 180° round", ROOM),
        long("turned_scan", -1.57, "turned about 90° to the right", []),
    ],
)
def test_a_wrong_mount_is_named_and_moves_no_frame(kind, size, words, obstacles):
    trial = fleet(plant_faults=faulty(kind, 0, EVERYONE, size=size), plant_obstacles=obstacles)
    assert not go(trial, 4, seconds=10)
    assert words in said(trial) and "The likely cause is the lidar's mount" in said(trial)
    assert "odometry" not in said(trial)
    assert not trial.coordinator.tracker.drift.filter.frames.any()


@pytest.mark.long
@pytest.mark.parametrize(
    "kind, size, words",
    [
        ("turned_scan", 0.2, "The likely cause is the mount in tf"),
        ("shifted_scan", 0.14, "The likely cause is the mount in tf"),
        ("late_scan", 0.3, "older than their stamps"),
    ],
)
def test_a_small_error_of_a_mount_or_of_stamps_is_named_and_allowed_for(kind, size, words):
    trial = fleet(plant_faults=faulty(kind, size=size), plant_obstacles=BIN + ROOM)
    assert go(trial, 4.5, 0, 1.5)
    assert words in said(trial)
    assert trial.clearance > 0.13
    assert (shape_error(trial) < 0.04, misplaced(trial) < 0.2) == (True, True)


def test_a_robots_own_posts_do_not_box_it_in():
    faults = faulty("own_posts", 0, EVERYONE, size=0.2)
    trial = fleet(plant_faults=faults, control_safe_distance=0.5, spacing=1.0)
    assert go(trial, 2)
    assert not alarms(trial)


@pytest.mark.long
def test_a_leg_within_half_the_safe_distance_is_not_taken_for_the_body():
    starts = {
        name: {"start": [2 * x for x in each["start"][:2]] + [0]} for name, each in AHEAD.items()
    }
    trial = fleet(control_safe_distance=1, spacing=1.6, robots_each=starts).form(15)
    clutter = trial.robots.clutter
    clutter._centres = np.array([complex(*trial.positions[0]) + 0.32])
    clutter._radii = np.array([0.02])
    go(trial, 3, seconds=20)
    assert trial.clearance > 0.25


@pytest.mark.long
def test_stray_returns_make_no_obstacle_and_hold_nobody_up():
    trial = fleet(plant_faults=faulty("stray_returns", 0, EVERYONE, size=10))
    assert go(trial, 4, seconds=25)
    assert not (len(trial.status.world.seen) or alarms(trial))


@pytest.mark.parametrize("remedy", ["put back", long("accept")])
def test_a_teammate_that_is_not_where_its_odometry_says_is_stopped(remedy):
    trial = fleet().form(15).run(2)

    def carry(metres):
        trial.robots.body.x[1, 1] += metres
        trial.robots._origins[1, 1] += metres

    carry(0.6)
    assert trial.run(3).status.healthy.tolist() == [True, False, True]
    assert "teammates' lidars see nothing where its pose has it" in trial.status.troubles[1]
    assert trial.status.phase == "forming"
    trial.coordinator.commands.start()
    assert not trial.run(2).status.healthy[1]
    if remedy == "accept":
        trial.coordinator.commands.accept()
    else:
        carry(-0.6)
    assert trial.run(4).status.healthy.all()


@pytest.mark.long
def test_a_sector_that_dies_is_found_by_a_far_wall():
    bins = [{"centre": [2.5, y], "radius": 0.15} for y in (-0.45, 0, 0.45)]
    faults = faulty("dead_sector", 16, EVERYONE, size=1.3)
    trial = fleet(
        plant_obstacles=bins + ROOM, plant_lidar={"driver": "rplidar"}, plant_faults=faults
    )
    go(trial.run(15 - trial.now), 4.5, seconds=10)
    assert trial.clearance > 0.14


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_a_sound_lidar_with_a_narrow_view_is_not_set_aside_when_a_turn_changes_its_view(seed):
    trial = fleet(plant_obstacles=BIN + ROOM, plant_lidar={"view": 2.1}, seed=seed)
    assert go(trial, 4.5)
    assert "disagrees" not in said(trial)
    assert misplaced(trial) < 0.15


@pytest.mark.long
def test_two_robots_scans_that_are_swapped_are_set_aside_and_pull_no_pose_far():
    trial = LidarTrial(FLEET | {"robots.each": STARTS, "plant.obstacles": BIN + ROOM})
    scans = trial.robots.scans
    trial.robots.scans = lambda *now: [replace(s, robot=[1, 0, 2][s.robot]) for s in scans(*now)]
    assert not go(trial.run(8), 4.5, seconds=15)
    assert "disagrees with the poses" in said(trial)
    assert misplaced(trial) < 0.15


@pytest.mark.long
@pytest.mark.parametrize("seed, driver", [(4, "lds01"), (17, "lds02"), (28, "lds01")])
def test_wheels_that_miscount_a_quick_turn_are_not_blamed_on_the_lidar(seed, driver):
    wheels = {"plant_miscount": [0.04, 0.15, 0.03], "control_max_speed": 0.6}
    trial = fleet(seed=seed, plant_lidar={"driver": driver}, **wheels)
    assert go(trial, -1, 0.5, 2)
    assert shape_error(trial) < 0.04
