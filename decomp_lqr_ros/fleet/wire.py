"""A tick's setpoint for one process of agents, in few bytes. DDS and ``simulate`` both carry these.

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

from decomp_lqr_ros.fleet.messages import (
    FAR,
    Briefing,
    OtherScenarioError,
    Part,
    Report,
    Setpoint,
    track_type,
    tracks_at,
)
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Mode
from decomp_lqr_ros.scenario.setup import Setup

_FRAMING = struct.Struct("<4sIII")  # CDR of an array with no layout, and the array's length
_PLAIN = b"\x00\x01\x00\x00"
_HEAD = struct.Struct("<QddqIdBBHHH3d")
_HAS_ERRORS = 1
_HAS_FRAMES = 2
_HAS_LAST_TRACKS = 4
_HAS_MOUNTS = 8
_HAS_BEARINGS = 16
_HAS_INPUTS = 32
_HALF = float(np.finfo(np.float16).max)


@cache
def _types(d: int) -> tuple[np.dtype, np.dtype]:
    """Those of an agent's row, and of a track."""
    row = [
        ("robot", "<u2"),
        ("active", "?"),
        ("part", "u1"),
        ("verdict", "u1"),
        ("place", "<f8", d),
    ]
    halves = [(name, "<f2", d) for name in ("velocity", "stop", "elsewhere", "unseen")]
    track = [("robot", "<u2"), ("fit", "i1"), ("place", "<f4", d), ("doubt", "<f2"), ("age", "<f2")]
    return np.dtype([*row, ("motion", "<f4", 2 * d)]), np.dtype([*track, *halves])


class Dispatcher:
    """The coordinator's end. A process of agents is known from its reports, by its first agent."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._needs: dict[int, tuple[Array, Array, float, bool]] = {}
        self._briefed: Briefing | None = None

    def hear(self, report: Report) -> None:
        """Note what a process needs to be told."""
        if report.members:
            members = np.array(report.members, int)
            heard = np.array(report.heard, int)
            self._needs[report.members[0]] = (members, heard, report.reach, report.recalled)

    def briefing(self, setpoint: Setpoint) -> Briefing | None:
        """The part of ``setpoint`` that seldom changes, if it has changed."""
        last = self._briefed
        if last and last.profiles is setpoint.profiles and last.response is setpoint.response:
            return None
        self._briefed = Briefing(setpoint.scenario, setpoint.profiles, setpoint.response)
        return self._briefed

    def messages(self, setpoint: Setpoint) -> dict[int, bytes]:
        """Each process's part of ``setpoint``."""
        writer = SetpointWriter(setpoint, self._setup)
        return {first: writer.message(*needs) for first, needs in self._needs.items()}


