"""Drops reports that are not finite or not from the present, and knows which robots are silent."""

from collections.abc import Sequence

import numpy as np

from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array

STALE_SECONDS = 0.5
"""Seconds of silence after which the coordinator, or a robot with a fast sensor, counts as lost."""

LONGEST_DELAY = 1.15
"""Seconds from a command to the report of its effect, at most: 1 s and a slow sensor's period."""

LARGEST = 1e9
"""No real position, velocity or force is larger."""

LASTING = 1.0
"""Seconds for which a problem must last to be reported, so that a passing stall is not."""

_LONGEST_INTERVAL = 1.25  # s between a sensor's reports
_SILENT_INTERVALS = 2.5  # after which a sensor is lost: one missing report and some jitter
_GAP_SHARE = 0.2  # of each gap in the mean interval
_CLOCK_STEP = 0.25  # s by which a report's age must change at once, for its clock to have stepped


def silence_for(interval: Array) -> Array:
    """Return the seconds of silence after which a sensor with this ``interval`` counts as lost."""
    return np.maximum(STALE_SECONDS, _SILENT_INTERVALS * interval)


class Intake:
    """Screens the reports of the R robots ``names``. Warnings are added to ``problems``.

    Attributes:
        interval: ``(R,)`` usual seconds between a robot's reports, or 0 until two have come.
        offset: ``(R,)`` seconds that are added to the stamps of a robot whose clock has stepped.
    """

    def __init__(self, names: Sequence[str], problems: set[str]) -> None:
        count = len(names)
        self.interval = np.zeros(count)
        self.offset = np.zeros(count)
        self._names = names
        self._problems = problems
        self._stamps = np.full(count, -np.inf)  # of the last valid reports
        self._received_at = np.full(count, -np.inf)  # when those came
        self._age = np.zeros(count)  # s that they were old by then
        self._untimely_since = np.full(count, np.inf)
        self._stepped_since = np.full(count, np.inf)

    def is_reporting(self, now: float) -> Array:
        """Return the mask ``(R,)`` of the robots that report regularly."""
        return (self.interval > 0) & (now - self._received_at < silence_for(self.interval))

    def shift(self, seconds: float) -> None:
        """Follow a jump of this process's own clock."""
        self._stamps += seconds
        self._received_at += seconds
        self._stepped_since[:] = np.inf

    def expect(self, row: int, interval: float) -> None:
        """Switch one robot to another sensor, which reports at least every ``interval`` seconds."""
        self._stamps[row] = -np.inf
        self.offset[row] = 0
        self.interval[row] = min(self.interval[row], interval)

    def valid(self, reports: Readings, now: float) -> Readings:
        """Return the reports that are finite, timely and new, in the order of their stamps."""
        reports = self._finite(reports)
        rows = reports.agents
        stamps = self._without_clock_steps(reports, now)
        timely = self._timely(rows, stamps, now)
        new = np.flatnonzero(timely & (stamps > self._stamps[rows]))
        new = new[np.argsort(stamps[new], kind="stable")]
        accepted = Readings(rows[new], stamps[new], reports.values[new])
        self._record(accepted.agents, accepted.stamps, now)
        return accepted

    def on_this_clock(self, rows: Array, stamps: Array) -> Array:
        """Return other sensors' ``stamps`` with the offsets, or NaN if a clock has just stepped."""
        return np.where(np.isinf(self._stepped_since[rows]), stamps + self.offset[rows], np.nan)

    def _finite(self, reports: Readings) -> Readings:
        finite = np.abs(reports.values).max(1) < LARGEST
        if finite.all():
            return reports
        for row in reports.agents[~finite]:
            self._problems.add(f"A state of {self._names[row]} is not finite, and is ignored")
        return reports.where(finite)

    def _timely(self, rows: Array, stamps: Array, now: float) -> Array:
        """Return the mask of the ``stamps`` that are from the present, and warn of the others."""
        ages = now - stamps
        timely = (ages > -STALE_SECONDS) & (ages < LONGEST_DELAY + STALE_SECONDS / 2)
        if timely.all():
            self._untimely_since[rows] = np.inf
            return timely
        np.minimum.at(self._untimely_since, rows[~timely], now)
        self._untimely_since[rows[timely]] = np.inf
        unstamped = ~timely & (stamps == 0)
        for k in np.flatnonzero((now - self._untimely_since[rows] > LASTING) | unstamped):
            reason = _why_untimely(stamps[k], ages[k])
            self._problems.add(f"A state of {self._names[rows[k]]} {reason}")
        return timely

    def _without_clock_steps(self, reports: Readings, now: float) -> Array:
        """Return the reports' stamps as if no robot's clock had stepped.

        A delay never turns stamps back, and never puts them in the future. So a sudden change of
        the age that does either is a step.
        """
        rows = reports.agents
        stamps = reports.stamps + self.offset[rows]
        last = self._stamps[rows]
        age_change = now - stamps - self._age[rows]
        back = (stamps < last) & (age_change > _CLOCK_STEP)
        ahead = (stamps > now) & (age_change < -_CLOCK_STEP)
        stepped = (back | ahead) & (reports.stamps > 0) & np.isfinite(last)
        self._stepped_since[rows[~stepped]] = np.inf
        for row in set(rows[stepped].tolist()):
            own = rows == row
            self._stepped_since[row] = min(self._stepped_since[row], now)
            if now - self._stepped_since[row] < _CLOCK_STEP / 2:
                # This process's clock may be about to take the same step, so drop them for now.
                stamps[stepped & own] = self._stamps[row]
            else:
                self._adopt_offset(row, now - self._age[row] - reports.stamps[own][-1])
                stamps[own] = reports.stamps[own] + self.offset[row]
        return stamps

    def _adopt_offset(self, row: int, offset: float) -> None:
        if abs(offset) <= _CLOCK_STEP:  # the robot's clock has stepped back to this one
            self.offset[row] = 0
            return
        self.offset[row] = offset
        self._problems.add(
            f"{self._names[row]}'s stamps stepped {'back' if offset > 0 else 'ahead'} by "
            f"{abs(offset):.1f} s against this clock. That is allowed for"
        )

    def _record(self, rows: Array, stamps: Array, now: float) -> None:
        """Note valid reports, which are in the order of their ``stamps``, and renew intervals."""
        since = self._stamps.copy()
        gaps = np.bincount(rows, minlength=len(since))
        is_first = np.isinf(since)
        if is_first.any():  # a robot's first report only begins a gap
            earliest = np.full(len(since), np.inf)
            np.minimum.at(earliest, rows, stamps)
            since[is_first] = earliest[is_first]
            gaps[is_first] -= 1
        self._stamps[rows] = stamps
        self._received_at[rows] = now
        self._age[rows] = now - stamps

        measured = np.flatnonzero(gaps > 0)
        mean_gap = (self._stamps[measured] - since[measured]) / gaps[measured]
        interval = self.interval[measured]
        self.interval[measured] = _averaged(np.where(interval > 0, interval, mean_gap), mean_gap)


def _averaged(interval: Array, gap: Array) -> Array:
    """Return the usual ``interval`` after one more ``gap``. A long silence counts only in part."""
    change = _GAP_SHARE * (np.minimum(gap, _SILENT_INTERVALS * interval) - interval)
    return np.minimum(interval + change, _LONGEST_INTERVAL)


def _why_untimely(stamp: float, age: float) -> str:
    if not stamp:
        return "has no time: fill in its header.stamp"
    remedy = "Synchronise the clocks, and check use_sim_time"
    if not age > 0:
        return f"is stamped {-age:.1f} s ahead of this clock, so the clocks differ. {remedy}"
    return (
        f"is stamped {age:.1f} s behind this clock: its clock is off, or states come with that "
        f"delay, of which 1 s can be compensated. {remedy}"
    )
