"""A robot's messages as the bytes that DDS carries, which cost far less than objects.

Each of them is a stamp, some frame names and a block of doubles, in little-endian CDR.
"""

import array
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from geometry_msgs.msg import (
    PoseStamped,
    PoseWithCovarianceStamped,
    Twist,
    TwistStamped,
    WrenchStamped,
)
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message

from decomp_lqr_ros.estimation.reports import stamp_of
from decomp_lqr_ros.fleet.framing import LITTLE_ENDIAN_CDR
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.messages.standard import type_name

_STAMP = struct.Struct("<iI")  # seconds and nanoseconds
_LENGTH = struct.Struct("<I")  # of a string
_DOUBLE = 8  # bytes
_STAMP_AT = len(LITTLE_ENDIAN_CDR)
_NAMES_AT = _STAMP_AT + _STAMP.size


@dataclass(frozen=True)
class Layout:
    """The layout of one type of message.

    Attributes:
        kind: The message class.
        names: The number of its frame names. A message with none has no stamp either.
        doubles: The length of its block of doubles.
        fields: The index in that block of each number that is in use, by its dotted path.
    """

    kind: Any
    names: int
    doubles: int
    fields: dict[str, int]

    @property
    def type_name(self) -> str:
        """The message's type, as the ROS graph spells it."""
        return type_name(self.kind)

    def frame_bytes(self, *names: str) -> bytes:
        """Return the bytes between the stamp and the doubles: the frame ``names``, padded."""
        data = b""
        for name in names[: self.names]:
            text = name.encode() + b"\0"
            data += bytes(_padding(len(data), _LENGTH.size)) + _LENGTH.pack(len(text)) + text
        return data + bytes(_padding(len(data), _DOUBLE))

    def write(self, frame_bytes: Sequence[bytes], stamps: Array, values: Array) -> list[bytes]:
        """Return k messages, from their frames, ``stamps (k,)`` and ``values (k, fields)``."""
        blocks = np.zeros((len(values), self.doubles), "<f8")
        blocks[:, list(self.fields.values())] = values
        if self.names:
            seconds = np.floor(stamps)
            carry, nanoseconds = np.divmod(np.rint((stamps - seconds) * 1e9), 1e9)
            times = np.column_stack([seconds + carry, nanoseconds]).astype("<i4")
        else:
            times = np.zeros((len(stamps), 0), "<i4")
        return [
            b"".join((LITTLE_ENDIAN_CDR, time.data, frames, block.data))
            for time, frames, block in zip(times, frame_bytes, blocks, strict=True)
        ]

    def write_one(
        self, frame_bytes: bytes, seconds: int, nanoseconds: int, values: list[float]
    ) -> bytes:
        """Return a single stamped message, for which NumPy's calls would be most of the work."""
        block = array.array("d", bytes(_DOUBLE * self.doubles))
        for index, value in zip(self.fields.values(), values, strict=True):
            block[index] = value
        return b"".join((LITTLE_ENDIAN_CDR, _STAMP.pack(seconds, nanoseconds), frame_bytes, block))

    def read(self, messages: Sequence[bytes]) -> tuple[list[str], Array, Array]:
        """Return the frames, the stamps ``(k,)`` and the fields ``(k, fields)`` of k messages.

        One that is laid out otherwise is left to rclpy, and an unreadable one is all NaN.
        """
        block_size = _DOUBLE * self.doubles
        frames = []
        irregular = []
        times = bytearray()
        blocks = bytearray()
        for row, raw in enumerate(messages):
            frame = self._frame(raw)
            if frame is None:
                raw = bytes(_NAMES_AT + block_size)
                irregular.append(row)
            frames.append(frame or "")
            times += raw[_STAMP_AT:_NAMES_AT]
            blocks += raw[-block_size:]
        seconds = np.frombuffer(times, "<i4")[::2]
        nanoseconds = np.frombuffer(times, "<u4")[1::2]
        stamps = seconds + 1e-9 * nanoseconds
        doubles = np.frombuffer(blocks, "<f8").reshape(-1, self.doubles)
        values = doubles[:, list(self.fields.values())]
        for row in irregular:
            frames[row], stamps[row], values[row] = self._read_by_rclpy(messages[row])
        return frames, stamps, values

    def _frame(self, raw: bytes) -> str | None:
        """Return the first frame name, or None if the message is not laid out as expected."""
        if raw[:2] != LITTLE_ENDIAN_CDR[:2]:  # the other two bytes are options
            return None
        offset = _NAMES_AT
        names = []
        for _ in range(self.names):
            offset += _padding(offset - _STAMP_AT, _LENGTH.size)
            if offset + _LENGTH.size > len(raw):
                return None
            (length,) = _LENGTH.unpack_from(raw, offset)
            offset += _LENGTH.size
            names.append(raw[offset : offset + length - 1])  # without the closing zero
            offset += length
        offset += _padding(offset - _STAMP_AT, _DOUBLE)
        if offset + _DOUBLE * self.doubles != len(raw):
            return None
        return names[0].decode(errors="replace")

    def _read_by_rclpy(self, raw: bytes) -> tuple[str, float, list[float] | float]:
        try:
            message = deserialize_message(raw, self.kind)
        except (RuntimeError, ValueError):
            return "", np.nan, np.nan
        numbers = [reduce(_member, path.split("."), message) for path in self.fields]
        return message.header.frame_id, stamp_of(message), numbers


