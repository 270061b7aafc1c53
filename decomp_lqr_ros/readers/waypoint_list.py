"""Waypoints in YAML or JSON: a list at any depth, named entries, or echoed ROS messages."""

import re
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import InputError, warn
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.safe_yaml import MAX_BYTES, parse_yaml_documents
from decomp_lqr_ros.readers.tables.cells import Numbers, is_number
from decomp_lqr_ros.readers.tables.layout import Column, by_alias, recognised
from decomp_lqr_ros.readers.tables.table import LARGEST_NUMBER, Chunk
from decomp_lqr_ros.readers.text import read_text
from decomp_lqr_ros.readers.waypoint_keys import UnclearError, flat_keys
from decomp_lqr_ros.readers.waypoints import COLUMNS, FRAME, Waypoints, refuse_gps

_KNOWN = by_alias(COLUMNS)
_ECHO_WARNING = re.compile(r"^WARNING: .*$", re.MULTILINE)
_POSITION_KEYS = {"x", "north", "pose", "position", "latitude", "lat"}


@dataclass(frozen=True)
class _Found:
    """The ``entries`` that stand ``under`` some keys, inside mappings that name ``frames``."""

    under: str
    entries: list[Any] | dict[str, Any]
    frames: frozenset[str] = frozenset()


def read_waypoint_list(path: Path) -> Waypoints:
    """Return the file's one sequence of waypoints."""
    text = _ECHO_WARNING.sub("", read_text(path, MAX_BYTES))
    found = _only_sequence(path, parse_yaml_documents(text, str(path)))
    waypoints = _flattened(path, found.entries)
    examples = {key: item for each in waypoints for key, item in each.items()}
    values = {}
    with_unit = set()
    unused = []
    for key, example in examples.items():
        column, unit = _column_of(key)
        if column is None:
            if not isinstance(example, str | None) or is_number(str(example)):
                unused.append(key)
        elif column.units:
            if column.name in values or (unit and unit not in column.units):
                raise InputError(f"{path}: {key!r} repeats {column.name}, or has an unknown unit")
            values[column.name] = _numbers(path, key, waypoints) * column.units.get(unit, 1)
            if unit:
                with_unit.add(column.name)
    missing = [axis for axis in "xy" if axis not in values]
    if missing and not {"north", "east"} <= set(values):
        refuse_gps(path, " ".join(examples))
        raise InputError(f"{path}: the waypoints have no key {missing[0]}")
    if unused:
        warn(f"{path}: the waypoints' {reprlib.repr(unused)[1:-1]} are not used")
    rows = Chunk(path, 1 + np.arange(len(waypoints)), values, counted="waypoint")
    frames = found.frames.union(*map(_frames_in, waypoints))
    return Waypoints(rows, frozenset(with_unit), frames, is_table=False)


def _only_sequence(path: Path, documents: list[Any]) -> _Found:
    """Return a list if there is one, or else a pose in each document, or else named waypoints."""
    candidates = [found for each in documents for found in _sequences(each, "", frozenset())]
    lists = [found for found in candidates if isinstance(found.entries, list)]
    if not lists and documents and all(map(_is_waypoint, documents)):
        return _Found("", documents)
    if not candidates:
        raise InputError(f"{path} has no list of waypoints such as - {{x: 1.0, y: 2.0}}")
    first, *others = lists or candidates
    if all(other.entries == first.entries for other in others):
        frames = first.frames.union(*(other.frames for other in others))
        return _Found(first.under, first.entries, frames)
    if len(documents) > 1:
        raise InputError(
            f"{path} has {len(documents)} messages with different waypoints. "
            "Keep one of them, as ros2 topic echo --once does"
        )
    places = [found.under for found in (first, *others)]
    raise InputError(
        f"{path} has several lists of waypoints, under {reprlib.repr(places)[1:-1]}. "
        "A path is the whole formation's, so keep one of them"
    )


