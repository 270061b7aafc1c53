"""The few elements of SDFormat that the world and the models are made of."""

import re
from collections.abc import Iterable
from typing import Any
from xml.etree.ElementTree import Element, SubElement

Colour = tuple[float, ...]
"""Red, green and blue, from 0 to 1."""

Pose = tuple[float, ...]
"""x, y and z in metres, and then roll, pitch and yaw in radians."""

DARK: Colour = (0.12, 0.12, 0.14)


def pose_at(x: float = 0, y: float = 0, z: float = 0, roll: float = 0, yaw: float = 0) -> Pose:
    """Return a pose. Nothing here is pitched."""
    return (x, y, z, roll, 0, yaw)


def element(tag: str, *children: Element, name: str = "", kind: str = "", **values: Any) -> Element:
    """Return an element with the attributes ``name`` and type ``kind``, if they are given.

    Each of ``values`` becomes a child with that text, or with children if it is a dictionary.
    """
    made = Element(tag, {key: text for key, text in (("name", name), ("type", kind)) if text})
    for key, value in values.items():
        if isinstance(value, dict):
            made.append(element(key, **value))
        else:
            SubElement(made, key).text = _text(value)
    made.extend(children)
    return made


def system(name: str, *children: Element, library: str = "", **values: Any) -> Element:
    """Return one of Gazebo's own plugins. Its ``library`` is by default named after it."""
    plugin = element("plugin", *children, name=f"gz::sim::systems::{name}", **values)
    hyphenated = re.sub(r"(?<=.)(?=[A-Z])", "-", name).lower()  # DiffDrive gives diff-drive
    plugin.set("filename", f"gz-sim-{library or hyphenated}-system")
    return plugin


def box(*size: float) -> dict[str, Any]:
    """Return the geometry of a box with this ``size`` along x, y and z."""
    return {"box": {"size": size}}


def cylinder(radius: float, length: float) -> dict[str, Any]:
    """Return the geometry of an upright cylinder."""
    return {"cylinder": {"radius": radius, "length": length}}


def sphere(radius: float) -> dict[str, Any]:
    """Return the geometry of a sphere."""
    return {"sphere": {"radius": radius}}


def visual(name: str, geometry: dict[str, Any], pose: Pose, colour: Colour) -> Element:
    """Return a shape that cameras and lidars see."""
    material = dict.fromkeys(("ambient", "diffuse"), (*colour[:3], 1))
    return element("visual", name=name, pose=pose, geometry=geometry, material=material)


def solid(name: str, geometry: dict[str, Any], pose: Pose, colour: Colour) -> list[Element]:
    """Return a shape that is both seen and collided with, as two elements."""
    collision = element("collision", name=f"{name}_collision", pose=pose, geometry=geometry)
    return [visual(name, geometry, pose, colour), collision]


def inertial(mass: float, moments: Iterable[float], x: float = 0.0, z: float = 0.0) -> Element:
    """Return a mass with these principal ``moments``, whose centre is at ``x`` and ``z``."""
    inertia: dict[str, Any] = dict(zip(("ixx", "iyy", "izz"), moments, strict=True))
    return element("inertial", pose=pose_at(x=x, z=z), mass=mass, inertia=inertia)


def hinge(link: str, axis: tuple[int, int, int]) -> Element:
    """Return the joint on which a wheel or a rotor turns."""
    values: dict[str, Any] = {"parent": "base_link", "child": link, "axis": {"xyz": axis}}
    return element("joint", name=f"{link}_joint", kind="revolute", **values)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Iterable):
        return " ".join(map(_text, value))
    return f"{value:.8g}"
