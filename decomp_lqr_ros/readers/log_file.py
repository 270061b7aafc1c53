"""Reads a log table: a run's ``log.csv``, or a user's own with those columns."""

import re
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import TooLargeError, warn
from decomp_lqr_ros.readers.regular_log import RegularLog
from decomp_lqr_ros.readers.sorted_log import SortedLog
from decomp_lqr_ros.readers.tables import units
from decomp_lqr_ros.readers.tables.columns import AGENT, AXES, ID, TIME, epoch_scale
from decomp_lqr_ros.readers.tables.layout import Column
from decomp_lqr_ros.readers.tables.table import Table
from decomp_lqr_ros.readers.text import is_guessed

MAX_STATES = 500
"""Of one agent, and as many inputs."""

_ANY = units.LENGTH | units.SPEED | units.FORCE | units.ANGLE | units.PLAIN | {"rad/s": 1}
_COLUMNS = [
    TIME,
    AGENT,
    ID,
    *AXES,
    *(Column(f"v{a}", f"vel{a} velocity{a} {a}vel {a}dot", units.SPEED) for a in "xyz"),
    *(Column(f"u{a}", f"f{a} force{a}", units.FORCE | units.SPEED) for a in "xyz"),
    *(Column(f"{letter}{k}", "", _ANY) for letter in "xu" for k in range(MAX_STATES)),
]
_LONGEST_PERIOD = 2.0  # with no unit given, longer steps are more likely milliseconds


def read_log(path: Path, progress: Callable[[float], None]) -> SortedLog:
    """Stream the table into a ``SortedLog``, calling ``progress`` with the share that is read."""
    table = Table(path, _COLUMNS, 3, recorded=True)
    states, inputs = _columns(table)
    sizes = (path, len(states), len(inputs), states[0] == "x")
    recording: SortedLog = (regular := RegularLog(*sizes))
    if not regular.read(table, states + inputs, progress):
        regular.close()
        _sort(table, states + inputs, recording := SortedLog(*sizes), progress)
    if (odd := [name for name in recording.names if not name.isascii()]) and is_guessed(path):
        warn(
            f"{path} is read as Windows-1252. If {odd[0]!r} is not a robot's name, save it as UTF-8"
        )
    if recording.period > _LONGEST_PERIOD and "t" not in table.layout.factors:
        raise table.error(
            table.layout.header_line,
            f"the times are {recording.period:g} apart, which is ambiguous. "
            "Give their unit in the header: t [s], t [ms] or t [ns]",
        )
    return recording


def _sort(
    table: Table, columns: list[str], recording: SortedLog, progress: Callable[[float], None]
) -> None:
    size = table.path.stat().st_size
    typical = 0.0
    for chunk in table.chunks():
        stamps = chunk.values["t"]
        agents = chunk.values["agent" if "agent" in chunk.values else "id"]
        if not (placed := (np.abs(stamps) < 1e20) & (agents != "")).all():
            raise table.error(chunk.lines[placed.argmin()], "the time or the agent is missing")
        recording.add(stamps, agents.tolist(), np.column_stack([chunk.values[c] for c in columns]))
        typical = float(np.median(stamps))
        progress(min(table.characters_read / size, 1))
    recording.seal(1.0 if "t" in table.layout.factors else epoch_scale(typical))


def _columns(table: Table) -> tuple[list[str], list[str]]:
    """The names of the state columns and of the input columns."""
    found = {"agent" if name == "id" else name for name in table.layout.places}
    if "x0" in found and "x" not in found:
        for title in table.layout.unknown.values():
            if re.match(r"[xu]_?\d{3,}\b", title):
                raise TooLargeError(
                    f"{table.path} has a column {title[:40]}, but the limit is {MAX_STATES} "
                    "states and as many inputs for each agent"
                )
        states, inputs = (
            list(takewhile(found.__contains__, (f"{letter}{k}" for k in range(MAX_STATES))))
            for letter in "xu"
        )
        for name in sorted(found):
            if name[1:].isdigit() and name not in states + inputs:
                before = f"{name[0]}{len(states if name[0] == 'x' else inputs)}"
                raise table.error(
                    table.layout.header_line, f"there is a column {name}, but no {before}"
                )
        inputs = inputs or ["u0"]
    else:
        axes = "xyz" if "vz" in found and "uz" in found else "xy"
        if len(lacking := {"vz", "uz"} - found) == 1:
            present = " and ".join(name for name in ("z", "vz", "uz") if name in found)
            warn(f"{table.path} has {present} but no column {lacking.pop()}, so it is read as 2-D")
        states = [*axes, *(f"v{a}" for a in axes)]
        inputs = [f"u{a}" for a in axes]
    needed = ["t", "agent", *states, *inputs]
    if spare := sorted(name for name in found - {*needed} if name[1:].isdigit()):
        warn(f"{table.path} is read by {', '.join(states + inputs)}, so {spare[0]} is not used")
    if missing := [name for name in needed if name not in found]:
        cause = (
            "the log has no inputs, without which nothing can be learned: "
            if inputs[0] in missing
            else ""
        )
        raise table.error(
            table.layout.header_line,
            f"{cause}no column {', '.join(missing)} was found. A log needs {', '.join(needed)}",
        )
    return states, inputs
