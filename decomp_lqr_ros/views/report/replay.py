"""The replay: the journal's frames as JSON of a bounded size, and the script that draws them."""

import json
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

import numpy as np

from decomp_lqr_ros.run_folder.journal import LASTING, Journal
from decomp_lqr_ros.sim.clutter import WALKER
from decomp_lqr_ros.views import html

Timeline = list[tuple[float, Any]]
"""Each value of something, with the time from which it holds."""

_MOST_POSES = 80_000  # frames times robots, at some 35 bytes each
_MOST_TIMELINE_BYTES = 500_000
_MOVING = ("positions", "slots", "true_positions", "leader", "people", "headings")


def section(journal: Journal) -> str:
    """The replay as HTML with its style, data and script, or nothing if no robot was recorded."""
    if not journal.has("positions"):
        return ""
    data, notes = replay_data(journal)
    # No "<" is left, so no name or message can end the script element.
    as_json = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")
    return (
        f"<style>{_asset('replay.css')}</style>\n"
        f'<section id="replay">{html.heading("Replay")}{_asset("replay.html")}'
        f"{html.paragraph(' '.join(notes), 'note')}</section>\n"
        f'<script type="application/json" id="replay-data">{as_json}</script>\n'
        f'<script type="module">{_asset("replay.js")}</script>'
    )


def replay_data(journal: Journal) -> tuple[dict[str, Any], list[str]]:
    """What the script draws, and a sentence on each thing that had to be thinned."""
    fleet = journal.fleet
    shown = len(fleet["names"])
    frames = _spread(journal.frames, _MOST_POSES // shown)
    notes = []
    if shown < fleet["agents"]:
        notes.append(f"The first {shown} of {fleet['agents']} robots are shown.")
    was_thinned = any(event["kind"] == "thinning" for event in journal.events)
    if was_thinned or journal.stride > 1 or len(frames) < len(journal.frames):
        gap = np.diff([frame["time"] for frame in frames]).max()
        notes.append(
            f"The replay is thinned to {len(frames)} frames, up to {gap:.1f}\xa0s apart. "
            "Robots move straight between them, and shorter events may be missed."
        )

    whole = _timelines(journal)
    timelines = {name: _bounded(timeline) for name, timeline in whole.items()}
    if thinned := [name for name in whole if len(timelines[name]) < len(whole[name])]:
        notes.append(f"Only some of the changes are shown of: {', '.join(thinned)}.")

    data = {
        "names": fleet["names"],
        "radii": fleet["radii"],
        "dimensions": len(frames[0]["positions"][0]),
        "personRadius": WALKER,
        # Point masses face no way.
        "hasHeadings": any(np.any(frame.get("headings", 0)) for frame in frames),
        "frames": [_frame(frame) for frame in frames],
        "timelines": timelines,
    }
    return data, notes


def _asset(name: str) -> str:
    return files("decomp_lqr_ros.views.report").joinpath(name).read_text(encoding="utf-8")


def _frame(frame: dict[str, Any]) -> dict[str, Any]:
    """A frame with its coordinates in flat lists, as millimetres and milliradians."""
    packed = {"time": frame["time"], "phase": frame["phase"]}
    for key in _MOVING:
        values = np.ravel(np.array(frame.get(key, []), float))
        if len(values) and np.isfinite(values).all():
            packed[key] = np.rint(1000 * values).astype(np.int64).tolist()
    return packed


def _timelines(journal: Journal) -> dict[str, Timeline]:
    """Everything that changes only now and then."""
    timelines = {
        key: _changes((frame["time"], frame.get(key, [])) for frame in journal.frames)
        for key in (*LASTING, "missing", "let_go")
    }
    timelines["walls"] = []
    timelines["command"] = []
    timelines["links"] = [(0.0, journal.fleet["edges"])]
    has_routes = any("route" in frame for frame in journal.frames)
    for event in journal.events:
        time = event["time"]
        details = event["details"]
        if event["kind"] == "world":
            timelines["walls"].append((time, details))
        elif event["kind"] == "command":
            timelines["command"].append((time, event["text"]))
        elif event["kind"] == "graph":
            links = np.reshape(details["links"], (-1, 3))[:, :2].astype(int)
            drawn = links[links.max(1) < len(journal.fleet["names"])]
            timelines["links"].append((time, drawn.tolist()))
        elif event["kind"] == "route" and not has_routes:  # as earlier releases recorded it
            timelines["route"].append((time, details["line"]))
    return timelines


def _changes(values: Iterable[tuple[float, Any]]) -> Timeline:
    timeline: Timeline = []
    for time, value in values:
        if not timeline or value != timeline[-1][1]:
            timeline.append((time, value))
    return timeline


def _bounded(timeline: Timeline) -> Timeline:
    while len(timeline) > 2 and len(json.dumps(timeline)) > _MOST_TIMELINE_BYTES:
        timeline = _spread(timeline, max(len(timeline) // 2, 2))
    return timeline


def _spread(entries: list[Any], most: int) -> list[Any]:
    """At ``most`` so many of the ``entries``, evenly spread, with the first and the last."""
    if len(entries) <= most:
        return entries
    return [entries[round(index)] for index in np.linspace(0, len(entries) - 1, most)]
