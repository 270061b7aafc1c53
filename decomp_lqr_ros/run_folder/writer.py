"""Writes the run folder as the run goes. A full disk stops the records, never the robots."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator, Outbox
from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.fleet.messages import Broadcast
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.run_folder.checkpoint_file import write_checkpoint
from decomp_lqr_ros.run_folder.folder import gain_path
from decomp_lqr_ros.run_folder.journal import FRAME_SECONDS, event_line, fleet_line, frame_line
from decomp_lqr_ros.run_folder.truth import Truth
from decomp_lqr_ros.scenario.setup import Setup


class RunWriter:
    """Appends to ``folder``, so that a restarted coordinator overwrites nothing.

    Only a ``restartable`` run keeps a checkpoint.
    """

    def __init__(
        self, folder: Path, setup: Setup, coordinator: Coordinator, restartable: bool
    ) -> None:
        self._folder, self._coordinator, self._restartable = folder, coordinator, restartable
        self._names = np.array(setup.names, dtype=object)
        self._broken: set[str] = set()
        self._framed, self._saved, self._closest = -math.inf, -math.inf, math.inf
        self._status: Status | None = None
        self._truth = Truth()
        axes = "xyz"[: setup.dimensions]
        header = ["t", "agent", *(prefix + axis for prefix in ("", "v", "u") for axis in axes)]
        self._begin("log.csv", ",".join(header) + "\n")
        self._begin(
            "journal.jsonl", fleet_line(setup.names, setup.problem, setup.control.safe_distance)
        )

    def record(self, outbox: Outbox, truth: Array | None = None) -> None:
        """Write what one tick brought, with the true positions if a simulator gives them."""
        status = outbox.status
        self._log(outbox.log)
        if outbox.broadcast:
            self._keep(outbox.broadcast)
        if outbox.events:
            self._append("journal.jsonl", "".join(map(event_line, outbox.events)))
        if outbox.state:
            self._status, self._closest = status, min(self._closest, status.closest)
            self._truth.see(truth)
            if status.time >= self._framed + FRAME_SECONDS - 1e-6:
                self._frame(status)
        if outbox.events or status.time >= self._saved + 1:
            self._saved = status.time
            self.save_checkpoint()

    def save_checkpoint(self) -> None:
        """Write down what a restart must not forget."""
        if self._restartable and (checkpoint := self._coordinator.checkpoint()):
            with self._writing("checkpoint.npz"):
                write_checkpoint(self._folder, checkpoint)

    def close(self) -> None:
        """Write the last samples and the last frame."""
        self._log(self._coordinator.last_samples())
        if self._status and self._status.time > self._framed:
            self._frame(self._status)
        self.save_checkpoint()

    def _frame(self, status: Status) -> None:
        self._append("journal.jsonl", frame_line(status, self._closest, self._truth.frame(status)))
        self._framed, self._closest = status.time, math.inf

    def _keep(self, broadcast: Broadcast) -> None:
        with self._writing("gain.npz"):
            if broadcast.gain is None:
                (self._folder / "gain.npz").unlink(missing_ok=True)
                return
            (self._folder / "gains").mkdir(exist_ok=True)
            broadcast.gain.save(gain_path(self._folder, broadcast.version))
            broadcast.gain.save(self._folder / "gain.npz")

    def _log(self, data: Trajectory | None) -> None:
        if data is None:
            return
        values = np.concatenate([data.x, data.u], axis=2)
        sample, agent = np.nonzero(np.isfinite(values).all(2))
        rows = np.column_stack(
            [data.t[sample].astype(object), self._names[agent], values[sample, agent]]
        )
        line = "%.6f,%s" + ",%.11g" * values.shape[2] + "\n"
        self._append("log.csv", line * len(rows) % tuple(rows.ravel()))

    def _begin(self, name: str, first_line: str) -> None:
        """Start a file, or cut off the half line that a killed predecessor left in it."""
        with self._writing(name), (self._folder / name).open("a+b") as file:
            tail = max(file.seek(0, os.SEEK_END) - 2**20, 0)
            file.seek(tail)
            if not file.truncate(tail + file.read().rfind(b"\n") + 1):
                file.write(first_line.encode())

    def _append(self, name: str, text: str) -> None:
        if name not in self._broken:
            with self._writing(name), (self._folder / name).open("a", encoding="utf-8") as file:
                file.write(text)

    @contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        try:
            yield
        except (OSError, InputError) as error:
            self._broken.add(name)
            cause = error.strerror if isinstance(error, OSError) else str(error).rpartition(": ")[2]
            self._coordinator.events.warn(
                f"{name} is not being written ({cause}); the robots carry on"
            )
