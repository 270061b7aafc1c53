"""The numbers on a bag's topics, and which of them belong to which robot."""

import array
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import InputError, MissingExtraError, warn
from decomp_lqr_ros.estimation.reports import FRAME, TWIST, padded_reports, report_numbers, stamp_of
from decomp_lqr_ros.formation.transforms import TransformTree
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.bag_files import is_ros1_bag, messages_in
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario

STATES = {
    "nav_msgs/msg/Odometry": "odometry",
    "geometry_msgs/msg/PoseStamped": "pose",
    "geometry_msgs/msg/PoseWithCovarianceStamped": "pose",
}
COMMANDS = {
    "geometry_msgs/msg/WrenchStamped": "wrench",
    "geometry_msgs/msg/Twist": "twist",
    "geometry_msgs/msg/TwistStamped": "twist",
}
_TF = "tf2_msgs/msg/TFMessage"
_LONGEST_DELAY = 1.0  # s that learning allows for; stamps further apart are of two clocks
_NOT_NAMES = ("cmd_vel", "force", "mavros", "setpoint_velocity", "base", "cmd_vel_unstamped")
"""The parts of a command topic that are not a robot's name."""

_NOT_STATES = ("goal", "initial", "setpoint")
"""A pose topic with one of these words in its name does not say where its robot is."""

_UNNAMED = "robot"  # a robot whose topics have no namespace
_REPORT_WIDTH = 1 + TWIST.stop  # the stamp, the pose and the twist
_COMMAND_WIDTH = 5  # the stamp, x, y, z and the turn rate
_FRAME_POSE_WIDTH = 8  # the index of a report, and the position and quaternion of its frame


@dataclass(frozen=True)
class Robot:
    """A robot's ``state`` topic or tf frame, and its ``command`` topic."""

    name: str
    state: str
    command: str


