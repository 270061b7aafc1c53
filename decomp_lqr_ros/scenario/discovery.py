"""Writes a scenario for the robots that were heard. Each guess is marked with a comment."""

import json
from collections import Counter
from typing import Any

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.scenario.guessed_starts import GUESSED_START
from decomp_lqr_ros.scenario.heard import COMMANDS, HeardRobot, Located, Topic, robots_in
from decomp_lqr_ros.scenario.starts import Start, find_starts

_WORLD_FRAMES = ("map", "world", "earth", "mocap")
_ROW_SPACING = 1.0  # m between robots that nothing locates, and twice that for drones
_MOST_LISTED = 12


def discovered(topics: list[Topic]) -> tuple[str, list[str]]:
    """Return the text of a scenario file, and the remarks that the user must read.

    Raises ``InputError`` if no robot is among the topics.
    """
    namespace, robots = robots_in(topics)
    found = [each for each in map(_located, robots) if each]
    if not found:
        raise InputError(_why_no_robot(topics, robots))
    names = [each.robot.name for each in found]
    remarks = [
        f"{each.name} is left out: it takes {each.command.name}, but no pose or odometry came"
        for each in robots
        if each.name not in names
    ]
    if any(each.parts[-2:] == ["formation", "orders"] and each.published for each in topics):
        remarks.append("A fleet is running already. End it before you start this one")
    flying = all("mavros" in each.robot.command.parts for each in found)
    worlds = Counter(each.world for each in found if each.world)
    world = worlds.most_common(1)[0][0] if worlds else ""
    starts, start_remarks = find_starts(found, world, 2 * _ROW_SPACING if flying else _ROW_SPACING)
    remarks += start_remarks
    if guessed := [name for name, start in starts.items() if start.guessed]:
        remarks.append(
            f"Check the {GUESSED_START} of {', '.join(guessed)}, and then rename the key to start. "
            "Until then the fleet can only be rehearsed"
        )
    lines = ["# Written by decomp-lqr discover. Check each guess before the robots move."]
    lines += [f"# {remark}." for remark in remarks]
    if not flying:
        lines += _watchdog_lines(found)
    lines.append(_line("agents", names))
    if namespace:
        lines.append(_line("namespace", namespace))
    if world:
        lines.append(_line("frame", world))
    if any(each.name == "/clock" and each.count for each in topics):
        lines.append(_line("use_sim_time", True))
    lines += _fleet_lines(flying)
    for each in found:
        lines += _robot_lines(each, namespace, starts.get(each.robot.name), flying)
    return "\n".join(lines) + "\n", remarks


def _located(robot: HeardRobot) -> Located | None:
    """Choose the source of a robot's state: odometry that tf puts in the world, or else a pose."""
    odometry = robot.odometry
    pose = robot.pose or (robot.localisation if odometry else None)
    if odometry and "mavros" in odometry.parts:  # each drone's "map" begins where it was armed
        return Located(robot, "odometry", odometry)
    if odometry and (root := robot.root_above(odometry.frame)) in _WORLD_FRAMES:
        return Located(robot, "odometry", odometry, root)
    if pose and not (odometry and pose.frame == odometry.frame):
        return Located(robot, "pose", pose, robot.root_above(pose.frame) or "map")
    return Located(robot, "odometry", odometry) if odometry else None


def _watchdog_lines(found: list[Located]) -> list[str]:
    """Return a comment on the robots that take their commands with no watchdog in between."""
    names = [each.robot.name for each in found if not each.robot.command.feeds_watchdog]
    if not names:
        return []
    return [
        f"# No watchdog was heard on {', '.join(names)}.",
        "# A robot with no command time-out of its own, such as a stock TurtleBot3, needs",
        "# decomp-lqr watchdog. Start it on the robot, and discover again.",
    ]


