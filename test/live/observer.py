"""A node that watches and steers a fleet through its public topics alone."""

import itertools
import os
import threading
import time
from collections import defaultdict, deque

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, WrenchStamped
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Trigger

LOCAL = {"ROS_LOCALHOST_ONLY": "1"} if os.environ.get("ROS_DISTRO") == "humble" else {}
LOCAL["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)

_DOMAINS = itertools.count(7 * os.getpid())


def new_domain():
    return 10 + next(_DOMAINS) % 90


def wait_for(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"no {what} within {seconds} s"
        time.sleep(0.05)
    return result


class Observer:
    def __init__(self, domain=None, namespace=None):
        os.environ.update(LOCAL)
        self.domain = domain or new_domain()
        self.context = rclpy.Context()
        rclpy.init(args=[], context=self.context, domain_id=self.domain)
        self.node = rclpy.create_node("observer", context=self.context, namespace=namespace)
        self.heard, self.said, self.values = defaultdict(lambda: deque(maxlen=500)), set(), {}
        self.listen(Float64MultiArray, "formation/gain", LATCHED)
        self.node.create_subscription(DiagnosticArray, "diagnostics", self._diagnosed, 10)
        self._goals = self.node.create_publisher(PoseStamped, "goal_pose", 10)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)
        self._closing = False
        self._thread = threading.Thread(target=self._spin, daemon=True)
        self._thread.start()

    def _spin(self):
        while not self._closing:
            self.executor.spin_once(timeout_sec=0.05)

    def close(self):
        self._closing = True
        self._thread.join()
        for node in self.executor.get_nodes():
            node.destroy_node()
        rclpy.try_shutdown(context=self.context)

    def _diagnosed(self, message):
        self.said = self.said | {status.message for status in message.status}
        self.values = {pair.key: pair.value for status in message.status for pair in status.values}

    def listen(self, kind, topic, qos=qos_profile_sensor_data):
        self.node.create_subscription(kind, topic, lambda m: self.heard[topic].append(m), qos)

    def follow(self, names):
        self.names = names
        for name in names:
            self.listen(Odometry, f"{name}/odom")
            self.listen(WrenchStamped, f"{name}/force")

    def latest(self, topic):
        return wait_for(lambda: self.heard[topic], f"message on {topic}")[-1]

    def positions(self):
        points = (self.latest(f"{name}/odom").pose.pose.position for name in self.names)
        return np.array([[p.x, p.y, p.z] for p in points])

    def speeds(self):
        twists = (self.latest(f"{name}/odom").twist.twist.linear for name in self.names)
        return np.linalg.norm([[v.x, v.y, v.z] for v in twists], axis=1)

    def wait_for_words(self, *words):
        def found():
            return next((text for text in self.said if all(word in text for word in words)), None)

        return wait_for(found, f"diagnostics with {words}")

    def wait_for_phase(self, *phases):
        wait_for(lambda: self.values.get("phase") in phases, f"phase {phases}")

    def wait_for_time(self, later):
        """Wait until the coordinator's own clock has gone on by ``later`` seconds."""
        target = float(wait_for(lambda: self.values.get("time"), "diagnostics")) + later
        wait_for(lambda: float(self.values["time"]) >= target, f"run time {target}")

    def send_goal(self, x, y, heading=0.0, frame="map"):
        goal = PoseStamped()
        goal.header.frame_id, goal.pose.position.x, goal.pose.position.y = frame, float(x), float(y)
        goal.pose.orientation.z, goal.pose.orientation.w = np.sin(heading / 2), np.cos(heading / 2)
        wait_for(self._goals.get_subscription_count, "subscriber to the goal")
        self._goals.publish(goal)

    def call(self, kind, name, request):
        client = self.node.create_client(kind, name)
        wait_for(client.service_is_ready, f"service {name}")
        calls = []

        def answered():  # a reply can be lost while discovery is under way, so ask again
            if not calls or time.monotonic() - calls[-1][0] > 3:
                calls.append((time.monotonic(), client.call_async(request)))
            return next((future for _, future in calls if future.done()), None)

        return wait_for(answered, f"answer from {name}").result()

    def trigger(self, name):
        return self.call(Trigger, f"formation/{name}", Trigger.Request())

    def set_shape(self, shape):
        return self.set("shape", shape)

    def set(self, name, value):
        request = SetParameters.Request(
            parameters=[Parameter(name, value=value).to_parameter_msg()]
        )
        return self.call(SetParameters, "coordinator/set_parameters", request).results[0]
