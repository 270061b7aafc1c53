"""``checkpoint.npz``: what a restarted coordinator carries on from."""

import json
from dataclasses import fields
from pathlib import Path

import numpy as np
from scipy import sparse

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.checkpoint import Checkpoint
from decomp_lqr_ros.fleet.coordinator.gain_design import CertifiedGain
from decomp_lqr_ros.lqr.archive import read_archive, write_archive
from decomp_lqr_ros.lqr.loading import load_gain
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.run_folder.folder import gain_path
from decomp_lqr_ros.scenario.setup import Graph

_ARRAYS = ("offsets", "goal", "profiles", "chosen", "enrolled")
_PLAIN = [
    each.name for each in fields(Checkpoint) if each.name not in (*_ARRAYS, "active_gain", "graph")
]


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Replace the checkpoint. The gain itself is already in ``gains/``."""
    plain = {name: getattr(checkpoint, name) for name in _PLAIN}
    arrays = {name: getattr(checkpoint, name) for name in _ARRAYS}
    if graph := checkpoint.graph:
        plain["graph"], arrays["links"] = graph.name, np.array(sparse.find(graph.links))
    if held := checkpoint.active_gain:
        plain["approval"] = [held.origin, held.delay, held.certificate]
        arrays |= {"members": held.members, "A": held.model.A, "B": held.model.B}
    write_archive(folder / "checkpoint.npz", {"plain": np.array(json.dumps(plain)), **arrays})


def read_checkpoint(folder: Path) -> Checkpoint | None:
    """The checkpoint, if the run has a readable one. A gain that is missing is learned anew."""
    try:
        arrays = read_archive(folder / "checkpoint.npz")
    except InputError:
        return None
    plain, held = json.loads(str(arrays["plain"])), None
    if approval := plain.pop("approval", None):
        try:
            gain = load_gain(gain_path(folder, plain["version"]))
            held = CertifiedGain(
                gain, arrays["members"], Model(arrays["A"], arrays["B"]), *approval
            )
        except InputError:
            pass
    if "graph" in plain:
        *places, weights = arrays["links"]
        shape = (len(arrays["offsets"]),) * 2
        links = sparse.csr_matrix((weights, np.array(places, int)), shape)
        plain["graph"] = Graph(plain["graph"], links)
    plain |= {name: arrays[name] for name in _ARRAYS if name in arrays}
    return Checkpoint(**plain, active_gain=held)
