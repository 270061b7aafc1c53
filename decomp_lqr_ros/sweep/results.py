"""A sweep's folder: the runs that have ended, from which it carries on, and ``runs.csv``."""

import csv
import io
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from decomp_lqr_ros.errors import InputError, writing
from decomp_lqr_ros.lqr.archive import replacing
from decomp_lqr_ros.run_folder.folder import check_free
from decomp_lqr_ros.sweep.plan import Variant
from decomp_lqr_ros.sweep.trial import Figures

FORMAT_VERSION = 1

_FORMULA = re.compile(r"[=+@\t\r]|-(?![\d.]+(e-?\d+)?$)")  # a cell that a spreadsheet would run
_LEFT_OUT = ("format_version", "certificate", "scaled_cost", "robots", "robot_errors")


class Results:
    """The figures of the runs that have ended, kept in ``sweep.jsonl`` with a line for each.

    A run is known by its seed and by what it was made of, so none is taken for a changed one.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / "sweep.jsonl"
        self._figures: dict[tuple[str, int], Figures] = {}
        if self._path.is_file():
            self._read()
        else:
            check_free(str(folder))

    def of(self, variant: Variant, seed: int) -> Figures | None:
        """Return a run's figures, if it has ended."""
        return self._figures.get((variant.digest, seed))

    def add(self, variant: Variant, seed: int, figures: Figures) -> None:
        """Keep a run's ``figures``."""
        self._figures[variant.digest, seed] = figures
        entry = {"format_version": FORMAT_VERSION, "digest": variant.digest, "seed": seed}
        line = json.dumps(entry | {"values": variant.values, "figures": figures})
        with writing(self._path):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a", encoding="utf-8") as file:
                file.write(f"\n{line}")  # which also ends a line that was cut off

    def _read(self) -> None:
        for line in self._path.read_text(encoding="utf-8", errors="replace").splitlines():
            try:
                entry = json.loads(line)
                version = int(entry["format_version"])
                self._figures[entry["digest"], entry["seed"]] = dict(entry["figures"])
            except (ValueError, KeyError, TypeError):
                continue  # it was cut off, so that run is made again
            if version > FORMAT_VERSION:
                raise InputError(f"{self._path} is of a later release. Upgrade decomp_lqr_ros")


def write_table(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Write a CSV file with a column for each key of the ``rows``."""
    columns = dict.fromkeys(key for row in rows for key in row if key not in _LEFT_OUT)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_as_text(row.get(key)) for key in columns] for row in rows)
    with writing(path), replacing(path) as file:
        file.write(text.getvalue().encode(errors="replace"))


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
