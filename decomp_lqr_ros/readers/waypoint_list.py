"""Waypoints as a YAML or JSON list, at any depth of the file."""

import math
import re
import reprlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import InputError, warn
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.safe_yaml import MAX_BYTES, parse_yaml
from decomp_lqr_ros.readers.tables.cells import Numbers, is_number
from decomp_lqr_ros.readers.tables.layout import Column, recognised
from decomp_lqr_ros.readers.text import read_text


def read_waypoint_list(path: Path, columns: Sequence[Column]) -> tuple[dict[str, Array], set[str]]:
    """The values of the numeric ``columns`` in SI units, and the names of those with a unit.

    A waypoint is a mapping with those keys, or a list ``[x, y]``.
    """
    text = read_text(path, MAX_BYTES)
    lists = dict(_lists(parse_yaml(text, str(path)), ""))
    if not lists:
        raise InputError(f"{path} has no list of waypoints such as - {{x: 1.0, y: 2.0}}")
    first, *others = lists.values()
    if any(other != first for other in others):
        raise InputError(
            f"{path} has several lists of waypoints, under {reprlib.repr([*lists])[1:-1]}. "
            "A path is the whole formation's, so keep one of them"
        )
    waypoints = [_as_mapping(path, k, each) for k, each in enumerate(first, 1)]
    known = {alias: c for c in columns for alias in (c.name, *c.aliases.split())}
    values, stated, unused = {}, set(), []
    for key, example in {key: item for each in waypoints for key, item in each.items()}.items():
        column, unit = recognised(key.lower(), known) or (None, "")
        if column and column.units:
            if column.name in values or (unit and unit not in column.units):
                raise InputError(f"{path}: {key!r} repeats {column.name}, or has an unknown unit")
            values[column.name] = _numbers(path, key, waypoints) * column.units.get(unit, 1)
            stated |= {column.name} if unit else set()
        elif not column and (not isinstance(example, str | None) or is_number(str(example))):
            unused.append(key)
    if missing := [axis for axis in "xy" if axis not in values]:
        raise InputError(f"{path}: the waypoints have no key {missing[0]}")
    if unused:
        warn(f"{path}: the waypoints' {reprlib.repr(unused)[1:-1]} are not used")
    if "z" in values and values["z"].max() <= 0 > values["z"].min() and _names_ned(text):
        warn(f"{path} is read in PX4's NED frame, so x and y are exchanged and z points up")
        values["x"], values["y"], values["z"] = values["y"], values["x"], -values["z"]
        if "heading" in values:
            values["heading"] = math.pi / 2 - values["heading"]
    return values, stated


def _names_ned(text: str) -> bool:
    return bool(re.search(r"\bned\b|px4", text, re.IGNORECASE))


def _lists(document: Any, under: str) -> Iterator[tuple[str, list[Any]]]:
    """The lists of mappings or lists, with the keys that they stand under."""
    if isinstance(document, dict):
        for key, inner in document.items():
            yield from _lists(inner, f"{under}.{key}".lstrip("."))
    elif isinstance(document, list) and any(isinstance(each, dict | list) for each in document):
        yield under, document


def _as_mapping(path: Path, number: int, waypoint: Any) -> dict[str, Any]:
    if isinstance(waypoint, dict):
        return waypoint
    if isinstance(waypoint, list) and len(waypoint) == 2:
        return dict(zip("xy", waypoint, strict=True))
    raise InputError(
        f"{path}, waypoint {number}: it is not clear what {reprlib.repr(waypoint)} holds. "
        "Name the numbers, as in {t: 0, x: 1.0, y: 2.0, yaw: 0.0}"
    )


def _numbers(path: Path, key: str, waypoints: list[dict[str, Any]]) -> Array:
    numbers, found = Numbers(), []
    for k, waypoint in enumerate(waypoints, 1):
        try:
            found.append(numbers.read(str(waypoint.get(key))))
        except ValueError as error:
            cell = reprlib.repr(waypoint[key])
            raise InputError(f"{path}, waypoint {k}: {cell} for {key} {error}") from None
        if not abs(found[-1]) < 1e20:
            raise InputError(f"{path}, waypoint {k}: {key} is missing or not finite")
    return np.array(found)
