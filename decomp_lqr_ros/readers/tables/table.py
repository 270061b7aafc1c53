"""The one table reader, for logs, shapes, graphs and waypoints as people really save them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import InputError, warn
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.tables.cells import Numbers
from decomp_lqr_ros.readers.tables.dialect import is_comment, split, width
from decomp_lqr_ros.readers.tables.layout import Column, LayoutError, find_layout
from decomp_lqr_ros.readers.text import open_text

MAX_SMALL_BYTES = 64 * 2**20
"""The limit for shapes, graphs and waypoints. Logs are streamed, and have none."""

_HEAD_LINES, _CHUNK_ROWS = 200, 20_000

Row = tuple[int, list[str]]
"""A line's number and its cells."""


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows: their line numbers, and their values in SI units by column name."""

    lines: Array
    values: dict[str, Array]


class Table:
    """The rows of ``path``, under a header that names at least ``least`` of ``columns``.

    Where an ``order`` of columns is given, the table may have no header.
    """

    def __init__(
        self,
        path: Path,
        columns: Sequence[Column],
        least: int,
        order: Sequence[str] = (),
        max_bytes: int | None = MAX_SMALL_BYTES,
    ) -> None:
        self.path, self.characters_read = path, 0
        self._numeric = {column.name for column in columns if column.units}
        self._numbers, self._last_line = Numbers(), ""
        with open_text(path, max_bytes) as file:
            head = list(islice(((k, t) for k, t in enumerate(file, 1) if t.strip()), _HEAD_LINES))
        if not head:
            raise InputError(f"{path} is empty")
        try:
            self.layout = find_layout(head, columns, least, order)
        except LayoutError as error:
            raise self.error(*error.args) from None

    def error(self, line: int, cause: str) -> InputError:
        """The error for something on ``line``."""
        return InputError(f"{self.path}, line {line}: {cause}")

    def rows(self) -> Iterator[Row]:
        """Every row, without comments, blank rows and repeats of the header."""
        first, header, delimiter = self.layout.first, self.layout.header, self.layout.delimiter
        with open_text(self.path) as file:
            for number, line in enumerate(file, 1):
                self.characters_read += len(line)
                if number >= first and not is_comment(line) and line.lstrip("\ufeff") != header:
                    cells = split(line, delimiter)
                    if any(map(str.strip, cells)):
                        self._last_line = line
                        yield number, cells

    def chunks(self, unfinished: bool = False) -> Iterator[Chunk]:
        """The columns' values, some thousands of rows at a time. An empty cell gives NaN.

        A last row with too few cells is dropped with a warning. So is, in a file that may be
        ``unfinished``, one with no line end whose last cell looks cut short.
        """
        layout, rows = self.layout, self.rows()
        needed = max(layout.places.values()) + 1
        batch = list(islice(rows, _CHUNK_ROWS))
        if not batch:
            raise InputError(f"{self.path} has a header but no rows")
        while batch:
            following = list(islice(rows, _CHUNK_ROWS))
            if len(following) == 1:  # the last row is judged beside the one before it
                batch, following = batch + following, []
            if not following and len(batch) > 1 and self._cut_off(batch[-2], batch[-1], unfinished):
                message = (
                    f"{self.path}, line {batch.pop()[0]}: the last row is cut off, and is dropped"
                )
                warn(message)
            for line, cells in batch:
                if len(cells) < needed or (len(cells) > layout.width < width(cells)):
                    raise self.error(line, f"expected {layout.width} cells, but found {len(cells)}")
            lines = np.array([line for line, _ in batch])
            yield Chunk(lines, {name: self._values(name, batch) for name in layout.places})
            batch = following

    def complete(self) -> Chunk:
        """A small table as one chunk, in which no number may be missing."""
        chunks = list(self.chunks())
        lines = np.concatenate([chunk.lines for chunk in chunks])
        values = {n: np.concatenate([c.values[n] for c in chunks]) for n in self.layout.places}
        for name, column in values.items():
            if name in self._numeric and not (fine := np.abs(column) < 1e20).all():
                raise self.error(lines[fine.argmin()], f"{name} is missing or not finite")
        if self.layout.delimiter == "," and (cell := self._numbers.maybe_thousands):
            raise InputError(
                f"{self.path}: the comma in {cell!r} is ambiguous. Use a decimal point, and no "
                "thousands separator"
            )
        return Chunk(lines, values)

    def number(self, line: int, name: str, cell: str) -> float:
        """The number in one cell."""
        try:
            return self._numbers.read(cell)
        except ValueError as error:
            raise self.error(line, f"{cell.strip()[:40]!r} in column {name} {error}") from None

    def _cut_off(self, before: Row, last: Row, unfinished: bool) -> bool:
        if len(last[1]) < min(len(before[1]), self.layout.width):
            return True
        if not unfinished or self._last_line.endswith("\n"):
            return False
        cell, above = (cells[-1].strip().lstrip("-") for _, cells in (last, before))
        return len(cell) < len(above) - 1 or (cell != above and cell[-1:] in "-+.,eE")

    def _values(self, name: str, batch: list[Row]) -> Array:
        place = self.layout.places[name]
        cells = [row[place] for _, row in batch]
        if name not in self._numeric:
            return np.array([cell.strip() for cell in cells], dtype=object)
        try:
            values = np.array(cells, dtype=float)
        except ValueError:
            values = np.array([self.number(line, name, row[place]) for line, row in batch])
        else:  # one cell is enough to put the decimal point on record
            line, row = next((entry for entry in batch if "." in entry[1][place]), batch[0])
            self.number(line, name, row[place])
        with np.errstate(over="ignore"):
            return values * self.layout.factors.get(name, 1)
