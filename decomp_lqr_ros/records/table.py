"""The one table reader, for logs, shapes, graphs and waypoints as people really save them."""

import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import DecompLqrWarning, InputError
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.records.cells import Numbers, is_number
from decomp_lqr_ros.records.text import open_text
from decomp_lqr_ros.records.units import Units, readings_of, unit_word

MAX_SMALL_BYTES = 64 * 2**20
"""The limit for shapes, graphs and waypoints. Logs are streamed, and have none."""

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENTS = ("#", "%", "//")
_HEAD_LINES, _CHUNK_ROWS = 200, 20_000

Row = tuple[int, list[str]]
"""A line's number and its cells."""


@dataclass(frozen=True)
class Column:
    """A column, with the other names it goes by. One with no ``units`` holds text."""

    name: str
    aliases: str = ""
    units: Units | None = field(default=None, compare=False)


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows: their line numbers, and their values in SI units by column name."""

    lines: Array
    values: dict[str, Array]


class Table:
    """Finds the header and the delimiter of ``path``, and then reads rows.

    The header is the first line that names ``least`` of ``columns``. With none, the cells are
    taken in the order of ``positions``, if that is given. ``places`` says where each column that
    was found lies, and ``stated`` which of them have a unit.
    """

    def __init__(
        self,
        path: Path,
        columns: Sequence[Column],
        least: int,
        positions: Sequence[str] = (),
        max_bytes: int | None = MAX_SMALL_BYTES,
    ) -> None:
        self.path, self._max_bytes, self._numbers = path, max_bytes, Numbers()
        self._columns = {column.name: column for column in columns}
        self._names = {alias: c.name for c in columns for alias in (c.name, *c.aliases.split())}
        self.places: dict[str, int] = {}
        self.stated: dict[str, str] = {}
        self.header: list[str] = []
        self.header_line = self.characters_read = 0
        with open_text(path, max_bytes) as file:
            head = [
                (k, line) for k, line in enumerate(islice(file, _HEAD_LINES), 1) if line.strip()
            ]
        if not head:
            raise InputError(f"{path} is empty")
        if not self._find_header(head, least):
            self._without_header(head, positions, least)

    def error(self, line: int, cause: str) -> InputError:
        """The error for something on ``line``."""
        return InputError(f"{self.path}, line {line}: {cause}")

    def rows(self) -> Iterator[Row]:
        """Every row below the header, without comments and blank rows."""
        with open_text(self.path, self._max_bytes) as file:
            for number, line in enumerate(file, 1):
                self.characters_read += len(line)
                if number >= self._first and not line.lstrip(' \t"').startswith(_COMMENTS):
                    cells = _split(line, self._delimiter)
                    if any(cell.strip() for cell in cells) and cells != self.header:
                        self._ended = line.endswith("\n")
                        yield number, cells

    def chunks(self, unfinished: bool = False) -> Iterator[Chunk]:
        """The columns' values, some thousands of rows at a time. An empty cell gives NaN.

        A last row with too few cells is dropped with a warning. So is, in a file that may be
        ``unfinished``, one whose last cell looks cut short.
        """
        rows, needed = self.rows(), max(self.places.values()) + 1
        batch = list(islice(rows, _CHUNK_ROWS))
        if not batch:
            raise InputError(f"{self.path} has a header but no rows")
        while batch:
            following = list(islice(rows, _CHUNK_ROWS))
            if not following and len(batch) > 1:
                (_, before), (line, last) = batch[-2:]
                short = len(last) < min(len(before), max(needed, len(self.header)))
                if short or (unfinished and not self._ended and _cut_short(last[-1], before[-1])):
                    message = f"{self.path}, line {line}: the last row is cut off, and is dropped"
                    warnings.warn(message, DecompLqrWarning, stacklevel=2)
                    batch.pop()
            for line, cells in batch:
                if len(cells) < needed or (
                    len(cells) > self._width and any(map(str.strip, cells[self._width :]))
                ):
                    raise self.error(line, f"expected {self._width} cells, but found {len(cells)}")
            lines = np.array([line for line, _ in batch])
            yield Chunk(lines, {name: self._values(name, batch) for name in self.places})
            batch = following

    def complete(self) -> Chunk:
        """A small table as one chunk, in which no number may be missing."""
        chunks = list(self.chunks())
        lines = np.concatenate([chunk.lines for chunk in chunks])
        values = {name: np.concatenate([c.values[name] for c in chunks]) for name in self.places}
        for name, column in values.items():
            if column.dtype.kind == "f" and not (fine := np.abs(column) < 1e20).all():
                raise self.error(lines[fine.argmin()], f"{name} is missing or not finite")
        return Chunk(lines, values)

    def number(self, line: int, name: str, cell: str) -> float:
        """The number in one cell."""
        try:
            return self._numbers.read(cell)
        except ValueError as error:
            raise self.error(line, f"{cell.strip()[:40]!r} in column {name} {error}") from None

    def _values(self, name: str, batch: list[Row]) -> Array:
        units, place = self._columns[name].units, self.places[name]
        cells = [row[place] for _, row in batch]
        if units is None:
            return np.array([cell.strip() for cell in cells], dtype=object)
        try:
            values = np.array(cells, dtype=float)
            if pointed := next((k for k, cell in enumerate(cells) if "." in cell), -1) + 1:
                self.number(batch[pointed - 1][0], name, cells[pointed - 1])
        except ValueError:
            values = np.array([self.number(line, name, row[place]) for line, row in batch])
        with np.errstate(over="ignore"):
            return values * units.get(self.stated.get(name, ""), 1)

    def _find_header(self, head: list[tuple[int, str]], least: int) -> bool:
        for k, (number, line) in enumerate(head):
            bare = line.lstrip("#%/ \ufeff")
            below = [text for _, text in head[k + 1 :] if not text.lstrip().startswith(_COMMENTS)]
            for delimiter in _DELIMITERS:
                cells = _split(re.sub(r" +([\[(])", r"\1", bare), delimiter)
                found = [(place, self._recognised(cell)) for place, cell in enumerate(cells)]
                named = [(place, *column) for place, column in found if column]
                if len(named) < least:
                    continue
                # A remark or a title may mention the columns, too; a header fits the rows below.
                if bare != line or delimiter == " ":
                    delimiter = _likeliest(below) if below and bare != line else delimiter
                    if below and len(_filled(_split(below[0], delimiter))) != len(_filled(cells)):
                        continue
                self._delimiter, self._first, self._width = delimiter, number + 1, len(cells)
                self.header, self.header_line = _split(line, delimiter), number
                self._place(number, named, head[k + 1 : k + 2])
                return True
        return False

    def _recognised(self, title: str) -> tuple[str, str] | None:
        """The column that ``title`` names, and its unit."""
        readings = readings_of(title)
        for name, unit in readings:
            if name in self._names:
                units = self._columns[self._names[name]].units or {}
                # After an underscore an unknown word makes another name (x_error), not a unit.
                if len(readings) == 1 or not unit or unit in units:
                    return self._names[name], unit
        return None

    def _place(
        self, line: int, named: list[tuple[int, str, str]], below: list[tuple[int, str]]
    ) -> None:
        for place, name, unit in named:
            title = self.header[place].strip().lower() if place < len(self.header) else ""
            if name in self.places:
                rival = self.header[self.places[name]].strip().lower()
                if (title == name) == (rival == name):
                    raise self.error(
                        line, f"{rival!r} and {title!r} could both be the column {name}"
                    )
                if rival == name:
                    continue
            self.places[name], self.stated[name] = place, unit
        numeric = {name: place for name, place in self.places.items() if self._columns[name].units}
        for number, text in below:  # a row of units under the names
            cells = [*map(unit_word, _split(text, self._delimiter)), *[""] * self._width]
            known = [
                cells[place] in (self._columns[name].units or ()) for name, place in numeric.items()
            ]
            if any(known) and not any(is_number(cells[place]) for place in numeric.values()):
                self.stated |= {
                    name: cells[place] for name, place in numeric.items() if cells[place]
                }
                self._first = number + 1
        self.stated = {name: unit for name, unit in self.stated.items() if unit and name in numeric}
        for name, unit in self.stated.items():
            if unit not in (units := self._columns[name].units or {}):
                some = ", ".join(
                    {factor: word for word, factor in reversed(units.items())}.values()
                )
                raise self.error(line, f"the unit {unit!r} of {name} is unknown; use one of {some}")

    def _without_header(
        self, head: list[tuple[int, str]], positions: Sequence[str], least: int
    ) -> None:
        lines = [
            (k, line) for k, line in head if not line.lstrip().startswith((*_COMMENTS, "sep="))
        ]
        self._delimiter = _likeliest([line for _, line in lines])
        rows = [
            (k, cells) for k, line in lines if (cells := _filled(_split(line, self._delimiter)))
        ]
        widths = [len(cells) for _, cells in rows]
        if not positions or max(widths, default=0) < least:
            wanted = ", ".join(positions or list(self._columns)[:8])
            raise self.error(head[0][0], f"no header with the columns {wanted} was found")
        self._width = max(set(widths), key=lambda width: (width >= least, widths.count(width)))
        numeric = self._columns[positions[0]].units is not None
        start = next(
            (
                i
                for i, (_, c) in enumerate(rows)
                if (
                    is_number(c[0])
                    if numeric
                    else len(c) >= least and (len(c) == self._width or is_number(c[0]))
                )
            ),
            0,
        )
        self._first = rows[start][0]
        self.places = {name: place for place, name in enumerate(positions[: self._width])}
        if numeric and (
            self._width > len(positions) or (start and widths[start - 1] == self._width)
        ):
            line = rows[max(start - 1, 0)][0]
            raise self.error(
                line, f"the columns are not recognised; name them {', '.join(positions)}"
            )


def _split(line: str, delimiter: str) -> list[str]:
    line = line.partition(" #")[0].rstrip("\n\x1a\0")
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _filled(cells: list[str]) -> list[str]:
    """The cells up to the last that holds something."""
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)]


def _likeliest(lines: list[str]) -> str:
    """The first delimiter that splits most lines. Commas come late, as they may be decimal."""
    lines = [line.partition("{")[0] for line in lines]
    if sum(bool(re.fullmatch(r"\s*(\S*\d,\d\S* +)+\S*\d\s*", line)) for line in lines) * 2 > len(
        lines
    ):
        return " "
    counts = {d: sum(len(_filled(_split(line, d))) > 1 for line in lines) for d in _DELIMITERS}
    return next(
        (d for d in _DELIMITERS if 2 * counts[d] > len(lines)), max(counts, key=counts.__getitem__)
    )


def _cut_short(cell: str, above: str) -> bool:
    """Whether a last cell has lost its end, to judge by the one above it."""
    return (
        len(cell.strip().lstrip("-")) < len(above.strip().lstrip("-")) - 1
        or cell.strip()[-1:] in "-+.,eE"
    )
