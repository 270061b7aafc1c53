"""The form of every way to lead a fleet. The package's docstring has an example."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.qos import QoSProfile

from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.fleet.coordinator.outcome import Command
from decomp_lqr_ros.fleet.coordinator.requests import Requests
from decomp_lqr_ros.formation.transforms import composed, headings_of
from decomp_lqr_ros.nodes.coordinator.topic_faults import Expected
from decomp_lqr_ros.nodes.robots.tf import Transforms
from decomp_lqr_ros.nodes.runtime.inbox import RELIABLE
from decomp_lqr_ros.readers.resolve import Named
from decomp_lqr_ros.readers.stamps import timetable_of
from decomp_lqr_ros.scenario.keys import Scenario

_UNPLACED_KEPT = 20  # ids of requests
_POSE_NUMBERS = 7  # x, y, z and a quaternion


class FleetAccess:
    """What the topics and services that steer a fleet may use of it.

    Attributes:
        node: The coordinator's node.
        scenario: The run's scenario.
        tf: Finds frames in the world frame.
        save_checkpoint: Call it after a command that must outlast a restart, such as a stop.
        commands: The coordinator's commands.
        requests: The same commands by their names, with plain values.
        warn: Shows a warning to the user.
        unplaced: The ids of the last requests that were refused for an unknown frame.
    """

    def __init__(
        self,
        node: Node,
        scenario: Scenario,
        coordinator: Coordinator,
        tf: Transforms,
        save_checkpoint: Callable[[], None],
    ) -> None:
        self.node = node
        self.scenario = scenario
        self.tf = tf
        self.save_checkpoint = save_checkpoint
        self.commands = coordinator.commands
        self.requests = Requests(coordinator, Named(scenario))
        self.warn = coordinator.events.warn
        self.unplaced: deque[str] = deque(maxlen=_UNPLACED_KEPT)

    def ticks_in(self, seconds: float) -> int:
        """Return the number of ticks in so many ``seconds``, which is at least one."""
        return max(round(seconds * self.scenario.rate), 1)

    def follow_poses(self, rows: list[list[Any]], request_id: str = "") -> Command:
        """Set a goal or a path in any tf frames, from the ``rows`` that ``pose_rows`` returns."""
        frames = [str(row[0]) for row in rows]
        frame_poses = {frame: self.tf.place(frame) for frame in set(frames)}
        unknown = [frame for frame, pose in frame_poses.items() if pose is None]
        if unknown:
            self.unplaced.append(request_id)
            what = "goal" if len(rows) == 1 else "path"
            reason = f"A {what} in {self.tf.describe_unknown(unknown[0])} is ignored"
            return self.commands.refuse(what.capitalize(), reason)

        stamps = np.array([row[1] for row in rows], float)
        poses = np.array([row[2:] for row in rows], float).reshape(len(rows), _POSE_NUMBERS)
        origins = np.reshape([frame_poses[frame] for frame in frames], poses.shape)
        with np.errstate(all="ignore"):  # the command refuses what is not finite
            in_world = composed(origins, poses)
            waypoints = np.column_stack([in_world[:, :3], headings_of(in_world[:, 3:])])
        heights = poses[:, 2]
        level = not heights.any()  # rviz sends a height of 0, so drones then keep theirs
        return self.commands.follow(waypoints, timetable_of(stamps), level)


class Lead:
    """One way to lead the ``fleet``.

    ``expected`` says what it takes on each of its topics. The user is warned of any publisher
    there whose type or quality of service does not match.
    """

    def __init__(self, fleet: FleetAccess) -> None:
        self.fleet = fleet
        self.expected: dict[str, Expected] = {}

    def subscribe(
        self, kind: Any, topic: str, callback: Callable[[Any], None], qos: QoSProfile = RELIABLE
    ) -> None:
        """Have ``callback`` called between ticks, with each message of the class ``kind``."""
        self.fleet.node.create_subscription(kind, topic, callback, qos)
        self.expected[topic] = Expected((kind,), qos)

    def tick(self) -> None:
        """Do any work that is due before a control step."""

    def close(self) -> None:
        """Release whatever does not end with the node."""
