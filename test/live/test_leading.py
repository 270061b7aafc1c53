"""A keyboard's twists, a path, a leader and a script, on robots of the tests' own."""

import cmath
import math
import signal

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped, Twist, TwistStamped
from nav_msgs.msg import Path as Waypoints

from checks import circle, farthest
from fleet_process import script
from localisers import put, scenario, start_of
from manual import blocks
from observer import wait_for
from outside_robots import LabRobot, OutsideRobots

pytestmark = pytest.mark.live


def three(observer, tmp_path, **more):
    robots = {f"r{k}": LabRobot(cmath.rect(0.8, 2.1 * k), 1.3 * k) for k in range(3)}
    everybody = robots | {name: LabRobot(0j, 0) for name in more.values()}
    each = {name: start_of(robot) for name, robot in everybody.items()}
    return OutsideRobots(observer, everybody, from_start=True), scenario(
        tmp_path, robots, each, **more
    )


@pytest.mark.long
def test_twists_and_a_path_lead_the_fleet_and_bad_ones_do_not(start, observer, tmp_path):
    world, words = three(observer, tmp_path)
    fleet, node = start(words), observer.node
    plain = node.create_publisher(Twist, "formation/cmd_vel", 1)
    stamped = node.create_publisher(TwistStamped, "formation/cmd_vel_stamped", 1)
    paths = node.create_publisher(Waypoints, "formation/path", 1)
    observer.wait_for_phase("holding")
    forwards, left = Twist(), TwistStamped()
    forwards.linear.x = left.twist.linear.y = 0.5
    wait_for(lambda: plain.publish(forwards) or world.positions().mean(0)[0] > 0.5, "a drive")
    assert observer.values["lead"] == "velocity"
    wait_for(lambda: stamped.publish(left) or world.positions().mean(0)[1] > 0.3, "a drive")
    wait_for(lambda: observer.values["lead"] == "none", "the time-out")

    forwards.linear.x, left.header.frame_id = math.nan, "camera"
    plain.publish(forwards), stamped.publish(left)
    fleet.wait_for_output("A velocity that is not finite is ignored")
    fleet.wait_for_output("A velocity in the frame 'camera' is ignored")
    path = Waypoints(poses=[PoseStamped(), PoseStamped()])
    put(path.poses[0].pose, 0.5j, 0), put(path.poses[1].pose, 0j, 0)
    path.header.frame_id = "moon"
    paths.publish(path)
    fleet.wait_for_output("A path in the unknown frame 'moon'")
    path.header.frame_id = "map"
    paths.publish(path)
    wait_for(lambda: farthest(world.positions(), circle(3) + np.array([0, 0.5])) < 0.2, "waypoint")
    wait_for(lambda: farthest(world.positions(), circle(3)) < 0.05, "the path's end")


@pytest.mark.long
def test_three_differential_drives_follow_a_leader(start, observer, tmp_path):
    world, words = three(observer, tmp_path, leader="boss")
    start(words)
    boss, errors = world.robots["boss"], []
    wheel = observer.node.create_publisher(TwistStamped, "boss/cmd_vel", 1)
    observer.wait_for_phase("holding")
    assert (observer.values["lead"], observer.node.count_publishers("boss/cmd_vel")) == (
        "leader boss",
        1,
    )
    for speed, turn, seconds in [(0.12, 0, 3), (0.12, 0.14, 7), (0, 0, 3), (-0.1, 0, 5), (0, 0, 1)]:
        command, end = TwistStamped(), boss.time + seconds
        command.twist.linear.x, command.twist.angular.z = float(speed), float(turn)

        def driven(command=command, end=end):
            wheel.publish(command)
            slots = boss.position + circle(3) @ [1, 1j] * cmath.exp(1j * boss.heading)
            errors.append(np.abs(slots[:, None] - world.positions()[:3] @ [1, 1j]).min(1))
            return boss.time > end

        wait_for(driven, "the leg's end")
    print(f"Mean error {np.mean(errors):.3f} m, never closer than {world.closest:.2f} m")
    assert np.mean(errors) < 0.08
    assert world.closest > 0.3


@pytest.mark.long
def test_the_manuals_script_gives_the_same_live_and_simulated(start, observer):
    (text,) = blocks("leading.md", "python")
    start("scenario:=turtlebot3 robots.source:=builtin report:=false")
    live, simulated = (
        script(observer, text, *words).communicate(timeout=200)[0] for words in (["--live"], [])
    )
    assert live == simulated
    assert live.startswith("[1.  0.3] holding")


@pytest.mark.parametrize(
    "waiting",
    [
        "fleet.go_to(200, 0)",
        pytest.param("fleet.go_to(200, 0, wait=False); time.sleep(99)", marks=pytest.mark.long),
    ],
)
def test_ctrl_c_in_a_script_leaves_no_robot_moving(start, observer, waiting):
    observer.follow(["agent_0", "agent_1"])
    start("agents:=2 rate:=20 report:=false")
    process = script(
        observer, f"import time; from decomp_lqr_ros import Fleet; fleet = Fleet(); {waiting}"
    )
    wait_for(lambda: observer.positions()[:, 0].min() > 2, "robots under way")
    process.send_signal(signal.SIGINT)
    process.communicate(timeout=60)
    observer.wait_for_phase("stopped")
    wait_for(lambda: observer.speeds().max() < 0.01, "robots at rest")
    assert observer.values["lead"] == "none"
