"""The roles' messages to and from standard ROS messages.

Every ``read_…`` raises one of ``MALFORMED`` for a message that is not what it should be.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import count, takewhile
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import OccupancyGrid
from std_msgs.msg import Float64MultiArray, String

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.estimation.association import SIGHTING
from decomp_lqr_ros.estimation.intake import LARGEST
from decomp_lqr_ros.estimation.reports import pose_numbers
from decomp_lqr_ros.estimation.scan import planar
from decomp_lqr_ros.fleet.messages import (
    Briefing,
    Broadcast,
    Detections,
    FleetState,
    Kappa,
    Obstacles,
    OtherScenarioError,
    Report,
    Samples,
    Setpoint,
    Surroundings,
    Telemetry,
    track_type,
)
from decomp_lqr_ros.formation.grid import Grid, check_size
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.transforms import composed, headings_of
from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.learning.prior import Prior
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.clusters import Clusters
from decomp_lqr_ros.lqr.gain import as_gain
from decomp_lqr_ros.lqr.loading import gain_from
from decomp_lqr_ros.lqr.matrices import Array, check_shape
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.nodes.arrays import dimensions, doubles, pack, unpack
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.robots.profiles import FIELDS, Profiles
from decomp_lqr_ros.robots.situation import Flight
from decomp_lqr_ros.scenario.setup import Setup

MALFORMED = (ValueError, KeyError, TypeError, IndexError, OverflowError, RecursionError)

_DETECTED: dict[str, Any] = {
    "sightings": SIGHTING,
    "found": complex,
    "gone": complex,
    "missing": float,
}
TELEMETRY_ARRAYS = ("tracks", "samples", "counts", *_DETECTED)
_LATEST = 1e12  # s; no stamp is later


def pose_rows(poses: Sequence[PoseStamped], frame: str = "") -> list[list[Any]]:
    """Each pose as plain values: its frame or else ``frame``, its stamp, and seven numbers."""
    rows = []
    for each in poses:
        stamp = each.header.stamp.sec + 1e-9 * each.header.stamp.nanosec
        rows.append([each.header.frame_id or frame, stamp, *pose_numbers(each.pose)])
    return rows


def stamp_at(seconds: float) -> Time:
    """A header stamp."""
    whole, nanoseconds = divmod(round(seconds * 1e9), 10**9)
    return Time(sec=whole, nanosec=nanoseconds)


def write_state(state: FleetState) -> Float64MultiArray:
    """The stamp, and from ``data_offset`` on the array (agent, state)."""
    message = Float64MultiArray(data=doubles(state.stamp, state.x))
    message.layout.dim = dimensions(["agent", "state"], state.x.shape)
    message.layout.data_offset = 1
    return message


def telemetry_arrays(telemetry: Telemetry) -> dict[str, Any]:
    """The tracks, the samples as rows of a robot, a stamp and a state, and any detections."""
    samples = np.column_stack(list(vars(telemetry.samples).values()))
    arrays: dict[str, Any] = {"tracks": _flat(telemetry.tracks), "samples": samples}
    if detections := telemetry.detections:
        arrays["counts"] = [[len(part) for part in vars(each).values()] for each in detections]
        arrays |= {
            name: np.concatenate([getattr(each, name) for each in detections]).view(float)
            for name in _DETECTED
        }
    return arrays


def telemetry_from(arrays: dict[str, Array], setup: Setup) -> Telemetry:
    """The inverse."""
    samples = Readings.of_rows(_sane(arrays["samples"], most=_LATEST), 3 * setup.dimensions)
    _members(samples.agents, setup)
    detections = _detections(arrays, setup) if len(arrays.get("counts", ())) else ()
    return Telemetry(setup.fingerprint, _tracks(arrays["tracks"], setup), samples, detections)


def write_telemetry(telemetry: Telemetry) -> Float64MultiArray:
    """Those arrays, labelled."""
    return pack({"scenario": telemetry.scenario} | telemetry_arrays(telemetry))


def read_telemetry(message: Float64MultiArray, setup: Setup) -> Telemetry:
    """What some agents know of their robots."""
    return telemetry_from(_ours(message, setup), setup)


def _detections(arrays: dict[str, Array], setup: Setup) -> tuple[Detections, ...]:
    counts = _sane(arrays["counts"], -1, len(_DETECTED)).astype(int)
    ends = counts.cumsum(0)[:-1].T
    parts = [_sane(arrays[name], most=_LATEST).view(kind) for name, kind in _DETECTED.items()]
    if counts[:, 0].min() < 1 or counts[:, 0].sum() != len(parts[0]):
        raise ValueError("a scan does not say whose it is")
    _members(parts[0]["robot"], setup)
    if not (parts[0]["along"] * parts[0]["across"] > 0).all():
        raise ValueError("a sighting has no error")
    return tuple(map(Detections, *map(np.split, parts, ends)))


def write_setpoint(setpoint: Setpoint) -> Float64MultiArray:
    """The setpoint."""
    arrays = vars(setpoint) | {
        "traffic": _flat(setpoint.traffic),
        "profiles": setpoint.profiles.table,
    }
    outsiders = arrays.pop("outsiders")
    del arrays["response"], arrays["last_tracks"]
    if setpoint.frames is None:
        del arrays["frames"]
    arrays |= {"outsiders": _flat(outsiders)} if len(outsiders) else {}
    return pack(arrays | _model_arrays(setpoint.response))


def write_briefing(briefing: Briefing) -> Float64MultiArray:
    """The profiles, and any learned models."""
    arrays = {"scenario": briefing.scenario, "profiles": briefing.profiles.table}
    return pack(arrays | _model_arrays(briefing.response))


def _model_arrays(response: Response | None) -> dict[str, Array]:
    """The input gain goes by its released label."""
    return {"authority": response.input_gain, "damping": response.damping} if response else {}


def read_briefing(message: Float64MultiArray, setup: Setup) -> Briefing:
    """The briefing."""
    arrays = _ours(message, setup)
    N = setup.problem.N
    d = setup.dimensions
    model = [
        _sane(arrays[name], N, d) for name in ("authority", "damping") if "authority" in arrays
    ]
    profiles = Profiles(_sane(arrays["profiles"], N, d + 1, len(FIELDS)))
    return Briefing(setup.fingerprint, profiles, Response(*model) if model else None)


def write_broadcast(broadcast: Broadcast) -> Float64MultiArray:
    """The version, and the gain in its own factored form."""
    head = {name: getattr(broadcast, name) for name in ("version", "scenario", "members")}
    return pack(head | (broadcast.gain.arrays() if broadcast.gain else {}))


def read_broadcast(message: Float64MultiArray, setup: Setup) -> Broadcast:
    """The gain."""
    arrays = _ours(message, setup)
    problem = setup.problem
    version = int(arrays.pop("version"))
    members = _members(arrays.pop("members"), setup)
    gain = as_gain(gain_from(arrays), len(members), problem.n, problem.m) if arrays else None
    return Broadcast(setup.fingerprint, version, members, gain)


def write_surroundings(surroundings: Surroundings) -> Float64MultiArray:
    """The outline of the walls. The arena is the scenario's."""
    walls = surroundings.walls
    return pack(
        {"scenario": surroundings.scenario, "points": walls.points, "normals": walls.normals}
    )


