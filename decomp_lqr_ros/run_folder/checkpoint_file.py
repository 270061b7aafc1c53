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

_POSE_WIDTH = 4  # x, y, z and the heading; a path's times are in a further column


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
    """Return the checkpoint, if the run has a readable one. A missing gain is learned anew."""
    try:
        arrays = read_archive(folder / "checkpoint.npz")
    except InputError:
        return None
    plain, arrays = _migrate_checkpoint(json.loads(str(arrays["plain"])), arrays)
    return Checkpoint(
        tracker=TrackerMemory(
            time=plain["time"],
            origin=plain["origin"],
            chosen=arrays["chosen"] > 0,
            enrolled=arrays["enrolled"] > 0,
            tracks=_read_tracks(arrays),
        ),
        tuning=TuningMemory(
            learning=plain["learning"],
            version=plain["version"],
            gain=_read_gain(folder, plain, arrays),
            profiles=arrays.get("profiles"),
            measured=plain["measured"],
            graph=_read_graph(plain, arrays),
        ),
        guidance=GuidanceMemory(
            shape=Shape(plain["shape_name"], arrays["offsets"]),
            assigned=plain["assigned"],
            pose=arrays["goal"],
            formed=plain["formed"],
        ),
        commands=tuple(
            _read_command(entry, arrays[f"command_{k}"])
            for k, entry in enumerate(plain["commands"])
        ),
        stopped=plain["stopped"],
        schedule=ScheduleMemory(plain["cues_done"], plain["path_failure"]),
        metered=plain["metered"],
    )


def _migrate_checkpoint(
    plain: dict[str, Any], arrays: dict[str, Array]
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the plain values and the arrays of any release's checkpoint, in the present form.

    What an earlier release did not store gets the value that it had there.
    """
    plain_defaults = {
        "measured": False,
        "formed": plain["assigned"],
        "commands": [],
        "path_failure": "",
        "metered": None,
    }
    everyone = np.ones(len(arrays["offsets"]), bool)
    array_defaults = {"chosen": everyone, "enrolled": everyone}
    if "track_robot" in arrays:
        zeros = _empty_tracks(arrays)
        array_defaults |= {f"track_{name}": zeros[name] for name in zeros.dtype.names or ()}
    return plain_defaults | plain, array_defaults | arrays


def _written_command(command: OpenCommand, name: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """Return the command's plain values, and put its slots or its path into ``arrays``."""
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
        times = table[:, _POSE_WIDTH] if table.shape[1] > _POSE_WIDTH else None
        target = Journey(Path(table[:, :_POSE_WIDTH], times), entry["station"])
    return OpenCommand(entry["text"], tuple(entry["keys"]), target)


def _read_tracks(arrays: dict[str, Array]) -> Array | None:
    """Return the robots' tracks, of which each field is stored as an array of its own."""
    if "track_robot" not in arrays:
        return None
    tracks = _empty_tracks(arrays)
    for name in tracks.dtype.names or ():
        tracks[name] = arrays[f"track_{name}"]
    return tracks


def _empty_tracks(arrays: dict[str, Array]) -> Array:
    count, dimensions = arrays["track_stop"].shape
    return np.zeros(count, track_type(dimensions))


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
