"""Chooses what a run records, and hands it to a thread that writes it."""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from pathlib import Path
from typing import Any

from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator, Outbox
from decomp_lqr_ros.fleet.coordinator.meter import METERED
from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.run_folder.budget import BLOCK_SECONDS, Budget
from decomp_lqr_ros.run_folder.files import RunFiles
from decomp_lqr_ros.run_folder.journal import (
    FRAME_SECONDS,
    Journal,
    event_line,
    fleet_line,
    frame_line,
    keeps_shape,
    read_journal,
    worst_of,
)
from decomp_lqr_ros.run_folder.scenery import Scenery
from decomp_lqr_ros.run_folder.truth import Truth
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup

_BACKLOG = 500  # jobs, from which the disk is too slow for all but learning data and events
_CHECKPOINT_SECONDS = 1.0


class RunWriter:
    """Records a run in its ``folder``.

    The executor ``disk`` writes the files, so that the control loop never waits for them. Only a
    ``restartable`` run keeps a checkpoint.
    """

    def __init__(
        self,
        folder: Path,
        scenario: Scenario,
        setup: Setup,
        coordinator: Coordinator,
        disk: Executor,
        restartable: bool,
    ) -> None:
        self.folder = folder
        self._coordinator = coordinator
        self._restartable = restartable
        self._disk = disk
        self._budget = Budget(folder, 1e6 * scenario.max_megabytes)
        self._files = RunFiles(folder, setup.names, self._budget)
        self._jobs: deque[Future[None]] = deque()
        self._scenery = Scenery(scenario.plant.obstacles)
        self._last_frame_time = -math.inf
        self._last_checkpoint_time = -math.inf
        self._extremes: dict[str, float] = {}
        self._gain: Gain | None = None
        self._status: Status | None = None
        self._truth: Truth | None = None
        self._stride = 1
        self._last_learning_time = -math.inf
        self._metered: dict[str, float] = {}
        self._fleet_line = fleet_line(setup.names, setup.problem, setup.radii)
        self._files.begin("log.csv", _log_header(setup.dimensions))
        self._files.begin("journal.jsonl", self._fleet_line)

    def record(self, outbox: Outbox, truth: Truth | None = None) -> None:
        """Write what one tick brought, with the ``truth`` if a simulator gives it."""
        status = outbox.status
        keeping_up = self._check_disk()
        self._record_samples(outbox, keeping_up)
        self._record_gain(status)
        for event in outbox.events:
            self._later(self._files.journal, event_line(event))
        if outbox.state:
            self._note_figures(outbox, truth)
            next_frame_time = self._last_frame_time + FRAME_SECONDS * self._stride
            if keeping_up and status.time >= next_frame_time - 1e-6:
                self._frame(status)
        checkpoint_is_due = status.time >= self._last_checkpoint_time + _CHECKPOINT_SECONDS
        if keeping_up and (outbox.events or checkpoint_is_due):
            self._last_checkpoint_time = status.time
            self.save_checkpoint()

    def save_checkpoint(self) -> None:
        """Write down what a restart must not forget."""
        if self._restartable and (checkpoint := self._coordinator.checkpoint()):
            self._later(self._files.checkpoint, checkpoint)

    def close(self) -> Journal:
        """Write the last samples and the last frame. Return the journal, whole or not on disk."""
        if samples := self._coordinator.last_samples():
            self._later(self._files.log, samples)
        if self._status and self._status.time > self._last_frame_time:
            self._frame(self._status)
        self.save_checkpoint()
        self._disk.shutdown()
        self._files.close()
        return read_journal(self.folder, [self._fleet_line, *self._files.unwritten])

    def _record_samples(self, outbox: Outbox, keeping_up: bool) -> None:
        """Log all samples that were learned from, and the others as the disk and budget allow."""
        time = outbox.status.time
        if outbox.learning:
            self._last_learning_time = time
        if not outbox.log:
            return
        learning = time < self._last_learning_time + BLOCK_SECONDS
        if learning or (keeping_up and self._budget.keeps(outbox.log.t[0])):
            self._later(self._files.log, outbox.log)

    def _record_gain(self, status: Status) -> None:
        certified = status.tuned.gain
        gain = certified.gain if certified else None
        if gain is not self._gain:  # a new one, or the same with a later confidence set
            self._gain = gain
            self._later(partial(self._files.gain, status.version), gain)

    def _note_figures(self, outbox: Outbox, truth: Truth | None) -> None:
        """Keep what the next frame needs of this tick, such as the worst values since the last."""
        status = outbox.status
        self._status = status
        self._truth = truth or self._truth
        true = truth.extremes(status) if truth else {}
        peak = {"peak_error": status.worst} if keeps_shape(status) else {}
        self._extremes = worst_of(self._extremes, vars(status), peak, true)
        self._metered = dict(zip(METERED, outbox.metered or (), strict=False))

    def _later(self, write: Callable[[Any], None], what: Any) -> None:
        self._jobs.append(self._disk.submit(write, what))

    def _check_disk(self) -> bool:
        """Return whether the disk keeps up, and report whatever is not recorded in full."""
        events = self._coordinator.events
        while self._jobs and self._jobs[0].done():
            self._jobs.popleft().result()
        while self._files.problems:
            events.warn(self._files.problems.popleft())
        stride = self._budget.stride
        if stride > self._stride:
            self._stride = stride
            events.record(
                "thinning",
                f"To keep the run folder within max_megabytes, one in {stride} of the log's "
                f"{BLOCK_SECONDS:g} s blocks and of the frames is kept now, and all learning",
                stride=stride,
            )
        if len(self._jobs) > _BACKLOG:
            events.warn("The disk does not keep up, so the log and the journal have gaps")
        return len(self._jobs) <= _BACKLOG

    def _frame(self, status: Status) -> None:
        """Write a frame. Once frames are being lost, each keeps the extremes of earlier ones."""
        lost = bool(self._files.unwritten)
        true = self._truth.frame(status) if self._truth else {}
        scenery = self._scenery.changes(status, simulated=self._truth is not None)
        more = {"closest": None} | self._extremes | true | self._metered | scenery
        self._later(self._files.journal, frame_line(status, more))
        self._last_frame_time = status.time
        if not lost:
            self._extremes = {}


def _log_header(dimensions: int) -> str:
    axes = "xyz"[:dimensions]
    states = [*axes, *(f"v{axis}" for axis in axes)]
    inputs = [f"u{axis}" for axis in axes]
    slots = [f"slot_{name}" for name in states]
    references = [f"ref_{name}" for name in states]
    return ",".join(["t", "agent", *states, *inputs, *slots, *references]) + "\n"
