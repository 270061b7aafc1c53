"""``checkpoint.npz``: what a restarted coordinator carries on from."""

import json
from pathlib import Path as FilePath
from typing import Any

import numpy as np
from scipy import sparse

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.checkpoint import Checkpoint, OpenCommand
from decomp_lqr_ros.fleet.coordinator.guidance.goals import Journey
from decomp_lqr_ros.fleet.coordinator.guidance.guidance import GuidanceMemory
from decomp_lqr_ros.fleet.coordinator.schedule import ScheduleMemory
from decomp_lqr_ros.fleet.coordinator.state.tracker import TrackerMemory
from decomp_lqr_ros.fleet.coordinator.tuning.gain_design import CertifiedGain
from decomp_lqr_ros.fleet.coordinator.tuning.stage import TuningMemory
from decomp_lqr_ros.fleet.messages import track_type
from decomp_lqr_ros.formation.path import Path
from decomp_lqr_ros.formation.shapes import Shape
from decomp_lqr_ros.lqr.archive import read_archive, write_archive
from decomp_lqr_ros.lqr.loading import load_gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.run_folder.folder import gain_path
from decomp_lqr_ros.scenario.setup import Graph


def write_checkpoint(folder: FilePath, checkpoint: Checkpoint) -> None:
    """Replace the checkpoint. The gain itself is already in ``gains/``."""
    tracker = checkpoint.tracker
    tuning = checkpoint.tuning
    guidance = checkpoint.guidance
    arrays: dict[str, Any] = {
        "chosen": tracker.chosen,
        "enrolled": tracker.enrolled,
        "profiles": tuning.profiles,
        "offsets": guidance.shape.slots,
        "goal": guidance.pose,
    }
    plain: dict[str, Any] = {
        "origin": tracker.origin,
        "time": tracker.time,
        "stopped": checkpoint.stopped,
        "learning": tuning.learning,
        "version": tuning.version,
        "measured": tuning.measured,
        "shape_name": guidance.shape.name,
        "assigned": guidance.assigned,
        "formed": guidance.formed,
        "cues_done": checkpoint.schedule.done,
        "path_failure": checkpoint.schedule.path_failure,
        "metered": checkpoint.metered,
        "commands": [
            _written_command(command, f"command_{k}", arrays)
            for k, command in enumerate(checkpoint.commands)
        ],
    }
    if tracker.tracks is not None:
        arrays |= {
            f"track_{name}": tracker.tracks[name] for name in tracker.tracks.dtype.names or ()
        }
    if graph := tuning.graph:
        plain["graph"] = graph.name
        arrays["links"] = np.array(sparse.find(graph.links))
    if gain := tuning.gain:
        plain["approval"] = [gain.origin, gain.delay, gain.certificate]
        arrays |= {"members": gain.members, "A": gain.model.A, "B": gain.model.B}
    write_archive(folder / "checkpoint.npz", {"plain": np.array(json.dumps(plain)), **arrays})


def read_checkpoint(folder: FilePath) -> Checkpoint | None:
    """The checkpoint, if the run has a readable one. A gain that is missing is learned anew.

    What an earlier release did not store has the value that it had there.
    """
    try:
        arrays = read_archive(folder / "checkpoint.npz")
    except InputError:
        return None
    plain = json.loads(str(arrays["plain"]))
    everyone = np.ones(len(arrays["offsets"]), bool)
    return Checkpoint(
        tracker=TrackerMemory(
            time=plain["time"],
            origin=plain["origin"],
            chosen=arrays.get("chosen", everyone) > 0,
            enrolled=arrays.get("enrolled", everyone) > 0,
            tracks=_read_tracks(arrays),
        ),
        tuning=TuningMemory(
            learning=plain["learning"],
            version=plain["version"],
            gain=_read_gain(folder, plain, arrays),
            profiles=arrays.get("profiles"),
            measured=plain.get("measured", False),
            graph=_read_graph(plain, arrays),
        ),
        guidance=GuidanceMemory(
            shape=Shape(plain["shape_name"], arrays["offsets"]),
            assigned=plain["assigned"],
            pose=arrays["goal"],
            formed=plain.get("formed", plain["assigned"]),
        ),
        commands=tuple(
            _read_command(entry, arrays[f"command_{k}"])
            for k, entry in enumerate(plain.get("commands", ()))
        ),
        stopped=plain["stopped"],
        schedule=ScheduleMemory(plain["cues_done"], plain.get("path_failure", "")),
        metered=plain.get("metered"),
    )


def _written_command(command: OpenCommand, name: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """The command's plain values. Its slots, or its poses and any times, go into ``arrays``."""
    entry: dict[str, Any] = {"text": command.text, "keys": command.keys}
    target = command.target
    if isinstance(target, Shape):
        arrays[name] = target.slots
        return entry | {"shape": target.name}
    path = target.path
    arrays[name] = path.poses if path.times is None else np.column_stack([path.poses, path.times])
    return entry | {"station": target.station}


def _read_command(entry: dict[str, Any], table: Array) -> OpenCommand:
    target: Journey | Shape
    if "shape" in entry:
        target = Shape(entry["shape"], table)
    else:
        times = table[:, 4] if table.shape[1] > 4 else None
        target = Journey(Path(table[:, :4], times), entry["station"])
    return OpenCommand(entry["text"], tuple(entry["keys"]), target)


def _read_tracks(arrays: dict[str, Array]) -> Array | None:
    """Each column has an array of its own, and one that is missing is zero."""
    if "track_robot" not in arrays:
        return None
    tracks = np.zeros(len(arrays["track_robot"]), track_type(arrays["track_stop"].shape[1]))
    for name in tracks.dtype.names or ():
        tracks[name] = arrays.get(f"track_{name}", 0)
    return tracks


def _read_gain(
    folder: FilePath, plain: dict[str, Any], arrays: dict[str, Array]
) -> CertifiedGain | None:
    if "approval" not in plain:
        return None
    try:
        gain = load_gain(gain_path(folder, plain["version"]))
    except InputError:
        return None
    model = Model(arrays["A"], arrays["B"])
    return CertifiedGain(gain, arrays["members"], model, *plain["approval"])


def _read_graph(plain: dict[str, Any], arrays: dict[str, Array]) -> Graph | None:
    if "graph" not in plain:
        return None
    *places, weights = arrays["links"]
    count = len(arrays["offsets"])
    return Graph(
        plain["graph"], sparse.csr_matrix((weights, np.array(places, int)), (count, count))
    )
