"""A robot's logged motion beside what its learned model predicts."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.axis_response import lagged
from decomp_lqr_ros.lqr.loading import load_gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.run_folder.journal import Journal

AHEAD = 0.5
"""Seconds over which the model alone carries a measured velocity on."""

_BEFORE = 4.0  # s of the log before the end of probing
_AFTER = 3.0  # s after it, which the model has not been fitted to
_MOST_ROBOTS = 100  # that are compared
_BLOCK = 2**16  # bytes of the log, at which the search for a time ends


@dataclass(frozen=True, eq=False)
class Prediction:
    """A ``robot``'s velocity along one ``axis``. Its model was ``learned`` by that time."""

    robot: str
    axis: str
    times: Array
    measured: Array
    predicted: Array
    learned: float | None

    @property
    def error(self) -> float:
        """The RMS difference, in m/s."""
        return float(np.sqrt(np.mean((self.measured - self.predicted) ** 2)))


def worst_prediction(folder: Path, journal: Journal) -> Prediction | None:
    """Return the robots' worst prediction, or None if the folder lacks a model or a log."""
    ends = [event["time"] for event in journal.events if event["kind"] == "learned"]
    end = ends[-1] if ends else _BEFORE
    try:
        gain = load_gain(folder / "gain.npz")
        rows: dict[str, list[list[str]]] = {name: [] for name in (gain.agents or ())[:_MOST_ROBOTS]}
        for time, name, *numbers in _rows(folder / "log.csv", end - _BEFORE, end + _AFTER):
            if name in rows:
                rows[name].append([time, *numbers])
        tables = {name: np.array(table, float) for name, table in rows.items()}
    except (DecompLqrError, OSError, ValueError):
        return None
    if not gain.model:
        return None
    response = Response.of(gain.model, gain.shape[0])
    dimensions = gain.shape[1]
    found = []
    for row, (name, table) in enumerate(tables.items()):
        if not len(table) or np.ptp(table[:, 0]) <= 2 * AHEAD:
            continue
        _positions, velocities, inputs = np.split(table[:, 1 : 1 + 3 * dimensions], 3, axis=1)
        axis = int(velocities.std(0).argmax())
        forcing = response.input_gain[row, axis] * inputs[:, axis]
        times, measured, predicted = _predict(
            table[:, 0], velocities[:, axis], forcing, response.damping[row, axis]
        )
        if len(times):
            learned = end if ends else None
            found.append(Prediction(name, "xyz"[axis], times, measured, predicted, learned))
    return max(found, key=lambda each: each.error, default=None)


def _predict(times: Array, v: Array, forcing: Array, damping: Array) -> tuple[Array, Array, Array]:
    """Return the times, the velocities ``v`` then, and those predicted from ``AHEAD`` s before."""
    steps = np.diff(times)
    usual = np.median(steps)
    count = min(max(round(AHEAD / usual), 1), len(steps))
    predicted = v[:-count]
    for k in range(count):
        during = slice(k, k + len(predicted))
        predicted = lagged(predicted, forcing[during], damping, steps[during])[1]
    whole = times[count:] - times[:-count] < (count + 0.5) * usual  # a gap hides the inputs
    return times[count:][whole], v[count:][whole], predicted[whole]


def _rows(path: Path, since: float, until: float) -> Iterator[list[str]]:
    """Yield the cells of the whole rows between two times. Bisection finds the first of them."""
    with path.open("rb") as file:
        low = 0
        high = path.stat().st_size
        while high - low > _BLOCK:
            middle = (low + high) // 2
            file.seek(middle)
            file.readline()  # the rest of a row
            time, _, _ = file.readline().partition(b",")
            if float(time) < since:
                low = middle
            else:
                high = middle
        file.seek(low)
        file.readline()
        for line in file:
            cells = line.decode().split(",")
            if not line.endswith(b"\n") or float(cells[0]) > until:
                return
            if float(cells[0]) >= since:
                yield cells
