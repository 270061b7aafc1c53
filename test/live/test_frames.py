"""States and goals in other frames, over real ``tf2_msgs``."""

import cmath
import math

import numpy as np
import pytest
from geometry_msgs.msg import TransformStamped
from tf2_msgs.msg import TFMessage

from checks import circle, farthest
from observer import LATCHED, wait_for
from outside_robots import Mecanum, OutsideRobots

pytestmark = pytest.mark.live


def link(parent, child, position, heading):
    made = TransformStamped(child_frame_id=child)
    made.header.frame_id, p, q = parent, made.transform.translation, made.transform.rotation
    p.x, p.y, q.z, q.w = position.real, position.imag, math.sin(heading / 2), math.cos(heading / 2)
    return made


class Framed:
    """In the place of a robot's publisher: its odometry in its own frame, on a topic or on tf."""

    def __init__(self, name, publisher, on_tf):
        self.name, self.publisher, self.on_tf = name, publisher, on_tf

    def publish(self, message):
        message.header.frame_id, pose = f"{self.name}/odom", message.pose.pose
        if self.on_tf:
            moving = link(
                "", f"{self.name}/base_footprint", complex(pose.position.x, pose.position.y), 0
            )
            moving.header, moving.transform.rotation = message.header, pose.orientation
            message = TFMessage(transforms=[moving])
        self.publisher.publish(message)


@pytest.mark.parametrize("state", ["tf", "odometry"])
def test_a_fleet_whose_frames_only_tf_knows_forms_and_takes_a_goal(start, observer, state):
    robots = {f"agent_{k}": Mecanum(cmath.rect(1, 2.1 * k), 1.3 * k) for k in range(3)}
    fixed = [link("lab", f"{name}/odom", r.position, r.heading) for name, r in robots.items()]
    static = observer.node.create_publisher(TFMessage, "/tf_static", LATCHED)
    static.publish(TFMessage(transforms=[*fixed, link("lab", "desk", 1 + 1j, np.pi / 2)]))
    world, moving = (
        OutsideRobots(observer, robots, from_start=True),
        observer.node.create_publisher(TFMessage, "/tf", 100),
    )
    for name, own in world._publishers.items():
        world._publishers[name] = Framed(name, moving if state == "tf" else own, state == "tf")
    fleet = start(
        f"agents:=3 frame:=lab rate:=20 robots.state:={state} robots.source:=external "
        "robots.command:=twist control.max_speed:=0.5 report:=false"
    )
    fleet.wait_for_output("Probing ends")
    observer.send_goal(0.5, 0, -np.pi / 2, frame="desk")
    wait_for(lambda: farthest(world.positions(), circle(3) + np.array([1, 1.5])) < 0.06, "goal")
    assert not fleet.warnings


class OwnTree:
    """A robot's own tf tree: odometry at its full rate, and map to odom once a second."""

    def __init__(self, world, name):
        self.robot, self.due = world.robots[name], 0
        self.publisher = world.node.create_publisher(TFMessage, f"{name}/tf", 100)

    def publish(self, message):
        pose, now = message.pose.pose, message.header.stamp.sec
        position = 1.05 * complex(pose.position.x, pose.position.y)
        heading = 2 * math.atan2(pose.orientation.z, pose.orientation.w)
        links, turn = (
            [link("odom", "base_footprint", position, heading)],
            self.robot.heading - heading,
        )
        if now != self.due:
            links.append(
                link("map", "odom", self.robot.position - position * cmath.exp(1j * turn), turn)
            )
        for each in links:
            each.header.stamp, self.due = message.header.stamp, now
        self.publisher.publish(TFMessage(transforms=links))


def test_robots_with_trees_of_their_own_form_again_after_a_simulators_reset(start, observer):
    robots = {f"agent_{k}": Mecanum(cmath.rect(1, 2.1 * k), 1.3 * k) for k in range(3)}
    world = OutsideRobots(observer, robots, from_start=True, clock=True)
    world._publishers = {name: OwnTree(world, name) for name in robots}
    fleet = start(
        "agents:=3 rate:=20 robots.state:=tf robots.source:=external use_sim_time:=true "
        "robots.command:=twist control.max_speed:=0.5 report:=false"
    )
    fleet.wait_for_output("Probing ends")
    observer.send_goal(2, 0)
    slots = circle(3) + np.array([2, 0])
    wait_for(lambda: farthest(world.positions(), slots) < 0.06, "goal")
    assert not fleet.warnings

    def reset():
        timer.cancel()
        world.clock_offset -= 900 * 10**9
        for name, robot in robots.items():
            robot.position, robot.heading = world._origins[name]

    timer = world.node.create_timer(0.01, reset)
    fleet.wait_for_output("clock jumped back")
    wait_for(lambda: farthest(world.positions(), slots) < 0.06, "the goal again")
    assert all("clock jumped back" in line for line in fleet.warnings)
    assert "is stopped" not in fleet.output


class InOwnFrame:
    """As Crazyswarm2's server: odometry in the world that names the robot's own moving frame."""

    def __init__(self, name, publisher, tf):
        self.name, self.publisher, self.tf = name, publisher, tf

    def publish(self, message):
        message.header.frame_id, p = self.name, message.pose.pose.position
        moving = link("map", self.name, complex(p.x, p.y), 0)
        moving.header.stamp = message.header.stamp
        self.tf.publish(TFMessage(transforms=[moving]))
        self.publisher.publish(message)


def test_odometry_that_names_the_robots_own_frame_is_not_doubled(start, observer):
    robots = {f"cf{k}": Mecanum(cmath.rect(1, 2.1 * k), 0) for k in range(3)}
    world, tf = (
        OutsideRobots(observer, robots),
        observer.node.create_publisher(TFMessage, "/tf", 100),
    )
    world._publishers = {name: InOwnFrame(name, own, tf) for name, own in world._publishers.items()}
    start(
        "agents:=[cf0,cf1,cf2] rate:=20 robots.source:=external robots.command:=twist "
        "control.max_speed:=0.5 report:=false"
    )
    observer.wait_for_phase("holding")
    assert farthest(world.positions(), circle(3)) < 0.06


def test_simulated_robots_publish_their_transforms(start, observer):
    observer.listen(TFMessage, "/tf", 10)
    start("agents:=2 frame:=lab report:=false")
    links = [(t.header.frame_id, t.child_frame_id) for t in observer.latest("/tf").transforms]
    assert links == [("lab", "agent_0/base_link"), ("lab", "agent_1/base_link")]