def read_surroundings(message: Float64MultiArray, setup: Setup) -> Surroundings:
    """The walls."""
    arrays = _ours(message, setup)
    points, normals = (
        _sane(arrays[name], len(arrays["points"]), 2) for name in ("points", "normals")
    )
    return Surroundings(setup.fingerprint, Walls(points, normals, setup.world.arena))


def write_obstacles(obstacles: Obstacles) -> Float64MultiArray:
    """The centres of the cells in which something was seen."""
    return pack({"scenario": obstacles.scenario, "cells": planar(obstacles.cells)})


def read_obstacles(message: Float64MultiArray, setup: Setup) -> Obstacles:
    """The seen obstacles."""
    cells = _ours(message, setup)["cells"]
    return Obstacles(setup.fingerprint, _sane(cells, len(cells), 2) @ [1, 1j])


def read_map(message: OccupancyGrid, frame: Array) -> Grid:
    """The map, given its ``frame``'s pose. Raises ``DecompLqrError`` for one that is unfit."""
    info = message.info
    origin = composed(frame, np.array(pose_numbers(message.info.origin)))[0]
    check_size(info.height, info.width, "it")
    if len(message.data) != info.height * info.width:
        raise InputError(f"it has {len(message.data)} cells, not {info.width} × {info.height}")
    occupancy = np.frombuffer(message.data, np.int8).reshape(info.height, info.width)
    return Grid.of_map(occupancy, info.resolution, np.append(origin[:2], headings_of(origin[3:])))


def write_samples(samples: Samples) -> Float64MultiArray:
    """Times, ξ and v, and the blocks Φ and Ψ of the learner's clusters."""
    data = samples.data
    arrays = {
        name: getattr(samples, name) for name in ("scenario", "epoch", "Q0", "R0", "slowdown")
    }
    arrays |= {"t": data.t, "xi": data.x, "v": data.u}
    if samples.prior:
        arrays["prior"] = [samples.prior.input_gain, samples.prior.damping]
    for k, group in enumerate(samples.groups):
        arrays |= {f"Phi_{k}": group.Phi, f"Psi_{k}": group.Psi}
    return pack(arrays)


