"""A scenario as a Gazebo world: the floor, its walls and obstacles, and its robots."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from decomp_lqr_ros.errors import InputError, TooLargeError, warn
from decomp_lqr_ros.formation.grid import Grid
from decomp_lqr_ros.gazebo.models import MODELS, Robot, model
from decomp_lqr_ros.gazebo.sdf import box, cylinder, element, solid, system, visual
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.kinds import kind_for
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup, pose_from
from decomp_lqr_ros.sim.lidars import has_lidars
from decomp_lqr_ros.views.scene import robot_colours

WORLD = "map"
"""The world's name, which Gazebo also gives as the frame of true poses."""
STEP = 0.005
"""Seconds. A step of 1 ms takes six times the work."""
MAX_WALLS = 5000
_THICK, _HIGH = 0.05, 0.5  # m of a wall, and above the robots' altitude
_WALL = (0.55, 0.58, 0.62)
_OBSTACLE = (0.75, 0.55, 0.3)
_FLOOR = (0.85, 0.85, 0.82)
Shape = tuple[dict[str, Any], tuple[float, float, float]]
"""A geometry, with the x, y and yaw of its middle."""


def world_text(scenario: Scenario, setup: Setup) -> str:
    """The world file. Every robot of the ``scenario`` has its ``start``."""
    floor = setup.world.arena[-1, 0] if setup.takes_off else 0.0
    systems = [system(name) for name in ("Physics", "UserCommands", "SceneBroadcaster")]
    systems += [system("Sensors", render_engine="ogre2")] * has_lidars(scenario)
    world = element(
        "world",
        element("physics", name="fleet", kind="ignored", max_step_size=STEP, real_time_factor=1),
        *systems,
        element("scene", ambient=(0.7, 0.7, 0.7, 1), background=(0.9, 0.93, 0.97, 1), grid=False),
        element("light", name="sun", kind="directional", direction=(-0.3, 0.4, -0.9)),
        _scenery(scenario, setup, floor),
        *_robots(scenario, setup, floor),
        name=WORLD,
    )
    root = Element("sdf", {"version": "1.9", "xmlns:gz": "http://gazebosim.org/schema"})
    root.append(world)
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="unicode", xml_declaration=True) + "\n"


def _robots(scenario: Scenario, setup: Setup, floor: float) -> Iterator[Element]:
    names = setup.everybody
    colours = robot_colours(len(names)).tolist()
    widest = 0.0  # of the models that do not fit their radius
    for name, colour, radius in zip(names, colours, setup.radii.tolist(), strict=True):
        own = scenario.robots.of(name)
        if (body := kind_for(own.drive, own.command, setup.takes_off).body) not in MODELS:
            raise InputError(
                f"Gazebo has no model for {name}, which takes a {own.command}. Set robots.command "
                "to twist, or start from scenario:=gazebo"
            )
        x, y, _, heading = pose_from(own.each[name]["start"], setup.dimensions).tolist()
        robot = Robot(
            name=name,
            colour=tuple(colour),
            max_speed=scenario.max_speed(name),
            max_turn_rate=own.max_turn_rate,
            has_lidar=has_lidars(scenario) and name in setup.names,
            radius=scenario.robots.given_radius(name),
        )
        if 0 < 2 * radius < MODELS[body][1]:
            widest = max(widest, MODELS[body][1])
        yield model(robot, body, (x, y, floor, heading))
    if widest:
        warn(f"Gazebo's robots can touch at {widest:g} m, which is more than their safe distance")


def _scenery(scenario: Scenario, setup: Setup, floor: float) -> Element:
    height = _HIGH + 2 * (scenario.altitude or 0)
    world = setup.world
    walls = [*_fence(world.walls.fence, height, outside=True)]
    walls += _map_walls(world.map, height) if world.map else []
    entries = (*scenario.obstacles, *scenario.plant.obstacles)
    obstacles = [shape for each in entries for shape in _obstacle(each, height)]
    if (count := len(walls) + len(obstacles)) > MAX_WALLS:
        raise TooLargeError(f"The walls take {count} boxes in Gazebo, and the limit is {MAX_WALLS}")
    ground = {"plane": {"normal": (0, 0, 1), "size": (200, 200)}}
    parts = [element("collision", name="floor", geometry=ground)]
    parts.append(visual("ground", ground, (0,) * 6, _FLOOR))
    for k, (geometry, (x, y, yaw)) in enumerate(walls + obstacles):
        colour = _WALL if k < len(walls) else _OBSTACLE
        parts += solid(f"wall_{k}", geometry, (x, y, height / 2, 0, 0, yaw), colour)
    link = element("link", *parts, name="scenery")
    return element("model", link, name="formation", static=True, pose=(0, 0, floor, 0, 0, 0))


def _obstacle(entry: dict[str, Any], height: float) -> list[Shape]:
    if "centre" in entry:
        return [(cylinder(entry["radius"], height), (*entry["centre"], 0))]  # type: ignore[list-item]
    points = np.array(entry["points"])
    return [*_fence(np.vstack([points, points[: len(points) > 2]]), height)]


def _fence(line: Array, height: float, outside: bool = False) -> Iterator[Shape]:
    """Thin walls along a line. One that runs anticlockwise may have them on its ``outside``."""
    thickness = _THICK if outside else _THICK / 5
    for start, end in pairwise(line @ [1, 1j]):
        if length := abs(end - start):
            middle = (start + end) / 2 - outside * 0.5j * thickness * (end - start) / length
            yaw = math.atan2((end - start).imag, (end - start).real)
            yield box(length, thickness, height), (middle.real, middle.imag, yaw)


def _map_walls(grid: Grid, height: float) -> Iterator[Shape]:
    for first, second, third, _ in (grid.boxes() @ [1, 1j]).tolist():
        size = (abs(second - first), abs(third - second))
        middle = (first + third) / 2
        yield box(*size, height), (middle.real, middle.imag, float(grid.origin[2]))
