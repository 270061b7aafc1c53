"""``report.html``: one page that needs no network and runs no script."""

import re
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.run_folder.prediction import worst_prediction
from decomp_lqr_ros.run_folder.summary import figures
from decomp_lqr_ros.views import charts, html
from decomp_lqr_ros.views.animation import Animation

Chart = tuple[str, str, Figure]
"""A file's name, a title and the figure."""
_MOST_EVENTS = 500
_SENTENCES = {
    "cost": "Both are measured from the slots, so they rise whenever the shape changes.",
    "distance": "The safety filter keeps the robots above the dashed line.",
    "motion": "Where the two lines agree, the learned model describes the robot.",
    "kappa": "How hard the gain corrects each pattern of error. A larger λ is a pattern in which "
    "neighbours disagree more.",
    "gains": "Trace P is the cost to be expected from a random error of the fleet. Less is better.",
}
_TESTS = {
    "spectrum": ("Poles of the continuous loop", "Every error dies away, with no delay."),
    "sampled": ("Poles of the sampled loop", "So it does at the control rate, with the delay."),
    "lyapunov": ("Lyapunov test (Theorem 7)", "The mean robot's cost falls on the real ones too."),
    "small_gain": (
        "Small-gain test (Theorem 8)",
        "The robots differ too little to upset the loop.",
    ),
    "performance": ("Cost bound (Theorem 9)", "What the robots' differences can cost at most."),
}
_HURWITZ = "the open loop is not Hurwitz"


def write_report(
    folder: Path, journal: Journal, summary: dict[str, Any], vector: str | None = None
) -> Path:
    """Write the page, and its charts as ``vector`` files if that is asked for. Return its path."""
    drawn = [*_learned(folder, journal, summary), *_of_the_run(journal)]
    panels = (html.chart(title, figure, _SENTENCES.get(name, "")) for name, title, figure in drawn)
    scenario, version = (summary.get(name) for name in ("scenario", "version"))
    about = f"The scenario is {scenario}. " * bool(scenario) + f"Version {version}." * bool(version)
    text = html.page(
        escape(f"Formation run {folder.absolute().name}"),
        *(f"<p>{escape(line)}</p>" for line in (about, summary.get("failure")) if line),
        html.grid([("Figures", html.table((), figures(summary))), *_animation(journal)]),
        _robots(journal, summary),
        html.grid(panels),
        f"<h2>Certificate</h2>{_certificate(summary)}",
        f"<h2>Events</h2>{_events(journal.events)}",
    )
    if vector:
        html.save_charts(folder, {name: figure for name, _, figure in drawn}, vector)
    return html.save(folder / "report.html", text)


def _has(journal: Journal, name: str) -> bool:
    return len(journal.frames) > 1 and bool(np.isfinite(journal.series(name)).any())


def _animation(journal: Journal) -> Iterator[html.Panel]:
    if _has(journal, "positions"):
        shown, count = len(journal.fleet["names"]), journal.fleet["agents"]
        title = "The fleet" + (f" (the first {shown} of {count} robots)" if shown < count else "")
        yield title, html.image(title, "gif", Animation(journal, 5.2).animation())


def _of_the_run(journal: Journal) -> Iterator[Chart]:
    if _has(journal, "positions"):
        yield "paths", "Paths", charts.paths(journal)
    if _has(journal, "cost"):
        yield "cost", "Cost and formation error", charts.cost_and_error(journal)
    if _has(journal, "closest"):
        yield "distance", "Least distance between robots", charts.least_distance(journal)


def _learned(folder: Path, journal: Journal, summary: dict[str, Any]) -> Iterator[Chart]:
    if found := worst_prediction(folder, journal):
        yield "motion", f"The learned model that fits least: {found.robot}", charts.motion(found)
    if summary.get("modes"):
        of_robots = summary["outcome"] != "learned"  # a log may be of any linear plant
        yield "kappa", "The learned gain: κ against λ", charts.kappas(summary["modes"], of_robots)
    if summary.get("costs"):
        yield "gains", "Its cost beside that of the starting gain", charts.costs(summary["costs"])


def _robots(journal: Journal, summary: dict[str, Any]) -> str:
    """Robots with the same parameters share a row."""
    if not (measured := summary.get("robots")):
        return ""
    errors, alike = summary.get("robot_errors") or {}, dict[tuple[str, ...], list[str]]()
    for k, name in enumerate(journal.fleet["names"][: min(map(len, measured.values()))]):
        cells = (
            _within(values[k], errors[label][k] if label in errors else None)
            for label, values in measured.items()
        )
        alike.setdefault(tuple(cells), []).append(name)
    rows = [
        [names[0] + (f" and {len(names) - 1} more" if names[1:] else ""), *cells]
        for cells, names in alike.items()
    ]
    titles = (re.sub(r"^least (\w+)", r"\1 dead band", label) for label in measured)
    return (
        "<h2>What was learned of each robot</h2><p>± is one standard error, by the fit's own "
        "residuals. Robots that the data cannot tell apart share one mass and drag. A dead band is "
        "given as the smallest command that was seen to act.</p>"
        f"<div>{html.table(['Robot', *titles], rows)}</div>\n"
    )


def _within(value: float | None, error: float | None) -> str:
    """A figure with as many decimals as its error leaves meaning to, from none to four."""
    if value is None or not error:
        return "" if value is None else f"{round(value, 3):.3g}"
    decimals = int(np.clip(-np.floor(np.log10(error / 3)), 0, 4))
    return f"{value:.{decimals}f}\xa0±\xa0{max(error, 1e-4):.{decimals}f}"


def _certificate(summary: dict[str, Any]) -> str:
    certificate = summary["certificate"]
    if controller := summary.get("controller"):
        return f"<p>None. The controller {escape(controller)} steered, and was not checked.</p>"
    if not certificate:
        return "<p>No gain was active.</p>"
    plainly = f"{_HURWITZ}: a robot left alone does not return to its slot, which the test needs"
    rows = [
        (". ".join(_TESTS[name]), test["verdict"], test["detail"].replace(_HURWITZ, plainly))
        for name, test in certificate["tests"].items()
    ]
    return (
        f"<p>The last gain is <b>{'stable' if certificate['stable'] else 'not stable'}</b> on the "
        "estimated models. That is evidence about the real robots, not proof. The three theorems "
        "are sufficient tests: a stable loop may fail them.</p>"
    ) + html.table(("Test", "Verdict", "Detail"), rows)


def _events(events: list[dict[str, Any]]) -> str:
    rows = [(f"{e['time']:.1f}\xa0s", e["kind"], e["text"][:1000]) for e in events[-_MOST_EVENTS:]]
    cut = f"<p>The last {len(rows)} of {len(events)}.</p>" if len(rows) < len(events) else ""
    return cut + html.table(("Time", "Kind", "What happened"), rows)