def _fleet_lines(flying: bool) -> list[str]:
    """Return the keys that hold for all robots, up to the heading of ``robots.each``."""
    lines = ["rate: 20"]
    if flying:
        lines += ["dimensions: 3", _line("altitude", 1.0, "metres to take off to")]
    lines += [
        _line("spacing", 2.0 if flying else 1.0, "metres between slots"),
        "control:",
        _line("  max_speed", 0.2, "m/s that every robot can do"),
        _line("  safe_distance", 1.0 if flying else 0.5, "metres, more than a robot is wide"),
        "robots:",
        "  source: external",
    ]
    if flying:
        lines.append(_line("  command_frame", "world", "MAVROS's default"))
    return [*lines, "  each:"]


def _robot_lines(each: Located, namespace: str, start: Start | None, flying: bool) -> list[str]:
    """Return one robot's entry in ``robots.each``, without the topics that have usual names."""
    robot = each.robot
    command = COMMANDS[robot.command.kind]
    prefix = "/".join(["", *filter(None, [namespace]), robot.name, ""])
    usual = {
        "command_topic": (robot.command, ["force" if command == "wrench" else "cmd_vel"]),
        "state_topic": (each.topic, ["pose", "amcl_pose"] if each.state == "pose" else ["odom"]),
        "scan_topic": (robot.scan, ["scan"]),
    }
    lines = [_line("command", command), _line("state", each.state)]
    lines += [
        _line(key, topic.name)
        for key, (topic, names) in usual.items()
        if topic and topic.name not in (prefix + name for name in names)
    ]
    if command != "wrench" and not flying:
        hint = "holonomic if it can move sideways. Car-like robots are not supported"
        lines.append(_line("drive", "differential", hint))
    if start:
        lines.append(_start_line(start, flying))
    scan = f"  # its lidar is on {robot.scan.name}" if robot.scan else ""
    return [f"    {_as_yaml(robot.name)}:{scan}", *(f"      {line}" for line in lines)]


def _start_line(start: Start, flying: bool) -> str:
    position = start.pose.position
    # Adding zero turns −0.0 into 0.0.
    numbers = [
        round(float(each), 3) + 0.0 for each in (position.real, position.imag, start.pose.heading)
    ]
    if flying:
        numbers.insert(2, 0.0)
    key = GUESSED_START if start.guessed else "start"
    return f"{_line(key, numbers)}  # {start.comment}"


def _line(key: str, value: Any, guess: str = "") -> str:
    line = f"{key}: {_as_yaml(value)}"
    return f"{line}  # a guess: {guess}" if guess else line


def _as_yaml(value: Any) -> str:
    """Return the value as YAML. Text is quoted, unless it can only be read as text."""
    if isinstance(value, list):
        return f"[{', '.join(map(_as_yaml, value))}]"
    special = ("y", "n", "yes", "no", "on", "off", "true", "false", "null", "none")
    word = isinstance(value, str) and value.replace("/", "_").isidentifier()
    return value if word and value.lower() not in special else json.dumps(value)


def _why_no_robot(topics: list[Topic], robots: list[HeardRobot]) -> str:
    def listed(some: list[Topic]) -> str:
        text = ", ".join(f"{each.name} ({each.kind})" for each in some[:_MOST_LISTED])
        return f"{text} and {len(some) - _MOST_LISTED} more" if len(some) > _MOST_LISTED else text

    others = [each for each in topics if each.name not in ("/rosout", "/parameter_events")]
    if not others:
        return (
            "No other node was heard. Check that the robots run, and that ROS_DOMAIN_ID, "
            "ROS_AUTOMATIC_DISCOVERY_RANGE and the middleware are the same as theirs"
        )
    if robots:
        seen = f"Something takes commands on {listed([each.command for each in robots])}"
        return f"No robot was heard. {seen}, but no Odometry or pose came under the same name"
    if states := [each for each in others if each.place]:
        seen = f"Poses came on {listed(states)}"
        return f"No robot was heard. {seen}, but nothing subscribes to a cmd_vel or a force"
    return (
        "No robot was heard: nothing subscribes to a cmd_vel or a force, and no Odometry or pose "
        f"came. The topics are {listed(others)}"
    )
