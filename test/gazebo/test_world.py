"""The files that a run in Gazebo is given, and how Gazebo is found. None of this needs it."""

import os
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml

from decomp_lqr_ros import DecompLqrError
from decomp_lqr_ros.formation.grid import Grid
from decomp_lqr_ros.gazebo import world
from decomp_lqr_ros.gazebo.files import gazebo_files, with_starts
from decomp_lqr_ros.gazebo.installation import IN_GAZEBO, find_gazebo, install
from decomp_lqr_ros.nodes.processes.plan import make_plan
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.scenario.setup import origins_of


def made(*words):
    scenario = load_scenario([*IN_GAZEBO, *words])
    scenario = with_starts(scenario, setup := resolve(scenario))
    files = gazebo_files(scenario, setup)
    root = ElementTree.fromstring(files["world.sdf"])
    return scenario, root, yaml.safe_load(files["bridge.yaml"])


def numbers(element, path):
    return np.array(element.findtext(path).split(), float)


def test_each_robot_stands_at_its_start_with_its_own_drive_and_nothing_is_fetched():
    each = "{tb_0: {start: [1, -0.5, 2], drive: holonomic}, tb_1: {max_speed: 0.15}}"
    scenario, root, _ = made(f"robots.each:={each}")
    models = {model.get("name"): model for model in root.iter("model")}
    assert numbers(models["tb_0"], "pose").tolist() == [1, -0.5, 0, 0, 0, 2]
    assert numbers(models["tb_2"], "pose")[[0, 1, 5]].tolist() == [
        *scenario.robots.each["tb_2"]["start"]
    ]
    assert "Mecanum" in models["tb_0"].find("plugin").get("name")
    assert numbers(models["tb_1"], "plugin/max_linear_velocity") == 0.15
    assert len([*root.iter("sensor")]) == 4
    assert not [*root.iter("uri")]
    assert not [*made("robots.scan:=false")[1].iter("sensor")]


@pytest.mark.parametrize("seed", range(5))
def test_a_maps_boxes_cover_its_occupied_cells_once_and_no_other(seed):
    rng = np.random.default_rng(seed)
    occupancy = rng.choice([0, 100, -1], (6, 7), p=[0.4, 0.5, 0.1]).repeat(2, 0)
    grid = Grid.of_map(occupancy, 0.1, rng.uniform(-2, 2, 3))
    centres = grid.points(np.moveaxis(np.indices(occupancy.shape), 0, -1)) @ [1, 1j]
    covered = np.zeros(occupancy.shape, int)
    for geometry, (x, y, yaw) in world._map_walls(grid, 1.0):
        local, size = (centres - complex(x, y)) * np.exp(-1j * yaw), geometry["box"]["size"]
        covered += (abs(local.real) < size[0] / 2) & (abs(local.imag) < size[1] / 2)
    assert (covered == (occupancy == 100)).all()


def test_the_bridge_has_the_keys_and_the_pairs_of_types_that_ros_gz_knows():
    _, _, bridge = made("namespace:=lab", "robots.each:={tb_1: {state: odometry, command: twist}}")
    keys = {"ros_topic_name", "gz_topic_name", "ros_type_name", "gz_type_name", "direction"}
    assert all(entry.keys() == keys for entry in bridge)
    after_reset = [
        entry for entry in bridge if entry["gz_topic_name"].startswith("/world/map/model")
    ]
    rows = {entry.pop("ros_topic_name"): tuple(entry.values()) for entry in bridge[::-1]}
    assert len(rows) == len(bridge) - len(after_reset)
    assert rows["/clock"][1:] == ("rosgraph_msgs/msg/Clock", "gz.msgs.Clock", "GZ_TO_ROS")
    assert rows["/lab/tb_1/cmd_vel"] == (
        *("/model/tb_1/cmd_vel", "geometry_msgs/msg/Twist", "gz.msgs.Twist", "ROS_TO_GZ"),
    )
    assert rows["/lab/tb_0/pose"] == rows["/lab/tb_0/ground_truth"]
    assert "/lab/tb_1/pose" not in rows
    assert rows["/lab/tb_1/odom"][0] == "/model/tb_1/odometry"


def test_only_wheel_odometry_counts_from_the_start_and_true_poses_stand_in_for_tf():
    scenario, _, _ = made("robots.each:={tb_1: {state: odometry}, tb_2: {state: tf}}")
    origins = origins_of(scenario.robots, scenario.names, 2)
    assert origins.any(1).tolist() == [False, True, False, False]
    assert scenario.use_sim_time
    assert scenario.robots.of("tb_2").state == "pose"
    drones, root, _ = made("scenario:=drones")
    assert not origins_of(drones.robots, drones.names, 3).any()
    assert len([*root.iter("rotor")]) == 16


@pytest.mark.parametrize(
    "words, message",
    [
        (["scenario:=formation"], "Gazebo has no model for agent_0, which takes a wrench"),
        (["dimensions:=3", "robots.drive:=holonomic"], "dimensions 3 is for drones"),
        (["hosts:={a: ['*']}"], "one host"),
    ],
)
def test_what_gazebo_cannot_play_is_refused(words, message):
    with pytest.raises(DecompLqrError, match=message):
        made(*words)


@pytest.fixture
def bare(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("PATH", "XDG_CACHE_HOME", "AMENT_PREFIX_PATH"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("ROS_DISTRO", raising=False)
    return tmp_path


def test_with_no_gazebo_the_way_to_get_it_is_told_and_no_folder_is_made(bare):
    with pytest.raises(DecompLqrError, match="decomp-lqr gazebo --install"):
        make_plan(IN_GAZEBO)
    with pytest.raises(DecompLqrError, match="micromamba, mamba or conda"):
        install()
    assert not os.listdir(bare)


def test_a_workspaces_ros_gz_is_used_but_not_humbles_which_is_for_fortress(bare, monkeypatch):
    for program in (bare / "gz", bare / "lib/ros_gz_bridge/parameter_bridge"):
        program.parent.mkdir(parents=True, exist_ok=True)
        program.touch(0o755)
    assert find_gazebo().bridge == str(program)
    plan = make_plan(IN_GAZEBO)
    assert "gazebo" in [process.name for process in plan.processes]
    assert plan.after_exit("gazebo", -9) == 1
    assert [path.name for path in bare.glob("runs/*/world.sdf")] == ["world.sdf"]
    monkeypatch.setenv("ROS_DISTRO", "humble")
    assert not getattr(find_gazebo(), "bridge", None)
