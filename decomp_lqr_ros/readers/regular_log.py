"""A log that is regular, read by NumPy's compiled parser. Any other is left to ``SortedLog``."""

import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.readers.sorted_log import SortedLog, natural_order
from decomp_lqr_ros.readers.tables.columns import epoch_scale
from decomp_lqr_ros.readers.tables.table import Table
from decomp_lqr_ros.readers.text import open_text

_ROWS = 40_000
_LONGEST_NAME = 24


class RegularLog(SortedLog):
    """Commas, plain numbers, and at each rising stamp a row of every agent, in one order."""

    def read(self, table: Table, columns: Sequence[str], progress: Callable[[float], None]) -> bool:
        """Take in the whole table, and return whether it was regular."""
        self._spool, self._sizes = tempfile.TemporaryFile(), list[int]()  # noqa: SIM115
        try:
            return self._read(table, columns, progress)
        except (ValueError, IndexError, OSError, Warning):  # IndexError is from NumPy before 1.23
            return False

    def pieces(self, names: Sequence[str]) -> Iterator[Trajectory]:
        self._spool.seek(0)
        order = [self._order.index(name) for name in names]
        last = None
        for size in self._sizes:
            t = (np.fromfile(self._spool, count=size) - self._start) * self._to_seconds
            values = np.fromfile(self._spool, count=size * len(order) * (self.n + self.m))
            values = values.reshape(size, len(order), -1)[:, order]
            yield self._with_gaps(Trajectory(t, values[..., : self.n], values[..., self.n :]), last)
            last = t[-1]

    def close(self) -> None:
        super().close()
        self._spool.close()

    def _read(
        self, table: Table, columns: Sequence[str], progress: Callable[[float], None]
    ) -> bool:
        layout = table.layout
        size = table.path.stat().st_size
        lifted = False
        if layout.delimiter != "," or "agent" not in layout.places:
            return False
        names = {place: name for name, place in layout.places.items()}
        kind = [
            (name, f"S{_LONGEST_NAME}" if name == "agent" else float)
            for name in (names.get(place, f"spare {place}") for place in range(layout.width))
        ]
        factors = [layout.factors.get(name, 1) for name in columns]
        end = -np.inf
        with open_text(table.path) as file, warnings.catch_warnings():
            warnings.simplefilter("error")
            lines = islice(file, layout.first - 1, None)
            batch = list(islice(lines, _ROWS))
            rows = np.loadtxt(batch, kind, comments=None, delimiter=",", ndmin=1)
            order = rows["agent"][: (rows["t"] != rows["t"][0]).argmax()]
            self._order = [name.decode("ascii") for name in order]
            if not _are_plain(self._order):
                return False
            batch += islice(lines, -len(batch) % len(order))
            while batch:
                rows = np.loadtxt(batch, kind, comments=None, delimiter=",").reshape(-1, len(order))
                t = rows["t"][:, 0]
                values = np.stack([rows[name] for name in columns], 2) * factors
                regular = (rows["agent"] == order).all() and (rows["t"] == t[:, None]).all()
                regular &= (np.diff(t, prepend=end) > 0).all() and np.abs(values).max() < 1e20
                if not (regular and abs(t).max() < 1e20):
                    return False
                if not self._sizes:
                    self._start = t[0]
                    step = float(np.median(np.diff(t)))
                self._spool.write(t.tobytes() + values.tobytes())
                self._sizes.append(len(t))
                end = t[-1]
                lifted = lifted or bool(values[..., -1].any())
                progress(min(file.buffer.tell() / size, 1))
                batch = list(islice(lines, _ROWS // len(order) * len(order)))
        self._to_seconds = layout.factors.get("t") or epoch_scale(end)
        self.samples, self.names = sum(self._sizes), natural_order(self._order)
        self.period, self.seconds = step * self._to_seconds, (end - self._start) * self._to_seconds
        return self.samples > 2 and lifted  # with no last input, the robots may be planar


def _are_plain(names: list[str]) -> bool:
    """Whether the names differ, and need no trimming or unquoting."""
    whole = all(name.replace("_", "").isalnum() and len(name) < _LONGEST_NAME for name in names)
    return whole and 0 < len(names) == len({name.lower() for name in names})
