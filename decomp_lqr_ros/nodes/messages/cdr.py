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
from decomp_lqr_ros.lqr.matrices import Array

_PLAIN = b"\x00\x01\x00\x00"  # little-endian CDR with no options; alignment counts from its end
_STAMP = struct.Struct("<iI")
_LENGTH = struct.Struct("<I")
_NAMES = len(_PLAIN) + _STAMP.size


@dataclass(frozen=True)
class Layout:
    """A message ``kind`` with so many frame ``names`` and ``doubles``.

    ``fields`` gives the place, in the block, of each number that is in use. A kind with no names
    has no stamp either.
    """

    kind: Any
    names: int
    doubles: int
    fields: dict[str, int]

    @property
    def type_name(self) -> str:
        """The kind, as the ROS graph spells it."""
        return f"{self.kind.__module__.split('.')[0]}/msg/{self.kind.__name__}"

    def middle(self, *names: str) -> bytes:
        """What stands between the stamp and the doubles."""
        middle = b""
        for name in names[: self.names]:
            text = name.encode() + b"\0"
            middle += bytes(-len(middle) % 4) + _LENGTH.pack(len(text)) + text
        return middle + bytes(-len(middle) % 8)

    def write(self, middles: Sequence[bytes], stamps: Array, values: Array) -> list[bytes]:
        """One message for each row of ``values``, which has a column for each field."""
        block = np.zeros((len(values), self.doubles), "<f8")
        block[:, [*self.fields.values()]] = values
        whole = np.floor(stamps)
        carry, nanoseconds = np.divmod(np.rint((stamps - whole) * 1e9), 1e9)
        times = np.column_stack([whole + carry, nanoseconds]).astype("<i4")[:, : 2 * self.names]
        rows = zip(times, middles, block, strict=True)
        return [b"".join((_PLAIN, time.data, middle, row.data)) for time, middle, row in rows]

    def one(self, middle: bytes, seconds: int, nanoseconds: int, values: list[float]) -> bytes:
        """A single stamped message, for which NumPy's calls would be most of the work."""
        block = array.array("d", bytes(8 * self.doubles))
        for place, value in zip(self.fields.values(), values, strict=True):
            block[place] = value
        return b"".join((_PLAIN, _STAMP.pack(seconds, nanoseconds), middle, block))

    def read(self, messages: Sequence[bytes]) -> tuple[list[str], Array, Array]:
        """The frames, stamps and fields of stamped messages. An unreadable one is all NaN."""
        size = 8 * self.doubles
        frames = []
        odd = []
        times = bytearray()
        blocks = bytearray()
        for row, raw in enumerate(messages):
            if (frame := self._frame(raw)) is None:
                raw = bytes(_NAMES + size)
                odd.append(row)
            frames.append(frame or "")
            times += raw[len(_PLAIN) : _NAMES]
            blocks += raw[-size:]
        stamps = np.frombuffer(times, "<i4")[::2] + 1e-9 * np.frombuffer(times, "<u4")[1::2]
        values = np.frombuffer(blocks, "<f8").reshape(-1, self.doubles)[:, [*self.fields.values()]]
        for row in odd:
            frames[row], stamps[row], values[row] = self._as_object(messages[row])
        return frames, stamps, values

    def _frame(self, raw: bytes) -> str | None:
        """The first name, or None if the message is not laid out as expected."""
        end = _NAMES
        spans = []
        for _ in range(self.names):
            start = end + -end % 4 + _LENGTH.size
            if start > len(raw):
                return None
            end = start + _LENGTH.unpack_from(raw, start - _LENGTH.size)[0]
            spans.append(slice(start, end - 1))
        fits = end + (len(_PLAIN) - end) % 8 + 8 * self.doubles == len(raw)
        return raw[spans[0]].decode(errors="replace") if fits and raw[:2] == _PLAIN[:2] else None

    def _as_object(self, raw: bytes) -> tuple[str, float, list[float] | float]:
        try:
            message = deserialize_message(raw, self.kind)
        except (RuntimeError, ValueError):
            return "", np.nan, np.nan
        numbers = [reduce(_part, name.split("."), message) for name in self.fields]
        return message.header.frame_id, stamp_of(message), numbers


def _part(whole: Any, name: str) -> Any:
    return whole[int(name)] if name.isdigit() else getattr(whole, name)


def _run(path: str, axes: str, first: int) -> dict[str, int]:
    return {f"{path}.{axis}": first + k for k, axis in enumerate(axes)}


def _pose(path: str) -> dict[str, int]:
    return _run(f"{path}.position", "xyz", 0) | _run(f"{path}.orientation", "xyzw", 3)


def _twist(prefix: str, first: int = 0) -> dict[str, int]:
    return _run(f"{prefix}linear", "xyz", first) | _run(f"{prefix}angular", "z", first + 5)


# In an Odometry, a covariance of 36 doubles follows both the pose and the twist.
_VARIANCES = {"pose.covariance.0": 7, "pose.covariance.7": 14}
STATES = {
    "odometry": Layout(
        Odometry, 2, 85, _pose("pose.pose") | _twist("twist.twist.", 43) | _VARIANCES
    ),
    "pose": Layout(PoseStamped, 1, 7, _pose("pose")),
}
LOCALISATION = Layout(PoseWithCovarianceStamped, 1, 43, _pose("pose.pose") | _VARIANCES)
COMMANDS = {
    "wrench": Layout(WrenchStamped, 1, 6, _run("wrench.force", "xyz", 0)),
    "twist": Layout(Twist, 0, 6, _twist("")),
    "twist_stamped": Layout(TwistStamped, 1, 6, _twist("twist.")),
}
