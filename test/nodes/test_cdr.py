import struct
from functools import reduce

import numpy as np
import pytest
from rclpy.serialization import deserialize_message, serialize_message

from decomp_lqr_ros.nodes.messages.cdr import COMMANDS, LOCALISATION, STATES

LAYOUTS = STATES | COMMANDS | {"localisation": LOCALISATION}
STAMPED = [name for name, layout in LAYOUTS.items() if layout.names]


def random_message(layout, rng):
    """The object, and what was put into it."""
    names = ["".join(rng.choice(list("ab/_é"), rng.integers(20))) for _ in range(2)]
    values = rng.normal(size=len(layout.fields)) * 10.0 ** rng.integers(-9, 9)
    message, stamp = layout.kind(), (int(rng.integers(-9, 2e9)), int(rng.integers(64)) * 15625000)
    for field, value in zip(layout.fields, values.tolist(), strict=True):
        *path, last = field.split(".")
        whole = reduce(getattr, path, message)
        whole.__setitem__(int(last), value) if last.isdigit() else setattr(whole, last, value)
    if layout.names:
        message.header.frame_id = names[0]
        message.header.stamp.sec, message.header.stamp.nanosec = stamp
    if layout.names > 1:
        message.child_frame_id = names[1]
    return message, names, stamp[0] + 1e-9 * stamp[1], values


@pytest.mark.parametrize("name", LAYOUTS)
def test_written_bytes_are_those_of_rclpy(name):
    layout, rng = LAYOUTS[name], np.random.default_rng(0)
    for _ in range(200):
        message, names, stamp, values = random_message(layout, rng)
        (ours,) = layout.write([layout.frame_bytes(*names)], np.array([stamp]), values[None])
        theirs = serialize_message(message)
        assert deserialize_message(ours, layout.kind) == message
        # rclpy leaves in the padding whatever its buffer held.
        differing = [k for k, (a, b) in enumerate(zip(ours, theirs, strict=True)) if a != b]
        assert all(ours[k] == 0 and 16 < k < len(ours) - 8 * layout.doubles for k in differing)


@pytest.mark.parametrize("name", STAMPED)
def test_rclpys_bytes_are_read_without_objects(name, monkeypatch):
    layout, rng = LAYOUTS[name], np.random.default_rng(1)
    messages, names, stamps, values = zip(
        *(random_message(layout, rng) for _ in range(200)), strict=True
    )
    monkeypatch.delattr("decomp_lqr_ros.nodes.messages.cdr.deserialize_message")
    read = layout.read([serialize_message(message) for message in messages])
    assert read[0] == [first for first, _ in names]
    np.testing.assert_array_equal(read[1], stamps)
    np.testing.assert_array_equal(read[2], values)


def test_another_layout_is_left_to_rclpy_and_a_damaged_one_is_not_finite():
    pose, layout = [1.0, 2, 3, 0, 0, 0.6, 0.8], STATES["pose"]
    big_endian = struct.pack(">4xiII4s7d", 7, 500_000_000, 4, b"map", *pose)
    (plain,) = layout.write([layout.frame_bytes("map")], np.array([7.5]), np.array([pose]))
    frames, stamps, values = layout.read([big_endian, plain + bytes(4), plain, plain[:30]])
    assert frames[:3] == ["map"] * 3
    np.testing.assert_array_equal(stamps, [7.5, 7.5, 7.5, np.nan])
    np.testing.assert_array_equal(values, [pose, pose, pose, [np.nan] * 7])


def test_a_stamp_that_rounds_up_carries_into_the_seconds():
    layout = COMMANDS["wrench"]
    (raw,) = layout.write([layout.frame_bytes("map")], np.array([2.9999999999]), np.zeros((1, 3)))
    stamp = deserialize_message(raw, layout.kind).header.stamp
    assert (stamp.sec, stamp.nanosec) == (3, 0)
