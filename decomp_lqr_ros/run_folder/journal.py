"""``journal.jsonl``: the fleet, its events and five frames a second, one JSON object a line."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg, sparse

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.events import Event
from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.lqr.couplings import dense
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.robots.migration import migrate_table

FORMAT_VERSION = 1
FRAME_SECONDS = 0.2

EXTREMES = {
    "closest": min,
    "clearance": min,
    "deformation": max,
    "true_closest": min,
    "true_clearance": min,
    "true_deformation": max,
    "true_to_people": min,
    "peak_error": max,
    "true_peak_error": max,
}
"""The figures of which a frame holds the worst since the frame before, and which that is."""

IN_SHAPE = ("holding", "moving")
"""The phases in which the robots are on their slots."""

LASTING = ("troubles", "goal", "route", "seen", "true_obstacles")
"""The keys that a frame has only when they change. A journal as read has them in every frame."""

MOST_DRAWN = 400
"""The robots whose names and positions a journal has."""

_MOST_FRAMES = 2000  # that are kept of a journal as it is read
_MOST_EDGES = 5000
_MOST_EIGENVALUES = 1000
_FIGURES = ("cost", "error", "worst", "delay", "delivered", "uncertainty")


def as_line(kind: str, /, **entry: Any) -> str:
    """Return one line of the journal."""
    return json.dumps({"entry": kind, **entry}, separators=(",", ":")) + "\n"


def finite(value: float | None) -> float | None:
    """Return the value, or None where JSON has no way to write it."""
    return float(value) if value is not None and math.isfinite(value) else None


def drawn(points: Array) -> list[list[float]]:
    """Return the points of the robots that a report draws, to a tenth of a millimetre."""
    return points[:MOST_DRAWN].round(4).tolist()


def fleet_line(names: Sequence[str], problem: Problem, radii: Array) -> str:
    """Return the first line: who the robots are, and how they are linked.

    Its safe distance is that of the two smallest robots.
    """
    first, second = sparse.triu(problem.G1, 1).nonzero()
    edges = np.column_stack([first, second])[second < MOST_DRAWN][:_MOST_EDGES]
    small = problem.N <= _MOST_EIGENVALUES
    spectrum = linalg.eigvalsh(dense(problem.G1), dense(problem.G2)).tolist() if small else []
    return as_line(
        "fleet",
        format_version=FORMAT_VERSION,
        agents=len(names),
        names=list(names[:MOST_DRAWN]),
        edges=edges.tolist(),
        spectrum=spectrum,
        safe_distance=2 * float(np.sort(radii)[:2].mean()),
        radii=radii[: min(problem.N, MOST_DRAWN)].tolist(),
    )


def frame_line(status: Status, more: dict[str, Any]) -> str:
    """Return the line for one tick's ``status``, with ``more`` keys."""
    figures = {name: finite(getattr(status, name)) for name in _FIGURES}
    return as_line(
        "frame",
        time=round(status.time, 3),
        phase=status.phase,
        missing=np.flatnonzero(status.members & ~status.healthy).tolist(),
        let_go=np.flatnonzero(~status.members).tolist(),
        positions=drawn(status.positions),
        slots=drawn(status.slots),
        headings=drawn(status.headings),
        leader=drawn(status.leader),
        **figures,
        **more,
    )


def keeps_shape(status: Status) -> bool:
    """Whether the fleet has a shape to keep at this tick, as against forming or changing one."""
    return status.phase in IN_SHAPE or math.isfinite(status.deformation)


def event_line(event: Event) -> str:
    """Return the line for an event."""
    return as_line("event", **asdict(event))


@dataclass
class Journal:
    """A journal as read. The ``frames`` of a long run are thinned, but keep the ``EXTREMES``."""

    fleet: dict[str, Any] = field(default_factory=dict)
    frames: list[dict[str, Any]] = field(default_factory=list)
    events: list[dict[str, Any]] = field(default_factory=list)
    stride: int = 1
    """How many of the file's frames each of the ``frames`` stands for."""

    def series(self, name: str) -> Array:
        """Return one figure of every frame, with NaN where it is missing."""
        return np.array([frame.get(name) for frame in self.frames], dtype=float)

    def has(self, name: str) -> bool:
        """Whether a figure can be drawn over time: there are frames, and some have a value."""
        return len(self.frames) > 1 and bool(np.isfinite(self.series(name)).any())


def read_journal(folder: Path, more: Iterable[str] = ()) -> Journal:
    """Read what there is, and ``more`` lines. Those that a kill or a full disk cut off are lost."""
    journal = Journal()
    lasting: dict[str, Any] = {}
    merged = 0  # frames of the file that the last frame stands for
    try:
        with (folder / "journal.jsonl").open(encoding="utf-8", errors="replace") as file:
            for entry in filter(None, map(_entry, chain(file, more))):
                kind = entry.pop("entry")
                if kind == "fleet":
                    journal.fleet = entry
                elif kind == "event":
                    journal.events.append(entry)
                else:
                    lasting |= {key: entry[key] for key in LASTING if key in entry}
                    merged = _add_frame(journal, entry | lasting, merged)
    except OSError as error:
        raise InputError(f"{folder} is no run folder: journal.jsonl: {error.strerror}") from None
    if journal.fleet.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{folder}/journal.jsonl is damaged, or comes from a later release")
    _migrate_journal(journal)
    return journal


def _migrate_journal(journal: Journal) -> None:
    """Bring the journal of any earlier release into the present form."""
    fleet = journal.fleet
    if "radii" not in fleet and "safe_distance" in fleet:  # all robots had one size
        fleet["radii"] = [fleet["safe_distance"] / 2] * len(fleet["names"])
    for event in journal.events:
        if event["kind"] == "measured":
            details = event["details"]
            details["drives"] = migrate_table(np.array(details["drives"])).tolist()


def _add_frame(journal: Journal, frame: dict[str, Any], merged: int) -> int:
    """Add a frame to a journal whose last one stands for ``merged``. Return that count anew."""
    frames = journal.frames
    if merged % journal.stride:
        frames[-1] = _merged(frames[-1], frame)
        return merged + 1
    if len(frames) == _MOST_FRAMES:
        journal.frames = list(map(_merged, frames[::2], frames[1::2]))
        journal.stride *= 2
    journal.frames.append(frame)
    return 1


def _entry(line: str) -> dict[str, Any] | None:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return None
    known = isinstance(entry, dict) and entry.get("entry") in ("fleet", "event", "frame")
    return entry if known else None


def worst_of(*frames: Mapping[str, Any]) -> dict[str, float]:
    """Return each of the ``EXTREMES`` that some of the ``frames`` have a finite value for."""
    found = {}
    for name, worst in EXTREMES.items():
        values = [frame[name] for frame in frames if finite(frame.get(name)) is not None]
        if values:
            found[name] = float(worst(values))
    return found


def _merged(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    return later | worst_of(earlier, later)