class SetpointWriter:
    """One tick's ``setpoint``, from which each process gets its own part."""

    def __init__(self, setpoint: Setpoint, setup: Setup) -> None:
        d = setup.dimensions
        row_type, brief_type = _types(d)
        self._setpoint = setpoint

        self._rows = rows = np.zeros(setup.problem.N, row_type)
        rows["robot"] = setup.everyone
        rows["active"] = setpoint.active
        rows["part"] = setpoint.parts
        rows["verdict"] = setpoint.verdicts
        rows["place"] = setpoint.reference[:, :d]
        rows["motion"][:, :d] = setpoint.reference[:, d:]
        rows["motion"][:, d:] = setpoint.acceleration

        tracks = setpoint.traffic
        if len(setpoint.outsiders):
            tracks = np.concatenate([tracks, setpoint.outsiders])
        self._tracks = tracks = tracks_at(tracks, tracks["doubt"] >= 0)
        self._places = tracks["x"][:, :d]
        self._origin = self._places[0] if len(tracks) else np.zeros(d)
        self._brief = brief = np.zeros(len(tracks), brief_type)
        brief["robot"] = tracks["robot"]
        brief["fit"] = tracks["fit"]
        brief["place"] = self._places - self._origin
        brief["age"] = _within_half(setpoint.stamp - tracks["stamp"])
        brief["velocity"] = _within_half(tracks["x"][:, d:])
        brief["stop"] = _within_half(tracks["stop"] - self._places)
        for name in ("doubt", "elsewhere", "unseen"):
            brief[name] = _within_half(tracks[name])

        by_neighbours = setup.control.hops is not None
        self._errors = (
            b"" if by_neighbours else _within_half(setpoint.errors).astype("<f2").tobytes()
        )

    def message(self, members: Array, heard: Array, reach: float, recalled: bool = True) -> bytes:
        """For the ``members``, who also hear the agents ``heard``, and heed robots in ``reach``.

        Unless they have ``recalled`` them, they also get their own last tracks.
        """
        setpoint = self._setpoint
        rows = self._rows[np.concatenate([members, heard])]
        brief = self._brief[self._near(members, reach)]
        frames = b"" if setpoint.frames is None else setpoint.frames[rows["robot"]].tobytes()
        has = (_HAS_ERRORS if self._errors else 0) | (_HAS_FRAMES if frames else 0)
        mounts = setpoint.mounts[rows["robot"]].astype("<f2")
        has |= _HAS_MOUNTS if mounts.any() else 0
        bearings = b""
        if setpoint.bearings is not None:
            bearings = setpoint.bearings[rows["robot"]].astype("<f2").tobytes()
            has |= _HAS_BEARINGS
        inputs = b""
        if setpoint.inputs is not None:
            inputs = setpoint.inputs[rows["robot"]].astype("<f4").tobytes()
            has |= _HAS_INPUTS
        last = self._tracks[:0]
        if not recalled and setpoint.last_tracks is not None:
            last = setpoint.last_tracks[np.isin(setpoint.last_tracks["robot"], members)]
            has |= _HAS_LAST_TRACKS
        head = _HEAD.pack(
            setpoint.scenario,
            setpoint.stamp,
            setpoint.sensed,
            setpoint.epoch,
            setpoint.starts,
            setpoint.accepted,
            setpoint.mode,
            has,
            len(rows),
            len(brief),
            len(last),
            *[*self._origin, 0.0][:3],
        )
        some_mounts = mounts if has & _HAS_MOUNTS else b""
        return framed(head, rows, brief, self._errors, frames, some_mounts, last, bearings, inputs)

    def _near(self, members: Array, reach: float) -> Array:
        """Which tracks are the members' own, or may come within ``reach`` of them."""
        tracks = self._tracks
        is_member = np.zeros(len(self._rows) + 1, bool)
        is_member[members] = True
        near = is_member[self._brief["robot"]]
        if near.any() and not near.all():
            to_stop = lengths(tracks["stop"] - self._places)
            extent = tracks["doubt"] + to_stop + lengths(tracks["elsewhere"])
            others = ~near
            room = cKDTree(self._places[near]).query(self._places[others])[0] - extent[others]
            near[others] = room < reach + extent[near].max()
        return near


def no_briefing(setup: Setup) -> Briefing:
    """What agents go by until a briefing has come."""
    profiles = Profiles.unknown(setup.problem.N, setup.dimensions)
    return Briefing(setup.fingerprint, profiles, None, sent=False)


