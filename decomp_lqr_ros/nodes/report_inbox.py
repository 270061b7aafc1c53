"""External robots' states, from their topics or from tf, in the world frame."""

import time
from collections.abc import Callable, Sequence

import numpy as np
from rclpy.node import Node

from decomp_lqr_ros.estimation.frames import ODOMETRY_WIDTH, in_frame
from decomp_lqr_ros.formation.transforms import IDENTITY
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes import tf
from decomp_lqr_ros.nodes.cdr import STATES
from decomp_lqr_ros.nodes.robot_topics import Inboxes
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario

_PATIENCE = 3.0  # s for tf to be discovered; a frame that came later would look like a jump


class ReportInbox:
    """The reports of some robots, each subscribed to by the node given with it.

    A robot's ``start`` says where its frame is. Without one, tf does.
    """

    def __init__(
        self, scenario: Scenario, own: Sequence[tuple[int, Node]], complain: Callable[[str], None]
    ) -> None:
        self._robots, self._names, self._complain = scenario.robots, scenario.names, complain
        by_state: dict[str, list[tuple[int, Node, str]]] = {}
        for i, node in own:
            state = self._robots.of(self._names[i]).state
            topic = topics.state_topic(self._robots, self._names[i], state)
            by_state.setdefault(state, []).append((i, node, topic))
        self._tf = tf.Transforms(own[0][1], scenario.frame)
        self._by_tf = [i for i, _, _ in by_state.pop("tf", [])]
        self._inboxes = [Inboxes(STATES[state], sources) for state, sources in by_state.items()]
        self._asked: dict[str, float] = {}
        self._frames: dict[int, str] = {}
        self._unknown: dict[int, str] = {}

    def take(self) -> Readings:
        """The reports that have come since the last call."""
        self._tf.update()
        rows = [row for robot in self._by_tf if (row := self._looked_up(robot))]
        placed = (self._placed(*inboxes.take()) for inboxes in self._inboxes)
        return Readings.joined([Readings.of_rows(rows, ODOMETRY_WIDTH), *placed])

    def _placed(self, taken: Readings, frames: list[str]) -> Readings:
        sources = list(zip(taken.agents.tolist(), frames, strict=True))
        found = {source: self._place(*source) for source in dict.fromkeys(sources)}
        placed = taken.where(np.array([found[source] is not None for source in sources], bool))
        values = np.pad(placed.values, ((0, 0), (0, ODOMETRY_WIDTH - placed.values.shape[1])))
        places = [found[source] for source in sources if found[source] is not None]
        if any(place is not IDENTITY for place in places):
            with np.errstate(all="ignore"):
                values = in_frame(values, np.array(places), self._robots.twist_frame)
        return Readings(placed.agents, placed.stamps, values)

    def _place(self, robot: int, frame: str) -> Array | None:
        """Where the frame of a robot's reports is; None while that may yet become known."""
        name = self._names[robot]
        if "start" in self._robots.each.get(name, ()):
            return IDENTITY
        if found := self._tf.lookup(frame):
            return found[0]
        if tf.TFMessage and self._waited(frame) < _PATIENCE:
            return None
        if self._tf.place(frame) is None and self._unknown.get(robot) != frame:
            self._unknown[robot] = frame
            self._complain(
                f"{name} reports in {self._tf.unknown(frame)}, which is taken for the world"
            )
        return IDENTITY

    def _looked_up(self, robot: int) -> tuple[float, ...] | None:
        name = self._names[robot]
        frames = (
            [self._frames[robot]]
            if robot in self._frames
            else topics.robot_frames(self._robots, name)
        )
        for frame in frames:
            if found := self._tf.lookup(frame):
                self._frames[robot] = frame
                return (robot, found[1], *found[0], 0, 0, 0, 0)
        if self._waited(name) > _PATIENCE:
            self._complain(
                f"{name} is in {self._tf.unknown(frames[0])}; robots.state_topic names another"
            )
        return None

    def _waited(self, name: str) -> float:
        return time.monotonic() - self._asked.setdefault(name, time.monotonic())
