"""Lidars on DDS, from the ray caster that shares no code with the package."""

import cmath
import math

import numpy as np
import pytest
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import LaserScan

from checks import circle, farthest
from localisers import scenario, start_of
from observer import wait_for
from outside_robots import LabRobot, OutsideRobots
from ray_caster import Floor, box

pytestmark = [pytest.mark.live, pytest.mark.long]

BIN = (1.8 + 0.1j, 0.15)


class Lidars:
    """An LDS-02 on each robot. Those in ``upside_down`` are mirrored, and ``silent`` ones stop."""

    def __init__(self, world):
        self.upside_down, self.silent = set(), set()
        self.to_bin = math.inf
        self._world = world
        self._rng = np.random.default_rng(0)
        self._publishers = [
            world.node.create_publisher(LaserScan, f"{name}/scan", qos_profile_sensor_data)
            for name in world.robots
        ]
        world.node.create_timer(0.2, self._sweep)

    def _sweep(self):
        poses = [(robot.position, robot.heading) for robot in self._world.robots.values()]
        self.to_bin = min(self.to_bin, *(abs(place - BIN[0]) - BIN[1] for place, _ in poses))
        for k in set(range(len(poses))) - self.silent:
            floor = Floor(poses, box(8, 5, 1.5), [BIN], driver="lds02")
            floor.upside_down = k in self.upside_down
            angles, ranges, limits = floor.scan(k, self._rng)
            scan = LaserScan(ranges=ranges.tolist())
            scan.header.frame_id = "base_link"
            scan.header.stamp = self._world.node.get_clock().now().to_msg()
            scan.angle_min, scan.angle_increment = angles
            scan.range_min, scan.range_max = limits
            self._publishers[k].publish(scan)


def three(observer, folder):
    robots = {f"r{k}": LabRobot(cmath.rect(0.8, math.tau * k / 3), 1.3 * k) for k in range(3)}
    world = OutsideRobots(observer, robots, from_start=True)
    words = scenario(folder, robots, {name: start_of(robot) for name, robot in robots.items()})
    return world, Lidars(world), words


def test_a_fleet_waits_for_a_silent_lidar_and_then_goes_round_a_bin(start, observer, tmp_path):
    world, lidars, words = three(observer, tmp_path)
    lidars.silent.add(0)
    fleet = start(words)
    fleet.wait_for_output("No scan of r0 has come, so it waits")
    observer.send_goal(3.5, 0)
    observer.wait_for_time(8)
    assert abs(world.robots["r0"].position - 0.8) < 0.2
    lidars.silent.clear()
    slots = circle(3) + np.array([3.5, 0])
    wait_for(lambda: farthest(world.positions(), slots) < 0.1, "formation beyond the bin")
    assert lidars.to_bin > 0.14
    assert "is stopped" not in fleet.output
    assert "disagrees" not in fleet.output


def test_a_lidar_that_hangs_upside_down_is_named(start, observer, tmp_path):
    world, lidars, words = three(observer, tmp_path)
    lidars.upside_down.add(1)
    fleet = start(words)
    fleet.wait_for_output("r1 is blind, and waits: its scan disagrees with the poses")
    assert "mirrored" in fleet.output
    assert "odometry counts" not in fleet.output
    assert world.closest > 0.3
