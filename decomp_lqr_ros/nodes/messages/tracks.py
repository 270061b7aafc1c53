"""A tick's telemetry from one process of agents to the coordinator, in few bytes."""

import struct

import numpy as np
from std_msgs.msg import UInt8MultiArray

from decomp_lqr_ros.fleet.messages import Telemetry
from decomp_lqr_ros.fleet.wire import Reader, framed
from decomp_lqr_ros.nodes.messages import codec
from decomp_lqr_ros.scenario.setup import Setup

BYTES = UInt8MultiArray
_HEAD = struct.Struct("<Q")


def write_tracks(telemetry: Telemetry) -> bytes:
    """The telemetry's arrays, with their sizes in place of a layout."""
    arrays = codec.telemetry_arrays(telemetry)
    parts = [np.asarray(arrays.get(name, ()), "<f8") for name in codec.TELEMETRY_ARRAYS]
    sizes = np.array([each.size for each in parts], "<u4")
    return framed(_HEAD.pack(telemetry.scenario), sizes, *parts)


def read_tracks(raw: bytes, setup: Setup) -> Telemetry:
    """What some agents know of their robots."""
    reader = Reader(raw, _HEAD, setup)
    names = codec.TELEMETRY_ARRAYS
    sizes = zip(names, reader.take(np.dtype("<u4"), len(names)), strict=True)
    return codec.telemetry_from({name: reader.take(np.dtype("<f8"), n) for name, n in sizes}, setup)
