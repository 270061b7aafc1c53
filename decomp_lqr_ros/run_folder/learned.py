"""The run folder of a gain that was learned from a log."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import writing
from decomp_lqr_ros.fleet.coordinator.tuning.assurance import prompt_guarantee
from decomp_lqr_ros.formation.shapes import closest_pair
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.problem import Problem
from decomp_lqr_ros.lqr.stability.certificate import Certificate
from decomp_lqr_ros.readers.sorted_log import SortedLog
from decomp_lqr_ros.run_folder.folder import create_run_folder, gain_path
from decomp_lqr_ros.run_folder.gain_figures import modes
from decomp_lqr_ros.run_folder.journal import as_line, drawn, finite, fleet_line
from decomp_lqr_ros.run_folder.summary import FORMAT_VERSION, described
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.version import __version__

_FRAMES = 300
_LARGEST_STATE = 1e9  # a sample with a larger one, or with NaN, is not drawn


class LearnedFolder:
    """Keeps a few frames of the log for the report, and writes nothing until there is a gain."""

    def __init__(
        self, scenario: Scenario, names: tuple[str, ...], problem: Problem, recording: SortedLog
    ) -> None:
        self._scenario = scenario
        self._names = names
        self._recording = recording
        self._lines = [fleet_line(names, problem, np.full(len(names), scenario.radii[0]))]
        self._next_frame_time = 0.0
        self._problem = problem

    def add(self, piece: Trajectory) -> None:
        """Take in later samples."""
        if not self._recording.spatial:
            return
        for k in np.flatnonzero((np.abs(piece.x) < _LARGEST_STATE).all((1, 2))):
            if piece.t[k] >= self._next_frame_time:
                self._next_frame_time = piece.t[k] + self._recording.seconds / _FRAMES
                points = piece.x[k, :, : self._recording.m]
                self._lines.append(_frame_line(float(piece.t[k]), points))

    def write(self, gain: Gain, certificate: Certificate) -> tuple[Path, dict[str, Any]]:
        """Write the folder for a certified gain, and return its path and its summary."""
        folder = create_run_folder(self._scenario)
        gain = replace(gain, agents=self._names)
        gain.save(folder / "gain.npz")
        with writing(f"in {folder}"):
            (folder / "gains").mkdir()
            (folder / "journal.jsonl").write_text("".join(self._lines), encoding="utf-8")
        gain.save(gain_path(folder, 1))
        summary = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "outcome": "learned",
            "log": str(self._recording.path),
            "agents": len(self._names),
            "seconds": self._recording.seconds,
            "gains": [{"time": self._recording.seconds, "version": 1, "origin": "log"}],
            "certificate": described(certificate),
            "guarantee": prompt_guarantee(self._problem, gain).plain(),
            "modes": modes(self._problem, gain),
            "events": [],
        }
        return folder, summary


def _frame_line(time: float, points: Array) -> str:
    closest = closest_pair(points)[0]
    return as_line(
        "frame", time=time, phase="recorded", positions=drawn(points), closest=finite(closest)
    )
