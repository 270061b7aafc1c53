"""External robots' scans, each with its sensor's mounting from tf."""

import time
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import LaserScan

from decomp_lqr_ros.estimation.reports import stamp_of
from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.formation.transforms import IDENTITY
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.robots.tf import TFMessage, Transforms
from decomp_lqr_ros.nodes.runtime.inbox import RECENT, Inbox
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario

_PATIENCE = 3.0  # s for tf to be discovered
_BASE_FRAMES = ("base_link", "base_footprint")


class ScanInbox:
    """Subscribes to each robot's scans once they are published.

    ``own`` pairs each robot's index with its node.
    """

    def __init__(
        self,
        scenario: Scenario,
        own: Sequence[tuple[int, Node]],
        tf: Transforms,
        warn: Callable[[str], None],
    ) -> None:
        self._robots = scenario.robots
        self._names = scenario.names
        self._tf = tf
        wanted = scenario.robots.scan != "false" and scenario.dimensions == 2
        self._unsubscribed = deque(own if wanted else ())
        self._warn = warn
        self._inboxes: dict[int, Inbox] = {}
        self._first_lookup_at: dict[int, float] = {}

    @property
    def robots(self) -> list[int]:
        """The indices of the robots whose scan has a publisher, or has had one."""
        return [*self._inboxes]

    def take(self) -> list[Scan]:
        """Return the newest scan of each robot from which one has come."""
        self._look_for_publisher()
        scans = []
        for robot, inbox in self._inboxes.items():
            messages = inbox.take()
            scan = self._read(robot, messages[-1]) if messages else None
            if scan:
                scans.append(scan)
        return scans

    def _look_for_publisher(self) -> None:
        """Subscribe for the next robot in turn, since asking the graph for all would take long."""
        if not self._unsubscribed:
            return
        robot, node = self._unsubscribed.popleft()
        topic = topics.scan_topic(self._robots, self._names[robot])
        if node.count_publishers(node.resolve_topic_name(topic)):
            self._inboxes[robot] = Inbox(node, LaserScan, topic, RECENT)
        else:
            self._unsubscribed.append((robot, node))

    def _read(self, robot: int, message: LaserScan) -> Scan | None:
        mount = self._mount(robot, message.header.frame_id.lstrip("/"))
        if mount is None:
            return None
        scan = Scan.of(
            robot,
            stamp_of(message),
            angles=(message.angle_min, message.angle_increment),
            ranges=np.array(message.ranges),
            limits=(message.range_min, message.range_max),
            interval=message.time_increment,
            mount=mount,
        )
        if not scan:
            name = self._names[robot]
            self._warn(f"A scan of {name} is ignored: it needs rays, angles and a range_max")
        return scan

    def _mount(self, robot: int, frame: str) -> Array | None:
        """Return the sensor's pose ``(7,)`` on the robot, or None while tf may yet give it."""
        name = self._names[robot]
        tree = self._tf.tree
        if frame.rpartition("/")[2] in ("", name, *_BASE_FRAMES):
            return IDENTITY
        self._tf.listen()
        for base in (*_BASE_FRAMES, *topics.robot_frames(self._robots, name)):
            if found := tree.lookup(tree.named(frame, name), tree.named(base, name)):
                return found[0]
        waited = time.monotonic() - self._first_lookup_at.setdefault(robot, time.monotonic())
        if TFMessage and waited < _PATIENCE:
            return None
        if waited < 2 * _PATIENCE:
            cause = "tf does not link it to the robot" if TFMessage else "tf2_msgs is not installed"
            self._warn(
                f"{name}'s lidar is taken to face forwards from its centre, since its frame "
                f"{frame[:80]!r} is unknown ({cause})"
            )
        return IDENTITY