def read_setpoint(raw: bytes, setup: Setup, briefing: Briefing) -> Setpoint:
    """The setpoint, as far as it was sent. Robots that are left out are ``FAR``.

    Last tracks are of no use without the robots' profiles, so they wait for the ``briefing``.
    """
    N = setup.problem.N
    d = setup.dimensions
    reader = Reader(raw, _HEAD, setup)
    stamp, sensed, epoch, starts, accepted, mode, has, *sizes = reader.head
    row_count, track_count, last_count, *origin = sizes
    row_type, brief_type = _types(d)
    rows = reader.take(row_type, row_count)
    brief = reader.take(brief_type, track_count)
    told = rows["robot"]

    errors = np.zeros((N, 2 * d))
    if has & _HAS_ERRORS:
        errors[:] = reader.take(np.dtype("<f2"), errors.size).reshape(errors.shape)
    frames = np.zeros((N, 3))
    if has & _HAS_FRAMES:
        frames[told] = reader.take(np.dtype("<f8"), 3 * len(rows)).reshape(-1, 3)
    mounts = np.zeros((N, 4))
    if has & _HAS_MOUNTS:
        mounts[told] = reader.take(np.dtype("<f2"), 4 * len(rows)).reshape(-1, 4)
    last = reader.take(track_type(d), last_count)
    bearings = np.full(N, np.nan)
    if has & _HAS_BEARINGS:
        bearings[told] = reader.take(np.dtype("<f2"), len(rows)).clip(-4, 4)
    inputs = None
    if has & _HAS_INPUTS:
        inputs = np.full((N, d), np.nan)
        inputs[told] = reader.take(np.dtype("<f4"), d * len(rows)).reshape(-1, d)
    motion = np.zeros((N, 3 * d))
    motion[told, :d] = rows["place"]
    motion[told, d:] = rows["motion"]
    parts = np.zeros(N, int)
    parts[told] = np.minimum(rows["part"], Part.OUT)
    verdicts = np.zeros(N, int)
    verdicts[told] = rows["verdict"]
    active = np.zeros(N, bool)
    active[told] = rows["active"]
    tracks = _tracks_from(brief, np.array(origin[:d]), stamp, len(setup.everybody))

    total = sensed + motion.sum() + frames.sum() + errors.sum() + tracks.view(float).sum()
    if not math.isfinite(total + mounts.sum() + last.view(float).sum()):
        raise ValueError("it holds a number that is not finite")
    return Setpoint(
        scenario=setup.fingerprint,
        stamp=stamp,
        mode=Mode(mode),
        epoch=epoch,
        starts=starts,
        accepted=accepted,
        active=active,
        reference=motion[:, : 2 * d],
        acceleration=motion[:, 2 * d :],
        traffic=tracks[:N],
        profiles=briefing.profiles,
        response=briefing.response,
        outsiders=tracks_at(tracks[N:], tracks["doubt"][N:] >= 0) if setup.leader else tracks[N:],
        parts=parts,
        errors=errors,
        sensed=sensed,
        verdicts=verdicts,
        mounts=mounts,
        frames=frames if has & _HAS_FRAMES else None,
        last_tracks=last if has & _HAS_LAST_TRACKS and briefing.sent else None,
        bearings=bearings if has & _HAS_BEARINGS else None,
        inputs=inputs,
    )


def _tracks_from(brief: Array, origin: Array, stamp: float, count: int) -> Array:
    robots = brief["robot"]
    places = brief["place"] + origin
    tracks = np.zeros(count, track_type(len(origin)))
    tracks["robot"] = np.arange(count)
    tracks["doubt"] = FAR
    tracks["x"][robots] = tracks["ahead"][robots] = np.hstack([places, brief["velocity"]])
    tracks["stop"][robots] = places + brief["stop"]
    tracks["stamp"][robots] = stamp - brief["age"].astype(float)
    for name in ("fit", "doubt", "elsewhere", "unseen"):
        tracks[name][robots] = brief[name]
    return tracks


def _within_half(values: Array) -> Array:
    return np.minimum(np.maximum(values, -_HALF), _HALF)


def framed(*parts: Any) -> bytes:
    """Bytes and arrays in a row, as the CDR of a ``UInt8MultiArray``."""
    data = b"".join(each if isinstance(each, bytes) else each.tobytes() for each in parts)
    return _FRAMING.pack(_PLAIN, 0, 0, len(data)) + data


class Reader:
    """Takes arrays off a message, after a ``head`` that begins with the fingerprint."""

    def __init__(self, raw: bytes, head: struct.Struct, setup: Setup) -> None:
        if len(raw) < _FRAMING.size + head.size or _FRAMING.unpack_from(raw)[1:3] != (0, 0):
            raise ValueError("it is too short, or has a layout")
        scenario, *self.head = head.unpack_from(raw, _FRAMING.size)
        if scenario != setup.fingerprint:
            raise OtherScenarioError
        self._raw = raw
        self._at = _FRAMING.size + head.size

    def take(self, kind: np.dtype, count: int) -> Array:
        """The next ``count`` values."""
        values = np.frombuffer(self._raw, kind, int(count), self._at).copy()
        self._at += values.nbytes
        return values
