"""The files of a run under way. A full disk stops the records, and never the robots."""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.checkpoint import Checkpoint
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.run_folder.budget import Budget
from decomp_lqr_ros.run_folder.checkpoint_file import write_checkpoint
from decomp_lqr_ros.run_folder.folder import gain_path

_FIRST_GAINS_KEPT = 2
_LAST_GAINS_KEPT = 20
_RESERVE = 2**20  # bytes that are set free for the summary
_UNWRITTEN = 2000  # lines of the journal that are kept in memory
_LONGEST_LINE = 2**20  # bytes


class RunFiles:
    """Appends to ``folder``, so that a restarted coordinator overwrites nothing.

    One thread at a time calls it. What goes wrong is put into ``problems``, and the last lines that
    the journal lacks into ``unwritten``.
    """

    def __init__(self, folder: Path, names: tuple[str, ...], budget: Budget) -> None:
        self._folder = folder
        self._names = np.array(names, dtype=object)
        self._budget = budget
        self._broken: set[str] = set()
        self.problems: deque[str] = deque(maxlen=10)
        self.unwritten: deque[str] = deque(maxlen=_UNWRITTEN)
        with suppress(OSError):
            (folder / ".reserve").write_bytes(os.urandom(_RESERVE))

    def begin(self, name: str, first_line: str) -> None:
        """Start a file, or cut off the half line that a killed predecessor left in it."""
        with self._writing(name), (self._folder / name).open("a+b") as file:
            tail_start = max(file.seek(0, os.SEEK_END) - _LONGEST_LINE, 0)
            file.seek(tail_start)
            whole_lines_end = tail_start + file.read().rfind(b"\n") + 1
            file.truncate(whole_lines_end)
            if whole_lines_end == 0:
                file.write(first_line.encode())

    def journal(self, line: str) -> None:
        """Add a line to the journal."""
        if not self._append("journal.jsonl", line):
            self.unwritten.append(line)

    def log(self, data: Trajectory) -> None:
        """Add samples to the log. After their inputs come the slots and the reference."""
        values = np.concatenate([data.x, data.u], axis=2)
        sample, agent = np.nonzero(np.isfinite(values).all(2))
        rows = np.column_stack(
            [data.t[sample].astype(object), self._names[agent], values[sample, agent]]
        )
        target_columns = 2 * data.x.shape[2]  # the state of the slot, and that of the reference
        measured_columns = values.shape[2] - target_columns
        row_format = "%.6f,%s" + ",%.11g" * measured_columns + ",%.4f" * target_columns + "\n"
        self._append("log.csv", (row_format * len(rows)) % tuple(rows.ravel()))

    def gain(self, version: int, gain: Gain | None) -> None:
        """Keep a gain as the active one and by its version, and thin the old ones with the log."""
        with self._writing("gain.npz"):
            if gain is None:
                (self._folder / "gain.npz").unlink(missing_ok=True)
                return
            (self._folder / "gains").mkdir(exist_ok=True)
            path = gain_path(self._folder, version)
            gain.save(path)
            gain.save(self._folder / "gain.npz")
            self._budget.used += path.stat().st_size
            if self._budget.stride > 1:
                self._delete_old_gains()

    def checkpoint(self, checkpoint: Checkpoint) -> None:
        """Replace the checkpoint."""
        with self._writing("checkpoint.npz"):
            write_checkpoint(self._folder, checkpoint)

    def close(self) -> None:
        """Make room for the summary."""
        with suppress(OSError):
            (self._folder / ".reserve").unlink()

    def _delete_old_gains(self) -> None:
        files = (self._folder / "gains").glob("*.npz")
        by_version = sorted(files, key=lambda file: (len(file.stem), file.stem))
        for old in by_version[_FIRST_GAINS_KEPT:-_LAST_GAINS_KEPT]:
            self._budget.used -= old.stat().st_size
            old.unlink()

    def _append(self, name: str, text: str) -> bool:
        """Add ``text`` to a file, and return whether that succeeded."""
        if name not in self._broken and not self._budget.spend(len(text)):
            self._give_up(name, "the folder has reached max_megabytes")
        if name not in self._broken:
            with self._writing(name), (self._folder / name).open("a", encoding="utf-8") as file:
                file.write(text)
        return name not in self._broken

    def _give_up(self, name: str, cause: str | None) -> None:
        self._broken.add(name)
        self.problems.append(f"{name} is not being written ({cause}); the robots carry on")

    @contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._give_up(name, error.strerror)
        except InputError as error:
            self._give_up(name, str(error).rpartition(": ")[2])
