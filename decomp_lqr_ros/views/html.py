"""The parts of a page that needs no network. Arguments are text unless they are called HTML."""

import base64
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from pathlib import Path

from matplotlib.figure import Figure

from decomp_lqr_ros.errors import writing
from decomp_lqr_ros.lqr.archive import replacing

_MOST_LOG_ROWS = 3000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


@dataclass(frozen=True)
class Chart:
    """A ``figure`` under its ``title`` and ``caption``. As a file it is called ``name``."""

    name: str
    title: str
    figure: Figure
    caption: str = ""


def page(title: str, *parts: str) -> str:
    """A whole page, of ``parts`` that are HTML. The browser is told to load nothing else."""
    style = files("decomp_lqr_ros.views").joinpath("html.css").read_text(encoding="utf-8")
    lines = [
        "<!doctype html>",
        f'<html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<style>{style}</style>",
        f"<h1>{escape(title)}</h1>",
        *filter(None, parts),
        "</html>\n",
    ]
    return "\n".join(lines)


def save(path: Path, text: str) -> Path:
    """Write a page, and return its path."""
    with writing(path), replacing(path) as file:
        file.write(text.encode(errors="replace"))
    return path


def save_charts(folder: Path, charts: dict[str, Figure], kind: str) -> None:
    """Write each chart as a file of this ``kind``: pdf or svg."""
    with writing(f"in {folder}"):
        for name, figure in charts.items():
            figure.savefig(folder / f"{name}.{kind}")


def heading(text: str) -> str:
    """The title of a section."""
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str, style: str = "plain") -> str:
    """A paragraph in a ``style`` of html.css, or nothing if there is no text."""
    return f'<p class="{style}">{escape(text, quote=False)}</p>' if text else ""


def fold(title: str, body: str) -> str:
    """HTML that is shown once its ``title`` is clicked, or nothing if there is no ``body``."""
    return f"<details><summary>{escape(title)}</summary>{body}</details>" if body else ""


def grid(charts: Iterable[Chart]) -> str:
    """Charts side by side, or on a phone one below the other."""
    sections = "".join(
        f"<section>{heading(chart.title)}{paragraph(chart.caption)}{_image(chart)}</section>\n"
        for chart in charts
    )
    return f'<div class="grid">\n{sections}</div>' if sections else ""


def table(header: Sequence[str], rows: Iterable[Sequence[str]], style: str = "plain") -> str:
    """A table in a ``style`` of html.css, with every row shown. A wide one scrolls sideways."""
    lines = [_row("th", header)] if header else []
    lines += [_row("td", row) for row in rows]
    return f'<div class="table"><table class="{style}">{"".join(lines)}</table></div>'


def folded_log(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Rows in the order of time, in a fold that counts them. A very long log keeps its end."""
    if not rows:
        return ""
    shown = rows[-_MOST_LOG_ROWS:]
    count = row_count(rows)
    if len(shown) < len(rows):
        count = f"the last {len(shown)} of {count}; journal.jsonl has them all"
    return fold(f"{title} ({count})", table(header, shown, "log"))


def row_count(rows: Sequence[Sequence[str]]) -> str:
    """How many rows there are, in words."""
    return "1 row" if len(rows) == 1 else f"{len(rows)} rows"


def shortened(text: str, most: int) -> str:
    """At ``most`` so many characters of a text, and an ellipsis if it had more."""
    return text if len(text) <= most else f"{text[:most]}…"


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _image(chart: Chart) -> str:
    file = io.BytesIO()
    chart.figure.savefig(file, format="png", dpi=1.4 * chart.figure.dpi)
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return f'<img alt="{escape(chart.title)}" src="{source}">'
