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
_BASES = ("base_link", "base_footprint")


class ScanInbox:
    """Subscribes to a robot's scans once they are published. It asks after one robot a tick."""

    def __init__(
        self,
        scenario: Scenario,
        own: Sequence[tuple[int, Node]],
        tf: Transforms,
        complain: Callable[[str], None],
    ) -> None:
        self._robots = scenario.robots
        self._names = scenario.names
        self._tf = tf
        wanted = scenario.robots.scan != "false" and scenario.dimensions == 2
        self._unheard = deque(own if wanted else ())
        self._complain = complain
        self._inboxes: dict[int, Inbox] = {}
        self._asked: dict[int, float] = {}

    @property
    def robots(self) -> list[int]:
        """Those whose scan has a publisher, or has had one."""
        return [*self._inboxes]

    def take(self) -> list[Scan]:
        """Each robot's newest, if one has come."""
        if self._unheard:
            robot, node = self._unheard.popleft()
            topic = topics.scan_topic(self._robots, self._names[robot])
            if node.count_publishers(node.resolve_topic_name(topic)):
                self._inboxes[robot] = Inbox(node, LaserScan, topic, RECENT)
            else:
                self._unheard.append((robot, node))
        newest = ((robot, m) for robot, inbox in self._inboxes.items() for m in inbox.take()[-1:])
        return [scan for each in newest if (scan := self._read(*each))]

    def _read(self, robot: int, message: LaserScan) -> Scan | None:
        if (mount := self._mount(robot, message.header.frame_id.lstrip("/"))) is None:
            return None
        scan = Scan.of(
            robot,
            stamp_of(message),
            (message.angle_min, message.angle_increment),
            np.array(message.ranges),
            (message.range_min, message.range_max),
            message.time_increment,
            mount,
        )
        if not scan:
            name = self._names[robot]
            self._complain(f"A scan of {name} is ignored: it needs rays, angles and a range_max")
        return scan

    def _mount(self, robot: int, frame: str) -> Array | None:
        """The sensor's pose on the robot; None while that may yet become known."""
        name = self._names[robot]
        tree = self._tf.tree
        if frame.rpartition("/")[2] in ("", name, *_BASES):
            return IDENTITY
        self._tf.listen()
        for base in (*_BASES, *topics.robot_frames(self._robots, name)):
            if found := tree.lookup(tree.named(frame, name), tree.named(base, name)):
                return found[0]
        waited = time.monotonic() - self._asked.setdefault(robot, time.monotonic())
        if TFMessage and waited < _PATIENCE:
            return None
        if waited < 2 * _PATIENCE:
            cause = "tf does not link it to the robot" if TFMessage else "tf2_msgs is not installed"
            self._complain(
                f"{name}'s lidar is taken to face forwards from its centre, since its frame "
                f"{frame[:80]!r} is unknown ({cause})"
            )
        return IDENTITY
