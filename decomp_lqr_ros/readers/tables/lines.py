"""The numbered lines of a table's file, within the limits on its size."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from decomp_lqr_ros.errors import InputError, TooLargeError
from decomp_lqr_ros.readers.text import open_text, read_text

MAX_BYTES = 64 * 2**20
"""The size limit for a shape, a graph, waypoints or a gain. A log is streamed, and has none."""

MAX_LINES = 500_000
"""The most lines of such a file."""

MAX_LINE_LENGTH = 250_000
"""The most characters on a line. They hold a row of the adjacency table of 10,000 agents."""

_HEAD_LINES = 200

Lines = list[tuple[int, str]]
"""Lines with their numbers."""


def check_size(path: Path) -> None:
    """Refuse a file that is too large to be held in memory as a table."""
    if read_text(path, MAX_BYTES).count("\n") > MAX_LINES:
        raise TooLargeError(f"{path} has more than the limit of {MAX_LINES:,} lines")


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield every line of the file, with its number from 1."""
    with open_text(path) as file:
        lines = iter(partial(file.readline, MAX_LINE_LENGTH), "")
        for number, line in enumerate(lines, 1):
            if len(line) == MAX_LINE_LENGTH:
                raise TooLargeError(
                    f"{path}, line {number} reaches the limit of {MAX_LINE_LENGTH:,} "
                    "characters. A table has one row on each line"
                )
            yield number, line.removeprefix("\ufeff")  # joined files have several such marks


def head_of(path: Path) -> Lines:
    """Return the file's first lines that are not blank. An empty file is refused."""
    head = []
    characters = 0
    for number, line in numbered_lines(path):
        if line.strip():
            head.append((number, line))
            characters += len(line)
        if len(head) == _HEAD_LINES or characters > 2 * MAX_LINE_LENGTH:
            break
    if not head:
        raise InputError(f"{path} is empty")
    return head
