"""A table that is a matrix: numbers in every cell, perhaps with a title and labels."""

import re
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import InputError, warn
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.readers.tables.cells import Numbers, is_number, is_text
from decomp_lqr_ros.readers.tables.dialect import is_comment, likeliest_delimiter, split, width
from decomp_lqr_ros.readers.tables.lines import check_size, numbered_lines
from decomp_lqr_ros.readers.tables.table import Row

_ENDS_IN_A_NUMBER = re.compile(r"\d[\W_]*$")
_SAMPLED_LINES = 50


def read_matrix_table(path: Path) -> Array:
    """Return the table's numbers, as written. A cell without one is refused with its line."""
    check_size(path)
    lines = {
        number: line
        for number, line in numbered_lines(path)
        if line.strip() and not is_comment(line)
    }
    delimiter = _delimiter(list(lines.values())[-_SAMPLED_LINES:])
    rows = _filled_cells([(number, split(line, delimiter)) for number, line in lines.items()])
    rows = _without_labels(path, _without_title(rows))
    if not rows:
        raise InputError(f"{path} has no row of numbers")
    numbers = Numbers()
    first_line, first_cells = rows[0]
    columns = len(first_cells)
    matrix = np.empty((len(rows), columns))
    for k, (line, cells) in enumerate(rows):
        values = _values(path, line, cells, numbers)
        if len(values) != columns:
            raise InputError(
                f"{path}, line {line} has {len(values)} numbers, "
                f"but line {first_line} has {columns}"
            )
        matrix[k] = values
    if delimiter == ",":
        numbers.check_no_thousands(path)
    return matrix


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter of the rows alone, because a title's lines may outnumber them."""
    rows = [line for line in lines if _ENDS_IN_A_NUMBER.search(line[-200:])]
    unlabelled = [line for line in rows if not is_text(line[:2])]
    return likeliest_delimiter(unlabelled or rows or lines)


def _filled_cells(rows: list[Row]) -> list[Row]:
    """Return the rows that hold something, without the empty columns at either side."""
    rows = [(line, cells[: width(cells)]) for line, cells in rows if width(cells)]
    while rows and not any(cells[0].strip() for _, cells in rows):
        rows = [(line, cells[1:]) for line, cells in rows]
    return rows


def _without_title(rows: list[Row]) -> list[Row]:
    """Return the rows from the first that could belong to the matrix or to its labels."""
    for k, (_, cells) in enumerate(rows):
        _, last_cells = rows[-1]
        as_wide = len(cells) == len(last_cells) > 1
        mostly_numbers = 2 * sum(map(is_number, cells)) > len(cells)
        first = next(cell for cell in cells if cell.strip())
        words = sum(map(is_text, cells))
        is_labelled_row_or_header = as_wide and words in (1, len(cells))
        if mostly_numbers or not is_text(first) or is_labelled_row_or_header:
            return _filled_cells(rows[k:])
        if as_wide and not cells[0].strip():  # a header with an empty corner
            return rows[k:]
    return []


def _without_labels(path: Path, rows: list[Row]) -> list[Row]:
    """Return the rows without a header and a first column of labels, and warn of those."""
    if len(rows) < 2:
        return rows
    header_line, header = rows[0]
    _, second_row = rows[1]
    has_corner = not header[0].strip()
    titles = header[1:] if has_corner else header
    has_header = all(map(is_text, titles)) or (_counts_from_zero(titles) and has_corner)
    body = rows[1:] if has_header else rows
    if not has_header and _counts_from_zero(header) and _has_fractions(second_row):
        raise InputError(
            f"{path}, line {header_line} may be column numbers, as pandas writes them. "
            "Delete it, or write 0.0 for 0 if it is a row of the matrix"
        )
    first_column = [cells[0] for _, cells in body]
    is_named = all(map(is_text, first_column)) and (has_header or len(body) > 1)
    is_numbered = has_header and has_corner
    if is_named or is_numbered:
        body = [(line, cells[1:]) for line, cells in body]
    if has_header or is_named:
        warn(f"{path}: the labels are not read, so rows and columns count in the file's order")
    return body


def _counts_from_zero(cells: list[str]) -> bool:
    return len(cells) > 1 and all(cell.strip() == str(k) for k, cell in enumerate(cells))


def _has_fractions(cells: list[str]) -> bool:
    return any("." in cell or "," in cell for cell in cells)


def _values(path: Path, line: int, cells: list[str], numbers: Numbers) -> Array:
    """Return the finite numbers of one row."""
    try:
        values = np.array(cells, dtype=float)
    except ValueError:
        values = np.array([_number(path, line, cells, k, numbers) for k in range(len(cells))])
    else:
        # Reading one cell puts the decimal point on record, so that a later comma is refused.
        for k, cell in enumerate(cells):
            if "." in cell:
                _number(path, line, cells, k, numbers)
                break
    finite = np.isfinite(values)
    if not finite.all():
        column = finite.argmin() + 1
        raise InputError(f"{path}, line {line}: column {column} is missing or not finite")
    return values


def _number(path: Path, line: int, cells: list[str], place: int, numbers: Numbers) -> float:
    cell = cells[place].strip()
    try:
        if ":" in cell:  # other tables read it as a time
            raise ValueError("is not a number")
        return numbers.read(cell)
    except ValueError as error:
        raise InputError(
            f"{path}, line {line}: {cell[:40]!r} in column {place + 1} {error}"
        ) from None
