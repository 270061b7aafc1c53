"""The one table reader, for logs, shapes, graphs and waypoints as people really save them."""

import reprlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import InputError, warn
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.tables.cells import Numbers, is_number
from decomp_lqr_ros.readers.tables.dialect import is_comment, split, width
from decomp_lqr_ros.readers.tables.layout import Column, LayoutError, find_layout
from decomp_lqr_ros.readers.tables.lines import check_size, head_of, numbered_lines

LARGEST_NUMBER = 1e20
"""A number of this size counts as not finite. Epoch times in nanoseconds are still below it."""

_CHUNK_ROWS = 20_000

Row = tuple[int, list[str]]
"""A line's number and its cells."""


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows of a file.

    Attributes:
        lines: The number of each row's line, or of its entry in a list.
        values: The values of each column, by its name. Numbers are in SI units.
        counted: What ``lines`` counts, as an error calls it.
    """

    path: Path
    lines: Array
    values: dict[str, Array]
    counted: str = "line"

    def error(self, row: int | np.integer, cause: str) -> InputError:
        """Return the error for something in the ``row`` with that index."""
        return InputError(f"{self.path}, {self.counted} {self.lines[row]}: {cause}")


class Table:
    """The rows of ``path``, under a header that names at least ``least_named`` of ``columns``.

    With a ``default_order`` of the columns, the table may have no header. A table that is
    ``recorded`` may be of any length, and its recorder may have been stopped in the last row.
    """

    def __init__(
        self,
        path: Path,
        columns: Sequence[Column],
        *,
        least_named: int,
        default_order: Sequence[str] = (),
        recorded: bool = False,
    ) -> None:
        self.path = path
        self.characters_read = 0
        self._recorded = recorded
        self._known = [column.name for column in columns]
        self._numeric = {column.name for column in columns if column.units}
        self._numbers = Numbers()
        self._last_line = ""
        if not recorded:
            check_size(path)
        head = head_of(path)
        try:
            self.layout = find_layout(head, columns, least_named, default_order)
        except LayoutError as error:
            raise self.error(error.line, error.cause) from None

    def error(self, line: int, cause: str) -> InputError:
        """Return the error for something on ``line``."""
        return InputError(f"{self.path}, line {line}: {cause}")

    def rows(self) -> Iterator[Row]:
        """Yield every row, without comments, blank rows and repeats of the header."""
        layout = self.layout
        for number, line in numbered_lines(self.path):
            self.characters_read += len(line)
            if number < layout.first_line or is_comment(line) or line == layout.header:
                continue
            cells = split(line, layout.delimiter)
            if any(map(str.strip, cells)):
                self._last_line = line
                yield number, cells

    def chunks(self) -> Iterator[Chunk]:
        """Yield the columns' values, some thousands of rows at a time. An empty cell gives NaN."""
        for batch in self._batches():
            self._check_widths(batch)
            lines = np.array([line for line, _ in batch])
            values = {name: self._column(name, batch) for name in self.layout.places}
            yield Chunk(self.path, lines, values)

    def complete(self) -> Chunk:
        """Return a small table as one chunk, in which no number may be missing."""
        chunks = list(self.chunks())
        self.warn_of_unused(self.rows())
        lines = np.concatenate([chunk.lines for chunk in chunks])
        values = {}
        for name in self.layout.places:
            values[name] = np.concatenate([chunk.values[name] for chunk in chunks])
            if name in self._numeric:
                finite = np.abs(values[name]) < LARGEST_NUMBER
                if not finite.all():
                    raise self.error(lines[finite.argmin()], f"{name} is missing or not finite")
        if self.layout.delimiter == ",":
            self._numbers.check_no_thousands(self.path)
        return Chunk(self.path, lines, values)

    def number(self, line: int, name: str, cell: str) -> float:
        """Return the number in a ``cell`` of the column ``name``, or NaN if it is empty."""
        try:
            return self._numbers.read(cell)
        except ValueError as error:
            raise self.error(line, f"{cell.strip()[:40]!r} in column {name} {error}") from None

    def warn_of_unused(self, rows: Iterable[Row]) -> None:
        """Name the columns that hold numbers under a title which is not known."""
        first_rows = [cells for _, cells in islice(rows, 3)]
        unused = [
            title
            for place, title in self.layout.unknown.items()
            if all(place < len(cells) and is_number(cells[place]) for cells in first_rows)
        ]
        if unused:
            warn(
                f"{self.path}: the numbers under {reprlib.repr(unused)[1:-1]} are not used. "
                f"The known columns are {', '.join(self._known)}"
            )

    def _batches(self) -> Iterator[list[Row]]:
        """Yield the rows in lists, without a recording's last row if that is cut off."""
        rows = self.rows()
        batch = list(islice(rows, _CHUNK_ROWS))
        if not batch:
            raise InputError(f"{self.path} has a header but no rows")
        while following := list(islice(rows, _CHUNK_ROWS)):
            if len(following) == 1:  # dropping that row must not leave a batch empty
                batch += following
            else:
                yield batch
                batch = following
        line, cells = batch[-1]
        if self._recorded and len(batch) > 1 and self._is_cut_off(cells):
            warn(f"{self.path}, line {line}: the last row is cut off, and is dropped")
            batch.pop()
        yield batch

    def _is_cut_off(self, cells: list[str]) -> bool:
        """Whether the last row lacks a column, or the file ends in what is not yet a value."""
        names = {place: name for name, place in self.layout.places.items()}
        last = len(cells) - 1
        if last < max(names):
            return True
        if last not in names or self._last_line.endswith("\n"):
            return False
        if names[last] in self._numeric:
            return not is_number(cells[last])
        return not cells[last].strip()

    def _check_widths(self, batch: list[Row]) -> None:
        """Refuse a row that ends before its last number, or has values beyond the last column."""
        expected = self.layout.width
        places = [place for name, place in self.layout.places.items() if name in self._numeric]
        fewest = 1 + max(places, default=0)
        for line, cells in batch:
            if len(cells) < fewest or (len(cells) > expected and width(cells) > expected):
                raise self.error(line, f"expected {expected} cells, but found {len(cells)}")

    def _column(self, name: str, batch: list[Row]) -> Array:
        """Return one column's texts, or its numbers in SI units."""
        place = self.layout.places[name]
        if name not in self._numeric:
            texts = [cells[place].strip() if place < len(cells) else "" for _, cells in batch]
            return np.array(texts, dtype=object)
        try:
            values = np.array([cells[place] for _, cells in batch], dtype=float)
        except ValueError:  # a decimal comma, a gap or a date, or else a mistake
            values = np.array([self.number(line, name, cells[place]) for line, cells in batch])
        else:
            # Reading one cell puts the decimal point on record, so that a later comma is refused.
            for line, cells in batch:
                if "." in cells[place]:
                    self.number(line, name, cells[place])
                    break
        with np.errstate(over="ignore"):
            return values * self.layout.factors.get(name, 1)
