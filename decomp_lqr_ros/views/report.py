"""``report.html``: one page that needs no network and runs no script."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from decomp_lqr_ros.errors import writing
from decomp_lqr_ros.lqr.archive import replacing
from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.run_folder.prediction import worst_prediction
from decomp_lqr_ros.run_folder.summary import figures
from decomp_lqr_ros.views import charts
from decomp_lqr_ros.views.animation import Animation

Panel = tuple[str, str]
"""A title, and HTML."""

_MOST_EVENTS = 500
_TESTS = {
    "spectrum": "Poles of the continuous loop",
    "sampled": "Poles of the sampled loop",
    "lyapunov": "Lyapunov test (Theorem 7)",
    "small_gain": "Small-gain test (Theorem 8)",
    "performance": "Cost bound (Theorem 9)",
}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2733; background: #fff;
       max-width: 1160px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em } h2 { font-size: 1.1em; margin: 1.2em 0 .4em }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(480px, 100%), 1fr));
       gap: 0 2em }
div { max-height: 26em; overflow: auto }
img { max-width: 100% } table { border-collapse: collapse; width: 100% }
td, th { text-align: left; vertical-align: top; padding: .25em 1em .25em 0;
         border-bottom: 1px solid #e1e5ea; overflow-wrap: break-word }
"""


def write_report(folder: Path, journal: Journal, summary: dict[str, Any]) -> Path:
    """Write the page and return its path."""
    title, path = escape(f"Formation run {folder.absolute().name}"), folder / "report.html"
    run = [("Figures", _table((), figures(summary))), *_flight(journal)]
    page = (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<style>{_STYLE}</style>\n<h1>{title}</h1>\n"
        f"<p>{escape(summary.get('failure') or '')}</p>\n"
        f"{_grid(run[:2])}{_robots(journal, summary)}"
        f"{_grid([*_learned(folder, journal, summary), *run[2:]])}"
        f"<h2>Certificate</h2>{_certificate(summary['certificate'])}\n"
        f"<h2>Events</h2>{_events(journal.events)}\n</html>\n"
    )
    with writing(path), replacing(path) as file:
        file.write(page.encode(errors="replace"))
    return path


def _flight(journal: Journal) -> Iterator[Panel]:
    def has(name: str) -> bool:
        return len(journal.frames) > 1 and bool(np.isfinite(journal.series(name)).any())

    if has("positions"):
        shown, count = len(journal.fleet["names"]), journal.fleet["agents"]
        title = "The fleet" + (f" (the first {shown} of {count} robots)" if shown < count else "")
        yield title, _image(title, "gif", Animation(journal, 5.2).animation())
        yield _chart("Paths", charts.paths(journal))
    if has("cost"):
        yield _chart("Cost and formation error", charts.cost_and_error(journal))
    if has("closest"):
        yield _chart("Least distance between robots", charts.least_distance(journal))


def _learned(folder: Path, journal: Journal, summary: dict[str, Any]) -> Iterator[Panel]:
    if found := worst_prediction(folder, journal):
        yield _chart(f"The learned model that fits least: {found.robot}", charts.motion(found))
    if summary.get("modes"):
        of_robots = summary["outcome"] != "learned"  # a log may be of any linear plant
        yield _chart("The learned gain: κ against λ", charts.kappas(summary["modes"], of_robots))
    if summary.get("costs"):
        yield _chart("Its cost beside that of the starting gain", charts.costs(summary["costs"]))


def _robots(journal: Journal, summary: dict[str, Any]) -> str:
    """Robots with the same figures share a row."""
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
    return (
        "<h2>What was learned of each robot</h2><p>± is one standard error, by the fit's own "
        "residuals. Robots that the data cannot tell apart share one mass and drag. A least speed "
        "or turn is the smallest that was seen to act.</p>"
        f"<div>{_table(['Robot', *measured], rows)}</div>\n"
    )


def _within(value: float | None, error: float | None) -> str:
    """A figure with as many decimals as its error leaves meaning to, from none to four."""
    if value is None or not error:
        return "" if value is None else f"{round(value, 3):.3g}"
    decimals = int(np.clip(-np.floor(np.log10(error / 3)), 0, 4))
    return f"{value:.{decimals}f}\xa0±\xa0{max(error, 1e-4):.{decimals}f}"


def _chart(title: str, figure: Figure) -> Panel:
    file = io.BytesIO()
    figure.savefig(file, format="png")
    return title, _image(title, "png", file.getvalue())


def _grid(panels: Iterable[Panel]) -> str:
    sections = (f"<section><h2>{escape(title)}</h2>{body}</section>\n" for title, body in panels)
    return f"<main>\n{''.join(sections)}</main>\n"


def _certificate(certificate: dict[str, Any] | None) -> str:
    if not certificate:
        return "<p>No gain was in force.</p>"
    rows = [(_TESTS[name], t["verdict"], t["detail"]) for name, t in certificate["tests"].items()]
    return (
        f"<p>The last gain is <b>{'stable' if certificate['stable'] else 'not stable'}</b> on the "
        "estimated models. That is evidence about the real robots, not proof. The three theorems "
        "are sufficient tests: a stable loop may fail them.</p>"
    ) + _table(("Test", "Verdict", "Detail"), rows)


def _events(events: list[dict[str, Any]]) -> str:
    rows = [(f"{e['time']:.1f}\xa0s", e["kind"], e["text"][:1000]) for e in events[-_MOST_EVENTS:]]
    cut = f"<p>The last {len(rows)} of {len(events)}.</p>" if len(rows) < len(events) else ""
    return cut + _table(("Time", "Kind", "What happened"), rows)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return (
        f"<table>{row('th', header) if header else ''}{''.join(row('td', r) for r in rows)}</table>"
    )


def _image(title: str, kind: str, data: bytes) -> str:
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return f'<img alt="{escape(title)}" src="{source}">'
