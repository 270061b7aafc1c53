"""Jumps, reboots, stalls and restarts on DDS, with robots of the tests' own."""

import cmath
import math
import signal

import numpy as np
import pytest

from checks import circle, farthest
from localisers import scenario, start_of
from observer import wait_for
from outside_robots import LabRobot, OutsideRobots

pytestmark = [pytest.mark.live, pytest.mark.long]


def three():
    return {f"r{k}": LabRobot(cmath.rect(0.8, math.tau * k / 3), 1.3 * k) for k in range(3)}


def agents_of(fleet):
    return wait_for(lambda: [r for r in fleet.children() if r.startswith("agents")], "agents")[0]


def arrives(world, goal):
    slots = circle(3) + np.array(goal)
    wait_for(lambda: farthest(world.positions()[:3], slots) < 0.06, f"formation at {goal}")


def test_a_stall_a_reboot_and_restarts_lose_no_frame(start, observer, tmp_path):
    robots = three()
    world = OutsideRobots(observer, robots, from_start=True)
    fleet = start(scenario(tmp_path, robots, {name: start_of(r) for name, r in robots.items()}))
    observer.wait_for_phase("holding")
    observer.send_goal(2, 0)
    wait_for(lambda: world.positions()[:, 0].mean() > 0.4, "travel")
    fleet.kill(agents_of(fleet), signal.SIGSTOP)
    observer.wait_for_time(2)
    fleet.kill(agents_of(fleet), signal.SIGCONT)
    arrives(world, (2, 0))

    world._origins["r0"] = robots["r0"].position, robots["r0"].heading
    fleet.wait_for_output("r0's odometry jumped to zero")
    observer.wait_for_time(2)
    for times, roles in enumerate([[agents_of(fleet)], [agents_of(fleet), "coordinator"]], 1):
        for role in roles:
            fleet.kill(role)
        fleet.wait_for_output("is restarted", 2 * times - 1)
        observer.wait_for_time(6)
        observer.wait_for_phase("holding")
        observer.send_goal(2 - 0.5 * times, 0)
        arrives(world, (2 - 0.5 * times, 0))
    assert "is stopped" not in fleet.output
    assert world.closest > 0.5


def test_only_accept_believes_a_jump_that_follows_a_saved_gain(start, observer, tmp_path):
    robots = three()
    world = OutsideRobots(observer, robots, pose_topic="{}/pose", period=0.02)
    words = scenario(tmp_path, robots, {name: {"state": "pose"} for name in robots})
    first = start(words)
    first.wait_for_output("The fleet has formed")
    first.finish()
    fleet = start(f"{words} gain:={first.folder}/gain.npz")
    fleet.wait_for_output("(saved) is active")
    world.lies["r1"] = lambda position, heading: (position - 1, heading)
    fleet.wait_for_output("r1 is stopped: its pose jumped")
    place = robots["r1"].position
    assert observer.trigger("stop").success
    assert "formation/accept" in observer.trigger("start").message
    fleet.kill(agents_of(fleet))
    fleet.wait_for_output("rejoined")
    observer.wait_for_time(3)
    observer.wait_for_words("r1 is stopped")
    assert abs(robots["r1"].position - place) < 0.05
    assert "Calibrating" not in fleet.output

    robots["r1"].position -= 1  # the pose becomes the true one
    world.lies.clear()
    assert observer.trigger("accept").success
    arrives(world, (0, 0))


def test_followers_hold_when_their_leaders_pose_jumps(start, observer, tmp_path):
    robots = three()
    world = OutsideRobots(observer, robots | {"boss": LabRobot(0j, 0)})
    fleet = start(scenario(tmp_path, robots, {}, leader="boss"))
    observer.wait_for_phase("holding")
    observer.wait_for_time(2)
    before = world.positions()
    world.lies["boss"] = lambda position, heading: (position + 2, heading)
    fleet.wait_for_output("boss is not followed, so the fleet holds: its pose jumped by 2.00 m")
    observer.wait_for_time(4)
    np.testing.assert_allclose(world.positions(), before, atol=0.06)
    world.lies.clear()
    wait_for(lambda: float(observer.values["uncertainty"]) < 0.1, "agreement")
