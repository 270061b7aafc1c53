"""Waypoints as a table: typed by hand, logged, or a race track's centre line or raceline."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import InputError, warn
from decomp_lqr_ros.readers.tables.cells import is_number, is_text
from decomp_lqr_ros.readers.tables.dialect import is_comment, likeliest_delimiter, split, width
from decomp_lqr_ros.readers.tables.layout import by_alias, recognised
from decomp_lqr_ros.readers.tables.lines import Lines, head_of
from decomp_lqr_ros.readers.tables.table import Chunk, Table
from decomp_lqr_ros.readers.waypoints import COLUMNS, QUATERNION, Waypoints, refuse_gps

_ECHOED_POSE = ("sec", "nanosec", "frame", "x", "y", "z", *QUATERNION)
"""A PoseStamped, as ``ros2 topic echo --csv`` prints it."""

_ALIGNED = math.radians(30)  # the most that a heading along the track differs from a chord


def read_waypoint_table(path: Path, dimensions: int) -> Waypoints:
    """Return the table's waypoints. ``dimensions`` says whether one with no header has a z."""
    head = head_of(path)
    head_text = "".join(line for _, line in head)
    try:
        table = Table(path, COLUMNS, least_named=2, default_order=_default_order(head, dimensions))
    except InputError:
        refuse_gps(path, head_text)
        raise
    layout = table.layout
    if not layout.header or not {"x", "east"} & set(layout.places):
        refuse_gps(path, head_text)
    rows = table.complete() if layout.header else _rows_without_header(table, head)
    owners = set(rows.values.get("agent", rows.values.get("id", ())))
    # A column with another value in every row names the waypoints, and not robots.
    if len(owners) not in (0, 1, len(rows.lines)):
        raise InputError(
            f"{path} has waypoints for several robots; a path is the whole formation's"
        )
    titles = set(re.findall(r"[a-z]+", layout.header.lower()))
    if "psi" in titles and "heading" not in titles and {"x", "y", "heading"} <= set(rows.values):
        rows = _with_psi_from_x(rows, is_raceline="kappa" in titles and "t" not in rows.values)
    frames = frozenset(rows.values.get("frame", ()))
    return Waypoints(rows, frozenset(layout.factors), frames, is_table=True)


def _default_order(head: Lines, dimensions: int) -> tuple[str, ...]:
    """Return the columns of a table with no header, by the look of a row."""
    lines = [line for _, line in head if not is_comment(line)]
    delimiter = likeliest_delimiter(lines)
    rows = [split(line, delimiter) for line in lines]
    cells = next((row for row in rows if row and is_number(row[0])), [])
    if width(cells) == 2:
        return ("x", "y")
    if width(cells) == len(_ECHOED_POSE) and is_text(cells[2]):
        return _ECHOED_POSE
    if dimensions == 3:
        return ("t", "x", "y", "z", "heading")
    return ("t", "x", "y", "heading")


def _rows_without_header(table: Table, head: Lines) -> Chunk:
    """Return the rows, if nothing in them speaks against the default order of the columns."""
    advice = (
        f"With no header, the columns are read as {', '.join(table.layout.places)}. "
        "If they are others, name them in a first line such as x,y,z,yaw"
    )
    for number, line in head:
        if number < table.layout.first_line and _lists_other_columns(line, table):
            raise table.error(number, "these titles do not fit the rows. Give each column one")
    try:
        rows = table.complete()
    except InputError as error:
        raise InputError(f"{error}. {advice}") from None
    goes_back = np.diff(rows.values.get("t", [])) < 0
    if goes_back.any():
        raise rows.error(goes_back.argmax() + 1, f"the time goes back. {advice}")
    return rows


def _lists_other_columns(line: str, table: Table) -> bool:
    """Whether a remark begins with titles that contradict the ``table``'s default order."""
    known = by_alias(COLUMNS)
    titles = re.split(r"[,;\t]", line.lstrip("#%/ "))[:2]
    columns = [recognised(title, known) for title in titles]
    names = [found[0].name for found in columns if found]
    return len(names) == 2 and names != list(table.layout.places)[:2]


def _with_psi_from_x(rows: Chunk, is_raceline: bool) -> Chunk:
    """Return the rows with psi counted from +x.

    TUM's racelines count it from +y, and F1TENTH's from +x. A raceline's psi is its direction of
    travel, so its points show which of the two it is.
    """
    psi = rows.values["heading"]
    steps = np.diff(rows.values["x"] + 1j * rows.values["y"])
    moving = steps != 0
    if not moving.any():
        return rows
    offsets = (steps * np.exp(-1j * psi[:-1]))[moving]
    from_x = np.median(np.abs(np.angle(offsets))) < _ALIGNED
    from_y = np.median(np.abs(np.angle(offsets / 1j))) < _ALIGNED
    if is_raceline and from_y:
        warn(f"{rows.path}: the points show that psi counts from +y, so 90° is added to it")
        return replace(rows, values=rows.values | {"heading": psi + math.pi / 2})
    if is_raceline and not from_x:
        raise InputError(
            f"{rows.path}: psi is not the direction of travel, counted from +x or from +y. "
            "If it is the formation's heading from +x, call the column heading"
        )
    if from_y:
        warn(
            f"{rows.path}: psi is read as the heading from +x, so the formation moves sideways. "
            "If it counts from +y, add 90° to it. If not, call the column heading"
        )
    return rows
