"""A tick's messages between the coordinator and one process of agents, in few bytes.

A setpoint holds the references of the agents that the process needs, the fleet's error unless the
gain is neighbour-only, and the tracks of the robots near its own. What seldom changes is in the
latched briefing. Small quantities go as half floats, which keep three digits.
"""

import math
import struct
from functools import cache
from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from std_msgs.msg import UInt8MultiArray

from decomp_lqr_ros.fleet.messages import FAR, Briefing, Part, Setpoint, Telemetry, track_type
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.nodes import codec
from decomp_lqr_ros.robots.situation import Mode
from decomp_lqr_ros.scenario.setup import Setup

BYTES = UInt8MultiArray
_FRAMING = struct.Struct("<4sIII")  # CDR of an array with no layout, and the array's length
_PLAIN = b"\x00\x01\x00\x00"
_SETPOINT = struct.Struct("<QddqIBBHH3d")
_HAS_ERRORS, _HAS_FRAMES = 1, 2
_HALF = float(np.finfo(np.float16).max)


@cache
def _types(d: int) -> tuple[np.dtype, np.dtype]:
    """Those of an agent's row, and of a track."""
    row = [("robot", "<u2"), ("active", "?"), ("part", "u1"), ("place", "<f8", d)]
    halves = [(name, "<f2", d) for name in ("velocity", "stop", "elsewhere", "unseen")]
    track = [("robot", "<u2"), ("fit", "i1"), ("place", "<f4", d), ("doubt", "<f2"), ("age", "<f2")]
    return np.dtype([*row, ("motion", "<f4", 2 * d)]), np.dtype([*track, *halves])


class SetpointWriter:
    """One tick's ``setpoint``, from which each process gets its own part."""

    def __init__(self, setpoint: Setpoint, setup: Setup) -> None:
        self._setpoint, d = setpoint, setup.dimensions
        tracks = np.concatenate([setpoint.traffic, setpoint.outsiders])
        self._tracks = tracks = tracks[tracks["doubt"] >= 0]
        self._places, (row_type, track_type) = tracks["x"][:, :d], _types(d)
        self._rows = rows = np.zeros(setup.problem.N, row_type)
        rows["robot"], rows["active"], rows["part"] = (
            setup.everyone,
            setpoint.active,
            setpoint.parts,
        )
        rows["place"] = setpoint.reference[:, :d]
        rows["motion"] = np.hstack([setpoint.reference[:, d:], setpoint.acceleration])
        self._origin = self._places[0] if len(tracks) else np.zeros(d)
        self._brief = brief = np.zeros(len(tracks), track_type)
        brief["robot"], brief["fit"] = tracks["robot"], tracks["fit"]
        brief["place"] = self._places - self._origin
        small = {name: tracks[name] for name in ("doubt", "elsewhere", "unseen")}
        small |= {"age": setpoint.stamp - tracks["stamp"], "velocity": tracks["x"][:, d:]}
        for name, values in (small | {"stop": tracks["stop"] - self._places}).items():
            brief[name] = values.clip(-_HALF, _HALF)
        self._extent = tracks["doubt"] + lengths(tracks["stop"] - self._places)
        self._extent += lengths(tracks["elsewhere"])
        alone = setup.control.hops is not None
        self._errors = b"" if alone else setpoint.errors.clip(-_HALF, _HALF).astype("<f2").tobytes()

    def message(self, members: Array, heard: Array, reach: float) -> bytes:
        """For the ``members``, who also hear the agents ``heard``, and heed robots in ``reach``."""
        setpoint, near = self._setpoint, np.isin(self._tracks["robot"], members)
        if near.any() and not near.all():
            others, own = ~near, cKDTree(self._places[near])
            room = own.query(self._places[others])[0] - self._extent[others]
            near[others] = room < reach + self._extent[near].max()
        rows, frames = self._rows[np.concatenate([members, heard])], setpoint.frames
        head = _SETPOINT.pack(
            *(setpoint.scenario, setpoint.stamp, setpoint.sensed, setpoint.epoch, setpoint.starts),
            setpoint.mode,
            _HAS_ERRORS * bool(self._errors) + _HAS_FRAMES * (frames is not None),
            *(len(rows), near.sum(), *self._origin, *[0] * (3 - len(self._origin))),
        )
        corrections = b"" if frames is None else frames[rows["robot"]].tobytes()
        return _framed(head, rows, self._brief[near], self._errors, corrections)


