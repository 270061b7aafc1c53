"""The numbers on a bag's topics, and which of them belong to which robot."""

import array
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import InputError, MissingExtraError, warn
from decomp_lqr_ros.estimation.reports import FRAME, TWIST, report_numbers, stamp_of, widened
from decomp_lqr_ros.formation.transforms import TransformTree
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


@dataclass(frozen=True)
class Robot:
    """A robot's ``state`` topic or tf frame, and its ``command`` topic."""

    name: str
    state: str
    command: str


class BagTopics:
    """``kinds`` says of each topic and moving frame: odometry, pose, tf, wrench, twist, …"""

    def __init__(self, path: Path, scenario: Scenario) -> None:
        try:
            from rosbags.typesys import Stores, get_types_from_msg, get_typestore
        except ImportError:
            raise MissingExtraError("Reading a bag", "bags") from None
        self._path = path
        self._scenario = scenario
        self._tree = TransformTree(scenario.frame)
        self._numbers: dict[str, array.array] = defaultdict(lambda: array.array("d"))
        self._places: dict[str, array.array] = defaultdict(lambda: array.array("d"))
        self.kinds: dict[str, str] = {}
        self._recorded: dict[str, array.array] = defaultdict(lambda: array.array("d"))
        if is_ros1_bag(path):
            store = get_typestore(Stores.ROS1_NOETIC)
            store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", _TF))
            decode = store.deserialize_ros1
        else:
            decode = get_typestore(Stores.ROS2_HUMBLE).deserialize_cdr
        for topic, kind, time, raw in messages_in(path):
            self._now = 1e-9 * time
            self.kinds[topic] = (STATES | COMMANDS).get(kind, kind)
            if kind == _TF:
                self._add_transforms(decode(raw, kind), topic)
            elif kind in STATES:
                message = decode(raw, kind)
                self._keep(topic, message, self._frame_of(topic, message), report_numbers(message))
            elif kind in COMMANDS:
                self._numbers[topic].extend(_command(decode(raw, kind), self._now))
                self._recorded[topic].append(self._now)

    def rows(self, topic: str, in_world: bool = False) -> Array:
        """Each message's stamp and numbers, in order. Those with no stamp are left out.

        Reports ``in_world`` have the places that tf gave their frames.
        """
        command = self.kinds[topic] in COMMANDS.values()
        rows = np.reshape(self._numbers[topic], (-1, 1 + (4 if command else TWIST.stop)))
        rows = rows if command else np.hstack([rows[:, :1], widened(rows[:, 1:])])
        if in_world and len(places := np.reshape(self._places[topic], (-1, 8))):
            nearest = np.searchsorted(places[:, 0], np.arange(len(rows))).clip(max=len(places) - 1)
            rows[:, 1:][:, FRAME] = places[nearest, 1:]
        rows = rows[(rows[:, 0] > 0) & np.isfinite(rows).all(1)]
        return rows[np.unique(rows[:, 0], return_index=True)[1]]

    def align_clocks(self, robot: Robot) -> bool:
        """Put a robot's commands on its states' clock, and return whether they were on another.

        The recorder's clock, which timed both, says which command goes with which state.
        """
        sent, heard = (np.array(self._recorded[topic]) for topic in (robot.command, robot.state))
        commands = np.frombuffer(self._numbers[robot.command])[::5]
        states = np.frombuffer(self._numbers[robot.state])[:: 1 + TWIST.stop]
        if not (stamped := states > 0).any() or not commands.any():
            return False
        order = np.argsort(heard[stamped], kind="stable")
        moved = np.interp(sent, heard[stamped][order], states[stamped][order], np.nan, np.nan)
        apart = np.abs(moved - commands)[np.isfinite(moved) & (commands > 0)]
        if not len(apart) or np.median(apart) < _LONGEST_DELAY:
            return False
        commands[:] = moved
        return True

    def robots(self, given: dict[str, Any]) -> list[Robot]:
        """The robots with states and commands. The ``given`` keys choose among several."""
        robots = self._scenario.robots
        found = dict[str, Robot]()
        commands = sorted(topic for topic, kind in self.kinds.items() if kind in COMMANDS.values())
        # A fleet's own /force is no force if there is a twist beside it.
        wanted = robots.command[:5] if "robots.command" in given else "twist"
        commands.sort(key=lambda topic: self.kinds[topic][:5] != wanted)
        for command in commands:
            name = self._owner(command)
            if name and (state := self._state_of(name, command, given)):
                if name in found and found[name].state != state:
                    raise InputError(
                        f"{self._path} has two robots named {name}, in different namespaces"
                    )
                found.setdefault(name, Robot(name, state, command))
        if not found:
            raise InputError(
                f"{self._path} has no robot with both a state (odom, pose or /tf) and commands "
                f"(force or cmd_vel). Its topics are {', '.join(sorted(self.kinds)[:30]) or 'none'}"
            )
        for topic in sorted(t for t, kind in self.kinds.items() if kind == "odometry"):
            if not set(topic.split("/")) & set(found):
                warn(f"{self._path}: {topic} has no force topic or cmd_vel, and is left out")
        return list(found.values())

    def _owner(self, command: str) -> str | None:
        robots = self._scenario.robots
        parts = command.strip("/").split("/")
        for name in (*robots.each, *parts):
            chosen = robots.command_topic or "command_topic" in robots.each.get(name, ())
            if chosen and command.endswith("/" + topics.command_topic(robots, name).lstrip("/")):
                return name
        if robots.command_topic or parts[-1] not in _NOT_NAMES:
            return None
        name = next(
            (p for p in parts[::-1] if p not in _NOT_NAMES and "controller" not in p), "robot"
        )
        return None if "command_topic" in robots.each.get(name, ()) else name

    def _state_of(self, name: str, command: str, given: dict[str, Any]) -> str | None:
        robots = self._scenario.robots
        found = []
        prefix = command.partition(f"/{name}/")[0] if f"/{name}/" in command else ""
        chosen = "robots.state" in given or "state" in robots.each.get(name, ())
        for kind in [robots.of(name).state] if chosen else ("odometry", "pose", "tf"):
            usual = topics.state_topic(robots, name, kind)
            named = (
                topics.robot_frames(robots, name) if kind == "tf" else [usual, f"{prefix}/{usual}"]
            )
            own = (t for t in sorted(self.kinds, key=len) if f"/{name}/" in t or name == "robot")
            others = (
                t for t in own if not any(word in t for word in ("goal", "initial", "setpoint"))
            )
            found += [each for each in (*named, *others) if self.kinds.get(each) == kind]
        return found[0] if found else None

    def _add_transforms(self, message: Any, topic: str) -> None:
        *_, robot, name = f"/{topic}".split("/")
        for each in message.transforms:
            # A namespace on frames that name their robots is the whole fleet's.
            owner = robot * ("/" not in each.child_frame_id.strip("/"))
            child = self._tree.add(each, name.endswith("_static"), owner)
            parent, pose, stamp = self._tree.links[child]
            if stamp is not None:
                self.kinds[child] = "tf"
                self._keep(child, each, parent, (*pose, 0, 0, 0, 0))

    def _frame_of(self, topic: str, message: Any) -> str:
        frame = message.header.frame_id.lstrip("/")
        owners = topic.split("/")[1:-1]
        if any(topics.is_own_frame(owner, frame) for owner in owners):
            return self._scenario.frame
        named = (self._tree.named(frame, owner) for owner in owners)
        return next((each for each in named if each != frame), frame)

    def _keep(self, source: str, message: Any, frame: str, numbers: tuple[float, ...]) -> None:
        """Keep a report as it is, and beside it where tf has its ``frame`` at present."""
        world = self._scenario.frame
        if frame != world and (place := self._tree.lookup(frame, world)):
            row = len(self._numbers[source]) // (1 + TWIST.stop)
            self._places[source].extend((row, *place[0]))
        self._numbers[source].extend((stamp_of(message), *numbers))
        self._recorded[source].append(self._now)


def _command(message: Any, recorded: float) -> tuple[float, ...]:
    """The stamp, x, y, z and the turn. With no stamp, a twist acts from when it was recorded."""
    stamp = stamp_of(message) if hasattr(message, "header") else 0
    if hasattr(message, "wrench"):
        force = message.wrench.force
        return stamp, force.x, force.y, force.z, 0
    twist = getattr(message, "twist", message)
    return stamp or recorded, twist.linear.x, twist.linear.y, twist.linear.z, twist.angular.z
