"""The parts of a page that needs no network and runs no script."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from decomp_lqr_ros.errors import writing
from decomp_lqr_ros.lqr.archive import replacing

Panel = tuple[str, str]
"""A title, and HTML."""
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2733; background: #fff;
       max-width: 1160px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em; overflow-wrap: anywhere } h2 { font-size: 1.1em; margin: 1.2em 0 .4em }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(480px, 100%), 1fr));
       gap: 0 2em }
div { max-height: 30em; overflow: auto } p { margin: .4em 0 }
img { width: 100% } table { border-collapse: collapse; width: 100% }
td, th { text-align: left; vertical-align: top; padding: .25em 1em .25em 0;
         border-bottom: 1px solid #e1e5ea; overflow-wrap: break-word }
"""


def page(title: str, *parts: str) -> str:
    """A whole page. Its arguments are HTML."""
    return (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<style>{_STYLE}</style>\n<h1>{title}</h1>\n" + "\n".join(parts) + "\n</html>\n"
    )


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


def chart(title: str, figure: Figure, sentence: str = "") -> Panel:
    """A figure, under a ``sentence`` that says what it shows."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=1.4 * figure.dpi)
    return title, f"<p>{escape(sentence)}</p>" * bool(sentence) + image(
        title, "png", file.getvalue()
    )


def grid(panels: Iterable[Panel]) -> str:
    """Panels side by side, or on a phone one below the other."""
    sections = (f"<section><h2>{escape(title)}</h2>{body}</section>\n" for title, body in panels)
    return f"<main>\n{''.join(sections)}</main>\n"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of plain text."""

    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return (
        f"<table>{row('th', header) if header else ''}{''.join(row('td', r) for r in rows)}</table>"
    )


def image(title: str, kind: str, data: bytes) -> str:
    """A picture within the page."""
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return f'<img alt="{escape(title)}" src="{source}">'
