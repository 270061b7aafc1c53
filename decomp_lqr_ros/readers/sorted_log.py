"""A recorded log of any length and row order, sorted on disk and handed out in pieces."""

import re
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import DataError, InputError, TooLargeError
from decomp_lqr_ros.learning.alignment import Aligner, Readings, bridge_for
from decomp_lqr_ros.learning.trajectory import GAP_SAMPLES, Trajectory
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.consistency import MAX_AGENTS

_ROWS = 40_000
_LONGEST_STEP = 1.6  # periods; after a longer one rows are missing, and the input is unknown


def natural_order(names: Iterable[str]) -> tuple[str, ...]:
    """Sorted, with r9 before r10, so that the order of a log's rows does not matter."""
    return tuple(sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name)))


class SortedLog:
    """Rows of a stamp, an agent, n states and m inputs, either of which may be NaN.

    ``spatial`` says that the states are positions and velocities. Add all rows, then ``seal``.
    """

    def __init__(self, path: Path, n: int, m: int, spatial: bool) -> None:
        self.path = path
        self.n = n
        self.m = m
        self.spatial = spatial
        self.samples = 0
        self._kept = "*"
        self._numbers: dict[str, int] = {}
        self._store = sqlite3.connect("")  # a temporary file, which SQLite sorts in bounded memory
        self._store.execute(
            f"create table log (t, agent, {', '.join(f'v{k}' for k in range(n + m))})"
        )

    def add(self, stamps: Array, agents: Sequence[str], values: Array) -> None:
        """Take in rows."""
        numbers = [self._numbers.setdefault(name, len(self._numbers)) for name in agents]
        if len(self._numbers) > MAX_AGENTS:
            raise TooLargeError(f"{self.path} has more than the limit of {MAX_AGENTS:,} agents")
        rows = np.column_stack([stamps, numbers, values]).tolist()
        try:
            self._store.executemany(f"insert into log values (?, ?{', ?' * values.shape[1]})", rows)
        except sqlite3.OperationalError as error:
            raise InputError(f"Cannot sort {self.path} in the temporary folder: {error}") from None

    def seal(self, to_seconds: float = 1.0) -> None:
        """Work out ``names``, ``period``, ``seconds`` and the rough number of ``samples``."""
        query = self._store.execute
        counts = query(
            f"select count(v0), count(v{self.n}), agent from log group by agent"
        ).fetchall()
        self.samples, _, busiest = max(counts, default=(0, 0, 0))
        self._check_agents(counts)
        first = "select distinct t from log where agent = ? and v0 not null order by t limit 5000"
        stamps = np.ravel(query(first, (busiest,)).fetchall())
        if len(stamps) < 3:
            raise DataError(f"Too little data: {self.path} has {len(stamps)} samples of each robot")
        self._start, end, distinct, complete = query(
            f"select min(t), max(t), count(*), sum(s and u) from "
            f"(select t, count(v0) as s, count(v{self.n}) as u from log group by t)"
        ).fetchone()
        self._to_seconds = to_seconds
        self._shared = distinct <= 1.6 * self.samples and complete >= 0.9 * distinct
        self.period = float(np.median(np.diff(stamps))) * to_seconds
        self.seconds = (end - self._start) * to_seconds
        self.names = natural_order(self._numbers)
        if self.spatial and self.m == 3 and not query("select max(abs(v8)) from log").fetchone()[0]:
            self.n, self.m, self._kept = 4, 2, "t, agent, v0, v1, v3, v4, v6, v7"  # planar robots

    def _check_agents(self, counts: list[tuple[int, int, float]]) -> None:
        """A mistyped name must not become a robot of its own."""
        names = list(self._numbers)
        folded = {name.lower(): name for name in self._numbers}
        for states, inputs, agent in counts:
            name = names[int(agent)]
            if not states or not inputs:
                raise DataError(
                    f"{self.path} has no {'inputs' if states else 'states'} of {name!r}"
                )
            if (other := folded[name.lower()]) != name:
                raise DataError(
                    f"{self.path} has both {name!r} and {other!r}; spell each robot one way"
                )
            if states < min(20, self.samples / 10):
                raise DataError(
                    f"{self.path} has only {states} of {self.samples} samples of {name!r}. "
                    "Correct the name, or remove its rows"
                )

    def pieces(self, names: Sequence[str]) -> Iterator[Trajectory]:
        """The samples in order of time, counted from the first, with the agents as in ``names``."""
        place = np.argsort([self._numbers[name] for name in names])
        batches = self._batches(place)
        last: float | None = None
        for piece in self._tabulated(batches) if self._shared else self._aligned(batches):
            yield self._with_gaps(piece, last)
            last = piece.t[-1]

    def close(self) -> None:
        """Delete the temporary file."""
        self._store.close()

    def _batches(self, place: Array) -> Iterator[Readings]:
        """Rows by time, never parting two with the same stamp."""
        cursor = self._store.execute(f"select {self._kept} from log order by t, rowid")
        held = np.empty((0, 2 + self.n + self.m))
        while True:
            fetched = cursor.fetchmany(_ROWS)
            rows = np.concatenate([held, np.array(fetched, dtype=float).reshape(-1, held.shape[1])])
            cut = np.searchsorted(rows[:, 0], rows[-1, 0]) if fetched else len(rows)
            rows, held = rows[:cut], rows[cut:]
            if cut:
                stamps = (rows[:, 0] - self._start) * self._to_seconds
                yield Readings(place[rows[:, 1].astype(int)], stamps, rows[:, 2:])
            if not fetched:
                return

    def _parts(self, rows: Readings) -> Iterator[Readings]:
        """The rows that have a state, then those that have an input."""
        for values in np.hsplit(rows.values, [self.n]):
            yield Readings(rows.agents, rows.stamps, values).where(np.isfinite(values).all(1))

    def _tabulated(self, batches: Iterator[Readings]) -> Iterator[Trajectory]:
        """For robots that share their stamps: the samples exactly as they were written."""
        for rows in batches:
            t = np.unique(rows.stamps)
            tables = []
            for part in self._parts(rows):
                tables.append(np.full((len(t), len(self.names), part.values.shape[1]), np.nan))
                tables[-1][np.searchsorted(t, part.stamps[::-1]), part.agents[::-1]] = part.values[
                    ::-1
                ]
            yield Trajectory(t, *tables)

    def _aligned(self, batches: Iterator[Readings]) -> Iterator[Trajectory]:
        """For robots with stamps of their own: samples on a common grid."""
        sizes = (len(self.names), self.n, self.m)
        bridge = bridge_for(self.period)
        aligner = None
        newest = -np.inf
        for rows in batches:
            pauses = np.flatnonzero(np.diff(rows.stamps) > 2 * bridge) + 1
            for run in map(rows.where, np.split(np.arange(len(rows.stamps)), pauses)):
                if aligner is None or run.stamps[0] - newest > 2 * bridge:
                    if aligner and (piece := aligner.take(newest)):
                        yield piece
                    aligner = Aligner(sizes, run.stamps[0], self.period, bridge)
                aligner.add(*self._parts(run))
                newest = run.stamps[-1]
                if piece := aligner.take(newest - bridge):
                    yield piece
        if aligner and (piece := aligner.take(newest)):
            yield piece

    def _with_gaps(self, piece: Trajectory, last: float | None) -> Trajectory:
        """Put NaN samples where all robots' rows are missing."""
        steps = np.diff(piece.t, prepend=piece.t[0] if last is None else last)
        after = np.flatnonzero(steps > _LONGEST_STEP * self.period)
        if not len(after):
            return piece
        counts = np.minimum(np.round(steps[after] / self.period) - 1, GAP_SAMPLES).astype(int)
        places = np.repeat(after, counts)
        shares = np.concatenate([np.arange(count, 0, -1) / (count + 1) for count in counts])
        t = np.insert(piece.t, places, piece.t[places] - shares * steps[places])
        return Trajectory(t, *(np.insert(a, places, np.nan, axis=0) for a in (piece.x, piece.u)))
