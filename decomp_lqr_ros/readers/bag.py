"""Reads a ROS 2 bag of ``<agent>/odom`` and ``<agent>/force``, by header stamps and without ROS."""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import (
    DecompLqrError,
    InputError,
    MissingExtraError,
    warn,
)
from decomp_lqr_ros.fleet.agent.frames import (
    ODOMETRY_WIDTH,
    VELOCITY,
    Frames,
    odometry_numbers,
    stamp_of,
)
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.readers.sorted_log import SortedLog
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.topics import force_topic, state_topic

ODOMETRY, WRENCH = "nav_msgs/msg/Odometry", "geometry_msgs/msg/WrenchStamped"

_BATCH = 10_000


def is_bag(path: Path) -> bool:
    """Whether ``path`` is a bag's folder or one of its files."""
    return path.suffix.lower() in (".mcap", ".db3") or (path / "metadata.yaml").is_file()


def read_bag(path: Path, scenario: Scenario, progress: Callable[[float], None]) -> SortedLog:
    """Stream the bag into a ``SortedLog``. ``scenario.robots`` says how to read the odometry."""
    try:
        from rosbags.rosbag2 import Reader
        from rosbags.typesys import Stores, get_typestore
    except ImportError:
        raise MissingExtraError("Reading a bag", "bags") from None
    decode, d = get_typestore(Stores.ROS2_HUMBLE).deserialize_cdr, scenario.dimensions
    recording = SortedLog(path, 2 * d, d, spatial=True)
    try:
        with Reader(path) as reader:
            names, owners = _robots(path, reader.connections, scenario)
            frames, done = Frames(scenario.robots, names, d), 0
            wanted = [each for each in reader.connections if each.topic in owners]
            messages = (
                (owners[c.topic], decode(raw, c.msgtype)) for c, _, raw in reader.messages(wanted)
            )
            while batch := list(islice(messages, _BATCH)):
                for readings, padding in zip(
                    _readings(batch, frames, d), ((0, d), (2 * d, 0)), strict=True
                ):
                    readings = readings.where(readings.stamps > 0)
                    values = np.pad(readings.values, ((0, 0), padding), constant_values=np.nan)
                    recording.add(readings.stamps, [names[i] for i in readings.agents], values)
                done += len(batch)
                progress(done / max(sum(each.msgcount for each in wanted), done))
    except DecompLqrError:
        raise
    except Exception as error:  # rosbags lets its decoders' and SQLite's errors through
        raise InputError(f"{path} is damaged or is not a ROS 2 bag: {error}") from None
    try:
        recording.seal()
    except DecompLqrError as error:
        raise InputError(f"{error}, counting only messages with a header stamp") from None
    return recording


def _robots(path: Path, connections: Any, scenario: Scenario) -> tuple[list[str], dict[str, int]]:
    """The robots that have both topics in the bag, and whose each topic is."""
    types = {each.topic: each.msgtype for each in connections}
    names: list[str] = []
    owners = {}
    for force in sorted(topic for topic, kind in types.items() if kind == WRENCH):
        name = force.split("/")[-2:][0]
        prefix = force.removesuffix(force_topic(name))
        state = state_topic(scenario.robots, name, "odometry")
        state = state if state.startswith("/") else prefix + state
        if prefix != force and types.get(state) == ODOMETRY:
            if name in names:
                raise InputError(f"{path} has two robots named {name}, in different namespaces")
            owners[force] = owners[state] = len(names)
            names.append(name)
    if not names:
        raise InputError(
            f"{path} has no robot with both /<agent>/odom ({ODOMETRY}) and /<agent>/force "
            f"({WRENCH}), the inputs. Its topics are {', '.join(sorted(types)[:20]) or 'none'}"
        )
    for topic in sorted(t for t, kind in types.items() if kind == ODOMETRY and t not in owners):
        warn(f"{path}: {topic} has no force topic beside it, and is left out")
    return names, owners


def _readings(batch: list[tuple[int, Any]], frames: Frames, dimensions: int) -> Iterator[Readings]:
    """The states in a batch of messages, then the forces."""
    states = [(i, stamp_of(m), *odometry_numbers(m)) for i, m in batch if hasattr(m, "pose")]
    poses = frames.poses(Readings.of_rows(states, ODOMETRY_WIDTH))
    x = np.hstack([poses.values[:, :dimensions], poses.values[:, VELOCITY][:, :dimensions]])
    yield Readings(poses.agents, poses.stamps, x)
    forces = ((i, stamp_of(m), m.wrench.force) for i, m in batch if hasattr(m, "wrench"))
    yield Readings.of_rows(
        [(i, t, f.x, f.y, f.z)[: 2 + dimensions] for i, t, f in forces], dimensions
    )
