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

_BEFORE, _AFTER = 4.0, 3.0  # s around the end of probing; the model has not seen the second part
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
    """That of the robot which its model fits least, if the folder has a model and a log."""
    ends = [event["time"] for event in journal.events if event["kind"] == "learned"]
    end = ends[-1] if ends else _BEFORE
    try:
        gain = load_gain(folder / "gain.npz")
        rows: dict[str, list[list[str]]] = {name: [] for name in (gain.agents or ())[:_MOST_ROBOTS]}
        for time, name, *numbers in _rows(folder / "log.csv", end - _BEFORE, end + _AFTER):
            rows.get(name, []).append([time, *numbers])
        tables = {name: np.array(table, float) for name, table in rows.items()}
    except (DecompLqrError, OSError, ValueError):
        return None
    if not gain.model:
        return None
    response = Response.of(gain.model, gain.shape[0])
    found = []
    for row, (name, table) in enumerate(tables.items()):
        if len(table) and np.ptp(table[:, 0]) > 2 * AHEAD:
            _, v, u = np.split(table[:, 1 : 1 + 3 * gain.shape[1]], 3, axis=1)
            axis = int(v.std(0).argmax())
            forcing = response.input_gain[row, axis] * u[:, axis]
            damping = response.damping[row, axis]
            series = _carried(table[:, 0], v[:, axis], forcing, damping)
            if len(series[0]):
                found.append(Prediction(name, "xyz"[axis], *series, end if ends else None))
    return max(found, key=lambda each: each.error, default=None)


def _carried(times: Array, v: Array, forcing: Array, damping: Array) -> tuple[Array, Array, Array]:
    """The times, and the velocities both as measured and as carried on from earlier ones."""
    steps = np.diff(times)
    usual = np.median(steps)
    count = min(max(round(AHEAD / usual), 1), len(steps))
    carried = v[:-count]
    for k in range(count):
        during = slice(k, k + len(carried))
        carried = lagged(carried, forcing[during], damping, steps[during])[1]
    whole = times[count:] - times[:-count] < (count + 0.5) * usual  # a gap hides the inputs
    return times[count:][whole], v[count:][whole], carried[whole]


def _rows(path: Path, since: float, until: float) -> Iterator[list[str]]:
    """The whole rows between two times, without reading all that comes before them."""
    with path.open("rb") as file:
        low = 0
        high = path.stat().st_size
        while high - low > _BLOCK:
            file.seek(middle := (low + high) // 2)
            file.readline()
            early = float(file.readline().partition(b",")[0]) < since
            low, high = (middle, high) if early else (low, middle)
        file.seek(low)
        file.readline()
        for line in file:
            cells = line.decode().split(",")
            if not line.endswith(b"\n") or float(cells[0]) > until:
                return
            if float(cells[0]) >= since:
                yield cells
