"""Robots that the package did not simulate: a ROS node that shares no code with it."""

import cmath
import math

import numpy as np
import rclpy
from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseStamped, Twist, TwistStamped, WrenchStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock

from command_queue import CommandQueue


class Puck:
    """A force-driven mass whose body frame is turned. Points of the plane are complex numbers."""

    takes, topic = WrenchStamped, "force"

    def __init__(self, position, heading, mass=1.0, drag=1.0):
        self.position, self.heading, self.mass, self.drag = position, heading, mass, drag
        self.velocity, self.turn_rate, self.command = 0j, 0.0, 0j

    def hear(self, message):
        self.command = complex(message.wrench.force.x, message.wrench.force.y)

    def move(self, seconds):
        self.approach(self.command / self.drag, self.mass / self.drag, seconds)

    def approach(self, final, lag, seconds):
        decay = math.exp(-seconds / lag)
        self.position += final * seconds + (self.velocity - final) * lag * (1 - decay)
        self.velocity = final + (self.velocity - final) * decay


class Omni(Puck):
    """Takes a velocity in its own frame, and reaches it with a lag."""

    takes, topic, lag = Twist, "cmd_vel", 0.25

    def hear(self, message):
        self.command = complex(message.linear.x, message.linear.y)

    def move(self, seconds):
        self.approach(self.command * cmath.exp(1j * self.heading), self.lag, seconds)


class Burger(Puck):
    """A differential drive with a TurtleBot3 Burger's limits and steps, and a lag."""

    takes, topic, speed, lag = TwistStamped, "cmd_vel", 0.0, 0.15

    def hear(self, message):
        speed, turn = message.twist.linear.x, message.twist.angular.z
        self.command = complex(
            round(min(max(speed, -0.22), 0.22), 2), round(min(max(turn, -2.84), 2.84), 2)
        )

    def move(self, seconds):
        steps = max(math.ceil(seconds / 0.004), 1)
        share = 1 - math.exp(-seconds / steps / self.lag)
        for _ in range(steps):
            self.speed += share * (self.command.real - self.speed)
            self.turn_rate += share * (self.command.imag - self.turn_rate)
            self.heading += self.turn_rate * seconds / steps
            self.velocity = self.speed * cmath.exp(1j * self.heading)
            self.position += self.velocity * seconds / steps


