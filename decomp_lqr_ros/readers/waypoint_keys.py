"""One waypoint of a YAML or JSON file as flat keys, however its pose is nested."""

import reprlib
from typing import Any

_WRAPPERS = ("pose", "position", "pos", "point", "translation", "transform", "header", "stamp")
_ORIENTATIONS = ("orientation", "rotation", "quaternion")
_POSITIONS = ("pose", "position", "pos", "point", "translation")


class UnclearError(Exception):
    """Says why a waypoint cannot be read in only one way."""


def flat_keys(waypoint: Any, from_rviz: bool = False) -> dict[str, Any]:
    """Return the waypoint with ``pose.position.x`` as ``x``, ``orientation.w`` as ``qw``, etc.

    Only a waypoint ``from_rviz`` may list its quaternion, which then has w first.
    """
    if isinstance(waypoint, list) and len(waypoint) == 2:
        return dict(zip("xy", waypoint, strict=True))
    if not isinstance(waypoint, dict):
        raise _unnamed(waypoint)
    flat: dict[str, Any] = {}
    for key, value in waypoint.items():
        for name, item in _entries(key, value, waypoint, from_rviz).items():
            if flat.setdefault(name, item) != item:
                raise UnclearError(f"{name} is given twice, with different values")
    return flat


def _entries(key: str, value: Any, waypoint: dict[str, Any], from_rviz: bool) -> dict[str, Any]:
    """Return the flat keys that one of the ``waypoint``'s keys stands for."""
    word = key.lower()
    if isinstance(value, dict) and word in _WRAPPERS:
        inner = flat_keys(value)
        if word == "header":
            inner.pop("seq", None)  # ROS 1 counts its messages
        return inner
    if isinstance(value, dict) and word in _ORIENTATIONS:
        return _orientation(value)
    if not isinstance(value, list) or "x" in waypoint:
        return {key: value}
    if word in _POSITIONS:
        # The third number of a pose is a yaw as often as a height, unless an orientation follows.
        has_height = len(value) == 3 and (word != "pose" or "orientation" in waypoint)
        if len(value) != 2 and not has_height:
            raise _unnamed(value)
        return dict(zip("xyz", value, strict=False))
    if word in _ORIENTATIONS:
        if not from_rviz or len(value) != 4:
            raise UnclearError(
                f"the order of the numbers in {key} is not clear. "
                "Name them, as in {x: 0, y: 0, z: 0, w: 1}, or give a yaw"
            )
        return dict(zip(("qw", "qx", "qy", "qz"), value, strict=True))
    return {key: value}


def _orientation(parts: dict[str, Any]) -> dict[str, Any]:
    """Return a quaternion's parts as qx, qy, qz and qw. Named angles keep their names."""
    parts = {name.lower(): value for name, value in parts.items()}
    if "w" in parts:
        return {f"q{name}": parts.get(name, "0") for name in "xyzw"}
    if set(parts) & set("xyz"):
        raise UnclearError("the orientation has no w. Give a whole quaternion, or a yaw")
    return parts


def _unnamed(numbers: Any) -> UnclearError:
    return UnclearError(
        f"it is not clear what {reprlib.repr(numbers)} holds. "
        "Name the numbers, as in {t: 0, x: 1.0, y: 2.0, yaw: 0.0}"
    )
