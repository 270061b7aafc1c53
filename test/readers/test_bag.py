"""Bags written with the rosbags library, from robots whose body frames are turned."""

import networkx as nx
import numpy as np
import pytest
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from decomp_lqr_ros import Problem, load_gain
from decomp_lqr_ros.cli.main import main
from support import full_riccati, point_mass, record, relative_error

STORE = get_typestore(Stores.ROS2_HUMBLE)
A, B = point_mass(1.5, 0.7)


def make(kind, *values):
    return STORE.types[(kind if "/" in kind else f"geometry_msgs/{kind}").replace("/", "/msg/")](
        *values
    )


def write_bag(path, plugin, forces=3):
    data, rng, zero = record(A, B, 3, 5), np.random.default_rng(0), make("Vector3", 0.0, 0.0, 0.0)
    with Writer(path, version=8, storage_plugin=plugin) as writer:
        for i in range(3):
            kinds = {"odom": "nav_msgs/msg/Odometry", "force": "geometry_msgs/msg/WrenchStamped"}
            topics = {
                n: writer.add_connection(f"/lab/r{i}/{n}", k, typestore=STORE)
                for n, k in list(kinds.items())[: 1 + (i < forces)]
            }
            for t, (x, y, vx, vy), u in zip(data.t, data.x[:, i], data.u[:, i], strict=True):
                stamp, yaw = 17 * 10**17 + round(t * 1e9), i + t
                header = make(
                    "std_msgs/Header", make("builtin_interfaces/Time", *divmod(stamp, 10**9)), "map"
                )
                body = complex(vx, vy) * np.exp(-1j * yaw)
                pose = make(
                    "Pose",
                    make("Point", x, y, 0.0),
                    make("Quaternion", 0.0, 0.0, np.sin(yaw / 2), np.cos(yaw / 2)),
                )
                twist = make("Twist", make("Vector3", body.real, body.imag, 0.0), zero)
                messages = {
                    "odom": make(
                        "nav_msgs/Odometry",
                        header,
                        "",
                        make("PoseWithCovariance", pose, np.zeros(36)),
                        make("TwistWithCovariance", twist, np.zeros(36)),
                    ),
                    "force": make(
                        "WrenchStamped", header, make("Wrench", make("Vector3", *u, 0.0), zero)
                    ),
                }
                for name, topic in topics.items():
                    arrival = stamp + int(rng.integers(10**8))
                    writer.write(topic, arrival, STORE.serialize_cdr(messages[name], kinds[name]))


@pytest.mark.parametrize("plugin", [StoragePlugin.MCAP, StoragePlugin.SQLITE3])
def test_a_bag_is_learned_by_its_header_stamps_and_a_damaged_one_is_refused(
    tmp_path, plugin, capsys
):
    write_bag(tmp_path / "bag", plugin)
    (file,) = (tmp_path / "bag").glob("bag*")
    optimum = full_riccati(Problem.from_graph(nx.cycle_graph(3), np.eye(4), np.eye(2)), A, B)[0]
    for k, source in enumerate((tmp_path / "bag", file)):
        assert main(["learn", str(source), f"out:={tmp_path}/{k}", "report:=false"]) == 0
        assert relative_error(load_gain(tmp_path / f"{k}/gain.npz").matrix(), optimum) < 1e-4
    file.write_bytes(file.read_bytes()[:5000])
    assert main(["learn", str(file), f"out:={tmp_path}/none"]) == 2
    assert "is damaged" in capsys.readouterr().err


def test_a_robot_without_forces_is_named(tmp_path, capsys):
    write_bag(tmp_path / "bag", StoragePlugin.MCAP, forces=2)
    assert main(["learn", str(tmp_path / "bag"), f"out:={tmp_path}/run", "report:=false"]) == 0
    assert "/lab/r2/odom has no force topic" in capsys.readouterr().err


def test_a_bag_without_forces_is_refused(tmp_path, capsys):
    write_bag(tmp_path / "bag", StoragePlugin.MCAP, forces=0)
    assert main(["learn", str(tmp_path / "bag"), f"out:={tmp_path}/run"]) == 2
    assert "no robot with both" in capsys.readouterr().err
