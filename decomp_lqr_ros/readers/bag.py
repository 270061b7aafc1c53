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

_TWIST_LIFETIME = 0.5  # s after which a twist is unknown: some robots drop it, and others keep it
_MOST_LISTED = 12  # robots whose topics are printed


def read_bag(
    path: Path, scenario: Scenario, given: dict[str, Any], say: Callable[[str], None]
) -> tuple[SortedLog, Robots]:
    """Return the bag as a log, and the ``robots`` section that says how its robots are driven.

    ``given`` holds the keys that the user has set. ``say`` prints what was found.
    """
    try:
        bag = BagTopics(path, scenario)
    except DecompLqrError:
        raise
    except Exception as error:  # the decoders let many kinds through
        raise InputError(f"{path} is damaged or is not a ROS 2 bag: {error}") from None
    found = bag.robots(given)
    d = scenario.dimensions
    robots = _with_drive_of_bag(scenario.robots, bag, found, given)
    retimed = [robot for robot in found if bag.align_clocks(robot)]
    if retimed:
        say(
            f"{retimed[0].state} and {retimed[0].command} are on two clocks, such as a simulator's "
            f"and the computer's. The commands of {len(retimed)} robot(s) are timed by the states' "
            "clock"
        )
    recording = SortedLog(path, n=2 * d, m=d, spatial=True)
    for index, robot in enumerate(found):
        if index < _MOST_LISTED:
            state = f"{bag.kinds[robot.state]} from {robot.state}"
            say(f"{robot.name}: {state}, commands from {robot.command}")
        states, inputs = _states_and_inputs(bag, robot, robots, d)
        _add_rows(recording, robot.name, states, columns=slice(0, 2 * d))
        _add_rows(recording, robot.name, inputs, columns=slice(2 * d, None))
    if robots.command != "wrench":
        say(f"The robots are {robots.drive}, and take twists in the {robots.command_frame} frame")
    try:
        recording.seal()
    except DecompLqrError as error:
        raise InputError(f"{error}, counting only messages with a header stamp") from None
    return recording, robots


def _with_drive_of_bag(
    robots: Robots, bag: BagTopics, found: list[Robot], given: dict[str, Any]
) -> Robots:
    """Return the section with the ``command`` and the ``drive`` that the bag's commands show.

    A fleet that is never told to go sideways is taken for differential drives.
    """
    kinds = {bag.kinds[robot.command] for robot in found}
    if len(kinds) > 1:
        raise InputError(f"{bag.path} has robots that take forces and robots that take twists")
    if kinds == {"wrench"}:
        return replace(robots, command="wrench", drive="holonomic")
    goes_sideways = any(bag.commands(robot.command).values[:, 1:].any() for robot in found)
    command = "twist" if robots.command == "wrench" else robots.command
    drive = robots.drive if "robots.drive" in given or goes_sideways else "differential"
    return replace(robots, command=command, drive=drive)


def _add_rows(recording: SortedLog, name: str, readings: Readings, columns: slice) -> None:
    """Add one robot's ``readings`` in these ``columns`` of the log, with NaN in the others."""
    values = np.full((len(readings.stamps), recording.n + recording.m), np.nan)
    values[:, columns] = readings.values
    recording.add(readings.stamps, [name] * len(values), values)


def _states_and_inputs(
    bag: BagTopics, robot: Robot, robots: Robots, d: int
) -> tuple[Readings, Readings]:
    """Return one robot's states ``(k, 2d)``, and its inputs ``(j, d)`` as the linear agent's."""
    has_start = robots.source == "external" and "start" in robots.each.get(robot.name, ())
    reports = bag.reports(robot.state, in_world=not has_start)
    commands = bag.commands(robot.command)
    poses = _poses(reports, robot.name, robots, d)
    from_poses = bag.kinds[robot.state] != "odometry"
    if not from_poses and _moves_without_twist(reports, poses):
        from_poses = True
        warn(f"The twist on {robot.state} is always zero, so velocities are taken from its poses")
    interval = np.median(np.diff(poses.stamps)) if len(poses.stamps) > 1 else 0.0
    states = Velocities(d).states(poses, np.array([from_poses]), np.array([interval]))
    states = replace(states, values=states.values[:, : 2 * d])
    inputs = replace(commands, values=commands.values[:, :d])
    if robots.command == "wrench" or not len(inputs.stamps) or not len(poses.stamps):
        return states, inputs

    def heading(stamps: Array) -> Array:
        return np.interp(stamps, poses.stamps, np.unwrap(poses.values[:, HEADING]))

    # A twist turns with its robot while it is in force, so it is sampled at the poses too.
    inputs = _zero_order_hold(inputs, poses.stamps)
    if robots.of(robot.name).drive == "differential":  # it shows its dynamics along its heading
        speed = (states.values[:, d:] * facing(heading(states.stamps), d)).sum(1)
        states.values[:, d:] = np.outer(speed, np.eye(d)[0])
        inputs.values[:, 1:] = 0
    elif robots.command_frame == "body":
        ends = np.append(inputs.stamps[1:], inputs.stamps[-1])
        midway = (inputs.stamps + ends) / 2
        inputs = replace(inputs, values=turned(inputs.values, heading(midway)))
    return states, inputs


def _poses(reports: Readings, name: str, robots: Robots, d: int) -> Readings:
    """Return one robot's poses in the world, with the jumps of its frame as their shift."""
    origins = origins_of(robots, [name], d)
    if len(reports.stamps) and begins_at_start(reports.values[0], origins[0]):
        origins[:] = 0
    poses = in_world(reports.values, origins[reports.agents], robots.twist_frame)
    poses[1:, SHIFT] = corrections(reports.values[1:], reports.values[:-1]).cumsum(0)
    return replace(reports, values=poses)


def _moves_without_twist(reports: Readings, poses: Readings) -> bool:
    """Whether odometry shows a robot that moves in x or y, with a twist that is always zero."""
    if not len(reports.stamps) or poses.values[:, VELOCITY].any():
        return False
    return bool(np.ptp(reports.values[:, :2], axis=0).any())


def _zero_order_hold(twists: Readings, more_stamps: Array) -> Readings:
    """Return the twist in force at its own stamps and at ``more_stamps``, or NaN if it is old."""
    stamps = np.union1d(twists.stamps, more_stamps[more_stamps > twists.stamps[0]])
    latest = np.searchsorted(twists.stamps, stamps, "right") - 1
    is_recent = stamps - twists.stamps[latest] < _TWIST_LIFETIME
    values = np.where(is_recent[:, None], twists.values[latest], np.nan)
    return Readings(np.zeros(len(stamps), int), stamps, values)
