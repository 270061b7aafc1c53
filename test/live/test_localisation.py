"""The localisers and the mishaps of a lab, on robots of the tests' own."""

import cmath
import math

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid

from checks import circle, farthest
from localisers import Amcl, Beacons, Corrected, put, scenario, start_of
from observer import LATCHED, wait_for
from outside_robots import LabRobot, OutsideRobots

pytestmark = [pytest.mark.live, pytest.mark.long]


class Base(LabRobot):
    """A ``joystick`` overrides its commands, and it may back up only ``most_back`` metres."""

    joystick, most_back, backed = None, math.inf, 0.0

    def hear(self, message):
        twist = message.twist
        if self.joystick:
            twist.linear.x, twist.angular.z = self.joystick
        if self.backed >= self.most_back:
            twist.linear.x = max(twist.linear.x, 0.0)
        super().hear(message)

    def move(self, seconds):
        super().move(seconds)
        self.backed = max(self.backed - self.speeds[0] * seconds, 0)


def standing(count):
    return {
        f"r{k}": Base(cmath.rect(1, math.tau * k / count), math.tau * k / count)
        for k in range(count)
    }


def arrives(world, goal, within):
    slots = circle(len(world.robots)) + np.array(goal)
    wait_for(lambda: farthest(world.positions(), slots) < within, f"formation at {goal}")


def test_a_fleet_with_four_different_localisers_learns_and_travels(start, observer, tmp_path):
    world = OutsideRobots(observer, robots := standing(4), period=0.02)
    Beacons(world, "r0", rate=10), Beacons(world, "r1", rate=1, errors=0.1), Amcl(world, "r2")
    corrected = Corrected(world, "r3", 0.1)
    fleet = start(
        scenario(tmp_path, robots, {name: {"state": "pose"} for name in ("r0", "r1", "r2")})
    )
    wait_for(lambda: "Probing ends" in fleet.output or "failed" in fleet.output, "gain", 240)
    corrected.size = 0.25
    observer.send_goal(1.5, 0)
    arrives(world, (1.5, 0), 0.15)
    assert float(observer.values["uncertainty"]) >= 0.2
    assert "r1's poses come at 1 Hz" in fleet.output
    assert "r2's poses" not in fleet.output
    assert "is stopped" not in fleet.output
    assert world.closest > 0.3
    summary = fleet.finish()
    assert (summary["missing"], summary["uncertainty"] >= 0.2) == ([], True)


def test_a_reboot_a_joystick_a_clock_and_a_base_that_will_not_reverse(start, observer, tmp_path):
    robots = standing(3)
    world, robots["r2"].most_back = OutsideRobots(observer, robots, from_start=True), 0.12
    begun = OccupancyGrid(data=[-1] * 10_000)
    begun.header.frame_id, begun.info.resolution = "map", 0.1
    begun.info.width = begun.info.height = 100
    observer.node.create_publisher(OccupancyGrid, "/map", LATCHED).publish(begun)
    initial = observer.node.create_publisher(PoseWithCovarianceStamped, "r0/initialpose", 1)
    fleet = start(scenario(tmp_path, robots, {name: start_of(r) for name, r in robots.items()}))
    fleet.wait_for_output("r2 turns, but did not move when it was told to reverse")
    arrives(world, (0, 0), 0.06)
    assert "mostly unknown" in fleet.output

    observer.send_goal(1.5, 0)
    wait_for(lambda: robots["r0"].position.real > 1.2, "travel")
    world._origins["r0"] = robots["r0"].position, robots["r0"].heading
    fleet.wait_for_output("r0's odometry jumped to zero")
    assert observer.trigger("start").success
    world.clock_offset -= 10**9
    fleet.wait_for_output("r1's stamps stepped back by 1.0 s")
    arrives(world, (1.5, 0), 0.06)

    world.silent.add("r0")  # it is switched off, carried away and switched on
    fleet.wait_for_output("Lost r0")
    robots["r0"].position += 0.8
    world._origins["r0"], message = (
        (robots["r0"].position, robots["r0"].heading),
        PoseWithCovarianceStamped(),
    )
    put(message.pose.pose, *world._origins["r0"])
    initial.publish(message)
    world.silent.clear()
    arrives(world, (1.5, 0), 0.06)

    driven = robots["r1"]
    place, centre = driven.position, complex(1.5, 0)
    away = math.copysign(0.2, ((place - centre) * cmath.exp(-1j * driven.heading)).real)
    driven.joystick = (away, 0.0)
    wait_for(lambda: abs(driven.position - place) > 1, "a drive by hand")
    driven.joystick = (0.0, 0.0)
    observer.wait_for_words("r1 does not follow its commands")
    goal = driven.position - circle(3)[2] @ [1, 1j]  # where another's slot lies under it
    observer.send_goal(goal.real, goal.imag)
    observer.wait_for_time(12)
    assert observer.values["phase"] == "forming"
    driven.joystick = None
    arrives(world, (goal.real, goal.imag), 0.06)
    assert world.closest > 0.27
    assert "r0 is stopped" not in fleet.output


class Rolled:
    def __init__(self, publisher):
        self.publisher = publisher

    def publish(self, message):
        q = message.pose.pose.orientation
        q.x, q.z = q.z, q.x
        self.publisher.publish(message)


def test_a_yaw_about_x_and_late_commands_get_true_messages(start, observer, tmp_path):
    world = OutsideRobots(observer, robots := standing(2), from_start=True)
    sound = world._publishers["r0"]
    world._publishers["r0"] = Rolled(sound)
    fleet = start(scenario(tmp_path, robots, {name: start_of(r) for name, r in robots.items()}))
    observer.wait_for_words("failed", "r0 reports a rotation about x, and none about z")
    world._publishers["r0"] = sound
    observer.trigger("relearn")
    fleet.wait_for_output("Probing ends")
    arrives(world, (0, 0), 0.06)
    robots["r1"].latency = 2.0
    observer.send_goal(0, 2)
    assert "late" in observer.wait_for_words("r1 is stopped")
