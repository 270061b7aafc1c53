"""Finds the robots among the topics of a ROS graph: each takes commands and reports a pose."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from decomp_lqr_ros.estimation.still_scan import RawScan
from decomp_lqr_ros.formation.transforms import TransformTree
from decomp_lqr_ros.lqr.matrices import Array

COMMANDS = {"TwistStamped": "twist_stamped", "Twist": "twist", "WrenchStamped": "wrench"}
_POSES = ("PoseStamped", "PoseWithCovarianceStamped")
_NO_STATE = re.compile("goal|initial|setpoint|target|ground_truth|cmd|desired|reference")
_REGULAR_COUNT = 3  # messages, from which a topic counts as regular
_WATCHDOG_INPUTS = ("cmd_vel_in", "force_in")
_BASES = ("base_link", "base_footprint")
_FARTHEST_MOUNT = 1.0  # m from a robot's centre, beyond which tf's lidar is another robot's


@dataclass(frozen=True)
class Topic:
    """One topic of the ROS graph, and what came on it while discovery listened.

    Attributes:
        kind: The message type, without its package.
        count: The number of messages that came.
        place: The last x, y, z and heading of the ``child_frame`` in the ``frame``.
        moved: Whether the places differed.
        links: For tf, each frame's parent.
        transforms: For tf, each frame's pose ``(7,)`` in its parent.
        scans: For a lidar, the latest scans.
    """

    name: str
    kind: str
    published: bool = False
    subscribed: bool = False
    count: int = 0
    frame: str = ""
    place: tuple[float, ...] | None = None
    links: dict[str, str] = field(default_factory=dict)
    transforms: dict[str, Array] = field(default_factory=dict)
    child_frame: str = ""
    moved: bool = False
    scans: tuple[RawScan, ...] = ()

    @property
    def parts(self) -> list[str]:
        """The parts of its name between the slashes."""
        return self.name.strip("/").split("/")

    @property
    def feeds_watchdog(self) -> bool:
        """Whether its name is that of an input of ``decomp-lqr watchdog``."""
        return self.parts[-1] in _WATCHDOG_INPUTS


@dataclass(frozen=True)
class HeardRobot:
    """A robot's ``command`` topic, and those of its other topics that are published.

    A ``pose`` comes regularly, and a ``localisation`` may be silent at rest. ``links`` and
    ``transforms`` are as in ``Topic``, for the common tf tree and the robot's own together.
    """

    name: str
    command: Topic
    odometry: Topic | None
    pose: Topic | None
    localisation: Topic | None
    scan: Topic | None
    links: dict[str, str]
    transforms: dict[str, Array]

    def root_above(self, frame: str) -> str:
        """Return the root of the tf tree that holds ``frame``."""
        for _ in self.links:
            frame = self.links.get(frame, frame)
        return frame

    def lookup(self, frame: str, parent: str) -> Array | None:
        """Return the pose ``(7,)`` of a frame in the ``parent``, or None if tf has no link."""
        tree = TransformTree(parent)
        for child, transform in self.transforms.items():
            tree.links[child] = (self.links[child], transform, None)
        found = tree.lookup(tree.named(frame, self.name), tree.named(parent, self.name))
        return found[0] if found and np.isfinite(found[0]).all() else None

    def lidar_mount(self) -> Array | None:
        """Return the lidar's pose ``(7,)`` on the robot, or None if that is unknown."""
        if not (self.scan and self.scan.frame):
            return None
        bases = [*_BASES, f"{self.name}/base_link", f"{self.name}/base_footprint", self.name]
        if self.odometry and self.odometry.child_frame:
            bases.insert(0, self.odometry.child_frame)
        for base in bases:
            mount = self.lookup(self.scan.frame, base)
            if mount is not None and np.hypot(mount[0], mount[1]) < _FARTHEST_MOUNT:
                return mount
        return None