class BagTopics:
    """Reads a whole bag, and keeps the numbers of its states and its commands.

    Attributes:
        kinds: What each topic and each moving tf frame carries: odometry, pose, tf, wrench or
            twist. Any other topic has its message type here.
    """

    def __init__(self, path: Path, scenario: Scenario) -> None:
        decode = _decoder_for(path)
        self.path = path
        self.kinds: dict[str, str] = {}
        self._scenario = scenario
        self._tree = TransformTree(scenario.frame)
        # Flat arrays by topic or frame, which take far less memory than lists of rows.
        self._numbers: dict[str, array.array] = defaultdict(lambda: array.array("d"))
        self._frame_poses: dict[str, array.array] = defaultdict(lambda: array.array("d"))
        self._recorded: dict[str, array.array] = defaultdict(lambda: array.array("d"))
        for topic, message_type, nanoseconds, raw in messages_in(path):
            recorded = 1e-9 * nanoseconds
            self.kinds[topic] = (STATES | COMMANDS).get(message_type, message_type)
            if message_type == _TF:
                self._add_transforms(topic, decode(raw, message_type), recorded)
            elif message_type in STATES:
                message = decode(raw, message_type)
                numbers = (stamp_of(message), *report_numbers(message))
                self._add_report(topic, numbers, self._frame_of(topic, message), recorded)
            elif message_type in COMMANDS:
                self._numbers[topic].extend(_command(decode(raw, message_type), recorded))
                self._recorded[topic].append(recorded)

    def reports(self, source: str, in_world: bool) -> Readings:
        """Return the reports of a state topic or a tf frame, as ``estimation.reports`` has them.

        Reports ``in_world`` include the pose that tf gave their frame.
        """
        rows = np.reshape(self._numbers[source], (-1, _REPORT_WIDTH))
        values = padded_reports(rows[:, 1:])
        frame_poses = np.reshape(self._frame_poses[source], (-1, _FRAME_POSE_WIDTH))
        if in_world and len(frame_poses):
            following = np.searchsorted(frame_poses[:, 0], np.arange(len(rows)))
            values[:, FRAME] = frame_poses[following.clip(max=len(frame_poses) - 1), 1:]
        return _in_order(rows[:, 0], values)

    def commands(self, topic: str) -> Readings:
        """Return the x, y and z of a topic's forces in N, or of its twists in m/s."""
        rows = np.reshape(self._numbers[topic], (-1, _COMMAND_WIDTH))
        commands = _in_order(rows[:, 0], rows[:, 1:])
        return replace(commands, values=commands.values[:, :3])

    def align_clocks(self, robot: Robot) -> bool:
        """Put a robot's commands on its states' clock, and return whether they were on another.

        The recorder's clock, which timed both, says which command goes with which state.
        """
        command_stamps = np.frombuffer(self._numbers[robot.command])[::_COMMAND_WIDTH]  # a view
        state_stamps = np.frombuffer(self._numbers[robot.state])[::_REPORT_WIDTH]
        stamped = state_stamps > 0
        if not stamped.any() or not command_stamps.any():
            return False
        states_recorded = np.array(self._recorded[robot.state])[stamped]
        order = np.argsort(states_recorded, kind="stable")
        aligned = np.interp(
            self._recorded[robot.command],
            states_recorded[order],
            state_stamps[stamped][order],
            left=np.nan,
            right=np.nan,
        )
        offsets = np.abs(aligned - command_stamps)[np.isfinite(aligned) & (command_stamps > 0)]
        if not len(offsets) or np.median(offsets) < _LONGEST_DELAY:
            return False
        command_stamps[:] = aligned
        return True

    def robots(self, given: dict[str, Any]) -> list[Robot]:
        """Return the robots with states and commands. The ``given`` keys choose among several."""
        found: dict[str, Robot] = {}
        for command in self._command_topics(given):
            name = self._owner(command)
            state = name and self._state_of(name, command, given)
            if not name or not state:
                continue
            robot = found.setdefault(name, Robot(name, state, command))
            if robot.state != state:
                raise InputError(
                    f"{self.path} has two robots named {name}, in different namespaces"
                )
        if not found:
            raise InputError(
                f"{self.path} has no robot with both a state (odom, pose or /tf) and commands "
                f"(force or cmd_vel). Its topics are {', '.join(sorted(self.kinds)[:30]) or 'none'}"
            )
        for topic, kind in sorted(self.kinds.items()):
            if kind == "odometry" and not set(topic.split("/")) & set(found):
                warn(f"{self.path}: {topic} has no force topic or cmd_vel, and is left out")
        return list(found.values())

    def _command_topics(self, given: dict[str, Any]) -> list[str]:
        """Return the topics of commands, with the kind that the robots take first.

        That is the twist unless the user says otherwise, since a fleet publishes /force beside it.
        """
        takes_forces = "robots.command" in given and self._scenario.robots.command == "wrench"
        preferred = "wrench" if takes_forces else "twist"
        commands = [topic for topic, kind in self.kinds.items() if kind in COMMANDS.values()]
        return sorted(commands, key=lambda topic: (self.kinds[topic] != preferred, topic))

    def _owner(self, command: str) -> str | None:
        """Return the name of the robot that a ``command`` topic drives, if it drives one."""
        robots = self._scenario.robots

        def has_topic_set(name: str) -> bool:
            return bool(robots.command_topic) or "command_topic" in robots.each.get(name, ())

        parts = command.strip("/").split("/")
        for name in filter(has_topic_set, (*robots.each, *parts)):
            if command.endswith("/" + topics.command_topic(robots, name).lstrip("/")):
                return name
        if parts[-1] not in _NOT_NAMES:
            return None
        names = [part for part in parts if part not in _NOT_NAMES and "controller" not in part]
        name = names[-1] if names else _UNNAMED
        return None if has_topic_set(name) else name

    def _state_of(self, name: str, command: str, given: dict[str, Any]) -> str | None:
        """Return the topic or tf frame with the state of the robot that ``command`` drives.

        The scenario's own name for it comes first, and then the shortest that has the robot's name.
        """
        robots = self._scenario.robots
        namespace = command.partition(f"/{name}/")[0] if f"/{name}/" in command else ""
        others = [
            topic
            for topic in sorted(self.kinds, key=len)
            if (f"/{name}/" in topic or name == _UNNAMED)
            and not any(word in topic for word in _NOT_STATES)
        ]
        is_set = "robots.state" in given or "state" in robots.each.get(name, ())
        kinds = [robots.of(name).state] if is_set else ["odometry", "pose", "tf"]
        for kind in kinds:
            if kind == "tf":
                expected = list(topics.robot_frames(robots, name))
            else:
                topic = topics.state_topic(robots, name, kind)
                expected = [topic, f"{namespace}/{topic}"]
            for source in expected + others:
                if self.kinds.get(source) == kind:
                    return source
        return None

    def _add_transforms(self, topic: str, message: Any, recorded: float) -> None:
        """Update the tf tree, and keep each moving frame's pose as a report with no twist."""
        *_, namespace, name = f"/{topic}".split("/")
        for transform in message.transforms:
            # A namespace on frames that name their robots is the whole fleet's.
            names_its_robot = "/" in transform.child_frame_id.strip("/")
            owner = "" if names_its_robot else namespace
            child = self._tree.add(transform, name.endswith("_static"), owner)
            parent, pose, stamp = self._tree.links[child]
            if stamp is not None:
                self.kinds[child] = "tf"
                numbers = (stamp_of(transform), *pose, 0, 0, 0, 0)
                self._add_report(child, numbers, parent, recorded)

    def _frame_of(self, topic: str, message: Any) -> str:
        """Return the name in the tf tree of the frame that a state ``message`` is given in."""
        frame = message.header.frame_id.lstrip("/")
        owners = topic.split("/")[1:-1]
        if any(topics.is_own_frame(owner, frame) for owner in owners):
            return self._scenario.frame
        named = (self._tree.named(frame, owner) for owner in owners)
        return next((each for each in named if each != frame), frame)

    def _add_report(
        self, source: str, numbers: tuple[float, ...], frame: str, recorded: float
    ) -> None:
        """Keep a report as it is, and beside it where tf has its ``frame`` at present."""
        world = self._scenario.frame
        if frame != world and (found := self._tree.lookup(frame, world)):
            frame_pose = found[0]
            self._frame_poses[source].extend((len(self._recorded[source]), *frame_pose))
        self._numbers[source].extend(numbers)
        self._recorded[source].append(recorded)


