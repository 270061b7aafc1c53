"""Four Crazyflies of RotorPy, which is somebody else's simulator."""

import numpy as np
import pytest
import rclpy
from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from rclpy.time import Time
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

from checks import circle, farthest
from command_queue import CommandQueue
from observer import wait_for

pytestmark = pytest.mark.live

STEP = 0.0125
ONE_STEP = {"method": "RK23", "first_step": STEP, "rtol": 1e6, "atol": 1e6}  # to keep real time
WORDS = (
    "agents:=4 dimensions:=3 altitude:=1 rate:=20 robots.source:=external "
    "robots.command:=twist_stamped robots.command_frame:=world report:=false"
)


class Crazyflies:
    """Keeps the largest ``tilt`` in degrees, and the speed of each touch-down."""

    def __init__(self, observer, places, too_high=0.0):
        self.too_high, self.descent = too_high, 0.0
        self.node = node = rclpy.create_node("crazyflies", context=observer.context)
        self.vehicle = Multirotor(
            quad_params,
            control_abstraction="cmd_vel",
            enable_ground=True,
            integrator_kwargs=ONE_STEP,
        )
        self.states = [self.vehicle.initial_state | {"x": np.array([*p, 0.0])} for p in places]
        self.commands, self.publishers = np.zeros((len(places), 3)), []
        self.began, self.steps, self.left_at = node.get_clock().now().nanoseconds, 0, None
        self.tilt, self.touchdowns, self.aloft = 0.0, [], set()
        self.queue = CommandQueue(node)
        for k in range(len(places)):
            self.publishers.append(
                node.create_publisher(Odometry, f"agent_{k}/odom", qos_profile_sensor_data)
            )
            self.queue.listen(k, TwistStamped, f"agent_{k}/cmd_vel")
        node.create_timer(2 * STEP, self._report)
        observer.executor.add_node(node)

    @property
    def time(self):
        return self.steps * STEP

    def positions(self):
        return np.array([state["x"] for state in self.states])

    def _fly(self, until):
        while self.time + STEP / 2 < (until - self.began) * 1e-9:
            self.steps += 1
            for k, before in enumerate(self.states):
                state = self.states[k] = self.vehicle.step(
                    before, {"cmd_v": self.commands[k]}, STEP
                )
                upright = 1 - 2 * (state["q"][:2] ** 2).sum()
                self.tilt = max(self.tilt, np.degrees(np.arccos(min(upright, 1))))
                if state["x"][2] > 0.01:
                    self.aloft.add(k)
                    self.left_at = self.left_at or self.time
                elif k in self.aloft and not state["x"][2]:
                    self.aloft.remove(k)
                    self.touchdowns.append(np.linalg.norm(before["v"]))

    def _report(self):
        now = self.node.get_clock().now().nanoseconds
        for came, k, message in self.queue.take():
            self._fly(came)
            self.commands[k] = [getattr(message.twist.linear, axis) for axis in "xyz"]
            if self.touchdowns and not self.aloft:
                self.descent = max(self.descent, -self.commands[k, 2])
        self._fly(now)
        for publisher, state in zip(self.publishers, self.states, strict=True):
            message = Odometry()
            message.header.stamp = Time(nanoseconds=self.began + round(1e9 * self.time)).to_msg()
            pose, linear = message.pose.pose, message.twist.twist.linear
            pose.position.x, pose.position.y, pose.position.z = state["x"].tolist()
            pose.position.z += self.too_high * (state is self.states[0])
            q = pose.orientation
            q.x, q.y, q.z, q.w = state["q"].tolist()
            linear.x, linear.y, linear.z = (
                Rotation.from_quat(state["q"]).inv().apply(state["v"]).tolist()
            )
            publisher.publish(message)


@pytest.mark.long
def test_four_crazyflies_take_off_form_follow_a_goal_and_land_on_ctrl_c(start, observer):
    world = Crazyflies(observer, [(-1.2, 0.1), (-0.4, 0), (0.4, -0.1), (1.2, 0)])
    fleet, slots = start(WORDS), np.column_stack([circle(4), np.ones(4)])
    fleet.wait_for_output("Probing ends")
    wait_for(lambda: farthest(world.positions(), slots) < 0.1, "formation")
    seconds = world.time - world.left_at
    observer.send_goal(1.5, 0.5)
    wait_for(lambda: farthest(world.positions(), slots + np.array([1.5, 0.5, 0])) < 0.1, "goal")
    assert not world.touchdowns
    assert not observer.trigger("takeoff").success
    fleet.ctrl_c()
    assert fleet.wait() == 0
    print(f"Formed in {seconds:.1f} s, tilt {world.tilt:.1f}°, touch-downs {world.touchdowns}")
    assert seconds < 20
    assert world.tilt < 20
    assert (len(world.touchdowns), world.aloft) == (4, set())
    assert max(world.touchdowns) < 0.5
    assert world.descent > 1.1 * 0.25  # what PX4's land detector wants
    assert fleet.summary["phase"] == "landed"


@pytest.mark.long
def test_a_crazyflie_whose_height_is_off_on_the_floor_flies_at_the_true_altitude(start, observer):
    world = Crazyflies(observer, [(-0.7, 0), (0.7, 0)], too_high=0.9)
    fleet = start(f"{WORDS} agents:=2")
    fleet.wait_for_output("agent_0 rises from a height of 0.9")
    observer.wait_for_phase("holding")
    np.testing.assert_allclose(world.positions()[:, 2], 1, atol=0.1)


@pytest.mark.long
def test_a_second_ctrl_c_quits_at_once(start, observer):
    fleet = start(f"{WORDS} robots.source:=builtin altitude:=30")
    observer.wait_for_time(1)
    fleet.ctrl_c()
    observer.wait_for_phase("landing")
    observer.wait_for_time(0.5)
    assert fleet.finish()["phase"] == "landing"
