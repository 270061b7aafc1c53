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


class RunWriter:
    """All files are written by ``disk``. Only a ``restartable`` run keeps a checkpoint."""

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
        self._framed = -math.inf
        self._saved = -math.inf
        self._extremes: dict[str, float] = {}
        self._gain: Gain | None = None
        self._status: Status | None = None
        self._truth: Truth | None = None
        self._stride = 1
        self._learned = -math.inf
        axes = "xyz"[: setup.dimensions]
        header = ["t", "agent", *(prefix + axis for prefix in ("", "v", "u") for axis in axes)]
        header += [f"{of}_{name}" for of in ("slot", "ref") for name in header[2 : -len(axes)]]
        self._metered: dict[str, float] = {}
        self._first = fleet_line(setup.names, setup.problem, setup.radii)
        self._files.begin("log.csv", ",".join(header) + "\n")
        self._files.begin("journal.jsonl", self._first)

    def record(self, outbox: Outbox, truth: Truth | None = None) -> None:
        """Write what one tick brought, with the ``truth`` if a simulator gives it."""
        status = outbox.status
        files = self._files
        keeping_up = self._keeps_up()
        if outbox.learning:
            self._learned = status.time
        learning = status.time < self._learned + BLOCK_SECONDS
        if outbox.log and (learning or (keeping_up and self._budget.keeps(outbox.log.t[0]))):
            self._later(files.log, outbox.log)
        gain = status.tuned.gain.gain if status.tuned.gain else None
        if gain is not self._gain:  # a new one, or the same with a later confidence set
            self._gain = gain
            self._later(partial(files.gain, status.version), gain)
        for event in outbox.events:
            self._later(files.journal, event_line(event))
        if outbox.state:
            self._status = status
            self._truth = truth or self._truth
            true = truth.extremes(status) if truth else {}
            peak = {"peak_error": status.worst} if keeps_shape(status) else {}
            self._extremes = worst_of(self._extremes, vars(status), peak, true)
            self._metered = dict(zip(METERED, outbox.metered or (), strict=False))
            if keeping_up and status.time >= self._framed + FRAME_SECONDS * self._stride - 1e-6:
                self._frame(status)
        if keeping_up and (outbox.events or status.time >= self._saved + 1):
            self._saved = status.time
            self.save_checkpoint()

    def save_checkpoint(self) -> None:
        """Write down what a restart must not forget."""
        if self._restartable and (checkpoint := self._coordinator.checkpoint()):
            self._later(self._files.checkpoint, checkpoint)

    def close(self) -> Journal:
        """Write the last samples and the last frame. Return the journal, whole or not on disk."""
        if samples := self._coordinator.last_samples():
            self._later(self._files.log, samples)
        if self._status and self._status.time > self._framed:
            self._frame(self._status)
        self.save_checkpoint()
        self._disk.shutdown()
        self._files.close()
        return read_journal(self.folder, [self._first, *self._files.unwritten])

    def _later(self, write: Callable[[Any], None], what: Any) -> None:
        self._jobs.append(self._disk.submit(write, what))

    def _keeps_up(self) -> bool:
        """Whether the disk does. Whatever is not recorded in full is said."""
        events = self._coordinator.events
        while self._jobs and self._jobs[0].done():
            self._jobs.popleft().result()
        while self._files.problems:
            events.warn(self._files.problems.popleft())
        if (stride := self._budget.stride) > self._stride:
            self._stride = stride
            events.tell(
                "thinning",
                f"To keep the run folder within max_megabytes, one in {stride} of the log's "
                f"{BLOCK_SECONDS:g} s blocks and of the frames is kept now, and all learning",
                stride=stride,
            )
        if len(self._jobs) > _BACKLOG:
            events.warn("The disk does not keep up, so the log and the journal have gaps")
        return len(self._jobs) <= _BACKLOG

    def _frame(self, status: Status) -> None:
        """Once frames are being lost, each one keeps the extremes of those before it."""
        lost = bool(self._files.unwritten)
        true = self._truth.frame(status) if self._truth else {}
        scenery = self._scenery.changes(status, simulated=self._truth is not None)
        more = {"closest": None} | self._extremes | true | self._metered | scenery
        self._later(self._files.journal, frame_line(status, more))
        self._framed = status.time
        if not lost:
            self._extremes = {}
