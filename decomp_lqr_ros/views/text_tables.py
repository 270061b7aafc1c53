"""Plain-text tables for the terminal."""

from collections.abc import Sequence


def table(title: str, header: Sequence[str], cells: Sequence[Sequence[object]]) -> str:
    """The title, then left-aligned columns."""
    rows = [list(map(str, row)) for row in cells]
    widths = [max(len(row[k]) for row in (header, *rows)) for k in range(len(header))]
    rule = ["-" * width for width in widths]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, rule, *rows))
    return "\n".join(["", title, *lines])


def duration(seconds: float) -> str:
    """A time in the unit that suits it."""
    for unit, size in (("days", 86400), ("h", 3600), ("s", 1)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{1e3 * seconds:.3g} ms"
