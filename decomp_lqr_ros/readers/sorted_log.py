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

_ROWS = 40_000  # that are fetched at a time
_LONGEST_STEP = 1.6  # periods; after a longer one rows are missing, and the input is unknown
_STAMPS_FOR_PERIOD = 5000
_FEWEST_STAMPS = 3
_FEWEST_STATES = 20  # of a robot; a name with fewer, and under a tenth of the most, is a typo

_MOST_STAMPS_PER_SAMPLE = 1.6
"""With more distinct stamps for each sample, the robots have clocks of their own."""

_LEAST_COMPLETE_SHARE = 0.9
"""If a smaller share of the stamps has both a state and an input, those are stamped apart."""

_PLANAR_COLUMNS = "t, agent, x0, x1, x3, x4, u0, u1"
"""The columns of a log in 3-D without z, vz and uz."""


def natural_order(names: Iterable[str]) -> tuple[str, ...]:
    """Return the names sorted, with r9 before r10, whatever the order of a log's rows."""
    return tuple(sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name)))


class SortedLog:
    """Rows of a stamp, an agent, n states and m inputs, either of which may be NaN.

    Add all rows, then ``seal`` the log, and then read its ``pieces``.

    Attributes:
        spatial: Whether the states are positions and velocities.
        names: The agents, in natural order. ``seal`` sets this and the following.
        samples: The number of states of the agent that has the most.
        period: The usual time between two samples, in s.
        seconds: The time from the first row to the last.
    """

    def __init__(self, path: Path, n: int, m: int, spatial: bool) -> None:
        self.path = path
        self.n = n
        self.m = m
        self.spatial = spatial
        self.names: tuple[str, ...] = ()
        self.samples = 0
        self.period = 0.0
        self.seconds = 0.0
        self._first_stamp = 0.0
        self._to_seconds = 1.0
        self._shares_stamps = False
        self._selected_columns = "*"
        self._agent_numbers: dict[str, int] = {}
        self._database = sqlite3.connect("")  # a temporary file, sorted in bounded memory
        columns = ["t", "agent", *(f"x{k}" for k in range(n)), *(f"u{k}" for k in range(m))]
        self._database.execute(f"create table log ({', '.join(columns)})")
        self._insert = f"insert into log values ({', '.join('?' for _ in columns)})"

    def add(self, stamps: Array, agents: Sequence[str], values: Array) -> None:
        """Take in k rows, whose ``values`` ``(k, n + m)`` are the states and then the inputs."""
        known = self._agent_numbers
        numbers = [known.setdefault(name, len(known)) for name in agents]
        if len(known) > MAX_AGENTS:
            raise TooLargeError(f"{self.path} has more than the limit of {MAX_AGENTS:,} agents")
        rows = np.column_stack([stamps, numbers, values]).tolist()
        try:
            self._database.executemany(self._insert, rows)
        except sqlite3.OperationalError as error:
            raise InputError(f"Cannot sort {self.path} in the temporary folder: {error}") from None

    def seal(self, to_seconds: float = 1.0) -> None:
        """Check the rows and work out the attributes. ``to_seconds`` converts the stamps."""
        query = self._database.execute
        # SQLite stores NaN as null, which count() leaves out.
        counts = query("select count(x0), count(u0), agent from log group by agent").fetchall()
        self.samples, _, busiest_agent = max(counts, default=(0, 0, 0))
        self._check_agents(counts)
        self.names = natural_order(self._agent_numbers)
        self.period = self._usual_step(busiest_agent) * to_seconds

        first_stamp, last_stamp, distinct, complete = query(
            "select min(t), max(t), count(*), sum(states and inputs) from "
            "(select t, count(x0) as states, count(u0) as inputs from log group by t)"
        ).fetchone()
        self._first_stamp = first_stamp
        self._to_seconds = to_seconds
        self.seconds = (last_stamp - first_stamp) * to_seconds
        self._shares_stamps = (
            distinct <= _MOST_STAMPS_PER_SAMPLE * self.samples
            and complete >= _LEAST_COMPLETE_SHARE * distinct
        )
        if self._is_planar_in_3d():
            self.n = 4
            self.m = 2
            self._selected_columns = _PLANAR_COLUMNS

    def pieces(self, names: Sequence[str]) -> Iterator[Trajectory]:
        """Yield the samples in order, timed from the first, with the agents as in ``names``."""
        batches = self._batches(names)
        pieces = self._as_written(batches) if self._shares_stamps else self._resampled(batches)
        previous_time: float | None = None
        for piece in pieces:
            yield self._with_gaps(piece, previous_time)
            previous_time = piece.t[-1]

    def close(self) -> None:
        """Delete the temporary file."""
        self._database.close()

    def _check_agents(self, counts: list[tuple[int, int, float]]) -> None:
        """Refuse a mistyped name, which would become a robot of its own.

        ``counts`` has each agent's number of states, its number of inputs, and its own number.
        """
        names = list(self._agent_numbers)
        by_lower_case = {name.lower(): name for name in names}
        for states, inputs, agent in counts:
            name = names[int(agent)]
            if not states:
                raise DataError(f"{self.path} has no states of {name!r}")
            if not inputs:
                raise DataError(f"{self.path} has no inputs of {name!r}")
            other = by_lower_case[name.lower()]
            if other != name:
                raise DataError(
                    f"{self.path} has both {name!r} and {other!r}; spell each robot one way"
                )
            if states < min(_FEWEST_STATES, self.samples / 10):
                raise DataError(
                    f"{self.path} has only {states} of {self.samples} samples of {name!r}. "
                    "Correct the name, or remove its rows"
                )

    def _usual_step(self, agent: float) -> float:
        """Return the median step between an agent's first states, in the unit of the stamps."""
        query = "select distinct t from log where agent = ? and x0 not null order by t limit ?"
        stamps = np.ravel(self._database.execute(query, (agent, _STAMPS_FOR_PERIOD)).fetchall())
        if len(stamps) < _FEWEST_STAMPS:
            raise DataError(f"Too little data: {self.path} has {len(stamps)} samples of each robot")
        return float(np.median(np.diff(stamps)))

    def _is_planar_in_3d(self) -> bool:
        """Whether the log has three axes, but no input ever acts along z."""
        if not self.spatial or self.m != 3:
            return False
        (largest_uz,) = self._database.execute("select max(abs(u2)) from log").fetchone()
        return not largest_uz

    def _batches(self, names: Sequence[str]) -> Iterator[Readings]:
        """Yield the rows in order of time. Rows with the same stamp stay in one batch."""
        index_in_names = np.argsort([self._agent_numbers[name] for name in names])

        def readings(rows: Array) -> Readings:
            stamps = (rows[:, 0] - self._first_stamp) * self._to_seconds
            return Readings(index_in_names[rows[:, 1].astype(int)], stamps, rows[:, 2:])

        query = f"select {self._selected_columns} from log order by t, rowid"
        cursor = self._database.execute(query)
        waiting = np.empty((0, 2 + self.n + self.m))  # the rows of the latest stamp so far
        while fetched := cursor.fetchmany(_ROWS):
            rows = np.concatenate([waiting, np.array(fetched, dtype=float)])
            complete = np.searchsorted(rows[:, 0], rows[-1, 0])
            waiting = rows[complete:]
            if complete:
                yield readings(rows[:complete])
        yield readings(waiting)

    def _states_and_inputs(self, rows: Readings) -> tuple[Readings, Readings]:
        """Return the rows that have a state, and those that have an input."""
        x, u = np.hsplit(rows.values, [self.n])
        states = Readings(rows.agents, rows.stamps, x).where(np.isfinite(x).all(1))
        inputs = Readings(rows.agents, rows.stamps, u).where(np.isfinite(u).all(1))
        return states, inputs

    def _as_written(self, batches: Iterator[Readings]) -> Iterator[Trajectory]:
        """Yield the samples of robots that share their stamps, exactly as they were written."""
        for rows in batches:
            t = np.unique(rows.stamps)
            states, inputs = self._states_and_inputs(rows)
            yield Trajectory(t, self._tabulated(states, t), self._tabulated(inputs, t))

    def _tabulated(self, rows: Readings, t: Array) -> Array:
        """Return the values as ``(times, agents, columns)``, with NaN where a row is missing."""
        table = np.full((len(t), len(self.names), rows.values.shape[1]), np.nan)
        samples = np.searchsorted(t, rows.stamps)
        # Of two rows for the same sample and agent, the first one counts.
        _, first = np.unique(samples * len(self.names) + rows.agents, return_index=True)
        table[samples[first], rows.agents[first]] = rows.values[first]
        return table

    def _resampled(self, batches: Iterator[Readings]) -> Iterator[Trajectory]:
        """Yield the samples of robots with stamps of their own, on a common grid of times.

        After a pause in the recording, a new grid begins.
        """
        sizes = (len(self.names), self.n, self.m)
        bridge = bridge_for(self.period)
        shortest_pause = 2 * bridge
        aligner = None
        newest = -np.inf
        for rows in batches:
            after_pauses = np.flatnonzero(np.diff(rows.stamps) > shortest_pause) + 1
            for indices in np.split(np.arange(len(rows.stamps)), after_pauses):
                stretch = rows.where(indices)
                if aligner is None or stretch.stamps[0] - newest > shortest_pause:
                    if aligner and (piece := aligner.take(newest)):
                        yield piece
                    aligner = Aligner(sizes, stretch.stamps[0], self.period, bridge)
                aligner.add(*self._states_and_inputs(stretch))
                newest = stretch.stamps[-1]
                if piece := aligner.take(newest - bridge):
                    yield piece
        if aligner and (piece := aligner.take(newest)):
            yield piece

    def _with_gaps(self, piece: Trajectory, previous_time: float | None) -> Trajectory:
        """Return the piece with samples of NaN where all robots' rows are missing."""
        steps = np.diff(piece.t, prepend=piece.t[0] if previous_time is None else previous_time)
        after_gaps = np.flatnonzero(steps > _LONGEST_STEP * self.period)
        if not len(after_gaps):
            return piece
        missing = np.round(steps[after_gaps] / self.period) - 1
        counts = np.minimum(missing, GAP_SAMPLES).astype(int)
        places = np.repeat(after_gaps, counts)
        # The new samples are spread evenly: each lies this share of its gap before the gap's end.
        shares = np.concatenate([np.arange(count, 0, -1) / (count + 1) for count in counts])
        return Trajectory(
            np.insert(piece.t, places, piece.t[places] - shares * steps[places]),
            np.insert(piece.x, places, np.nan, axis=0),
            np.insert(piece.u, places, np.nan, axis=0),
        )
