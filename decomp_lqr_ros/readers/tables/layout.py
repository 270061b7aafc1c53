"""Finds where a table begins, and which column is which, from its first lines."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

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
"""A word that a title may mean as a unit: [mm], x_mm, in mm, or units: mm."""

_SPACE_BEFORE_UNIT = re.compile(r"(?<! ) +([\[(])")
_LONGEST_TITLE = 100  # characters


class LayoutError(Exception):
    """Says the ``cause`` for which a table cannot be read, and the number of its ``line``."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line
        self.cause = cause


@dataclass(frozen=True)
class Column:
    """A column, with its ``aliases`` separated by spaces. One with no ``units`` holds text."""

    name: str
    aliases: str = ""
    units: Units = field(default_factory=dict)


@dataclass
class Layout:
    """Where a table's rows and columns are. Lines count from 1, and a row's cells from 0.

    Attributes:
        first_line: The line at which the rows begin.
        width: The number of cells in a row.
        places: The cell of each column that was found, by the column's name.
        factors: The factor to SI of each column that states its unit.
        header: The text of the header, which is on ``header_line``, or "" if there is none.
        unknown: The titles of the other columns, by their cells.
    """

    delimiter: str
    first_line: int
    width: int
    places: dict[str, int] = field(default_factory=dict)
    factors: dict[str, float] = field(default_factory=dict)
    header: str = ""
    header_line: int = 0
    unknown: dict[int, str] = field(default_factory=dict)


Recognised = tuple[Column, str]
"""A column, and the unit that its title states or ""."""


def by_alias(columns: Sequence[Column]) -> dict[str, Column]:
    """Return the columns by each of the names that they go by."""
    return {alias: column for column in columns for alias in (column.name, *column.aliases.split())}


def recognised(title: str, known: dict[str, Column]) -> Recognised | None:
    """Return the column that ``title`` names and its unit, or None if it names none."""
    readings = readings_of(title[:_LONGEST_TITLE])
    for name, unit in readings:
        # After an underscore an unknown word makes another name (x_error), not a unit.
        if name in known and (len(readings) == 1 or not unit or unit in known[name].units):
            return known[name], unit
    return None


def find_layout(
    head: Lines, columns: Sequence[Column], least_named: int, default_order: Sequence[str]
) -> Layout:
    """Return the layout of the table that begins with the lines ``head``.

    The header is the first line that names at least ``least_named`` of the ``columns``. Without
    one, the columns are in their ``default_order``. Raises ``LayoutError`` if that is empty.
    """
    known = by_alias(columns)
    for index in range(len(head)):
        if layout := _layout_under_header(head[index:], known, least_named):
            _check_no_unit_in(head[:index], layout, known)
            return layout
    if not default_order:
        first_line, _ = head[0]
        wanted = ", ".join(column.name for column in columns[:8])
        raise LayoutError(first_line, f"no header with columns such as {wanted} was found")
    layout = _layout_without_header(_without_comments(head), known, default_order)
    above = [(number, line) for number, line in head if number < layout.first_line]
    _check_no_unit_in(above, layout, known)
    return layout


def _without_comments(lines: Lines) -> Lines:
    return [(number, line) for number, line in lines if not is_comment(line)]


def _layout_under_header(lines: Lines, known: dict[str, Column], least_named: int) -> Layout | None:
    """Return the layout if the first of the ``lines`` is a header, or else None."""
    number, header = lines[0]
    below = _without_comments(lines[1:])
    bare_header = _SPACE_BEFORE_UNIT.sub(r"\1", header.lstrip("#%/ "))
    for delimiter in DELIMITERS:
        titles = [title.strip().lower() for title in split(bare_header, delimiter)]
        named = {
            place: found
            for place, title in enumerate(titles)
            if (found := recognised(title, known))
        }
        if len(named) < least_named:
            continue
        # A remark or a title may mention the columns too, but a header fits the rows below.
        if below and (is_comment(header) or delimiter == " "):
            texts = [line for _, line in below]
            delimiter = likeliest_delimiter(texts)
            cells = split(texts[0], delimiter)
            fits = width(cells) <= width(titles) <= len(cells)
            expects_numbers = any(column.units for column, _ in named.values())
            if not fits or (expects_numbers and _is_header(cells, known, least_named)):
                continue
        places = _places_of(named, titles, number)
        layout = Layout(
            delimiter=delimiter,
            first_line=number + 1,
            width=width(titles),
            places=places,
            header=header,
            header_line=number,
            unknown={
                k: title for k, title in enumerate(titles) if title and k not in places.values()
            },
        )
        return _with_units(layout, [named[place] for place in places.values()], below)
    return None


