"""External robots' reports, from their topics or from tf, each with the pose of its frame."""

import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy

from decomp_lqr_ros.estimation.reports import (
    FRAME,
    POSE,
    REPORT_WIDTH,
    SOURCE,
    VARIANCE,
    Source,
    padded_reports,
)
from decomp_lqr_ros.formation.transforms import IDENTITY
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.messages.cdr import LOCALISATION, STATES
from decomp_lqr_ros.nodes.robots import tf
from decomp_lqr_ros.nodes.robots.robot_topics import Inboxes
from decomp_lqr_ros.nodes.runtime.inbox import BEST_EFFORT, LATCHED, RELIABLE
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario

_PATIENCE = 3.0  # s for tf to be discovered; a frame that came later would look like a jump
_GRAPH_INTERVAL = 0.25  # s between looks at the ROS graph


class ReportInbox:
    """Subscribes to the reports of some robots. ``own`` pairs each robot's index with its node.

    A robot's ``start`` says where its frame is. Without one, tf does.
    """

    def __init__(
        self, scenario: Scenario, own: Sequence[tuple[int, Node]], warn: Callable[[str], None]
    ) -> None:
        self._robots = scenario.robots
        self._warn = warn
        # A leader's index follows the last robot's.
        self._names = (*scenario.names, scenario.leader or "")
        self._nodes = dict(own)
        self._by_tf: list[int] = []
        self._states = {state: Inboxes(layout) for state, layout in STATES.items()}
        self._localisations = Inboxes(LOCALISATION)
        self._initial_poses = Inboxes(LOCALISATION)
        self._odometry = Inboxes(STATES["odometry"])  # which bridges the gaps between rare poses
        for robot, node in own:
            name = self._names[robot]
            state = self._robots.of(name).state
            if state == "tf":
                self._by_tf.append(robot)
            else:
                self._states[state].add(robot, node, topics.state_topic(self._robots, name, state))
            self._initial_poses.add(robot, node, topics.initial_pose_topic(name), RELIABLE)
        self._pose_type_unknown = {robot for robot in self._nodes if robot in self._states["pose"]}
        _, first_node = own[0]
        names = [self._names[robot] for robot in self._nodes]
        self.transforms = tf.Transforms(first_node, scenario.frame, names)
        self._first_lookup_at: dict[str, float] = {}
        self._robot_frames: dict[int, str] = {}
        self._warned_frames: dict[int, str] = {}
        self._graph_checked_at = 0.0

    def take(self, with_rare_poses: Iterable[int]) -> Readings:
        """Return the reports since the last call.

        ``with_rare_poses`` lists the robots whose poses come so seldom that odometry must bridge
        the gaps. From now on, their odometry is among the reports.
        """
        self.transforms.update()
        self._subscribe_to_odometry(with_rare_poses)
        self._check_pose_types()
        from_tf = [self._report_from_tf(robot) for robot in self._by_tf]
        parts = [Readings.of_rows([row for row in from_tf if row], REPORT_WIDTH)]
        for inboxes in (*self._states.values(), self._localisations):
            parts.append(self._take_from(inboxes, Source.STATE, self._frame_pose))
        parts.append(
            self._take_from(self._odometry, Source.ODOMETRY, lambda robot, frame: IDENTITY)
        )
        parts.append(self._take_from(self._initial_poses, Source.INITIAL, self._initial_frame_pose))
        return Readings.joined(parts)

    def _subscribe_to_odometry(self, robots: Iterable[int]) -> None:
        for robot in robots:
            if robot not in self._odometry and robot not in self._by_tf:
                topic = topics.odometry_topic(self._names[robot])
                self._odometry.add(robot, self._nodes[robot], topic)

    def _check_pose_types(self) -> None:
        """Ask the ROS graph, now and then, whether robots' poses come with a covariance."""
        now = time.monotonic()
        if self._pose_type_unknown and now >= self._graph_checked_at + _GRAPH_INTERVAL:
            self._graph_checked_at = now
            for robot in sorted(self._pose_type_unknown):
                self._check_pose_type(robot)

    def _check_pose_type(self, robot: int) -> None:
        node = self._nodes[robot]
        choices = topics.pose_topics(self._robots, self._names[robot])
        for topic in map(node.resolve_topic_name, choices):
            publishers = node.get_publishers_info_by_topic(topic)
            if not publishers:
                continue
            self._pose_type_unknown.remove(robot)
            if publishers[0].topic_type == LOCALISATION.type_name:
                latched = publishers[0].qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
                self._states["pose"].remove(robot, node)
                self._localisations.add(robot, node, topic, LATCHED if latched else BEST_EFFORT)
            return

    def _take_from(
        self, inboxes: Inboxes, source: Source, frame_pose: Callable[[int, str], Array | None]
    ) -> Readings:
        """Return the reports in ``inboxes`` for whose robot and frame ``frame_pose`` has a pose."""
        taken, frames = inboxes.take()
        if not frames:
            return Readings.none(REPORT_WIDTH)
        if inboxes in (self._localisations, self._initial_poses):  # whose variances follow the pose
            values = padded_reports(taken.values[:, POSE])
            values[:, VARIANCE] = taken.values[:, POSE.stop :]
        else:
            values = padded_reports(taken.values)
        senders = list(zip(taken.agents.tolist(), frames, strict=True))
        pose_by_sender = {sender: frame_pose(*sender) for sender in dict.fromkeys(senders)}
        poses = [pose_by_sender[sender] for sender in senders]
        values[:, SOURCE] = source
        values[:, FRAME] = [IDENTITY if pose is None else pose for pose in poses]
        known = np.array([pose is not None for pose in poses])
        return Readings(taken.agents, taken.stamps, values).where(known)

    def _frame_pose(self, robot: int, frame: str) -> Array | None:
        """Return the pose ``(7,)`` of a report's frame, or None while tf may yet give it.

        A frame that tf has not given after ``_PATIENCE`` seconds is taken for the world.
        """
        name = self._names[robot]
        has_start = "start" in self._robots.each.get(name, ())  # which places its frame, not tf
        # Some drivers name the robot's own frame for a pose in the world.
        if has_start or topics.is_own_frame(name, frame):
            return IDENTITY
        if found := self.transforms.lookup(self.transforms.tree.named(frame, name)):
            pose, _ = found
            return pose
        if self._waits_for_tf(robot, frame):
            return None
        # Unlike ``lookup``, ``place`` accepts a frame that is named world, which needs no warning.
        is_unknown = self.transforms.place(frame) is None
        if is_unknown and self._warned_frames.get(robot) != frame:
            self._warned_frames[robot] = frame
            unknown_frame = self.transforms.describe_unknown(frame)
            self._warn(f"{name} reports in {unknown_frame}, which is taken for the world")
        return IDENTITY

    def _waits_for_tf(self, robot: int, frame: str) -> bool:
        """Return whether to drop a robot's report, since tf may yet give its ``frame``."""
        if not tf.IS_AVAILABLE:
            return False
        may_yet_come = self._waited(frame) < _PATIENCE
        # A localiser's pose may be latched and come only once, so it is never dropped.
        return may_yet_come and robot not in self._localisations

    def _initial_frame_pose(self, robot: int, frame: str) -> Array | None:
        pose = self.transforms.place(frame)
        if pose is None:
            name = self._names[robot]
            unknown_frame = self.transforms.describe_unknown(frame)
            self._warn(f"{name}'s initial pose is ignored: it is in {unknown_frame}")
        return pose

    def _report_from_tf(self, robot: int) -> tuple[float, ...] | None:
        """Return a row of the robot's index, a stamp and its report, or None if tf has none."""
        name = self._names[robot]
        known = self._robot_frames.get(robot)
        frames = [known] if known else topics.robot_frames(self._robots, name)
        for candidate in frames:
            frame = self.transforms.tree.named(candidate, name)
            if found := self.transforms.lookup(frame):
                self._robot_frames[robot] = frame
                in_world, stamp = found
                return (robot, stamp, *self._split_at_odometry(frame, in_world))
        if self._waited(name) > _PATIENCE:
            unknown_frame = self.transforms.describe_unknown(frames[0])
            # This recurs at every tick, but a warning that is repeated is shown only once.
            self._warn(f"{name} is in {unknown_frame}; robots.state_topic names another")
        return None

    def _split_at_odometry(self, frame: str, in_world: Array) -> Array:
        """Return a report of ``frame`` in any odometry frame, with that frame's pose.

        Odometry is smooth, and a localiser corrects it by moving the odometry frame. With the two
        kept apart, such a correction is not mistaken for a motion of the robot.
        """
        tree = self.transforms.tree
        odometry = tree.odometry_frame(frame)
        outer = self.transforms.lookup(odometry) if odometry else None
        inner = tree.lookup(frame, odometry) if odometry and outer else None
        pose = inner[0] if inner else in_world
        (report,) = padded_reports(pose[None])
        report[FRAME] = outer[0] if outer else IDENTITY
        return report

    def _waited(self, name: str) -> float:
        """Return the seconds since tf was first asked for this frame or robot."""
        return time.monotonic() - self._first_lookup_at.setdefault(name, time.monotonic())
