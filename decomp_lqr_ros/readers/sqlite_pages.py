"""The rows of an SQLite file that was cut off, read page by page.

SQLite reaches a table's rows only through its interior pages, which may lie in the part that is
lost. Of a 2.6 MB bag that was cut to three quarters, ``sqlite3`` and ``rosbags`` read none of the
4,200 messages, and this module reads 3,150. The format is at https://sqlite.org/fileformat2.html.
"""

import struct
from collections.abc import Iterator
from pathlib import Path

Value = int | bytes | str | None

_PAGE_SIZE_OFFSET = 16  # in the file's header
_TABLE_LEAF = 13  # the first byte of a page that holds a table's rows
_LEAF_HEADER = struct.Struct(">BxxHxxx")  # the page's type, and its number of rows
_PAGE_OVERHEAD = 35  # bytes; a row that leaves less of its page free goes on in another page

# A row states a "serial type" for each value, which gives the value's type and its width.
_NULL = 0
_CONSTANTS = {8: 0, 9: 1}
_NUMBER_WIDTHS = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 7: 8}  # bytes
_FIRST_BLOB = 12  # from here, even types are blobs and odd ones are text, each a byte longer


def leaf_rows(path: Path) -> Iterator[tuple[int, list[Value]]]:
    """Yield the id and the values of every row that lies within one page, of any table.

    Only integers and blobs are decoded, since a bag's messages hold nothing else.
    """
    with path.open("rb") as file:
        file.seek(_PAGE_SIZE_OFFSET)
        page_size = int.from_bytes(file.read(2), "big")
        if page_size == 1:  # which stands for a size that two bytes cannot hold
            page_size = 65536
        file.seek(page_size)  # the first page holds the schema
        while len(page := file.read(page_size)) == page_size:
            yield from _rows_in(page)


def _rows_in(page: bytes) -> Iterator[tuple[int, list[Value]]]:
    page_type, count = _LEAF_HEADER.unpack_from(page)
    if page_type != _TABLE_LEAF:
        return
    for offset in struct.unpack_from(f">{count}H", page, _LEAF_HEADER.size):
        length, offset = _varint(page, offset)
        row_id, offset = _varint(page, offset)
        if length <= len(page) - _PAGE_OVERHEAD:
            yield row_id, _values_in(page[offset : offset + length])


def _values_in(record: bytes) -> list[Value]:
    """Decode a record, which is a header of serial types and then the values themselves."""
    header_size, type_offset = _varint(record, 0)
    value_offset = header_size
    values = []
    while type_offset < header_size:
        serial_type, type_offset = _varint(record, type_offset)
        if serial_type >= _FIRST_BLOB:
            width = (serial_type - _FIRST_BLOB) // 2
        else:
            width = _NUMBER_WIDTHS.get(serial_type, 0)
        values.append(_value(serial_type, record[value_offset : value_offset + width]))
        value_offset += width
    return values


def _value(serial_type: int, raw: bytes) -> Value:
    if serial_type == _NULL:
        return None
    if serial_type in _CONSTANTS:
        return _CONSTANTS[serial_type]
    if serial_type < _FIRST_BLOB:
        return int.from_bytes(raw, "big", signed=True)
    is_blob = serial_type % 2 == 0
    return raw if is_blob else ""


def _varint(data: bytes, offset: int) -> tuple[int, int]:
    """Return the integer at ``offset``, and the offset after it.

    Each byte gives seven bits, and its top bit says that another byte follows.
    """
    value = 0
    while data[offset] & 0x80:
        value = (value << 7) | (data[offset] & 0x7F)
        offset += 1
    return (value << 7) | data[offset], offset + 1
