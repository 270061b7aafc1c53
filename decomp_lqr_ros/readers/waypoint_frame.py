"""Waypoints in ROS's axes, east-north-up (ENU), from those that their file states."""

import math
import re
from dataclasses import replace
from enum import Enum
from pathlib import Path

from decomp_lqr_ros.errors import InputError, warn
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.tables.cells import is_number
from decomp_lqr_ros.readers.tables.table import Chunk
from decomp_lqr_ros.readers.waypoints import Waypoints

_WORLD = r"(map|odom|world|earth|local|px4|mav_frame_local)"
_STATEMENT = re.compile(rf"(\S*/)?({_WORLD}_)?(?P<axes>ned|enu)")
_MENTION = re.compile(r"(?<![a-z])(ned|frd)(?![a-z])")
_COMPASS = ("north", "east", "down", "up")


class Axes(Enum):
    """The directions of x, y and z."""

    ENU = "enu"
    NED = "ned"


def in_enu(waypoints: Waypoints) -> Chunk:
    """Return the rows with x east, y north, z up, and headings anticlockwise from x."""
    rows = waypoints.rows
    values = dict(rows.values)
    axes = _stated_axes(rows.path, waypoints.frames)
    if "x" not in values and {"north", "east"} <= set(values):
        axes = _compass_axes(rows, axes)
        values["x"] = values["east"]
        values["y"] = values["north"]
        if "down" in values:
            values["z"] = -values["down"]
        elif "up" in values:
            values["z"] = values["up"]
        elif "z" in values and axes is Axes.NED:
            values["z"] = -values["z"]
    else:
        if unused := [name for name in _COMPASS if name in values]:
            warn(f"{rows.path}: {', '.join(unused)} cannot be mixed with x and y, and is not used")
        if axes is Axes.NED and {"x", "y"} <= set(values):
            values["x"] = rows.values["y"]
            values["y"] = rows.values["x"]
            if "z" in values:
                values["z"] = -values["z"]
    if axes is Axes.NED and "heading" in values:
        values["heading"] = math.pi / 2 - values["heading"]
    if axes is None and "z" in values:
        _check_heights(waypoints, values["z"])
    return replace(rows, values=values)


def _stated_axes(path: Path, frames: frozenset[str]) -> Axes | None:
    """Return the axes that the names of the ``frames`` state, if they do."""
    # Motion capture numbers its samples in a column called frame.
    names = {name.strip().lower().lstrip("/") for name in frames if not is_number(name)} - {""}
    stated = set()
    others = []
    for name in sorted(names):
        if statement := _STATEMENT.fullmatch(name):
            stated.add(Axes(statement["axes"]))
        elif _MENTION.search(name):
            raise InputError(
                f"{path}: the axes of the frame {name[:40]!r} are not clear. "
                "Call it ned if they are the world's north, east and down, or enu if z is up"
            )
        else:
            others.append(name)
    if len(stated) > 1 or len(names - {"ned", "enu"}) > 1:
        raise InputError(
            f"{path} names several frames: {', '.join(sorted(names)[:4])}. "
            "Give all waypoints in the world frame"
        )
    if others and not re.fullmatch(_WORLD, others[0]):
        warn(f"{path} names the frame {others[0][:40]!r}, but is read as world coordinates")
    return stated.pop() if stated else None


def _compass_axes(rows: Chunk, stated: Axes | None) -> Axes | None:
    """Return the axes of a file with north and east, which say how its z and headings count."""
    given = set(rows.values)
    candidates = {stated} - {None}
    if "down" in given:
        candidates.add(Axes.NED)
    if "up" in given:
        candidates.add(Axes.ENU)
    if len(candidates) > 1:
        raise InputError(f"{rows.path} states both NED and ENU axes. Keep one of them")
    if not candidates and given & {"z", "heading"}:
        raise InputError(
            f"{rows.path} has north and east, but does not say how z or the heading counts. "
            "Add down if headings go clockwise from north, or up if anticlockwise from east"
        )
    return candidates.pop() if candidates else None


def _check_heights(waypoints: Waypoints, heights: Array) -> None:
    """Refuse a path that stays underground, which is how one in NED looks."""
    if heights.max() > 0 or heights.min() == 0:
        return
    if waypoints.is_table:
        advice = "Add a column frame with ned in it if z points down, as in PX4, or with enu"
    else:
        advice = "Add the key 'frame: ned' if z points down, as in PX4, or 'frame: enu'"
    raise InputError(
        f"{waypoints.rows.path}: the heights are below zero, and the file does not say which way "
        f"z points. {advice} if it points up"
    )
