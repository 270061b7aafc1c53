"""Reads a log table: a run's ``log.csv``, or a user's own with those columns."""

import re
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import TooLargeError, warn
from decomp_lqr_ros.readers.sorted_log import SortedLog
from decomp_lqr_ros.readers.tables import units
from decomp_lqr_ros.readers.tables.columns import AGENT, AXES, ID, TIME, epoch_scale
from decomp_lqr_ros.readers.tables.layout import Column
from decomp_lqr_ros.readers.tables.table import LARGEST_NUMBER, Table

MAX_STATES = 500
"""The most states that one agent may have, and the most inputs."""

_ANY_UNIT = units.LENGTH | units.SPEED | units.FORCE | units.ANGLE | units.PLAIN | {"rad/s": 1}
_COLUMNS = [
    TIME,
    AGENT,
    ID,
    *AXES,
    *(
        Column(f"v{a}", aliases=f"vel{a} velocity{a} {a}vel {a}dot", units=units.SPEED)
        for a in "xyz"
    ),
    *(Column(f"u{a}", aliases=f"f{a} force{a}", units=units.FORCE | units.SPEED) for a in "xyz"),
    *(Column(f"{letter}{k}", units=_ANY_UNIT) for letter in "xu" for k in range(MAX_STATES)),
]
_LARGE_NUMBERED_TITLE = re.compile(r"[xu]_?\d{3,}\b")  # x or u with 3 digits or more, as in u_1200
_LONGEST_PERIOD = 2.0  # s; with no unit given, longer steps are more likely milliseconds


def read_log(path: Path, progress: Callable[[float], None]) -> SortedLog:
    """Stream the table into a ``SortedLog``, calling ``progress`` with the share that is read."""
    # A recorded table may be of any length, and its last row may be cut off.
    table = Table(path, _COLUMNS, least_named=3, recorded=True)
    states, inputs = _state_and_input_columns(table)
    recording = SortedLog(path, len(states), len(inputs), spatial=states[0] == "x")
    _copy_rows(table, states + inputs, recording, progress)
    if recording.period > _LONGEST_PERIOD and not _states_time_unit(table):
        raise table.error(
            table.layout.header_line,
            f"the times are {recording.period:g} apart, which is ambiguous. "
            "Give their unit in the header: t [s], t [ms] or t [ns]",
        )
    return recording


def _copy_rows(
    table: Table, columns: list[str], recording: SortedLog, progress: Callable[[float], None]
) -> None:
    """Add the table's rows to the ``recording``, and seal it."""
    size = table.path.stat().st_size
    typical_stamp = 0.0
    for chunk in table.chunks():
        stamps = chunk.values["t"]
        agents = chunk.values["agent" if "agent" in chunk.values else "id"]
        has_time = np.abs(stamps) < LARGEST_NUMBER  # which is false for NaN too
        usable = has_time & (agents != "")
        if not usable.all():
            raise chunk.error(usable.argmin(), "the time or the agent is missing")
        values = np.column_stack([chunk.values[name] for name in columns])
        recording.add(stamps, agents.tolist(), values)
        typical_stamp = float(np.median(stamps))
        progress(min(table.characters_read / size, 1))
    recording.seal(to_seconds=1.0 if _states_time_unit(table) else epoch_scale(typical_stamp))


def _states_time_unit(table: Table) -> bool:
    """Return whether the header gives the times' unit. If so, they are read as seconds already."""
    return "t" in table.layout.factors


def _state_and_input_columns(table: Table) -> tuple[list[str], list[str]]:
    """Return the names of the state columns and of the input columns. All of them are there."""
    found = {"agent" if name == "id" else name for name in table.layout.places}
    if "x0" in found and "x" not in found:
        states, inputs = _numbered_columns(table, found)
    else:
        states, inputs = _spatial_columns(table, found)
    needed = ["t", "agent", *states, *inputs]
    spare = sorted(name for name in found - set(needed) if _is_numbered(name))
    if spare:
        warn(f"{table.path} is read by {', '.join(states + inputs)}, so {spare[0]} is not used")
    missing = [name for name in needed if name not in found]
    if missing:
        cause = f"no column {', '.join(missing)} was found. A log needs {', '.join(needed)}"
        if inputs[0] in missing:
            cause = f"the log has no inputs, without which nothing can be learned: {cause}"
        raise table.error(table.layout.header_line, cause)
    return states, inputs


def _spatial_columns(table: Table, found: set[str]) -> tuple[list[str], list[str]]:
    """Return the states and the inputs that a log of robots in 2-D or 3-D needs."""
    lacking = {"vz", "uz"} - found
    axes = "xy" if lacking else "xyz"
    if len(lacking) == 1:
        present = " and ".join(name for name in ("z", "vz", "uz") if name in found)
        warn(f"{table.path} has {present} but no column {lacking.pop()}, so it is read as 2-D")
    states = [*axes, *(f"v{axis}" for axis in axes)]
    inputs = [f"u{axis}" for axis in axes]
    return states, inputs


def _numbered_columns(table: Table, found: set[str]) -> tuple[list[str], list[str]]:
    """Return the states x0, x1, … and the inputs u0, u1, … that a log of any plant needs."""
    for title in table.layout.unknown.values():
        # The numbers below MAX_STATES are known columns, so this one is taken to be beyond it.
        if _LARGE_NUMBERED_TITLE.match(title):
            raise TooLargeError(
                f"{table.path} has a column {title[:40]}, but the limit is {MAX_STATES} "
                "states and as many inputs for each agent"
            )
    series = {letter: _unbroken_series(letter, found) for letter in "xu"}
    for name in sorted(filter(_is_numbered, found)):
        letter = name[0]
        if name not in series[letter]:
            skipped = f"{letter}{len(series[letter])}"
            raise table.error(
                table.layout.header_line, f"there is a column {name}, but no {skipped}"
            )
    # A log needs at least one input. Without any, the caller then reports u0 as missing.
    return series["x"], series["u"] or ["u0"]


def _unbroken_series(letter: str, found: set[str]) -> list[str]:
    """Return the columns that count from 0 after the ``letter``, up to the first that is absent."""
    names = (f"{letter}{k}" for k in range(MAX_STATES))
    return list(takewhile(lambda name: name in found, names))


def _is_numbered(name: str) -> bool:
    return name[1:].isdigit()
