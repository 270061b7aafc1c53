"""The compact form of a tick's setpoint. DDS and ``simulate`` both carry these bytes.

A process of agents gets the references of the agents that it needs, the fleet's errors unless the
gain is neighbour-only, and the tracks of the robots near its own. What seldom changes is in the
latched briefing. The annotations of ``Setpoint`` give the layout, which is, in this order:

1. The header: the counts, the flags that say which blocks follow, and the setpoint's numbers.
2. The indices of the robots whose rows are sent, and a block for each ``PerRobot`` field.
3. An origin, the short tracks that count from it, and any last tracks for restarted agents.
"""

import math
import struct
from functools import cache
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.fleet.forms import (
    OtherScenarioError,
    PerRobot,
    Scalar,
    check_magnitudes,
    fields_of,
)
from decomp_lqr_ros.fleet.framing import Reader, framed
from decomp_lqr_ros.fleet.messages import (
    FAR,
    Briefing,
    Report,
    Setpoint,
    has_position,
    numbers_of,
    track_type,
    tracks_at,
)
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.scenario.setup import Setup

_INDEX = np.dtype("<u2")  # of a robot
_DOUBLE = np.dtype("<f8")
_HALF = np.dtype("<f2")  # which keeps three digits
_LARGEST_HALF = float(np.finfo(_HALF).max)

_COPIED_COLUMNS = {"fit": "i1", "doubt": _HALF, "elsewhere": _HALF, "unseen": _HALF}
"""The columns of a track that a short track holds unchanged, with their types in it."""


_SCALARS = {each.name: each.form for each in fields_of(Setpoint) if isinstance(each.form, Scalar)}
_ARRAYS = {each.name: each.form for each in fields_of(Setpoint) if isinstance(each.form, PerRobot)}
_OPTIONAL = {each.name for each in fields_of(Setpoint) if each.optional}
_BRIEFED = [each.name for each in fields_of(Briefing) if each.name not in _SCALARS]

_FLAGS = {name: 1 << bit for bit, name in enumerate([*_ARRAYS, "last_tracks"])}
"""The bit that says that a field is sent. One that is not is None if it may be, and else zero."""

# The number of rows, the number of short tracks, the flags, and the scalars.
_FLAGS_CODE = "H" if len(_FLAGS) <= 16 else "Q"
_HEADER = struct.Struct(f"<HH{_FLAGS_CODE}" + "".join(form.sent_as for form in _SCALARS.values()))


class Dispatcher:
    """The coordinator's end. It knows a process of agents from its reports, by its first agent."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._needs: dict[int, dict[str, Any]] = {}
        self._last_briefing: Briefing | None = None

    def hear(self, report: Report) -> None:
        """Note which parts of the setpoint the sender of a ``report`` needs."""
        if report.members:
            self._needs[report.members[0]] = {
                "members": np.array(report.members, int),
                "heard": np.array(report.heard, int),
                "reach": report.reach,
                "recalled": report.recalled,
            }

    def briefing(self, setpoint: Setpoint) -> Briefing | None:
        """Return the part of ``setpoint`` that seldom changes, or None if it has not changed."""
        last = self._last_briefing
        if last and all(getattr(last, name) is getattr(setpoint, name) for name in _BRIEFED):
            return None
        values = {name: getattr(setpoint, name) for name in _BRIEFED}
        self._last_briefing = Briefing(setpoint.scenario, **values)
        return self._last_briefing

    def messages(self, setpoint: Setpoint) -> dict[int, bytes]:
        """Return each process's part of ``setpoint``, by the index of its first agent."""
        writer = SetpointWriter(setpoint, self._setup)
        return {first: writer.message(**needs) for first, needs in self._needs.items()}


