"""Finds where a table begins, and which column is which, from its first lines."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from decomp_lqr_ros.readers.tables.cells import is_number
from decomp_lqr_ros.readers.tables.dialect import (
    DELIMITERS,
    is_comment,
    likeliest_delimiter,
    split,
    width,
)
from decomp_lqr_ros.readers.tables.lines import Lines
from decomp_lqr_ros.readers.tables.units import Units, readings_of, unit_word

_MENTIONED_UNIT = re.compile(r"(?:[\[(]|\b[txyz]_|\bin +|\bunits?\W+)(?!in )([a-zµ°]+)\b")


class LayoutError(Exception):
    """Its arguments are a line's number and what is wrong there."""


@dataclass(frozen=True)
class Column:
    """A column, with the other names it goes by. One with no ``units`` holds text."""

    name: str
    aliases: str = ""
    units: Units = field(default_factory=dict)


@dataclass
class Layout:
    """Rows of ``width`` cells begin at line ``first``, under a ``header`` if there is one.

    ``places`` says where each column that was found lies, and ``factors`` converts those with a
    stated unit to SI. ``unknown`` has the other columns' titles, by place.
    """

    delimiter: str
    first: int
    width: int
    places: dict[str, int] = field(default_factory=dict)
    factors: dict[str, float] = field(default_factory=dict)
    header: str = ""
    header_line: int = 0
    unknown: dict[int, str] = field(default_factory=dict)


def by_alias(columns: Sequence[Column]) -> dict[str, Column]:
    """The columns by each of the names that they go by."""
    return {alias: c for c in columns for alias in (c.name, *c.aliases.split())}


def find_layout(head: Lines, columns: Sequence[Column], least: int, order: Sequence[str]) -> Layout:
    """The layout under the first line that names ``least`` columns, or else by their ``order``."""
    known = by_alias(columns)
    for k, (number, line) in enumerate(head):
        bare = re.sub(r"(?<! ) +([\[(])", r"\1", line.lstrip("#%/ \ufeff"))
        below = [entry for entry in head[k + 1 :] if not is_comment(entry[1])]
        for delimiter in DELIMITERS:
            titles = [title.strip().lower() for title in split(bare, delimiter)]
            found = {place: recognised(title, known) for place, title in enumerate(titles)}
            named = {place: column for place, column in found.items() if column}
            if len(named) < least:
                continue
            # A remark or a title may mention the columns too, but a header fits the rows below.
            if below and (is_comment(line) or delimiter == " "):
                delimiter = likeliest_delimiter([text for _, text in below])
                cells = split(below[0][1], delimiter)
                names_below = sum(bool(recognised(cell, known)) for cell in cells)
                has_header_below = names_below >= least and not any(map(is_number, cells))
                fits = width(cells) <= width(titles) <= len(cells)
                if not fits or (has_header_below and _has_numbers(named)):
                    continue
            layout = Layout(delimiter, number + 1, width(titles), header=line, header_line=number)
            _convert(layout, _place(layout, named, titles), below[:1])
            _check_titles([entry for entry in head if entry[0] < number], layout, known)
            used = set(layout.places.values())
            layout.unknown = {k: title for k, title in enumerate(titles) if title and k not in used}
            return layout
    if not order:
        wanted = ", ".join(column.name for column in columns[:8])
        raise LayoutError(head[0][0], f"no header with columns such as {wanted} was found")
    layout = _by_order([entry for entry in head if not is_comment(entry[1])], known, order)
    _check_titles([entry for entry in head if entry[0] < layout.first], layout, known)
    return layout


def _has_numbers(named: dict[int, tuple[Column, str]]) -> bool:
    """Whether a ``named`` column is numeric, so that a line of words cannot be a row."""
    return any(column.units for column, _ in named.values())


def _check_titles(titles: Lines, layout: Layout, known: dict[str, Column]) -> None:
    """Refuse a unit that stands above the table, where it would be passed over."""
    unstated = [known[name] for name in layout.places if name not in layout.factors]
    for number, line in titles:
        for unit in _MENTIONED_UNIT.findall(line.lower()):
            if column := next((c for c in unstated if c.units.get(unit, 1) != 1), None):
                raise LayoutError(
                    number,
                    f"it is not clear which columns are in {unit}. Give each its unit in the "
                    f"header, as in {column.name} [{unit}]",
                )


def recognised(title: str, known: dict[str, Column]) -> tuple[Column, str] | None:
    """The column that ``title`` names, and its unit."""
    readings = readings_of(title[:100])
    for name, unit in readings:
        # After an underscore an unknown word makes another name (x_error), not a unit.
        if name in known and (len(readings) == 1 or not unit or unit in known[name].units):
            return known[name], unit
    return None


def _place(
    layout: Layout, named: dict[int, tuple[Column, str]], titles: list[str]
) -> list[tuple[Column, str]]:
    """Give each column its place; its own name beats an alias. Return the numeric ones."""
    exact = {
        place
        for place, (column, _) in named.items()
        if column.name in dict(readings_of(titles[place]))
    }
    for place in sorted(named, key=lambda place: place not in exact):
        name = named[place][0].name
        rival = layout.places.setdefault(name, place)
        if rival != place and (rival in exact) == (place in exact):
            cause = f"{titles[rival]!r} and {titles[place]!r} could both be the column {name}"
            raise LayoutError(layout.header_line, cause)
    return [named[place] for place in layout.places.values() if named[place][0].units]


def _convert(layout: Layout, numeric: list[tuple[Column, str]], below: Lines) -> None:
    """Take the units from the titles, or from a row of units under them."""
    for number, line in below:
        cells = [*map(unit_word, split(line, layout.delimiter)), *[""] * layout.width]
        own = [(column, cells[layout.places[column.name]], unit) for column, unit in numeric]
        stated = any(cell in column.units or cell == "-" for column, cell, _ in own)
        if stated and not any(is_number(cell) for _, cell, _ in own):
            numeric = [(column, cell.strip("-") or unit) for column, cell, unit in own]
            layout.first = number + 1
    for column, unit in numeric:
        if unit in column.units:
            layout.factors[column.name] = column.units[unit]
        elif unit:
            words = {factor: word for word, factor in reversed(column.units.items())}
            some = ", ".join(reversed(words.values()))
            cause = f"the unit {unit!r} of {column.name} is unknown; use one of {some}"
            raise LayoutError(layout.first - 1, cause)


def _by_order(lines: Lines, known: dict[str, Column], order: Sequence[str]) -> Layout:
    """A table with no header. Text above a table of numbers is a title, unless it has columns."""
    delimiter = likeliest_delimiter([line for _, line in lines])
    rows = [(k, cells) for k, line in lines if width(cells := split(line, delimiter))]
    if not known[order[0]].units:
        return Layout(delimiter, 1, len(order), {name: k for k, name in enumerate(order)})
    start = next((k for k, (_, cells) in enumerate(rows) if is_number(cells[0])), None)
    count = 0 if start is None else width(rows[start][1])
    titled = start and delimiter != " " and width(rows[start - 1][1]) == count
    if start is None or titled or not 2 <= count <= len(order):
        line = rows[max((start or 0) - 1, 0)][0] if rows else 1
        raise LayoutError(line, f"the columns are not recognised; name them {', '.join(order)}")
    return Layout(delimiter, rows[start][0], count, {n: k for k, n in enumerate(order[:count])})
