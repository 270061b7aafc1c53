"""The messages of an MCAP file, read from front to back.

A recorder writes the file's index and footer last, so a file has neither if its recorder was
killed. ``rosbags`` reads no message of such a file, and this module reads all that are there. The
format is at https://mcap.dev/spec.
"""

import io
import struct
from collections.abc import Iterator
from enum import IntEnum
from pathlib import Path
from typing import BinaryIO

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.readers.compression import decompressed

Message = tuple[str, str, int, bytes]
"""A message's topic, its type, the nanoseconds at which it was recorded, and its bytes."""

_MAGIC = b"\x89MCAP0\r\n"
_LARGEST_RECORD = 2**31  # bytes; a damaged file may state any length

# The fields of fixed size with which each record begins. An x is a byte that is not needed.
_RECORD = struct.Struct("<BQ")  # opcode, length
_SCHEMA = struct.Struct("<H")  # id; the type's name follows
_CHANNEL = struct.Struct("<HH")  # id, schema's id; the topic follows
_MESSAGE = struct.Struct("<H4xQ8x")  # channel's id, time of recording; the data follow
_CHUNK = struct.Struct("<28x")  # the compression's name follows, and then the records
_STRING_LENGTH = struct.Struct("<I")
_RECORDS_LENGTH = struct.Struct("<Q")


class _Opcode(IntEnum):
    FOOTER = 2
    SCHEMA = 3
    CHANNEL = 4
    MESSAGE = 5
    CHUNK = 6


def mcap_messages(path: Path) -> Iterator[Message]:
    """Yield the file's messages. Raises ``EOFError`` after the last one if it was cut off."""
    types = {0: ""}  # by the schema's id, which is 0 for a channel that has none
    channels: dict[int, tuple[str, str]] = {}
    with path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise InputError(f"{path} is damaged or is not a ROS 2 bag")
        for opcode, body in _records(file):
            if opcode == _Opcode.SCHEMA:
                (schema,) = _SCHEMA.unpack_from(body)
                types[schema], _ = _string(body, _SCHEMA.size)
            elif opcode == _Opcode.CHANNEL:
                channel, schema = _CHANNEL.unpack_from(body)
                topic, _ = _string(body, _CHANNEL.size)
                channels[channel] = (topic, types[schema])
            elif opcode == _Opcode.MESSAGE:
                channel, time = _MESSAGE.unpack_from(body)
                topic, message_type = channels[channel]
                yield topic, message_type, time, body[_MESSAGE.size :]
            elif opcode == _Opcode.FOOTER:
                return
    raise EOFError


def _records(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Yield the opcode and the body of each record, also of those inside a chunk that is cut."""
    while header := file.read(_RECORD.size):
        opcode, length = _RECORD.unpack(header)
        body = file.read(min(length, _LARGEST_RECORD))
        if opcode == _Opcode.CHUNK:
            method, end = _string(body, _CHUNK.size)
            inside = decompressed(method, body[end + _RECORDS_LENGTH.size :])
            yield from _records(io.BytesIO(inside))
        if len(body) < length:
            raise EOFError
        yield opcode, body


def _string(body: bytes, offset: int) -> tuple[str, int]:
    """Return the string at ``offset``, and the offset after it."""
    (length,) = _STRING_LENGTH.unpack_from(body, offset)
    start = offset + _STRING_LENGTH.size
    end = start + length
    return body[start:end].decode(errors="replace"), end
