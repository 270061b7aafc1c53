"""Localisers for the tests' own robots. Each takes the place of a robot's odometry publisher."""

import cmath
import math

import numpy as np
import yaml
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped

from observer import LATCHED


def seconds(message):
    return message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec


def put(pose, position, heading):
    pose.position.x, pose.position.y = position.real, position.imag
    pose.orientation.z, pose.orientation.w = math.sin(heading / 2), math.cos(heading / 2)


def scenario(folder, robots, each, **more):
    """The words for a fleet of these TurtleBot-like ``robots``."""
    settings = {"agents": list(robots), "rate": 20, "report": False, "control": {"max_speed": 0.22}}
    kinds = {"source": "external", "command": "twist_stamped", "drive": "differential"}
    (folder / "lab.yaml").write_text(
        yaml.safe_dump(settings | {"robots": kinds | {"each": each}} | more)
    )
    return f"scenario:={folder / 'lab.yaml'}"


def start_of(robot):
    return {"start": [robot.position.real, robot.position.imag, robot.heading]}


class Beacons:
    """Poses at a ``rate``, with 1 cm of noise and an error that wanders by 2 cm over 2 s."""

    def __init__(self, world, name, rate, errors=1.0):
        self.robot, self.rate, self.errors = world.robots[name], rate, errors
        self.publisher = world.node.create_publisher(PoseStamped, f"{name}/pose", 10)
        self.rng = np.random.default_rng(list(name.encode()))
        self.due = 0
        self.wander = 0j
        world.node.destroy_publisher(world._publishers[name])
        world._publishers[name] = self

    def publish(self, odometry):
        if seconds(odometry) >= self.due:
            self.due, kept = seconds(odometry) + 0.97 / self.rate, math.exp(-0.5 / self.rate)
            noise, step = (complex(*self.rng.normal(size=2)) for _ in range(2))
            self.wander = kept * self.wander + 0.02 * math.sqrt(1 - kept**2) * step
            message, error = PoseStamped(header=odometry.header), self.wander + 0.01 * noise
            put(message.pose, self.robot.position + self.errors * error, self.robot.heading)
            self.publisher.publish(message)


class Corrected:
    """Odometry in the map, corrected by up to ``size`` and 2° for each second of motion."""

    def __init__(self, world, name, size):
        self.robot, self.size, self.publisher = world.robots[name], size, world._publishers[name]
        self.rng, self.moved, self.error = np.random.default_rng(2), 0, (0j, 0)
        world._publishers[name] = self

    def publish(self, odometry):
        self.moved += abs(self.robot.velocity) > 0.01
        if self.moved > 50:
            step = cmath.rect(self.size / 2 * self.rng.random(), self.rng.uniform(0, math.tau))
            self.moved, self.error = 0, (step, math.radians(self.rng.uniform(-1, 1)))
        put(
            odometry.pose.pose,
            self.robot.position + self.error[0],
            self.robot.heading + self.error[1],
        )
        self.publisher.publish(odometry)


class Amcl:
    """A latched ``amcl_pose`` after each 0.25 m or 0.2 rad, beside odometry that begins at zero."""

    def __init__(self, world, name):
        self.robot, self.odometry = world.robots[name], world._publishers[name]
        self.poses = world.node.create_publisher(
            PoseWithCovarianceStamped, f"{name}/amcl_pose", LATCHED
        )
        self.origin, self.last = (self.robot.position, self.robot.heading), (math.inf, 0)
        world._publishers[name] = self

    def publish(self, odometry):
        position, heading = self.robot.position, self.robot.heading
        if abs(position - self.last[0]) > 0.25 or abs(heading - self.last[1]) > 0.2:
            self.last, message = (position, heading), PoseWithCovarianceStamped()
            message.header.stamp, message.header.frame_id = odometry.header.stamp, "map"
            put(message.pose.pose, position, heading)
            message.pose.covariance[[0, 7]] = 0.1**2
            self.poses.publish(message)
        counted = 1.1 * (position - self.origin[0]) * cmath.exp(-1j * self.origin[1])
        odometry.header.frame_id = "odom"
        put(odometry.pose.pose, counted, heading - self.origin[1])
        self.odometry.publish(odometry)


class Stepping:
    """Odometry in the map, which is corrected by ``size`` after each 0.25 m."""

    def __init__(self, world, name, size):
        self.robot = world.robots[name]
        self.size = size
        self.publisher = world._publishers[name]
        self.rng = np.random.default_rng(list(name.encode()))
        self.last = self.robot.position
        self.way = 0.0
        self.error = 0j
        world._publishers[name] = self

    def publish(self, odometry):
        self.way += abs(self.robot.position - self.last)
        self.last = self.robot.position
        if self.way > 0.25:
            self.way = 0.0
            back = cmath.phase(-self.error) if self.error else self.rng.uniform(0, math.tau)
            self.error += cmath.rect(self.size, back + self.rng.uniform(-0.8, 0.8))
        put(odometry.pose.pose, self.robot.position + self.error, self.robot.heading)
        self.publisher.publish(odometry)


class NoisyOdometry:
    """Odometry at 5 Hz, with 1.5 cm of noise and an error that wanders by 3 cm over 3 s."""

    def __init__(self, world, name):
        self.robot = world.robots[name]
        self.publisher = world._publishers[name]
        self.rng = np.random.default_rng(list(name.encode()))
        self.due = 0
        self.wander = 0j
        world._publishers[name] = self

    def publish(self, odometry):
        if seconds(odometry) < self.due:
            return
        self.due = seconds(odometry) + 0.19
        kept = math.exp(-0.2 / 3)
        noise, step = (complex(*self.rng.normal(size=2)) for _ in range(2))
        self.wander = kept * self.wander + 0.03 * math.sqrt(1 - kept**2) * step
        heading = self.robot.heading + 0.02 * self.rng.normal()
        put(odometry.pose.pose, self.robot.position + self.wander + 0.015 * noise, heading)
        odometry.twist.twist.linear.x += 0.01 * self.rng.normal()
        self.publisher.publish(odometry)
