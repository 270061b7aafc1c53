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

_CHUNK_ROWS = 20_000

Row = tuple[int, list[str]]
"""A line's number and its cells."""


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows: the numbers of their lines or entries, and their values in SI units by column."""

    path: Path
    lines: Array
    values: dict[str, Array]
    counted: str = "line"

    def error(self, row: int | np.integer, cause: str) -> InputError:
        """The error for something in the ``row`` with that index."""
        return InputError(f"{self.path}, {self.counted} {self.lines[row]}: {cause}")


class Table:
    """The rows of ``path``, under a header that names at least ``least`` of ``columns``.

    Where an ``order`` of columns is given, the table may have no header. A table that is
    ``recorded`` may be of any length, and its recorder may have been stopped in the last row.
    """

    def __init__(
        self,
        path: Path,
        columns: Sequence[Column],
        least: int,
        order: Sequence[str] = (),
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
            self.layout = find_layout(head, columns, least, order)
        except LayoutError as error:
            raise self.error(*error.args) from None

    def error(self, line: int, cause: str) -> InputError:
        """The error for something on ``line``."""
        return InputError(f"{self.path}, line {line}: {cause}")

    def rows(self) -> Iterator[Row]:
        """Every row, without comments, blank rows and repeats of the header."""
        first = self.layout.first
        header = self.layout.header
        for number, line in numbered_lines(self.path):
            self.characters_read += len(line)
            if number >= first and not is_comment(line) and line.lstrip("\ufeff") != header:
                cells = split(line, self.layout.delimiter)
                if any(map(str.strip, cells)):
                    self._last_line = line
                    yield number, cells

    def chunks(self) -> Iterator[Chunk]:
        """The columns' values, some thousands of rows at a time. An empty cell gives NaN."""
        layout = self.layout
        rows = self.rows()
        needed = 1 + max((layout.places.get(name, 0) for name in self._numeric), default=0)
        batch = list(islice(rows, _CHUNK_ROWS))
        if not batch:
            raise InputError(f"{self.path} has a header but no rows")
        while batch:
            following = list(islice(rows, _CHUNK_ROWS))
            if len(following) == 1:  # so that no chunk is left empty
                batch.append(following.pop())
            if self._recorded and not following and len(batch) > 1 and self._cut_off(batch[-1][1]):
                warn(f"{self.path}, line {batch.pop()[0]}: the last row is cut off, and is dropped")
            for line, cells in batch:
                if len(cells) < needed or (len(cells) > layout.width < width(cells)):
                    raise self.error(line, f"expected {layout.width} cells, but found {len(cells)}")
            lines = np.array([line for line, _ in batch])
            yield Chunk(self.path, lines, {n: self._values(n, batch) for n in layout.places})
            batch = following

    def complete(self) -> Chunk:
        """A small table as one chunk, in which no number may be missing."""
        chunks = list(self.chunks())
        self.warn_of_unused(self.rows())
        lines = np.concatenate([chunk.lines for chunk in chunks])
        values = {n: np.concatenate([c.values[n] for c in chunks]) for n in self.layout.places}
        for name, column in values.items():
            if name in self._numeric and not (fine := np.abs(column) < 1e20).all():
                raise self.error(lines[fine.argmin()], f"{name} is missing or not finite")
        if self.layout.delimiter == ",":
            self._numbers.check_no_thousands(self.path)
        return Chunk(self.path, lines, values)

    def number(self, line: int, name: str, cell: str) -> float:
        """The number in one cell."""
        try:
            return self._numbers.read(cell)
        except ValueError as error:
            raise self.error(line, f"{cell.strip()[:40]!r} in column {name} {error}") from None

    def warn_of_unused(self, rows: Iterable[Row]) -> None:
        """Name the columns that hold numbers under a title which is not known."""
        first = [cells for _, cells in islice(rows, 3)]
        unused = [
            title
            for place, title in self.layout.unknown.items()
            if all(place < len(cells) and is_number(cells[place]) for cells in first)
        ]
        if unused:
            warn(
                f"{self.path}: the numbers under {reprlib.repr(unused)[1:-1]} are not used. "
                f"The known columns are {', '.join(self._known)}"
            )

    def _cut_off(self, cells: list[str]) -> bool:
        """Whether the last row lacks a column, or the file ends in what is not yet a value."""
        last = len(cells) - 1
        name = next((name for name, place in self.layout.places.items() if place == last), None)
        if last < max(self.layout.places.values()):
            return True
        if name is None or self._last_line.endswith("\n"):
            return False
        return not (is_number(cells[last]) if name in self._numeric else cells[last].strip())

    def _values(self, name: str, batch: list[Row]) -> Array:
        place = self.layout.places[name]
        if name not in self._numeric:
            texts = (row[place].strip() if place < len(row) else "" for _, row in batch)
            return np.array([*texts], dtype=object)
        try:
            values = np.array([row[place] for _, row in batch], dtype=float)
        except ValueError:
            values = np.array([self.number(line, name, row[place]) for line, row in batch])
        else:  # one cell is enough to put the decimal point on record
            line, row = next((entry for entry in batch if "." in entry[1][place]), batch[0])
            self.number(line, name, row[place])
        with np.errstate(over="ignore"):
            return values * self.layout.factors.get(name, 1)