def _padding(offset: int, alignment: int) -> int:
    """Return the number of bytes from ``offset`` to the next multiple of ``alignment``."""
    return -offset % alignment


def _member(whole: Any, name: str) -> Any:
    return whole[int(name)] if name.isdigit() else getattr(whole, name)


def _vector(path: str, axes: str, first: int) -> dict[str, int]:
    return {f"{path}.{axis}": first + k for k, axis in enumerate(axes)}


def _pose(path: str) -> dict[str, int]:
    return _vector(f"{path}.position", "xyz", first=0) | _vector(
        f"{path}.orientation", "xyzw", first=3
    )


def _twist(prefix: str, first: int = 0) -> dict[str, int]:
    """Return the fields of a twist's velocity and its turn rate about z, which is its last."""
    return _vector(f"{prefix}linear", "xyz", first) | {f"{prefix}angular.z": first + _TWIST - 1}


# The numbers of doubles in the parts of messages.
_POSE = 7
_TWIST = 6
_WRENCH = 6
_COVARIANCE = 36

_VARIANCES = {f"pose.covariance.{index}": _POSE + index for index in (0, 7)}  # of x and y

STATES = {
    "odometry": Layout(
        Odometry,
        names=2,
        doubles=_POSE + _COVARIANCE + _TWIST + _COVARIANCE,
        fields=_pose("pose.pose") | _twist("twist.twist.", first=_POSE + _COVARIANCE) | _VARIANCES,
    ),
    "pose": Layout(PoseStamped, names=1, doubles=_POSE, fields=_pose("pose")),
}
"""The layouts of robots' states, by the value of ``robots.state``."""

LOCALISATION = Layout(
    PoseWithCovarianceStamped,
    names=1,
    doubles=_POSE + _COVARIANCE,
    fields=_pose("pose.pose") | _VARIANCES,
)
"""The layout of a localiser's pose, and of an initial pose."""

COMMANDS = {
    "wrench": Layout(
        WrenchStamped, names=1, doubles=_WRENCH, fields=_vector("wrench.force", "xyz", first=0)
    ),
    "twist": Layout(Twist, names=0, doubles=_TWIST, fields=_twist("")),
    "twist_stamped": Layout(TwistStamped, names=1, doubles=_TWIST, fields=_twist("twist.")),
}
"""The layouts of commands, by the value of ``robots.command``."""
