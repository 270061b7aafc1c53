"""External robots' reports, from their topics or from tf, each with the place of its frame."""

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
    widened,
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
_LOOK_EVERY = 0.25  # s between looks at the ROS graph


class ReportInbox:
    """The reports of some robots, each subscribed to by the node given with it.

    A robot's ``start`` says where its frame is. Without one, tf does.
    """

    def __init__(
        self, scenario: Scenario, own: Sequence[tuple[int, Node]], complain: Callable[[str], None]
    ) -> None:
        self._robots = scenario.robots
        self._complain = complain
        self._names = (*scenario.names, scenario.leader or "")
        self._nodes = dict(own)
        self._by_tf = list[int]()
        self._states = {state: Inboxes(layout) for state, layout in STATES.items()}
        self._localisations = Inboxes(LOCALISATION)
        self._initial = Inboxes(LOCALISATION)
        self._beside = Inboxes(STATES["odometry"])
        for robot, node in own:
            name = self._names[robot]
            if (state := self._robots.of(name).state) == "tf":
                self._by_tf.append(robot)
            else:
                self._states[state].add(robot, node, topics.state_topic(self._robots, name, state))
            self._initial.add(robot, node, topics.initial_pose_topic(name), RELIABLE)
        self._unheard = {robot for robot in self._nodes if robot in self._states["pose"]}
        self.transforms = tf.Transforms(
            own[0][1], scenario.frame, [self._names[i] for i in self._nodes]
        )
        self._asked: dict[str, float] = {}
        self._frames: dict[int, str] = {}
        self._unknown: dict[int, str] = {}
        self._looked = 0.0

    def take(self, rare: Iterable[int]) -> Readings:
        """The reports that have come since the last call, with the odometry of ``rare`` poses."""
        self.transforms.update()
        self._subscribe(rare)
        rows = [row for robot in self._by_tf if (row := self._looked_up(robot))]
        states = (*self._states.values(), self._localisations)
        parts = [
            Readings.of_rows(rows, REPORT_WIDTH),
            *(self._placed(inboxes, Source.STATE, self._place) for inboxes in states),
            self._placed(self._beside, Source.ODOMETRY, lambda robot, frame: IDENTITY),
            self._placed(self._initial, Source.INITIAL, self._place_initial),
        ]
        return Readings.joined(parts)

    def _subscribe(self, rare: Iterable[int]) -> None:
        """Listen to odometry that would help, and to poses that turn out to have a covariance."""
        for robot in rare:
            if robot not in self._beside and robot not in self._by_tf:
                self._beside.add(
                    robot, self._nodes[robot], topics.odometry_topic(self._names[robot])
                )
        if not self._unheard or time.monotonic() < self._looked + _LOOK_EVERY:
            return
        self._looked = time.monotonic()
        for robot in sorted(self._unheard):
            node = self._nodes[robot]
            choices = topics.pose_topics(self._robots, self._names[robot])
            for topic in map(node.resolve_topic_name, choices):
                if ends := node.get_publishers_info_by_topic(topic):
                    self._unheard.remove(robot)
                    if ends[0].topic_type == LOCALISATION.type_name:
                        latched = ends[0].qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
                        self._states["pose"].remove(robot, node)
                        self._localisations.add(
                            robot, node, topic, LATCHED if latched else BEST_EFFORT
                        )
                    break

    def _placed(
        self, inboxes: Inboxes, source: Source, place: Callable[[int, str], Array | None]
    ) -> Readings:
        taken, frames = inboxes.take()
        if not frames:
            return Readings.none(REPORT_WIDTH)
        if inboxes in (self._localisations, self._initial):
            values = widened(taken.values[:, POSE])
            values[:, VARIANCE] = taken.values[:, POSE.stop :]
        else:
            values = widened(taken.values)
        senders = list(zip(taken.agents.tolist(), frames, strict=True))
        found = {sender: place(*sender) for sender in dict.fromkeys(senders)}
        known = np.array([found[sender] is not None for sender in senders])
        values[:, SOURCE] = source
        values[:, FRAME] = [IDENTITY if found[each] is None else found[each] for each in senders]
        return Readings(taken.agents, taken.stamps, values).where(known)

    def _place(self, robot: int, frame: str) -> Array | None:
        """Where the frame of a robot's reports is; None while that may yet become known.

        Some drivers name the robot's own frame for a pose in the world.
        """
        name = self._names[robot]
        if "start" in self._robots.each.get(name, ()) or topics.is_own_frame(name, frame):
            return IDENTITY
        if found := self.transforms.lookup(self.transforms.tree.named(frame, name)):
            return found[0]
        # A latched pose comes once, so it cannot wait.
        if tf.TFMessage and self._waited(frame) < _PATIENCE and robot not in self._localisations:
            return None
        if self.transforms.place(frame) is None and self._unknown.get(robot) != frame:
            self._unknown[robot] = frame
            self._complain(
                f"{name} reports in {self.transforms.unknown(frame)}, which is taken for the world"
            )
        return IDENTITY

    def _place_initial(self, robot: int, frame: str) -> Array | None:
        if (place := self.transforms.place(frame)) is None:
            name = self._names[robot]
            self._complain(
                f"{name}'s initial pose is ignored: it is in {self.transforms.unknown(frame)}"
            )
        return place

    def _looked_up(self, robot: int) -> tuple[float, ...] | None:
        """The robot in its odometry's frame, if it has one, and that frame in the world."""
        name = self._names[robot]
        tree = self.transforms.tree
        known = self._frames.get(robot)
        frames = [known] if known else topics.robot_frames(self._robots, name)
        for frame in (tree.named(each, name) for each in frames):
            if found := self.transforms.lookup(frame):
                self._frames[robot] = frame
                odometry = tree.odometry_frame(frame)
                outer = self.transforms.lookup(odometry) if odometry else None
                inner = tree.lookup(frame, odometry) if odometry and outer else None
                report = widened((inner or found)[0][None])[0]
                report[FRAME] = outer[0] if outer else IDENTITY
                return (robot, found[1], *report)
        if self._waited(name) > _PATIENCE:
            frame = self.transforms.unknown(frames[0])
            self._complain(f"{name} is in {frame}; robots.state_topic names another")
        return None

    def _waited(self, name: str) -> float:
        return time.monotonic() - self._asked.setdefault(name, time.monotonic())