class SetpointWriter:
    """Converts one tick's ``setpoint`` once, and then cuts out each process's part."""

    def __init__(self, setpoint: Setpoint, setup: Setup) -> None:
        d = setup.dimensions
        self._count = len(setup.names_with_leader)
        self._scalars = [getattr(setpoint, name) for name in _SCALARS]
        self._last_tracks = setpoint.last_tracks

        neighbour_only = setup.control.hops is not None
        self._blocks: dict[str, list[Array]] = {}
        for name, form in _ARRAYS.items():
            array = getattr(setpoint, name)
            if array is None or (form.whole_fleet and neighbour_only):
                continue
            if name in _OPTIONAL or np.count_nonzero(array):
                self._blocks[name] = _blocks_of(array, form)

        tracks = setpoint.traffic
        if len(setpoint.outsiders):
            tracks = np.concatenate([tracks, setpoint.outsiders])
        self._tracks = tracks_at(tracks, has_position(tracks))
        self._positions = self._tracks["x"][:, :d]
        self._origin = self._positions[0] if len(self._tracks) else np.zeros(d)
        self._short_tracks = _shortened(self._tracks, self._origin, setpoint.stamp)

    def message(self, members: Array, heard: Array, reach: float, recalled: bool = True) -> bytes:
        """Return the setpoint for one process, as the CDR of a ``UInt8MultiArray``.

        Args:
            members: The indices of its agents.
            heard: The indices of the other agents whose rows it needs.
            reach: The distance in metres within which it needs other robots' tracks.
            recalled: If False, it also gets its own robots' last tracks.
        """
        robots = np.concatenate([members, heard])
        flags = 0
        body: list[Any] = [robots.astype(_INDEX)]
        for name, blocks in self._blocks.items():
            if not _ARRAYS[name].whole_fleet:
                blocks = [block.take(robots, axis=0) for block in blocks]
            data = b"".join([block.tobytes() for block in blocks])
            if name in _OPTIONAL or data != bytes(len(data)):
                flags |= _FLAGS[name]
                body.append(data)
        short_tracks = self._short_tracks.compress(self._near(members, reach))
        body += [self._origin, short_tracks]
        if not recalled and self._last_tracks is not None:
            flags |= _FLAGS["last_tracks"]
            body.append(self._last_tracks[np.isin(self._last_tracks["robot"], members)])
        header = _HEADER.pack(len(robots), len(short_tracks), flags, *self._scalars)
        return framed(header, *body)

    def _near(self, members: Array, reach: float) -> Array:
        """Return the mask of the tracks that are the members', or may come within ``reach``."""
        tracks = self._tracks
        is_member = np.zeros(self._count, bool)
        is_member[members] = True
        near = is_member[self._short_tracks["robot"]]
        if near.any() and not near.all():
            to_stop = lengths(tracks["stop"] - self._positions)
            extent = tracks["doubt"] + to_stop + lengths(tracks["elsewhere"])
            others = ~near
            distances, _ = cKDTree(self._positions[near]).query(self._positions[others])
            near[others] = distances - extent[others] < reach + extent[near].max()
        return near


def no_briefing(setup: Setup) -> Briefing:
    """Return the placeholder that agents go by until a briefing has come."""
    profiles = Profiles.unknown(setup.problem.N, setup.dimensions)
    return Briefing(setup.fingerprint, profiles, response=None, sent=False)


def read_setpoint(raw: bytes, setup: Setup, briefing: Briefing) -> Setpoint:
    """Return the setpoint, as far as it was sent. The tracks that were left out are ``FAR``.

    Raises one of ``MALFORMED`` for a malformed message.
    """
    N = setup.problem.N
    d = setup.dimensions
    reader = Reader(raw)
    row_count, track_count, flags, *scalars = reader.unpack(_HEADER)
    values = dict(zip(_SCALARS, scalars, strict=True))
    if values["scenario"] != setup.fingerprint:
        raise OtherScenarioError
    for name, scalar in _SCALARS.items():
        values[name] = scalar.from_array(values[name], setup)
    for name in _BRIEFED:
        values[name] = getattr(briefing, name)

    robots = reader.take(_INDEX, row_count).astype(int)
    for name, form in _ARRAYS.items():
        if flags & _FLAGS[name]:
            values[name] = _read_array(reader, form, robots, setup)
        elif name not in _OPTIONAL:
            values[name] = np.zeros(form.shape_in(setup), form.kind)

    origin = reader.take(_DOUBLE, d)
    short_tracks = reader.take(_short_track_type(d), track_count)
    tracks = _lengthened(short_tracks, origin, values["stamp"], len(setup.names_with_leader))
    leaders = tracks[N:]
    if setup.leader:
        leaders = tracks_at(leaders, has_position(leaders))

    # Last tracks are of no use without the robots' profiles, so they wait for the briefing.
    if flags & _FLAGS["last_tracks"] and briefing.sent:
        values["last_tracks"] = reader.take_rest(track_type(d))
        check_magnitudes(numbers_of(values["last_tracks"]), math.inf)
    return Setpoint(traffic=tracks[:N], outsiders=leaders, **values)