class LabRobot(Puck):
    """A twist passes a latency, a dead band, the top speed, a rate limit and a lag.

    The figures are a TurtleBot3 Burger's, for driving and for turning.
    """

    takes, topic, sideways = TwistStamped, "cmd_vel", False
    dead, top, most, lag, latency = (0.02, 0.1), (0.22, 2.84), (2.5, 3.2), 0.1, 0.08

    def __init__(self, position, heading):
        super().__init__(position, heading)
        self.time, self.queue, self.moved_at = 0.0, [(-1.0, (0, 0, 0))], None
        self.ramps, self.speeds = [0.0] * 3, [0.0] * 3

    def hear(self, message):
        twist = getattr(message, "twist", message)
        self.command = complex(twist.linear.x, twist.linear.y)
        self.queue.append(
            (
                self.time + self.latency,
                (twist.linear.x, twist.linear.y * self.sideways, twist.angular.z),
            )
        )

    def move(self, seconds):
        steps = max(math.ceil(seconds / 0.005), 1)
        for step in [seconds / steps] * steps:
            self.time += step
            while len(self.queue) > 1 and self.queue[1][0] <= self.time:
                del self.queue[0]
            due, twist = self.queue[0]
            for axis, wanted in enumerate(twist if self.time - due < 0.5 else (0, 0, 0)):
                dead, top, most = (pair[axis // 2] for pair in (self.dead, self.top, self.most))
                wanted = min(max(wanted, -top), top) if abs(wanted) >= dead else 0
                self.ramps[axis] += min(max(wanted - self.ramps[axis], -most * step), most * step)
                self.speeds[axis] += (self.ramps[axis] - self.speeds[axis]) * -math.expm1(
                    -step / self.lag
                )
            self.turn_rate = self.speeds[2]
            self.heading += self.turn_rate * step
            self.velocity = complex(*self.speeds[:2]) * cmath.exp(1j * self.heading)
            self.position += self.velocity * step
        if self.moved_at is None and any(self.speeds):
            self.moved_at = self.time


class Mecanum(LabRobot):
    takes, sideways, top = Twist, True, (0.5, 2.84)


class OutsideRobots:
    """Plays ``robots`` by name. Those in ``silent`` report nothing.

    With ``from_start`` each one's odometry starts at zero. With a ``pose_topic``, for all or as a
    robot's own attribute, they report noisy poses alone. With ``clock`` they keep a time of their
    own, and publish it. ``lies`` holds, by name, a function from the true position and heading to
    those that are reported.
    """

    def __init__(
        self,
        observer,
        robots,
        *,
        namespace=None,
        from_start=False,
        pose_topic=None,
        clock=False,
        period=None,
    ):
        self.robots, self.silent, self.closest = robots, set(), math.inf
        self.lies = {}
        self.node = node = rclpy.create_node(
            "outside_robots", context=observer.context, namespace=namespace
        )
        self._origins = {
            n: (r.position, r.heading) if from_start else (0j, 0) for n, r in robots.items()
        }
        self._rng, self._publishers = np.random.default_rng(0), {}
        self._clock = node.create_publisher(Clock, "/clock", 10) if clock else None
        self._commands, now = CommandQueue(node), node.get_clock().now().nanoseconds
        self._moved_until = dict.fromkeys(robots, now)
        self.clock_offset = 1000 * 10**9 - now if clock else 0
        for name, robot in robots.items():
            robot.pose_topic = own = getattr(robot, "pose_topic", pose_topic)
            kind, topic = (PoseStamped, own.format(name)) if own else (Odometry, f"{name}/odom")
            self._publishers[name] = node.create_publisher(kind, topic, qos_profile_sensor_data)
            self._commands.listen(name, robot.takes, f"{name}/{robot.topic}")
        node.create_timer(period or (0.01 if pose_topic or clock else 0.02), self._report)
        observer.executor.add_node(node)

    def positions(self):
        return np.array(
            [[robot.position.real, robot.position.imag] for robot in self.robots.values()]
        )

    def _move(self, name, until):
        if until > self._moved_until[name]:
            self.robots[name].move((until - self._moved_until[name]) * 1e-9)
            self._moved_until[name] = until

    def _report(self):
        now = self.node.get_clock().now().nanoseconds
        for came, name, message in self._commands.take():
            self._move(name, min(came, now))
            self.robots[name].hear(message)
        for name in self.robots:
            self._move(name, now)
        seconds, nanoseconds = divmod(now + self.clock_offset, 10**9)
        stamp = Time(sec=seconds, nanosec=nanoseconds)
        if self._clock:
            self._clock.publish(Clock(clock=stamp))
        points = [robot.position for robot in self.robots.values()]
        self.closest = min(
            self.closest, *(abs(a - b) for k, a in enumerate(points) for b in points[:k])
        )
        for name, robot in self.robots.items():
            if name not in self.silent:
                message = self._message(robot, *self._origins[name], self.lies.get(name))
                message.header.stamp = stamp
                self._publishers[name].publish(message)

    def _message(self, robot, origin, origin_heading, lie):
        position = (robot.position - origin) * cmath.exp(-1j * origin_heading)
        heading = robot.heading - origin_heading
        if robot.pose_topic:
            message = PoseStamped()
            pose = message.pose
            position += (
                complex(*self._rng.normal(0, 0.002, 2)) if self._rng.random() > 0.01 else math.nan
            )
        else:
            message = Odometry()
            pose, twist = message.pose.pose, message.twist.twist
            body = robot.velocity * cmath.exp(-1j * robot.heading)
            twist.linear.x, twist.linear.y, twist.angular.z = body.real, body.imag, robot.turn_rate
        position, heading = lie(position, heading) if lie else (position, heading)
        half = heading / 2
        pose.position.x, pose.position.y = position.real, position.imag
        pose.orientation.z, pose.orientation.w = math.sin(half), math.cos(half)
        return message
