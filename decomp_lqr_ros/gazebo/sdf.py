"""The few elements of SDFormat that the world and the models are made of."""

from collections.abc import Iterable
from typing import Any
from xml.etree.ElementTree import Element, SubElement

Colour = tuple[float, ...]
DARK: Colour = (0.12, 0.12, 0.14)


def element(tag: str, *children: Element, name: str = "", kind: str = "", **values: Any) -> Element:
    """An element with ``values`` as further children. A dictionary gives one with children."""
    made = Element(tag, {key: text for key, text in (("name", name), ("type", kind)) if text})
    for key, value in values.items():
        if isinstance(value, dict):
            made.append(element(key, **value))
        else:
            SubElement(made, key).text = _text(value)
    made.extend(children)
    return made


def system(name: str, *children: Element, library: str = "", **values: Any) -> Element:
    """One of Gazebo's own plugins. Its ``library`` is usually named after it."""
    plugin = element("plugin", *children, name=f"gz::sim::systems::{name}", **values)
    words = "".join(f"-{letter.lower()}" if letter.isupper() else letter for letter in name)
    plugin.set("filename", f"gz-sim-{library or words[1:]}-system")
    return plugin


def box(*size: float) -> dict[str, Any]:
    """A geometry."""
    return {"box": {"size": size}}


def cylinder(radius: float, length: float) -> dict[str, Any]:
    """An upright geometry."""
    return {"cylinder": {"radius": radius, "length": length}}


def sphere(radius: float) -> dict[str, Any]:
    """A geometry."""
    return {"sphere": {"radius": radius}}


def visual(name: str, geometry: dict[str, Any], pose: Iterable[float], colour: Colour) -> Element:
    """What cameras and lidars see."""
    material = dict.fromkeys(("ambient", "diffuse"), (*colour[:3], 1))
    return element("visual", name=name, pose=pose, geometry=geometry, material=material)


def solid(name: str, geometry: dict[str, Any], pose: Colour, colour: Colour) -> list[Element]:
    """What is both seen and bumped into."""
    collision = element("collision", name=f"{name}_collision", pose=pose, geometry=geometry)
    return [visual(name, geometry, pose, colour), collision]


def inertial(mass: float, moments: Iterable[float], x: float = 0.0, z: float = 0.0) -> Element:
    """A mass with these principal ``moments``, whose centre is at ``x`` and ``z``."""
    inertia: dict[str, Any] = dict(zip(("ixx", "iyy", "izz"), moments, strict=True))
    return element("inertial", pose=(x, 0, z, 0, 0, 0), mass=mass, inertia=inertia)


def hinge(link: str, axis: tuple[int, int, int]) -> Element:
    """The joint on which a wheel or a rotor turns."""
    values: dict[str, Any] = {"parent": "base_link", "child": link, "axis": {"xyz": axis}}
    return element("joint", name=f"{link}_joint", kind="revolute", **values)


def _text(value: Any) -> str:
    if isinstance(value, str | bool):
        return str(value).lower() if isinstance(value, bool) else value
    return " ".join(map(_text, value)) if isinstance(value, Iterable) else f"{value:.8g}"