@dataclass(frozen=True)
class Located:
    """A robot's ``state`` on this ``topic``, in the ``world`` frame if anything links it to one."""

    robot: HeardRobot
    state: str
    topic: Topic
    world: str = ""


def command_topics(topics: Iterable[Topic]) -> list[Topic]:
    """Return the topics on which robots may take commands."""
    forces = ("force", "force_in")
    # Crazyswarm2's legacy topic is not among these, since it holds angles.
    twists = ("cmd_vel", "cmd_vel_in", "cmd_vel_unstamped")
    return [
        each
        for each in topics
        if each.subscribed
        and each.kind in COMMANDS
        and each.parts[-2:-1] != ["formation"]
        and each.parts[-1] in (forces if each.kind == "WrenchStamped" else twists)
    ]


def robots_in(topics: list[Topic]) -> tuple[str, list[HeardRobot]]:
    """Return the namespace that all robots share, and the robots that take commands."""
    commands = sorted(command_topics(topics), key=_watchdog_first)
    shared = _shared_namespace(commands, topics)
    by_name: dict[str, Topic] = {}
    for command in commands:
        below = command.parts[len(shared) : -1]
        by_name.setdefault(below[0] if below else "", command)
    if len(by_name) > 1:  # what listens beside the robots' namespaces is no robot of the fleet
        by_name.pop("", None)
    robots = [_robot(name, by_name[name], topics) for name in sorted(by_name, key=_natural_order)]
    return "/".join(shared), robots


def _shared_namespace(commands: list[Topic], topics: list[Topic]) -> list[str]:
    """Return the parts of the namespace above all robots, which are none if there is no such."""
    spaces = [each.parts[:-1] for each in commands]
    levels = takewhile(lambda parts: len(set(parts)) == 1, zip(*spaces, strict=False))
    shared = [parts[0] for parts in levels]
    if any(len(space) == len(shared) for space in spaces):
        return []
    return shared if _holds_several_robots(topics, spaces, shared) else []


def _holds_several_robots(topics: list[Topic], spaces: list[list[str]], shared: list[str]) -> bool:
    """Return whether the ``shared`` namespace holds robots, and not one robot's parts."""
    names = {each[len(shared)] for each in spaces}
    states = (each for each in topics if each.place)
    return len(names & {part for each in states for part in each.parts}) > 1


def _robot(name: str, command: Topic, topics: list[Topic]) -> HeardRobot:
    own = [each for each in topics if each.published and (not name or name in each.parts)]
    own.sort(key=_shortest_name)
    states = [
        each for each in own if each.place and not _NO_STATE.search(each.name.replace(name, "", 1))
    ]
    poses = [each for each in states if each.kind in _POSES]
    trees = [each for each in topics if len(each.parts) == 1] + own
    links: dict[str, str] = {}
    transforms: dict[str, Array] = {}
    for tree in trees:
        links |= {child.lstrip("/"): parent.lstrip("/") for child, parent in tree.links.items()}
        transforms |= {child.lstrip("/"): pose for child, pose in tree.transforms.items()}
    return HeardRobot(
        name or "robot",
        command,
        odometry=next((each for each in states if each.kind == "Odometry"), None),
        pose=next((each for each in poses if each.count >= _REGULAR_COUNT), None),
        localisation=next(
            (each for each in poses if each.kind == "PoseWithCovarianceStamped"), None
        ),
        scan=next((each for each in own if each.kind == "LaserScan"), None),
        links=links,
        transforms=transforms,
    )


def _watchdog_first(topic: Topic) -> tuple[bool, tuple[int, int, str]]:
    return not topic.feeds_watchdog, _shortest_name(topic)


def _shortest_name(topic: Topic) -> tuple[int, int, str]:
    return len(topic.parts), len(topic.name), topic.name


def _natural_order(name: str) -> list[str]:
    """Return a sort key that puts robot_2 before robot_10."""
    return [part.zfill(20) for part in re.split(r"(\d+)", name)]
