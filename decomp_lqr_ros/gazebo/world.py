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
from decomp_lqr_ros.gazebo.sdf import box, cylinder, element, pose_at, solid, system, visual
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.kinds import kind_for
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup, pose_from
from decomp_lqr_ros.sim.lidars import has_lidars
from decomp_lqr_ros.views.scene import robot_colours

WORLD = "map"
"""The world's name, which Gazebo also gives as the frame of true poses."""
STEP = 0.005
"""The physics' step in seconds. A step of 1 ms takes six times the work."""
MAX_WALLS = 5000
"""The most boxes that walls and obstacles may take."""

_FENCE_THICKNESS = 0.05  # m, of the walls round the arena
_OUTLINE_THICKNESS = _FENCE_THICKNESS / 5  # m, of the walls along an obstacle's outline
_LEAST_HEIGHT = 0.5  # m; for drones, twice their altitude is added
_WALL_COLOUR = (0.55, 0.58, 0.62)
_OBSTACLE_COLOUR = (0.75, 0.55, 0.3)
_FLOOR_COLOUR = (0.85, 0.85, 0.82)
Shape = tuple[dict[str, Any], tuple[float, float, float]]
"""A geometry, with the x, y and yaw of its middle."""


def world_text(scenario: Scenario, setup: Setup) -> str:
    """Return the text of the world file. Every robot of the ``scenario`` must have a ``start``."""
    floor = setup.world.arena[-1, 0] if setup.takes_off else 0.0  # the arena's least z
    systems = [system(name) for name in ("Physics", "UserCommands", "SceneBroadcaster")]
    if has_lidars(scenario):
        systems.append(system("Sensors", render_engine="ogre2"))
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
    names = setup.names_with_leader
    colours = robot_colours(len(names)).tolist()
    widest = 0.0  # of the models that do not fit their radius
    for name, colour, radius in zip(names, colours, setup.radii.tolist(), strict=True):
        own = scenario.robots.of(name)
        body = MODELS.get(kind_for(own.drive, own.command, setup.takes_off).body)
        if body is None:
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
        if 0 < 2 * radius < body.width:
            widest = max(widest, body.width)
        yield model(robot, body, pose_at(x, y, floor, yaw=heading))
    if widest:
        warn(f"Gazebo's robots can touch at {widest:g} m, which is more than their safe distance")


def _scenery(scenario: Scenario, setup: Setup, floor: float) -> Element:
    height = _LEAST_HEIGHT + 2 * (scenario.altitude or 0)
    world = setup.world
    walls = [*_fence(world.walls.fence, height, outside=True)]
    if world.map:
        walls += _map_walls(world.map, height)
    entries = (*scenario.obstacles, *scenario.plant.obstacles)
    obstacles = [shape for each in entries for shape in _obstacle(each, height)]
    count = len(walls) + len(obstacles)
    if count > MAX_WALLS:
        raise TooLargeError(f"The walls take {count} boxes in Gazebo, and the limit is {MAX_WALLS}")
    ground = {"plane": {"normal": (0, 0, 1), "size": (200, 200)}}
    parts = [element("collision", name="floor", geometry=ground)]
    parts.append(visual("ground", ground, pose_at(), _FLOOR_COLOUR))
    for k, (geometry, (x, y, yaw)) in enumerate(walls + obstacles):
        colour = _WALL_COLOUR if k < len(walls) else _OBSTACLE_COLOUR
        parts += solid(f"wall_{k}", geometry, pose_at(x, y, height / 2, yaw=yaw), colour)
    link = element("link", *parts, name="scenery")
    return element("model", link, name="formation", static=True, pose=pose_at(z=floor))


def _obstacle(entry: dict[str, Any], height: float) -> list[Shape]:
    if "centre" in entry:
        x, y = entry["centre"]
        return [(cylinder(entry["radius"], height), (x, y, 0))]
    points = np.array(entry["points"])
    if len(points) > 2:  # a polygon, which is closed
        points = np.vstack([points, points[0]])
    return list(_fence(points, height))


def _fence(line: Array, height: float, outside: bool = False) -> Iterator[Shape]:
    """Yield walls along a ``line (k, 2)``, or on the ``outside`` of an anticlockwise one."""
    thickness = _FENCE_THICKNESS if outside else _OUTLINE_THICKNESS
    for start, end in pairwise(_as_complex(line)):
        along = end - start
        length = abs(along)
        if not length:
            continue
        middle = (start + end) / 2
        if outside:  # which is to the right, a quarter turn clockwise
            middle -= 0.5j * thickness * along / length
        yaw = math.atan2(along.imag, along.real)
        yield box(length, thickness, height), (middle.real, middle.imag, yaw)


def _map_walls(grid: Grid, height: float) -> Iterator[Shape]:
    """Yield a box for each rectangle of a map's occupied cells."""
    yaw = float(grid.origin[2])
    for first, second, third, _ in _as_complex(grid.boxes()).tolist():  # its corners, in turn
        middle = (first + third) / 2
        yield box(abs(second - first), abs(third - second), height), (middle.real, middle.imag, yaw)


def _as_complex(points: Array) -> Array:
    """Return points ``(..., 2)`` as complex numbers."""
    return points @ [1, 1j]