def _sequences(node: Any, under: str, frames: frozenset[str]) -> Iterator[_Found]:
    """Yield the lists of mappings or lists in ``node``, and its mappings of named waypoints."""
    if isinstance(node, list) and any(isinstance(each, dict | list) for each in node):
        yield _Found(under, node, frames)
    if not isinstance(node, dict):
        return
    frames = frames | _frames_in(node) | _frames_in(node.get("header"))
    named = {key: inner for key, inner in node.items() if isinstance(inner, dict | list)}
    named.pop("header", None)
    has_waypoints = sum(map(_is_waypoint, named.values())) > 1 or _is_from_rviz(named)
    if has_waypoints and not _is_waypoint(node):  # a position and an orientation both have an x
        yield _Found(under, named, frames)
    for key, inner in node.items():
        yield from _sequences(inner, f"{under}.{key}".lstrip("."), frames)


def _is_waypoint(node: Any) -> bool:
    if not isinstance(node, dict):
        return False
    columns = [_column_of(key)[0] for key in node]
    names = {key.lower() for key in node} | {column.name for column in columns if column}
    return bool(names & _POSITION_KEYS)


def _is_from_rviz(entries: list[Any] | dict[str, Any]) -> bool:
    """Whether the entries have the names that rviz's Nav2 panel gives them."""
    if not isinstance(entries, dict) or not entries:
        return False
    return all(re.fullmatch(r"waypoint\d+", name) for name in entries)


def _flattened(path: Path, entries: list[Any] | dict[str, Any]) -> list[dict[str, Any]]:
    """Return the flat keys of each waypoint, in the file's order."""
    from_rviz = _is_from_rviz(entries)
    if isinstance(entries, dict):
        _check_order(path, list(entries))
        entries = list(entries.values())
    if entries[-1] == "...":
        raise InputError(
            f"{path} is cut off after {len(entries) - 1} waypoints, where it says '...'. "
            "Save it again with ros2 topic echo --full-length"
        )
    waypoints = []
    for number, entry in enumerate(entries, 1):
        try:
            waypoints.append(flat_keys(entry, from_rviz))
        except UnclearError as error:
            raise InputError(f"{path}, waypoint {number}: {error}") from None
    return waypoints


def _check_order(path: Path, names: list[str]) -> None:
    """Refuse numbered names that a program has sorted as text, with wp10 before wp2."""
    stems = {name.rstrip("0123456789") for name in names}
    if len(stems) > 1 or names != sorted(names):
        return
    for previous, name in pairwise(names):
        if len(name) < len(previous):
            raise InputError(
                f"{path} has {previous} before {name}, as if its keys were sorted as text. "
                "Put the waypoints in the order of travel, or write them as a list"
            )


def _column_of(key: str) -> tuple[Column | None, str]:
    """Return the column that ``key`` names, if any, and its unit."""
    return recognised(key.lower(), _KNOWN) or (None, "")


def _frames_in(node: Any) -> frozenset[str]:
    """Return the frames that the keys of one mapping name."""
    if not isinstance(node, dict):
        return frozenset()
    texts = {key: value for key, value in node.items() if isinstance(value, str)}
    return frozenset(value for key, value in texts.items() if _column_of(key)[0] is FRAME)


def _numbers(path: Path, key: str, waypoints: list[dict[str, Any]]) -> Array:
    """Return every waypoint's number under ``key``."""
    numbers = Numbers()
    found = []
    for k, waypoint in enumerate(waypoints, 1):
        try:
            found.append(numbers.read(str(waypoint.get(key))))
        except ValueError as error:
            cell = reprlib.repr(waypoint[key])
            raise InputError(f"{path}, waypoint {k}: {cell} for {key} {error}") from None
        if not abs(found[-1]) < LARGEST_NUMBER:
            raise InputError(f"{path}, waypoint {k}: {key} is missing or not finite")
    return np.array(found)