def _blocks_of(array: Array, form: PerRobot) -> list[Array]:
    """Return the ``array`` in the types that it is sent as, with a block of columns for each."""
    if len(form.sent_as) == 1:
        return [_narrowed(array, form.sent_as[0])]
    width = array.shape[1] // len(form.sent_as)
    return [
        _narrowed(array[:, k * width : (k + 1) * width], dtype)
        for k, dtype in enumerate(form.sent_as)
    ]


def _read_array(reader: Reader, form: PerRobot, robots: Array, setup: Setup) -> Array:
    """Read the blocks that hold the rows of these ``robots``, and return the array of all N."""
    N, *row_shape = form.shape_in(setup)
    count = N if form.whole_fleet else len(robots)
    width = math.prod(row_shape) // len(form.sent_as)
    blocks = [reader.take(dtype, count * width).reshape(count, width) for dtype in form.sent_as]
    rows: Array = np.concatenate(blocks, axis=1, dtype=form.kind).reshape(count, *row_shape)
    if math.isnan(form.fill):
        check_magnitudes(rows[~np.isnan(rows)], form.limit or math.inf)
    elif form.kind is not bool:
        check_magnitudes(rows, form.limit or math.inf)
    if form.whole_fleet:
        return rows
    array: Array = np.full((N, *row_shape), form.fill, form.kind)
    array[robots] = rows
    return array


@cache
def _short_track_type(d: int) -> np.dtype:
    """Return the type of a short track, which holds what other robots need to keep clear."""
    columns: list[Any] = [
        ("robot", _INDEX),
        ("age", _HALF),  # from its stamp to the setpoint's
        ("position", "<f4", d),  # from an origin among the robots
        ("velocity", _HALF, d),
        ("to_stop", _HALF, d),  # from the position
    ]
    columns += [(name, dtype, track_type(d)[name].shape) for name, dtype in _COPIED_COLUMNS.items()]
    return np.dtype(columns)


def _shortened(tracks: Array, origin: Array, stamp: float) -> Array:
    """Return ``tracks`` as short tracks, which count from an ``origin (d,)`` and a ``stamp``."""
    d = len(origin)
    positions = tracks["x"][:, :d]
    short = np.zeros(len(tracks), _short_track_type(d))
    short["robot"] = tracks["robot"]
    short["age"] = _saturated(stamp - tracks["stamp"])
    short["position"] = positions - origin
    short["velocity"] = _saturated(tracks["x"][:, d:])
    short["to_stop"] = _saturated(tracks["stop"] - positions)
    for name, dtype in _COPIED_COLUMNS.items():
        short[name] = _saturated(tracks[name]) if dtype is _HALF else tracks[name]
    return short


def _lengthened(short: Array, origin: Array, stamp: float, count: int) -> Array:
    """Return the tracks of all ``count`` robots, from the ``short`` tracks of some of them."""
    d = len(origin)
    sent = np.zeros(len(short), track_type(d))
    positions = short["position"] + origin
    sent["robot"] = short["robot"]
    sent["stamp"] = stamp - short["age"].astype(float)
    sent["x"] = np.concatenate([positions, short["velocity"]], axis=1)
    sent["ahead"] = sent["x"]
    sent["stop"] = positions + short["to_stop"]
    for name in _COPIED_COLUMNS:
        sent[name] = short[name]
    if not math.isfinite(sent.view(float).sum()):
        raise ValueError("it holds a number that is not finite")

    tracks = np.zeros(count, track_type(d))
    tracks["robot"] = np.arange(count)
    tracks["doubt"] = FAR
    numbers_of(tracks)[short["robot"]] = numbers_of(sent)
    return tracks


def _narrowed(array: Array, dtype: np.dtype) -> Array:
    return (_saturated(array) if dtype == _HALF else array).astype(dtype)


def _saturated(values: Array) -> Array:
    """Return ``values`` within the range of half floats. ``np.clip`` takes longer."""
    return np.minimum(np.maximum(values, -_LARGEST_HALF), _LARGEST_HALF)
