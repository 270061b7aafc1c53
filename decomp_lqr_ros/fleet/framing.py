"""Compact messages as the bytes of a ``UInt8MultiArray``, which need no ROS to write or read."""

import struct
from functools import cache
from typing import Any

import numpy as np

from decomp_lqr_ros.fleet.forms import (
    Message,
    OtherScenarioError,
    fields_of,
    from_arrays,
    to_arrays,
)
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

LITTLE_ENDIAN_CDR = b"\x00\x01\x00\x00"
"""The first bytes of a message. CDR's alignment counts from their end."""

# Those bytes, the layout's number of axes, its data offset, and the length of the data.
_FRAMING = struct.Struct("<4sIII")


def framed(*parts: Any) -> bytes:
    """Return ``parts``, which are bytes or arrays, as the CDR of one ``UInt8MultiArray``."""
    data = b"".join([each if isinstance(each, bytes) else each.tobytes() for each in parts])
    return _FRAMING.pack(LITTLE_ENDIAN_CDR, 0, 0, len(data)) + data


class Reader:
    """Takes values off such a message in turn. Raises ``ValueError`` if it is too short."""

    def __init__(self, raw: bytes) -> None:
        self._raw = raw
        self._offset = 0
        _, axes, data_offset, length = self.unpack(_FRAMING)
        if axes or data_offset:
            raise ValueError("it has a layout")
        self._end = self._offset + length  # DDS may add padding

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        """Return the next numbers, which have this ``layout``."""
        if self._offset + layout.size > len(self._raw):
            raise ValueError("it is too short")
        values = layout.unpack_from(self._raw, self._offset)
        self._offset += layout.size
        return values

    def take(self, dtype: Any, count: int) -> Array:
        """Return the next ``count`` values, as a view that may be read-only and unaligned."""
        values = np.frombuffer(self._raw, dtype, count, self._offset)
        self._offset += values.nbytes
        return values

    def take_rest(self, dtype: np.dtype) -> Array:
        """Return a copy of all values that are left."""
        return np.frombuffer(self._raw[self._offset : self._end], dtype).copy()


def write_compact(message: Any) -> bytes:
    """Return a message's fingerprint, the sizes of its arrays, and their numbers as doubles.

    This leaves out labels and shapes, so it suits a message whose forms fix both: ``Telemetry``.
    """
    arrays = to_arrays(message)
    labels, header = _layout(type(message))  # type: ignore[arg-type]
    parts = [np.asarray(arrays.get(label, ()), "<f8") for label in labels]
    return framed(header.pack(message.scenario, *[part.size for part in parts]), *parts)


def read_compact(kind: type[Message], raw: bytes, setup: Setup) -> Message:
    """Return the message of the class ``kind`` that ``write_compact`` has written."""
    labels, header = _layout(kind)  # type: ignore[arg-type]
    reader = Reader(raw)
    scenario, *sizes = reader.unpack(header)
    if scenario != setup.fingerprint:
        raise OtherScenarioError
    arrays = {"scenario": scenario}
    for label, size in zip(labels, sizes, strict=True):
        arrays[label] = reader.take("<f8", size).copy()
    return from_arrays(kind, arrays, setup)


@cache
def _layout(kind: type) -> tuple[list[str], struct.Struct]:
    """Return the labels of a message's arrays, and the header that holds their sizes."""
    labels = [label for field in fields_of(kind) for label in field.form.labels(field.name)]
    labels.remove("scenario")
    return labels, struct.Struct(f"<Q{len(labels)}I")
