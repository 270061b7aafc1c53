"""The messages in a bag, also in one that is compressed, was cut off or has no metadata."""

import io
import sqlite3
import struct
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

from decomp_lqr_ros.errors import InputError, warn
from decomp_lqr_ros.readers.sqlite_pages import leaf_rows

Message = tuple[str, str, int, bytes]
"""Its topic, its type, the nanoseconds at which it was recorded, and its bytes."""

_SUFFIXES = (".mcap", ".db3")
_MAGIC = b"\x89MCAP0\r\n"
_ROS1_MAGIC, _ZSTD_MAGIC = b"#ROSBAG V", b"\x28\xb5\x2f\xfd"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 2, 3, 4, 5, 6  # MCAP's records
_LARGEST_RECORD = 2**31


def is_bag(path: Path) -> bool:
    """Whether ``path`` is a bag's folder or one of its files."""
    return bool(_files(path)) or (path / "metadata.yaml").is_file() or is_ros1_bag(path)


def is_ros1_bag(path: Path) -> bool:
    """Whether ``path`` is a bag whose messages are in ROS 1's format."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(_ROS1_MAGIC)) == _ROS1_MAGIC
    return False


def messages_in(path: Path) -> Iterator[Message]:
    """Every message, file by file."""
    if is_ros1_bag(path):
        with import_module("rosbags.rosbag1").Reader(path) as reader:
            yield from ((c.topic, c.msgtype, time, raw) for c, time, raw in reader.messages())
        return
    if not (files := _files(path)):
        raise InputError(f"{path} has no .mcap or .db3 file")
    if path.is_dir() and not (path / "metadata.yaml").is_file():
        warn(f"{path} has no metadata.yaml, so the recording may have been cut off")
    for file in files:
        read = _from_mcap if _plain(file).suffix.lower() == ".mcap" else _from_sqlite
        try:
            with _decompressed(file) as source:
                for topic, kind, time, raw in read(source):
                    method = "zstd" if raw.startswith(_ZSTD_MAGIC) else ""
                    yield topic, kind, time, _unpacked(method, raw)
        except (EOFError, struct.error, sqlite3.DatabaseError, KeyError):
            warn(f"{file} is damaged or was cut off, and what it holds up to there is used")


def _files(path: Path) -> list[Path]:
    """The parts in order. One that the recorder was still compressing is read from its original."""
    inside = sorted(path.iterdir(), reverse=True) if path.is_dir() else [path]
    parts = {_plain(file): file for file in inside if _plain(file).suffix.lower() in _SUFFIXES}
    return [parts[part] for part in sorted(parts, key=lambda part: (len(part.name), part.name))]


def _plain(file: Path) -> Path:
    return file.with_suffix("") if file.suffix.lower() in (".zstd", ".zst") else file


@contextmanager
def _decompressed(file: Path) -> Iterator[Path]:
    """The file, or a temporary one with as much as can be had of a compressed one."""
    if file == _plain(file):
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:
        decompressor = _zstd()
        plain = Path(folder, _plain(file).name)
        with file.open("rb") as source, plain.open("wb") as target:
            target.writelines(map(decompressor.decompress, iter(lambda: source.read(2**16), b"")))
        yield plain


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
    return _zstd().decompress(data) if method == "zstd" else data


def _zstd() -> Any:
    """A decompressor for one stream."""
    for name in ("compression.zstd", "backports.zstd"):  # whichever rosbags has brought
        with suppress(ImportError):
            return import_module(name).ZstdDecompressor()
    return import_module("zstandard").ZstdDecompressor().decompressobj()


def _string(body: bytes, start: int) -> str:
    (length,) = struct.unpack_from("<I", body, start)
    return body[start + 4 : start + 4 + length].decode(errors="replace")
