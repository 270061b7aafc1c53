"""Writes a scenario for the robots that were heard. Each guess is marked with a comment."""

import cmath
import json
import math
from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.scenario.heard import COMMANDS, HeardRobot, Topic, robots_in

_GLOBAL = ("map", "world", "earth", "mocap")
_ROW = 1.0  # m between robots that nothing locates, and twice that for drones
_APART = 0.2  # m, within which two robots cannot both be where their odometry says
_MOST_LISTED = 12


@dataclass(frozen=True)
class Located:
    """A robot's ``state`` on this ``topic``, in the ``world`` frame if anything links it to one."""

    robot: HeardRobot
    state: str
    topic: Topic
    world: str = ""


def discovered(topics: list[Topic]) -> tuple[str, list[str]]:
    """The scenario's text, and what the user must know. Raises if no robot is among the topics."""
    namespace, robots = robots_in(topics)
    found = [each for each in map(_located, robots) if each]
    if not found:
        raise InputError(_no_robot(topics, robots))
    names = [each.robot.name for each in found]
    remarks = [
        f"{each.name} is left out: it takes {each.command.name}, but no pose or odometry came"
        for each in robots
        if each.name not in names
    ]
    if any(each.parts[-2:] == ["formation", "orders"] and each.published for each in topics):
        remarks.append("A fleet is running already. End it before you start this one")
    flying = all("mavros" in each.robot.command.parts for each in found)
    starts, guess = _starts([each for each in found if not each.world], _ROW * (1 + flying))
    remarks += [guess] * bool(guess)
    worlds = Counter(each.world for each in found if each.world)
    lines = [
        "# Written by decomp-lqr discover. Check each guess before the robots move.",
        *(f"# {remark}." for remark in remarks),
        _line("agents", names),
        *[_line("namespace", namespace)] * bool(namespace),
        *[_line("frame", frame) for frame, _ in worlds.most_common(1)],
        *[_line("use_sim_time", True)] * any(e.name == "/clock" and e.count for e in topics),
        "rate: 20",
        *["dimensions: 3", _line("altitude", 1.0, "metres to take off to")] * flying,
        _line("spacing", 2.0 if flying else 1.0, "metres between slots"),
        "control:",
        _line("  max_speed", 0.2, "m/s that every robot can do"),
        _line("  safe_distance", 1.0 if flying else 0.5, "metres, more than a robot is wide"),
        "robots:",
        "  source: external",
        *[_line("  command_frame", "world", "MAVROS's default")] * flying,
        "  each:",
    ]
    for each in found:
        lines += _robot_lines(each, namespace, starts.get(each.robot.name), flying)
    return "\n".join(lines) + "\n", remarks


def _located(robot: HeardRobot) -> Located | None:
    """Odometry that tf places is best, and then a pose in the world."""
    odometry, pose = robot.odometry, robot.pose or (robot.odometry and robot.localisation)
    if odometry and "mavros" in odometry.parts:  # each drone's "map" begins where it was armed
        return Located(robot, "odometry", odometry)
    if odometry and (root := robot.root_above(odometry.frame)) in _GLOBAL:
        return Located(robot, "odometry", odometry, root)
    if pose and not (odometry and pose.frame == odometry.frame):
        return Located(robot, "pose", pose, robot.root_above(pose.frame) or "map")
    return Located(robot, "odometry", odometry) if odometry else None


def _starts(adrift: list[Located], apart: float) -> tuple[dict[str, list[float]], str]:
    """Where the odometry of robots with no localiser begins, and what that takes for granted."""
    places = {each.robot.name: each.topic.place or (0, 0, 0, 0) for each in adrift}
    names, starts = ", ".join(places), {}
    if all(math.dist(a[:2], b[:2]) > _APART for a, b in combinations(places.values(), 2)):
        guess = f"The odometry of {names} is taken to share one frame. If not, set each start"
        return {name: [0, 0, 0] for name in places}, guess * (len(places) > 1)
    for k, (name, (x, y, _, heading)) in enumerate(places.items()):
        here = 1j * apart * ((len(places) - 1) / 2 - k)
        origin = here - complex(x, y) * cmath.exp(-1j * heading)
        starts[name] = [round(each, 3) + 0.0 for each in (origin.real, origin.imag, -heading)]
    return starts, (
        f"Nothing says where {names} stand. Put them side by side in that order, from left to "
        f"right, {apart:g} m apart and facing one way. Or set each start"
    )


def _robot_lines(each: Located, namespace: str, start: Any, flying: bool) -> list[str]:
    robot, command = each.robot, COMMANDS[each.robot.command.kind]
    home = "/".join(["", *filter(None, [namespace]), robot.name, ""])
    usual = {
        "command_topic": (robot.command, ["force" if command == "wrench" else "cmd_vel"]),
        "state_topic": (each.topic, ["pose", "amcl_pose"] if each.state == "pose" else ["odom"]),
        "scan_topic": (robot.scan, ["scan"]),
    }
    lines = [_line("command", command), _line("state", each.state)]
    lines += [
        _line(key, topic.name)
        for key, (topic, names) in usual.items()
        if topic and topic.name not in (home + name for name in names)
    ]
    if command != "wrench" and not flying:
        lines.append(_line("drive", "differential", "holonomic if it can move sideways"))
    if start:
        place = [*start[:2], 0, start[2]] if flying else start
        lines.append(_line("start", place, "the pose at which its odometry reads zero"))
    scan = f"  # its lidar is on {robot.scan.name}" if robot.scan else ""
    return [f"    {_plain(robot.name)}:{scan}", *(f"      {line}" for line in lines)]


def _line(key: str, value: Any, guess: str = "") -> str:
    return f"{key}: {_plain(value)}" + f"  # a guess: {guess}" * bool(guess)


def _plain(value: Any) -> str:
    """As YAML. Words are quoted, unless they can only be read as words."""
    if isinstance(value, list):
        return f"[{', '.join(map(_plain, value))}]"
    special = ("y", "n", "yes", "no", "on", "off", "true", "false", "null", "none")
    word = isinstance(value, str) and value.replace("/", "_").isidentifier()
    return value if word and value.lower() not in special else json.dumps(value)


def _no_robot(topics: list[Topic], robots: list[HeardRobot]) -> str:
    def listed(some: list[Topic]) -> str:
        more = f" and {len(some) - _MOST_LISTED} more" * (len(some) > _MOST_LISTED)
        return ", ".join(f"{each.name} ({each.kind})" for each in some[:_MOST_LISTED]) + more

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
