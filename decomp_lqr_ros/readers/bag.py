"""A ROS 2 bag as a log, by the live agent's own conversions and without ROS."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import DecompLqrError, InputError, warn
from decomp_lqr_ros.estimation.frames import (
    HEADING,
    SHIFT,
    VELOCITY,
    begins_at_start,
    corrections,
    in_world,
)
from decomp_lqr_ros.estimation.velocities import Velocities
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import facing
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.bag_topics import BagTopics, Robot
from decomp_lqr_ros.readers.sorted_log import SortedLog
from decomp_lqr_ros.scenario.keys import Robots, Scenario
from decomp_lqr_ros.scenario.setup import origins_of

_HELD = 0.5  # s after which a twist is unknown: some robots drop it then, and others keep it
_MOST_TOLD = 12  # robots


def read_bag(
    path: Path, scenario: Scenario, given: dict[str, Any], tell: Callable[[str], None]
) -> tuple[SortedLog, Robots]:
    """The log, and how its robots are driven. ``given`` holds the keys that the user has set."""
    try:
        bag = BagTopics(path, scenario)
    except DecompLqrError:
        raise
    except Exception as error:  # the decoders let many kinds through
        raise InputError(f"{path} is damaged or is not a ROS 2 bag: {error}") from None
    found = bag.robots(given)
    d = scenario.dimensions
    robots = _driven(path, bag, found, scenario.robots, given)
    if moved := [robot for robot in found if bag.align_clocks(robot)]:
        tell(
            f"{moved[0].state} and {moved[0].command} are on two clocks, such as a simulator's and "
            f"the computer's. The commands of {len(moved)} robot(s) are timed by the states' clock"
        )
    recording = SortedLog(path, 2 * d, d, spatial=True)
    for k, robot in enumerate(found):
        if k < _MOST_TOLD:
            state = f"{bag.kinds[robot.state]} from {robot.state}"
            tell(f"{robot.name}: {state}, commands from {robot.command}")
        for part, padding in zip(
            _converted(bag, robot, robots, d), ((0, d), (2 * d, 0)), strict=True
        ):
            values = np.pad(part.values, ((0, 0), padding), constant_values=np.nan)
            recording.add(part.stamps, [robot.name] * len(values), values)
    if robots.command != "wrench":
        tell(f"The robots are {robots.drive}, and take twists in the {robots.command_frame} frame")
    try:
        recording.seal()
    except DecompLqrError as error:
        raise InputError(f"{error}, counting only messages with a header stamp") from None
    return recording, robots


def _driven(
    path: Path, bag: BagTopics, found: list[Robot], robots: Robots, given: dict[str, Any]
) -> Robots:
    """A fleet that is never told to go sideways is taken for differential drives."""
    kinds = {bag.kinds[robot.command] for robot in found}
    if len(kinds) > 1:
        raise InputError(f"{path} has robots that take forces and robots that take twists")
    if kinds == {"wrench"}:
        return replace(robots, command="wrench", drive="holonomic")
    sideways = any(bag.rows(robot.command)[:, 2:4].any() for robot in found)
    drive = robots.drive if "robots.drive" in given or sideways else "differential"
    return replace(
        robots, command="twist" if robots.command == "wrench" else robots.command, drive=drive
    )


def _poses(rows: Array, name: str, robots: Robots, d: int) -> Readings:
    """One robot's poses in the world, with the jumps of its frame as their shift."""
    reports = Readings(np.zeros(len(rows), int), rows[:, 0], rows[:, 1:])
    origins = origins_of(robots, [name], d)
    if len(rows) and begins_at_start(rows[0, 1:], origins[0]):
        origins[:] = 0
    poses = in_world(reports.values, origins[reports.agents], robots.twist_frame)
    poses[1:, SHIFT] = corrections(reports.values[1:], reports.values[:-1]).cumsum(0)
    return replace(reports, values=poses)


def _converted(bag: BagTopics, robot: Robot, robots: Robots, d: int) -> tuple[Readings, Readings]:
    """One robot's states, and its inputs as the linear agent's."""
    placed = robots.source == "external" and "start" in robots.each.get(robot.name, ())
    rows = bag.rows(robot.state, in_world=not placed)
    commands = bag.rows(robot.command)
    poses = _poses(rows, robot.name, robots, d)
    by_pose = bag.kinds[robot.state] != "odometry"
    if (
        not by_pose
        and len(rows)
        and not poses.values[:, VELOCITY].any()
        and np.ptp(rows[:, 1:3], axis=0).any()
    ):
        by_pose = True
        warn(f"The twist on {robot.state} is always zero, so velocities are taken from its poses")
    interval = np.median(np.diff(poses.stamps)) if len(rows) > 1 else 0.0
    states = Velocities(d).states(poses, np.array([by_pose]), np.array([interval]))
    states = replace(states, values=states.values[:, : 2 * d])
    if robots.command == "wrench" or not (len(commands) and len(rows)):
        return states, Readings(
            np.zeros(len(commands), int), commands[:, 0], commands[:, 1 : 1 + d]
        )

    def heading(stamps: Array) -> Array:
        return np.interp(stamps, poses.stamps, np.unwrap(poses.values[:, HEADING]))

    # A twist turns with its robot while it is held.
    stamps = np.union1d(commands[:, 0], poses.stamps[poses.stamps > commands[0, 0]])
    held = commands[np.searchsorted(commands[:, 0], stamps, "right") - 1]
    u = np.where((stamps - held[:, 0] < _HELD)[:, None], held[:, 1 : 1 + d], np.nan)
    if robots.of(robot.name).drive == "differential":  # it shows its dynamics along its heading
        speed = (states.values[:, d:] * facing(heading(states.stamps), d)).sum(1)
        states.values[:, d:] = np.outer(speed, np.eye(d)[0])
        u[:, 1:] = 0
    elif robots.command_frame == "body":
        u = turned(u, heading((stamps + np.append(stamps[1:], stamps[-1])) / 2))
    return states, Readings(np.zeros(len(u), int), stamps, u)