def _is_header(cells: list[str], known: dict[str, Column], least_named: int) -> bool:
    named = sum(recognised(cell, known) is not None for cell in cells)
    return named >= least_named and not any(map(is_number, cells))


def _places_of(named: dict[int, Recognised], titles: list[str], header_line: int) -> dict[str, int]:
    """Return the place of each column, by its name. A column's own name beats an alias."""
    by_own_name = [
        place
        for place, (column, _) in named.items()
        if any(name == column.name for name, _ in readings_of(titles[place]))
    ]
    by_an_alias = [place for place in named if place not in by_own_name]
    places: dict[str, int] = {}
    for equals in (by_own_name, by_an_alias):
        for place in equals:
            column, _ = named[place]
            rival = places.setdefault(column.name, place)
            if rival != place and rival in equals:
                both = f"{titles[rival]!r} and {titles[place]!r}"
                raise LayoutError(header_line, f"{both} could both be the column {column.name}")
    return places


def _with_units(layout: Layout, columns: list[Recognised], below: Lines) -> Layout:
    """Return the layout with the factors of the titles' units, or of a row of units below them."""
    numeric = [(column, unit) for column, unit in columns if column.units]
    units_line = layout.header_line
    if below:
        number, line = below[0]
        cells = [unit_word(cell) for cell in split(line, layout.delimiter)]
        cells += [""] * layout.width  # the row may be short
        words = [(column, cells[layout.places[column.name]]) for column, _ in numeric]
        has_unit = any(word in column.units or word == "-" for column, word in words)
        if has_unit and not any(is_number(word) for _, word in words):
            units_line = number
            numeric = [
                (column, word.strip("-") or unit_in_title)
                for (column, unit_in_title), (_, word) in zip(numeric, words, strict=True)
            ]
    factors = {column.name: _factor(column, unit, units_line) for column, unit in numeric if unit}
    return replace(layout, first_line=units_line + 1, factors=factors)


def _factor(column: Column, unit: str, line: int) -> float:
    """Return the factor from ``unit`` to SI. An unknown unit is refused with the known ones."""
    if unit in column.units:
        return column.units[unit]
    first_spellings: dict[float, str] = {}
    for word, factor in column.units.items():
        first_spellings.setdefault(factor, word)
    choices = ", ".join(first_spellings.values())
    raise LayoutError(line, f"the unit {unit!r} of {column.name} is unknown; use one of {choices}")


def _check_no_unit_in(above: Lines, layout: Layout, known: dict[str, Column]) -> None:
    """Refuse a unit in the lines ``above`` the table, where it would be passed over."""
    without_unit = [known[name] for name in layout.places if name not in layout.factors]
    for number, line in above:
        for unit in _MENTIONED_UNIT.findall(line.lower()):
            for column in without_unit:
                if column.units.get(unit, 1) != 1:
                    raise LayoutError(
                        number,
                        f"it is not clear which columns are in {unit}. Give each its unit in the "
                        f"header, as in {column.name} [{unit}]",
                    )


def _layout_without_header(lines: Lines, known: dict[str, Column], order: Sequence[str]) -> Layout:
    """Return the layout of a table whose columns are in this ``order``.

    Text above a table of numbers is a title, unless it has as many cells as a row. Then it is a
    header whose columns are not known, and the table is refused.
    """
    delimiter = likeliest_delimiter([line for _, line in lines])

    def layout(first_line: int, count: int) -> Layout:
        places = {name: place for place, name in enumerate(order[:count])}
        return Layout(delimiter, first_line, width=count, places=places)

    if not known[order[0]].units:  # rows that begin with text cannot be told from a title
        return layout(1, len(order))
    title_line = None  # the last line before the numbers
    title_width = 0
    cause = f"the columns are not recognised; name them {', '.join(order)}"
    rows = [(number, split(line, delimiter)) for number, line in lines]
    rows = [(number, cells) for number, cells in rows if width(cells)]
    for number, cells in rows:
        count = width(cells)
        if is_number(cells[0]):
            has_unknown_header = delimiter != " " and title_width == count
            if has_unknown_header or not 2 <= count <= len(order):
                raise LayoutError(title_line or number, cause)
            return layout(number, count)
        title_line = number
        title_width = count
    raise LayoutError(rows[0][0] if rows else 1, cause)
