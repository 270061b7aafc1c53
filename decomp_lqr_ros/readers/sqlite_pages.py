"""The rows of an SQLite file that was cut off, which SQLite cannot reach without their index."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_TABLE_LEAF = 13
_WIDTHS = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0)  # bytes of the serial types below 12


def leaf_rows(path: Path) -> Iterator[tuple[int, list[Any]]]:
    """Every row that lies within one page, of any table: its id, and its integers and blobs."""
    with path.open("rb") as file:
        size = int.from_bytes(file.read(18)[16:], "big")
        file.seek(size := 65536 if size == 1 else size)
        while len(page := file.read(size)) == size:
            count = int.from_bytes(page[3:5], "big") * (page[0] == _TABLE_LEAF)
            for start in struct.unpack_from(f">{count}H", page, 8):
                length, start = _varint(page, start)
                number, start = _varint(page, start)
                if length <= size - 35:
                    yield number, _record(page[start : start + length])


def _record(data: bytes) -> list[Any]:
    (start, at) = _varint(data, 0)
    values = list[Any]()
    end = start
    while at < end:
        kind, at = _varint(data, at)
        width = _WIDTHS[kind] if kind < 12 else (kind - 12) // 2
        raw = data[start : start + width]
        start = start + width
        number = kind - 8 if kind in (8, 9) else int.from_bytes(raw, "big", signed=True)
        values.append(None if not kind else number if kind < 12 else "" if kind % 2 else raw)
    return values


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The number, and where it ends."""
    value = 0
    while data[at] > 127:
        value = (value << 7) | (data[at] & 127)
        at = at + 1
    return (value << 7) | data[at], at + 1
