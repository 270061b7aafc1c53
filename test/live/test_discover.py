"""``decomp-lqr discover > lab.yaml``, and a run of that file, on robots of the tests' own."""

import cmath
import os
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import yaml
from geometry_msgs.msg import TransformStamped, TwistStamped
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import LaserScan

from checks import circle, farthest
from localisers import Amcl
from manual import blocks, commands
from observer import LOCAL, wait_for
from outside_robots import LabRobot, Mecanum, OutsideRobots
from ray_caster import Floor, box

pytestmark = pytest.mark.live


def decomp_lqr(observer, *arguments):
    command = [sys.executable, "-m", "decomp_lqr_ros", *arguments]
    variables = os.environ | LOCAL | {"ROS_DOMAIN_ID": str(observer.domain)}
    return subprocess.run(command, env=variables, capture_output=True, text=True, timeout=60)


def discover(observer):
    return decomp_lqr(observer, "discover")


def confirmed(text):
    return text.replace("guessed_start:", "start:")


def scattered(kind):
    return {f"r{k}": kind(cmath.rect(1.1, 2.1 * k), 1.3 * k) for k in range(3)}


def turtlebots(observer):
    robots = {f"tb3_{k}": LabRobot(1j * (1 - k), 0.0) for k in range(3)}
    return OutsideRobots(observer, robots, from_start=True)


def under_motion_capture(observer):
    return OutsideRobots(observer, scattered(Mecanum), pose_topic="/vrpn_mocap/{}/pose")


def under_nav2(observer):
    """With AMCL, and where tf2_msgs is installed with a tree of the same frames for each."""
    world = OutsideRobots(observer, scattered(LabRobot))
    for name in world.robots:
        amcl = Amcl(world, name)
        if find_spec("tf2_msgs"):
            own_tree(world, name, amcl)
    return world


def own_tree(world, name, amcl):
    from tf2_msgs.msg import TFMessage

    publisher = world.node.create_publisher(TFMessage, f"{name}/tf", 10)

    def tell():
        link, (start, heading) = TransformStamped(child_frame_id="odom"), amcl.origin
        origin = amcl.robot.position - 1.1 * (amcl.robot.position - start)
        link.header.frame_id, link.header.stamp = "map", world.node.get_clock().now().to_msg()
        p, q, turn = link.transform.translation, link.transform.rotation, cmath.rect(1, heading / 2)
        p.x, p.y, q.w, q.z = origin.real, origin.imag, turn.real, turn.imag
        publisher.publish(TFMessage(transforms=[link]))

    world.node.create_timer(0.2, tell)


@pytest.mark.long
@pytest.mark.parametrize("lab", [turtlebots, under_nav2, under_motion_capture])
def test_the_scenario_forms_the_robots_that_were_heard(lab, start, observer, tmp_path):
    world = lab(observer)
    (tmp_path / "lab.yaml").write_text(confirmed(discover(observer).stdout))
    assert not any(len(robot.queue) > 1 or robot.queue[0][0] > 0 for robot in world.robots.values())
    fleet = start(f"scenario:={tmp_path / 'lab.yaml'} report:=false")
    fleet.wait_for_output("Probing ends")
    wait_for(lambda: farthest(world.positions(), circle(3)) < 0.08, "formation")
    assert world.closest > 0.45
    assert fleet.finish()["missing"] == []


@pytest.mark.long
def test_tutorial_2_goes_from_discovery_to_a_leader(
    start, observer, watchdog, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    world, page = turtlebots(observer), "tutorial_robots.md"
    for name in world.robots:
        watchdog(f"--ros-args -r __ns:=/{name}")
    found = confirmed(discover(observer).stdout)
    assert yaml.safe_load(found) == yaml.safe_load(confirmed(*blocks(page, "yaml")))
    (tmp_path / "lab.yaml").write_text(found)
    lines = commands("".join(blocks(page, "bash")))
    (led,) = (line[2:] for line in lines if line[1] == "run" and "leader:=tb3_1" in line)
    fleet, leader, forwards = start(" ".join(led)), world.robots["tb3_1"], TwistStamped()
    keyboard = observer.node.create_publisher(TwistStamped, "tb3_1/cmd_vel_in", 1)
    observer.wait_for_phase("holding")
    formed, forwards.twist.linear.x = world.positions(), 0.1
    wait_for(lambda: keyboard.publish(forwards) or leader.position.real > 0.8, "the leader")
    keyboard.publish(TwistStamped())
    wait_for(lambda: np.ptp(world.positions() - formed, axis=0).max() < 0.08, "the followers")
    assert world.closest > 0.45
    assert fleet.finish()["missing"] == []


def test_a_run_on_guessed_starts_is_refused_before_any_command(observer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    world = turtlebots(observer)
    (tmp_path / "lab.yaml").write_text(discover(observer).stdout)
    done = decomp_lqr(observer, "run", "scenario:=lab.yaml")
    assert done.returncode == 2
    assert "The start of tb3_0, tb3_1, tb3_2 is only a guess" in done.stderr
    assert "Traceback" not in done.stderr
    assert [robot.queue for robot in world.robots.values()] == [[(-1.0, (0, 0, 0))]] * 3


def give_lidars(world, floor):
    rng = np.random.default_rng(0)
    publishers = [
        world.node.create_publisher(LaserScan, f"{name}/scan", qos_profile_sensor_data)
        for name in world.robots
    ]

    def sweep():
        for k, publisher in enumerate(publishers):
            angles, ranges, limits = floor.scan(k, rng)
            scan = LaserScan(ranges=ranges.tolist())
            scan.header.frame_id = "base_link"
            scan.angle_min, scan.angle_increment = angles
            scan.range_min, scan.range_max = limits
            publisher.publish(scan)

    world.node.create_timer(0.2, sweep)


def test_scans_give_the_starts_of_the_robots_that_stand_still(observer):
    poses = [(0j, 0.0), (1.2 + 0.4j, -2.0), (-0.7 + 1.7j, 2.9), (-0.6 - 0.7j, 1.0)]
    robots = {f"r{k}": LabRobot(*pose) for k, pose in enumerate(poses)}
    world = OutsideRobots(observer, robots, from_start=True)
    give_lidars(world, Floor(poses, box(5, 6), driver="lds02"))
    world.lies["r3"] = lambda position, heading: (position, 0.1 * robots["r3"].time)
    each = yaml.safe_load(discover(observer).stdout)["robots"]["each"]
    assert each["r1"]["start"] == pytest.approx([1.2, 0.4, -2.0], abs=0.03)
    assert each["r2"]["start"] == pytest.approx([-0.7, 1.7, 2.9], abs=0.03)
    assert "guessed_start" in each["r3"]


def test_with_no_robot_it_says_what_it_heard_and_prints_no_scenario(observer):
    done = discover(observer)
    assert (done.returncode, done.stdout) == (2, "")
    assert "/goal_pose (PoseStamped)" in done.stderr
    assert "Traceback" not in done.stderr