def read_samples(message: Float64MultiArray, setup: Setup) -> Samples:
    """The samples. NaN in ξ or v marks a missing one."""
    arrays = _ours(message, setup)
    problem = setup.problem
    data = Trajectory(arrays["t"], arrays["xi"], arrays["v"])
    groups = tuple(map(Clusters, _numbered(arrays, "Phi"), _numbered(arrays, "Psi")))
    modes = sum(group.count * group.size for group in groups) or data.x.shape[1]
    check_shape("xi", data.x.shape, (max(len(data.t), 1), modes, problem.n))
    check_shape("v", data.u.shape, (len(data.t), modes, problem.m))
    weights = (_sane(arrays["Q0"], problem.n, problem.n), _sane(arrays["R0"], problem.m, problem.m))
    slowdown = max(float(_sane(arrays.get("slowdown", np.ones(())), most=100)), 1.0)
    prior = Prior(*_sane(arrays["prior"], 2, problem.m)) if "prior" in arrays else None
    return Samples(setup.fingerprint, int(arrays["epoch"]), groups, *weights, data, slowdown, prior)


def write_kappa(kappa: Kappa) -> Float64MultiArray:
    """κ for each group of clusters, or the model."""
    arrays = {
        name: getattr(kappa, name) for name in ("scenario", "epoch", "learner", "uncertainty")
    }
    arrays |= {f"kappa_{k}": stack for k, stack in enumerate(kappa.stacks)}
    return pack(arrays | (asdict(kappa.model) if kappa.model else {}))


def read_kappa(message: Float64MultiArray, setup: Setup) -> Kappa:
    """A learner's result."""
    arrays = _ours(message, setup)
    model = Model(_sane(arrays["A"]), _sane(arrays["B"])) if "A" in arrays else None
    epoch = int(arrays["epoch"])
    learner = abs(int(arrays["learner"]))
    stacks = _numbered(arrays, "kappa")
    return Kappa(
        setup.fingerprint, epoch, learner, tuple(stacks), model, float(arrays["uncertainty"])
    )


def write_report(report: Report) -> String:
    """The report as JSON."""
    return String(data=json.dumps(asdict(report), default=lambda cause: cause.value))


def read_report(message: String, setup: Setup) -> Report:
    """A report. One from another scenario is returned as such, so that its node can be named."""
    entries: dict[str, Any] = json.loads(message.data)
    scenario = int(entries["scenario"])
    node = str(entries["node"])
    if scenario != setup.fingerprint:
        return Report(scenario, node)
    if not 0 <= entries["delay"] < 10:
        raise ValueError("its delay is out of range")
    members = _members(np.array(entries["members"], dtype=float), setup).tolist()
    findings = [
        Finding(int(f["robot"]), Cause(f["cause"]), str(f["text"])) for f in entries["findings"]
    ]
    _members(np.array([each.robot for each in findings]), setup)
    shape = (len(members) * bool(entries["profiles"]), setup.dimensions + 1, len(FIELDS))
    return Report(
        scenario,
        node,
        tuple(map(str, entries["problems"])),
        tuple(members),
        bool(entries["ready"]),
        bool(entries["stopped"]),
        float(entries["delay"]),
        int(entries["ticks"]),
        int(entries["missed"]),
        tuple(findings),
        int(entries["epoch"]),
        _sane(np.array(entries["profiles"], dtype=float), *shape).tolist(),
        Flight(entries["flight"]),
        np.reshape(np.array(entries["errors"], dtype=float), (shape[0], 2, 4)).tolist(),
        tuple(_members(np.array(entries["heard"], dtype=float), setup).tolist()),
        float(entries["reach"]),
        tuple(_members(np.array(entries["pending"], dtype=float), setup).tolist()),
        bool(entries["recalled"]),
    )


def _ours(message: Float64MultiArray, setup: Setup) -> dict[str, Array]:
    arrays = unpack(message)
    if int(arrays.pop("scenario")) != setup.fingerprint:
        raise OtherScenarioError
    return arrays


def _sane(values: Array, *shape: int, most: float = LARGEST) -> Array:
    if not (np.abs(values) < most).all():
        raise ValueError("it holds a number that is not finite")
    return values.reshape(shape or values.shape)


def _flat(tracks: Array) -> Array:
    return np.ascontiguousarray(tracks).view(float).reshape(len(tracks), -1)


def _tracks(rows: Array, setup: Setup) -> Array:
    tracks = _sane(rows, most=_LATEST).view(track_type(setup.dimensions)).ravel()
    _members(tracks["robot"], setup)[0]  # there must be one
    return tracks


def _members(values: Array, setup: Setup) -> Array:
    if (
        values.ndim != 1
        or not ((values >= 0) & (values < setup.problem.N) & (values == values.round())).all()
    ):
        raise ValueError("it names agents that are not in the fleet")
    return values.astype(int)


def _numbered(arrays: dict[str, Array], name: str) -> Iterator[Array]:
    return (
        _sane(arrays[key])
        for key in takewhile(arrays.__contains__, (f"{name}_{k}" for k in count()))
    )
