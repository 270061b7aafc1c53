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

FORMAT_VERSION = 1
FRAME_SECONDS = 0.2

EXTREMES = {
    "closest": min,
    "clearance": min,
    "deformation": max,
    "true_closest": min,
    "true_clearance": min,
    "true_deformation": max,
}
"""The figures of which a frame holds the worst since the frame before, and which that is."""

_MOST_DRAWN = 400  # robots
_MOST_FRAMES = 2000
_FIGURES = ("cost", "error", "worst", "delay", "delivered", "uncertainty")


def as_line(kind: str, /, **entry: Any) -> str:
    """One line of the journal."""
    return json.dumps({"entry": kind, **entry}, separators=(",", ":")) + "\n"


def finite(value: float | None) -> float | None:
    """The value, or None where JSON has no way to write it."""
    return float(value) if value is not None and math.isfinite(value) else None


def drawn(points: Array) -> list[list[float]]:
    """The robots that a report draws, to a tenth of a millimetre."""
    return points[:_MOST_DRAWN].round(4).tolist()


def fleet_line(names: Sequence[str], problem: Problem, radii: Array) -> str:
    """The first line: who the robots are, and how they are linked.

    Its safe distance is that of the two smallest.
    """
    first, second = sparse.triu(problem.G1, 1).nonzero()
    edges = np.column_stack([first, second])[second < _MOST_DRAWN][:5000]
    small = problem.N <= 1000
    spectrum = linalg.eigvalsh(dense(problem.G1), dense(problem.G2)).tolist() if small else []
    return as_line(
        "fleet",
        format_version=FORMAT_VERSION,
        agents=len(names),
        names=list(names[:_MOST_DRAWN]),
        edges=edges.tolist(),
        spectrum=spectrum,
        safe_distance=2 * float(np.sort(radii)[:2].mean()),
        radii=radii[: min(problem.N, _MOST_DRAWN)].tolist(),
    )


def frame_line(status: Status, more: dict[str, Any]) -> str:
    """A tick, and ``more`` about it."""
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


def event_line(event: Event) -> str:
    """An event."""
    return as_line("event", **asdict(event))


@dataclass
class Journal:
    """A journal as read. The ``frames`` of a long run are thinned, but keep the ``EXTREMES``."""

    fleet: dict[str, Any] = field(default_factory=dict)
    frames: list[dict[str, Any]] = field(default_factory=list)
    events: list[dict[str, Any]] = field(default_factory=list)

    def series(self, name: str) -> Array:
        """One figure of every frame, with NaN where it is missing."""
        return np.array([frame.get(name) for frame in self.frames], dtype=float)


def read_journal(folder: Path, more: Iterable[str] = ()) -> Journal:
    """Read what there is, and ``more`` lines. Those that a kill or a full disk cut off are lost."""
    journal, stride, since = Journal(), 1, 0
    try:
        with (folder / "journal.jsonl").open(encoding="utf-8", errors="replace") as file:
            for entry in filter(None, map(_entry, chain(file, more))):
                kind = entry.pop("entry")
                if kind == "fleet":
                    journal.fleet = entry
                elif kind == "event":
                    journal.events.append(entry)
                elif since % stride:
                    journal.frames[-1], since = _merged(journal.frames[-1], entry), since + 1
                else:
                    if len(frames := journal.frames) == _MOST_FRAMES:
                        journal.frames = list(map(_merged, frames[::2], frames[1::2]))
                        stride = 2 * stride
                    journal.frames.append(entry)
                    since = 1
    except OSError as error:
        raise InputError(f"{folder} is no run folder: journal.jsonl: {error.strerror}") from None
    if journal.fleet.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{folder}/journal.jsonl is damaged, or comes from a later release")
    return journal


def _entry(line: str) -> dict[str, Any] | None:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return None
    known = isinstance(entry, dict) and entry.get("entry") in ("fleet", "event", "frame")
    return entry if known else None


def worst_of(*frames: Mapping[str, Any]) -> dict[str, float]:
    """Each of the ``EXTREMES`` that some of the ``frames`` have a finite value for."""
    found = {}
    for name, worst in EXTREMES.items():
        values = [frame[name] for frame in frames if finite(frame.get(name)) is not None]
        if values:
            found[name] = float(worst(values))
    return found


def _merged(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    return later | worst_of(earlier, later)
