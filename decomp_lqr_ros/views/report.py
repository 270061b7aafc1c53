"""``report.html``: one page that needs no network and runs no script."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.lqr.archive import replacing
from decomp_lqr_ros.lqr.loading import load_gain
from decomp_lqr_ros.run_folder.folder import gain_path
from decomp_lqr_ros.run_folder.journal import Journal
from decomp_lqr_ros.run_folder.summary import figures
from decomp_lqr_ros.views import charts
from decomp_lqr_ros.views.animation import Animation

_MOST_EVENTS, _MOST_GAINS = 500, 40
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
img { max-width: 100% } table { border-collapse: collapse; width: 100% }
td, th { text-align: left; vertical-align: top; padding: .25em 1em .25em 0;
         border-bottom: 1px solid #e1e5ea; overflow-wrap: break-word }
"""


def write_report(folder: Path, journal: Journal, summary: dict[str, Any]) -> Path:
    """Write the page and return its path."""
    title, path = escape(f"Formation run {folder.absolute().name}"), folder / "report.html"
    panels = [("Figures", _table((), figures(summary))), *_pictures(folder, journal, summary)]
    page = (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<style>{_STYLE}</style>\n<h1>{title}</h1>\n"
        f"<p>{escape(summary.get('failure') or '')}</p>\n<main>\n"
        + "".join(f"<section><h2>{name}</h2>{body}</section>\n" for name, body in panels)
        + f"</main>\n{_robots(journal, summary)}"
        f"<h2>Certificate</h2>{_certificate(summary['certificate'])}\n"
        f"<h2>Events</h2>{_events(journal.events)}\n</html>\n"
    )
    try:
        with replacing(path) as file:
            file.write(page.encode(errors="replace"))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}") from None
    return path


def _pictures(folder: Path, journal: Journal, summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    def has(name: str) -> bool:
        return len(journal.frames) > 1 and bool(np.isfinite(journal.series(name)).any())

    def chart(title: str, figure: Figure) -> tuple[str, str]:
        file = io.BytesIO()
        figure.savefig(file, format="png")
        return title, _image(title, "png", file.getvalue())

    if has("positions"):
        shown, count = len(journal.fleet["names"]), journal.fleet["agents"]
        title = "The fleet" + (f" (the first {shown} of {count} robots)" if shown < count else "")
        yield title, _image(title, "gif", Animation(journal, 5.2).animation())
        yield chart("Paths", charts.paths(journal))
    if has("cost"):
        yield chart("Cost and formation error", charts.cost_and_error(journal))
    if has("closest"):
        yield chart("Least distance between robots", charts.least_distance(journal))
    if rows := list(_first_rows(folder, summary["gains"][-_MOST_GAINS:])):
        versions, entries = map(list, zip(*rows, strict=True))
        yield chart("The first agent's gain on its own state", charts.gains(versions, entries))
    yield chart("The graph", charts.graph(journal))
    if journal.fleet["spectrum"]:
        yield chart("Its spectrum", charts.spectrum(journal))


def _first_rows(folder: Path, versions: list[dict[str, Any]]) -> Iterator[tuple[Any, np.ndarray]]:
    """Each gain's entries from the first agent's state to its first input."""
    for entry in versions:
        try:
            gain = load_gain(gain_path(folder, entry["version"]))
        except InputError:
            continue
        N, _, n = gain.shape
        yield entry, np.array([-gain(np.eye(1, N * n, k)[0])[0] for k in range(n)])


def _robots(journal: Journal, summary: dict[str, Any]) -> str:
    if not (measured := summary.get("robots")):
        return ""
    rows = [
        [name, *("" if value is None else f"{round(value, 3):.3g}" for value in values)]
        for name, *values in zip(journal.fleet["names"], *measured.values(), strict=False)
    ]
    return f"<h2>What each drive measured</h2>{_table(['Robot', *measured], rows)}\n"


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
    return f'<img alt="{title}" src="data:image/{kind};base64,{base64.b64encode(data).decode()}">'