def read_setpoint(raw: bytes, setup: Setup, briefing: Briefing) -> Setpoint:
    """The setpoint, as far as it was sent. Robots that are left out are ``FAR``."""
    reader, N, d = _Reader(raw, _SETPOINT, setup), setup.problem.N, setup.dimensions
    stamp, sensed, epoch, starts, mode, has, row_count, track_count, *origin = reader.head
    rows, brief = map(reader.take, _types(d), (row_count, track_count))
    errors = reader.take(np.dtype("<f2"), 2 * d * N * (has & _HAS_ERRORS)).astype(float)
    frames = reader.take(np.dtype("<f8"), 3 * len(rows) * bool(has & _HAS_FRAMES))
    told, robots = rows["robot"], brief["robot"]
    whole, parts, active = np.zeros((N, 3 * d + 3)), np.zeros(N, int), np.zeros(N, bool)
    whole[told, : 3 * d] = np.hstack([rows["place"], rows["motion"]])
    if len(frames):
        whole[told, 3 * d :] = frames.reshape(-1, 3)
    parts[told], active[told], places = (
        rows["part"],
        rows["active"],
        brief["place"] + np.array(origin[:d]),
    )
    tracks = np.zeros(len(setup.everybody), track_type(d))
    tracks["robot"], tracks["doubt"] = range(len(tracks)), FAR
    tracks["x"][robots] = tracks["ahead"][robots] = np.hstack([places, brief["velocity"]])
    tracks["stop"][robots], tracks["stamp"][robots] = places + brief["stop"], stamp
    tracks["stamp"][robots] -= brief["age"]
    for name in ("fit", "doubt", "elsewhere", "unseen"):
        tracks[name][robots] = brief[name]
    if not math.isfinite(sensed + whole.sum() + errors.sum() + tracks.view(float).sum()):
        raise ValueError("it holds a number that is not finite")
    return Setpoint(
        *(setup.fingerprint, stamp, Mode(mode), epoch, starts, active),
        reference=whole[:, : 2 * d],
        acceleration=whole[:, 2 * d : 3 * d],
        traffic=tracks[:N],
        profiles=briefing.profiles,
        response=briefing.response,
        outsiders=tracks[N:][tracks["doubt"][N:] >= 0],
        parts=parts.clip(max=Part.OUT),
        errors=errors.reshape(N, 2 * d) if len(errors) else np.zeros((N, 2 * d)),
        sensed=sensed,
        frames=whole[:, 3 * d :] if len(frames) else None,
    )


def write_tracks(telemetry: Telemetry) -> bytes:
    """The telemetry's arrays, with their sizes in place of a layout."""
    arrays = codec.telemetry_arrays(telemetry)
    parts = [np.asarray(arrays.get(name, ()), "<f8") for name in codec.TELEMETRY_ARRAYS]
    sizes = np.array([each.size for each in parts], "<u4")
    return _framed(struct.pack("<Q", telemetry.scenario), sizes, *parts)


def read_tracks(raw: bytes, setup: Setup) -> Telemetry:
    """What some agents know of their robots."""
    reader = _Reader(raw, struct.Struct("<Q"), setup)
    sizes = zip(
        codec.TELEMETRY_ARRAYS,
        reader.take(np.dtype("<u4"), len(codec.TELEMETRY_ARRAYS)),
        strict=True,
    )
    return codec.telemetry_from({name: reader.take(np.dtype("<f8"), n) for name, n in sizes}, setup)


def _framed(*parts: Any) -> bytes:
    data = b"".join(each if isinstance(each, bytes) else each.tobytes() for each in parts)
    return _FRAMING.pack(_PLAIN, 0, 0, len(data)) + data


class _Reader:
    """Takes arrays off a message, after a ``head`` that begins with the fingerprint."""

    def __init__(self, raw: bytes, head: struct.Struct, setup: Setup) -> None:
        if len(raw) < _FRAMING.size + head.size or _FRAMING.unpack_from(raw)[1:3] != (0, 0):
            raise ValueError("it is too short, or has a layout")
        scenario, *self.head = head.unpack_from(raw, _FRAMING.size)
        if scenario != setup.fingerprint:
            raise codec.OtherScenarioError
        self._raw, self._at = raw, _FRAMING.size + head.size

    def take(self, kind: np.dtype, count: int) -> Array:
        values = np.frombuffer(self._raw, kind, int(count), self._at).copy()
        self._at += values.nbytes
        return values
