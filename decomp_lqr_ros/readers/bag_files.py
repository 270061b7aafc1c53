"""The messages in a bag, also in one that is compressed, was cut off or has no metadata."""

import sqlite3
import struct
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from importlib import import_module
from pathlib import Path

from decomp_lqr_ros.errors import InputError, warn
from decomp_lqr_ros.readers.compression import decompressed, zstd_decompressor
from decomp_lqr_ros.readers.mcap_records import Message, mcap_messages
from decomp_lqr_ros.readers.sqlite_pages import leaf_rows

_SUFFIXES = (".mcap", ".db3")
_ROS1_MAGIC = b"#ROSBAG V"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_BLOCK_BYTES = 2**16


def is_bag(path: Path) -> bool:
    """Whether ``path`` is a bag's folder or one of its files."""
    return bool(_files(path)) or (path / "metadata.yaml").is_file() or is_ros1_bag(path)


def is_ros1_bag(path: Path) -> bool:
    """Whether ``path`` is a bag whose messages are in ROS 1's format."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(_ROS1_MAGIC)) == _ROS1_MAGIC
    return False


def messages_in(path: Path) -> Iterator[Message]:
    """Yield every message of the bag, file by file. A file that is cut off is warned of."""
    if is_ros1_bag(path):
        yield from _ros1_messages(path)
        return
    files = _files(path)
    if not files:
        raise InputError(f"{path} has no .mcap or .db3 file")
    if path.is_dir() and not (path / "metadata.yaml").is_file():
        warn(f"{path} has no metadata.yaml, so the recording may have been cut off")
    for file in files:
        try:
            yield from _ros2_messages(file)
        except (EOFError, struct.error, sqlite3.DatabaseError, KeyError):
            warn(f"{file} is damaged or was cut off, and what it holds up to there is used")


def _files(path: Path) -> list[Path]:
    """Return the bag's files in order, with bag_9 before bag_10.

    A file that the recorder was still compressing is there twice, and its original is chosen.
    """
    candidates = sorted(path.iterdir()) if path.is_dir() else [path]
    files: dict[Path, Path] = {}
    for file in candidates:
        original = _original_name(file)
        if original.suffix.lower() in _SUFFIXES:
            files.setdefault(original, file)
    order = sorted(files, key=lambda original: (len(original.name), original.name))
    return [files[original] for original in order]


def _original_name(file: Path) -> Path:
    """Return the path that the file had before it was compressed, if it is."""
    return file.with_suffix("") if file.suffix.lower() in (".zstd", ".zst") else file


@contextmanager
def _uncompressed(file: Path) -> Iterator[Path]:
    """Yield the file, or a temporary one with as much as can be had of a compressed one."""
    original = _original_name(file)
    if file == original:
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:
        decompressor = zstd_decompressor()
        temporary = Path(folder, original.name)
        with file.open("rb") as source, temporary.open("wb") as target:
            while block := source.read(_BLOCK_BYTES):
                target.write(decompressor.decompress(block))
        yield temporary


def _ros1_messages(path: Path) -> Iterator[Message]:
    with import_module("rosbags.rosbag1").Reader(path) as reader:
        for connection, time, raw in reader.messages():
            yield connection.topic, connection.msgtype, time, raw


def _ros2_messages(file: Path) -> Iterator[Message]:
    """Yield the messages of one file. Either the file or each message may be compressed."""
    with _uncompressed(file) as source:
        read = mcap_messages if source.suffix.lower() == ".mcap" else _sqlite_messages
        for topic, message_type, time, raw in read(source):
            method = "zstd" if raw.startswith(_ZSTD_MAGIC) else ""
            yield topic, message_type, time, decompressed(method, raw)


def _sqlite_messages(path: Path) -> Iterator[Message]:
    """Yield the messages of a .db3 file. If it is damaged, SQLite's error follows the last one."""
    # A write-ahead log that a killed recorder left beside the file holds its last messages.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as database:
        database.execute("pragma writable_schema = on")  # or a file that is too short is not opened
        topics = {
            topic_id: (name, message_type)
            for topic_id, name, message_type in database.execute(
                "select id, name, type from topics"
            )
        }
        last_id = 0
        try:
            query = "select id, topic_id, timestamp, data from messages order by id"
            for row_id, topic_id, time, raw in database.execute(query):
                last_id = row_id
                yield *topics[topic_id], time, raw
        except sqlite3.DatabaseError:
            for row_id, values in leaf_rows(path):
                match values:  # only the table of messages has these types
                    case [None, int(topic_id), int(time), bytes(raw)] if row_id > last_id:
                        yield *topics[topic_id], time, raw
            raise