def _decoder_for(path: Path) -> Callable[[bytes, str], Any]:
    """Return the function that makes a message of its bytes and its type, in this bag's format."""
    try:
        from rosbags.typesys import Stores, get_types_from_msg, get_typestore
    except ImportError:
        raise MissingExtraError("Reading a bag", "bags") from None
    if not is_ros1_bag(path):
        return get_typestore(Stores.ROS2_HUMBLE).deserialize_cdr
    store = get_typestore(Stores.ROS1_NOETIC)
    store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", _TF))
    return store.deserialize_ros1


def _in_order(stamps: Array, values: Array) -> Readings:
    """Return the readings by time, less those that repeat, lack a stamp or are not finite."""
    usable = (stamps > 0) & np.isfinite(stamps) & np.isfinite(values).all(1)
    stamps, first = np.unique(stamps[usable], return_index=True)
    return Readings(np.zeros(len(stamps), int), stamps, values[usable][first])


def _command(message: Any, recorded: float) -> tuple[float, ...]:
    """Return the stamp, x, y, z and the turn rate. A twist with no stamp gets ``recorded``."""
    stamp = stamp_of(message) if hasattr(message, "header") else 0
    if hasattr(message, "wrench"):
        force = message.wrench.force
        return stamp, force.x, force.y, force.z, 0
    twist = getattr(message, "twist", message)
    return stamp or recorded, twist.linear.x, twist.linear.y, twist.linear.z, twist.angular.z
