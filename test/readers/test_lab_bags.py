"""Bags as labs record them, of robots that share no code with the package."""

import re
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
import yaml
import zstandard
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from test_bag import STORE, make

from decomp_lqr_ros import Problem, load_gain
from decomp_lqr_ros.cli.main import main
from flights import Flight
from support import full_cost, full_riccati, point_mass

LAG, STEP = 0.3, 0.005


def driven(robot, differential):
    """Times in ns, position, heading, velocity in the body's frame, and the command."""
    rng, position, heading, speed = (
        np.random.default_rng(robot),
        complex(2 * robot),
        1.3 * robot,
        0j,
    )
    for tick in range(3000):
        if tick % 10 == 0 and (not tick or rng.random() < 0.15):
            command, turn = complex(*rng.uniform(-0.2, 0.2, 2)), rng.uniform(-1, 1) * differential
            command = complex(command.real) if differential else command
        yield (
            tick,
            17 * 10**17 + 10**6 * (5 * tick + robot),
            position,
            heading,
            speed,
            command,
            turn,
        )
        before, speed = speed, speed + (command - speed) * -np.expm1(-STEP / LAG)
        position += STEP * (before + speed) / 2 * np.exp(1j * (heading + STEP * turn / 2))
        heading += STEP * turn


def messages(robot, state, differential):
    def vector(value, z=0.0):
        return make("Vector3", value.real, value.imag, z)

    for tick, stamp, position, heading, speed, command, turn in driven(robot, differential):
        frame = f"r{robot}/odom" if state == "tf" else "map"
        header = make(
            "std_msgs/Header", make("builtin_interfaces/Time", *divmod(stamp, 10**9)), frame
        )
        rotation = make("Quaternion", 0.0, 0.0, np.sin(heading / 2), np.cos(heading / 2))
        pose = make("Pose", make("Point", position.real, position.imag, 0.0), rotation)
        if tick % 10 == 0:
            yield (
                stamp + 10**6,
                f"/r{robot}/cmd_vel",
                make("Twist", vector(command), vector(0j, turn)),
            )
        if tick % 4 == 0 and state == "pose":
            yield stamp, f"/vrpn/r{robot}/pose", make("PoseStamped", header, pose)
        elif tick % 4 == 0 and state == "amcl":
            stated = make("PoseWithCovariance", pose, np.zeros(36))
            yield stamp, f"/r{robot}/amcl_pose", make("PoseWithCovarianceStamped", header, stated)
        elif tick % 4 == 0 and state == "trees":  # its frame is corrected by a decimetre a second
            level, links = make("Quaternion", 0.0, 0.0, 0.0, 1.0), []
            for parent, child, transform in [
                ("map", "odom", (vector(0.1 * 1j ** (tick // 200)), level)),
                ("odom", "base_footprint", (vector(position), rotation)),
            ]:
                own = make("std_msgs/Header", header.stamp, parent)
                links.append(make("TransformStamped", own, child, make("Transform", *transform)))
            yield stamp, f"/r{robot}/tf", make("tf2_msgs/TFMessage", links)
        elif tick % 4 == 0 and state == "tf":
            link = make(
                "TransformStamped",
                header,
                f"r{robot}/base_footprint",
                make("Transform", vector(position), rotation),
            )
            yield stamp, "/tf", make("tf2_msgs/TFMessage", [link])
        elif tick % 4 == 0:
            twist = make("Twist", vector(speed), vector(0j, turn))
            parts = (
                make(f"{k}WithCovariance", v, np.zeros(36))
                for k, v in (("Pose", pose), ("Twist", twist))
            )
            yield stamp, f"/r{robot}/odom", make("nav_msgs/Odometry", header, "", *parts)


def write(
    path,
    state="odom",
    plugin=StoragePlugin.MCAP,
    differential=False,
    compression=None,
    clock=int,
    seconds=(0, 16),
):
    every = [each for robot in range(4) for each in messages(robot, state, differential)]
    every = [each for each in every if seconds[0] <= (each[0] - 17 * 10**17) / 1e9 < seconds[1]]
    writer, topics = Writer(path, version=8, storage_plugin=plugin), {}
    if compression:
        writer.set_compression(compression, CompressionFormat.ZSTD)
    with writer:
        for time, topic, message in sorted(every, key=lambda each: each[0]):
            if topic not in topics:
                topics[topic] = writer.add_connection(topic, message.__msgtype__, typestore=STORE)
            writer.write(
                topics[topic], clock(time), STORE.serialize_cdr(message, message.__msgtype__)
            )
    return path


def gap(bag):
    out = bag.parent / "learned"
    assert main(["learn", str(bag), f"out:={out}", "report:=false"]) == 0
    problem, model = Problem.from_graph(nx.cycle_graph(4), np.eye(4), np.eye(2)), point_mass(LAG, 1)
    ours = full_cost(problem, load_gain(out / "gain.npz").matrix(), *model)
    return np.trace(ours) / np.trace(full_riccati(problem, *model)[1]) - 1


@pytest.mark.parametrize(
    ("state", "told"),
    [
        ("odom", "odometry from /r2/odom"),
        ("pose", "pose from /vrpn/r2/pose"),
        ("amcl", "pose from /r2/amcl_pose"),
        ("tf", "tf from r2/base_footprint"),
        ("trees", "tf from r2/base_footprint"),
    ],
)
def test_the_topics_are_found_and_the_gain_is_optimal(tmp_path, capsys, state, told):
    assert 0 <= gap(write(tmp_path / "bag", state)) < 1e-3
    assert f"r2: {told}, commands from /r2/cmd_vel" in capsys.readouterr().out


@pytest.mark.parametrize(
    "options", [{}, {"plugin": StoragePlugin.SQLITE3}, {"compression": CompressionMode.STORAGE}]
)
def test_a_bag_that_was_cut_off_gives_what_it_holds(tmp_path, capsys, options):
    bag = write(tmp_path / "bag", **options)
    (bag / "metadata.yaml").unlink()
    (file,) = bag.iterdir()
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 4])
    assert gap(bag) < 1e-3
    printed = capsys.readouterr()
    assert "no metadata.yaml" in printed.err
    assert "was cut off" in printed.err
    assert 9.5 < float(printed.out.partition("4 agents, ")[2].split()[0]) < 14.5


def test_a_bag_that_is_compressed_as_a_whole_opens(tmp_path):
    assert gap(write(tmp_path / "bag", compression=CompressionMode.FILE)) < 1e-3


@pytest.mark.long
def test_a_gain_from_a_bag_of_differential_drives_forms_them(tmp_path, capsys):
    assert gap(write(tmp_path / "bag", differential=True)) < 1e-3
    assert "The robots are differential" in capsys.readouterr().out
    scenario = tmp_path / "learned/scenario.yaml"
    assert yaml.safe_load(scenario.read_text())["robots"]["drive"] == "differential"
    words = (
        f"gain:={tmp_path}/learned/gain.npz  plant.lag:={LAG}  rate:=20  control.max_speed:=0.22"
    )
    flight = Flight(f"scenario:={scenario}", words).run(20)
    assert flight.errors.max() < 0.06
    assert not flight.said("measuring", "fault")


def zipped(file):
    file.with_name(f"{file.name}.zstd").write_bytes(zstandard.compress(file.read_bytes()))
    return file.with_name(f"{file.name}.zstd")


def seconds_used(capsys):
    return float(re.search(r"4 agents, ([\d.]+) s", capsys.readouterr().out)[1])


@pytest.mark.parametrize("speed", [1, 0.4])
def test_plain_twists_on_the_computers_clock_go_with_states_on_a_simulators(
    tmp_path, capsys, speed
):
    bag = write(
        tmp_path / "bag", clock=lambda time: 18 * 10**17 + int((time - 17 * 10**17) / speed)
    )
    assert gap(bag) < 1e-3
    assert "are on two clocks" in capsys.readouterr().out


def test_every_part_that_a_killed_recorder_compressed_is_read(tmp_path, capsys):
    (bag := tmp_path / "bag").mkdir()
    for k in range(3):
        (part,) = write(tmp_path / f"part{k}", seconds=(5 * k, 5 * k + 5)).glob("*.mcap")
        part = part.rename(bag / f"bag_{k}.mcap")
        packed = zipped(part)
        if k < 2:
            part.unlink()
    packed.write_bytes(packed.read_bytes()[:1000])
    assert gap(bag) < 1e-3
    assert seconds_used(capsys) == pytest.approx(15, abs=0.1)


@pytest.mark.parametrize("plugin", list(StoragePlugin))
@pytest.mark.parametrize("mode", [CompressionMode.FILE, CompressionMode.MESSAGE])
def test_a_compressed_file_may_be_named_directly(tmp_path, capsys, plugin, mode):
    (file,) = write(tmp_path / "bag", plugin=plugin, compression=mode).glob("bag*")
    assert gap(file) < 1e-3
    assert seconds_used(capsys) == pytest.approx(15, abs=0.1)


@pytest.mark.parametrize("state", ["odom", "tf"])
def test_a_ros_1_bag_is_read(tmp_path, state):
    source, bag = write(tmp_path / "bag", state), tmp_path / "old.bag"
    command = [sys.executable, "-m", "rosbags.convert", "--src", source, "--dst", bag]
    subprocess.run(command, check=True)
    assert gap(bag) < 1e-3
