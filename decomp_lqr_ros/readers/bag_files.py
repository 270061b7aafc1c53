"""The messages in a ROS 2 bag, also in one that was cut off or has no ``metadata.yaml``."""

import io
import re
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, suppress
from importlib import import_module
from pathlib import Path
from typing import BinaryIO

from decomp_lqr_ros.errors import InputError, warn
from decomp_lqr_ros.readers.sqlite_pages import leaf_rows

Message = tuple[str, str, int, bytes]
"""Its topic, its type, the nanoseconds at which it was recorded, and its bytes."""

_SUFFIXES = (".mcap", ".db3")
_MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 2, 3, 4, 5, 6  # MCAP's records
_LARGEST_RECORD = 2**31


def is_bag(path: Path) -> bool:
    """Whether ``path`` is a bag's folder or one of its files."""
    return bool(_files(path)) or (path / "metadata.yaml").is_file()


def messages_in(path: Path) -> Iterator[Message]:
    """Every message, file by file."""
    files, metadata = _files(path), path / "metadata.yaml"
    if metadata.is_file() and re.search(rb"compression_format: *['\"]?\w", metadata.read_bytes()):
        with import_module("rosbags.rosbag2").Reader(path) as reader:
            yield from ((c.topic, c.msgtype, time, raw) for c, time, raw in reader.messages())
        return
    if not files:
        raise InputError(f"{path} has no .mcap or .db3 file")
    if path.is_dir() and not metadata.is_file():
        warn(f"{path} has no metadata.yaml, so the recording may have been cut off")
    for file in files:
        try:
            yield from _from_mcap(file) if file.suffix.lower() == ".mcap" else _from_sqlite(file)
        except (EOFError, struct.error, sqlite3.DatabaseError, KeyError):
            warn(f"{file} is damaged or was cut off, and what it holds up to there is used")


def _files(path: Path) -> list[Path]:
    inside = (
        sorted(path.iterdir(), key=lambda f: (len(f.name), f.name)) if path.is_dir() else [path]
    )
    return [file for file in inside if file.suffix.lower() in _SUFFIXES]


def _from_sqlite(path: Path) -> Iterator[Message]:
    # A log that a killed recorder left beside the file holds its last messages.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as store:
        store.execute("pragma writable_schema = on")  # or a file that is too short is not opened
        topics = {row[0]: row[1:] for row in store.execute("select id, name, type from topics")}
        last = 0
        try:
            query = "select id, topic_id, timestamp, data from messages order by id"
            for last, topic, time, raw in store.execute(query):  # noqa: B007
                yield *topics[topic], time, raw
        except sqlite3.DatabaseError:
            for number, row in leaf_rows(path):
                if number > last and [*map(type, row)] == [type(None), int, int, bytes]:
                    yield *topics[row[1]], row[2], row[3]
            raise


def _from_mcap(path: Path) -> Iterator[Message]:
    """Reads front to back, since the index comes last. The libraries drop a chunk that is cut."""
    types: dict[int, str] = {0: ""}
    channels: dict[int, tuple[str, str]] = {}
    with path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise InputError(f"{path} is damaged or is not a ROS 2 bag")
        for kind, body in _records(file):
            if kind == _SCHEMA:
                types[struct.unpack_from("<H", body)[0]] = _string(body, 2)
            elif kind == _CHANNEL:
                number, schema = struct.unpack_from("<HH", body)
                channels[number] = _string(body, 4), types[schema]
            elif kind == _MESSAGE:
                number, _, time = struct.unpack_from("<HIQ", body)
                yield *channels[number], time, body[22:]
            elif kind == _FOOTER:
                return
    raise EOFError


def _records(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    while head := file.read(9):
        kind, size = struct.unpack("<BQ", head)
        body = file.read(min(size, _LARGEST_RECORD))
        if kind == _CHUNK:
            method = _string(body, 28)
            yield from _records(io.BytesIO(_unpacked(method, body[40 + len(method) :])))
        if len(body) < size:
            raise EOFError
        yield kind, body


def _unpacked(method: str, data: bytes) -> bytes:
    """As much as can be had of a chunk's records."""
    if method == "lz4":
        return import_module("lz4.frame").LZ4FrameDecompressor().decompress(data)
    if method != "zstd":
        return data
    for name in ("compression.zstd", "backports.zstd"):  # whichever rosbags has brought
        with suppress(ImportError):
            return import_module(name).ZstdDecompressor().decompress(data)
    return import_module("zstandard").ZstdDecompressor().decompressobj().decompress(data)


def _string(body: bytes, start: int) -> str:
    (length,) = struct.unpack_from("<I", body, start)
    return body[start + 4 : start + 4 + length].decode(errors="replace")
