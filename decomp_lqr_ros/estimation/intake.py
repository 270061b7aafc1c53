"""Sorts out reports that are not finite or not from the present, and knows who is silent."""

from collections.abc import Sequence

import numpy as np

from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array

STALE_SECONDS = 0.5
"""The silence after which the coordinator, or a robot with a fast sensor, counts as lost."""

LONGEST_DELAY = 1.15
"""Seconds from a command to the news of its effect: one, and a slow sensor's period."""

LARGEST = 1e9
"""No real position, velocity or force is larger."""

LASTING = 1.0
"""Seconds for which stamps must be off, to be no stall or step of a clock that is about to pass."""

_SLOWEST = 1.25  # s between a sensor's reports
_MISSED = 2.5  # intervals of silence, which is one lost report and some jitter
_SHARE = 0.2  # of each gap in the mean interval
_STEP = 0.25  # s by which a report's age must change at once, for its clock to have stepped


def silence_for(interval: Array) -> Array:
    """The silence after which a sensor that reports at this ``interval`` counts as lost."""
    return np.maximum(STALE_SECONDS, _MISSED * interval)


class Intake:
    """For the robots ``names``. What is wrong with a report goes into ``problems``.

    ``interval`` is the usual time between a robot's reports, and 0 until two have come.
    ``offset`` is added to the stamps of a robot whose clock has stepped.
    """

    def __init__(self, names: Sequence[str], problems: set[str]) -> None:
        self._names = names
        self._problems = problems
        self._stamps, self._heard = np.full((2, len(names)), -np.inf)
        self.interval, self.offset, self._age = np.zeros((3, len(names)))
        self._untimely, self._odd = np.full((2, len(names)), np.inf)

    def heard(self, now: float) -> Array:
        """Which robots report regularly."""
        return (self.interval > 0) & (now - self._heard < silence_for(self.interval))

    def shift(self, seconds: float) -> None:
        """Follow a clock that jumped."""
        self._stamps += seconds
        self._heard += seconds
        self._odd[:] = np.inf

    def expect(self, row: int, interval: float) -> None:
        """Expect another sensor of this robot, with at most this ``interval``."""
        self._stamps[row] = -np.inf
        self.offset[row] = 0
        self.interval[row] = min(self.interval[row], interval)

    def sound(self, reports: Readings, now: float) -> Readings:
        """The reports that are finite, timely and new, in the order of their stamps."""
        if self._is_routine(reports, now):
            stamps = reports.stamps + self.offset
            self._untimely[:] = self._odd[:] = np.inf
            self.interval[:] = _averaged(self.interval, stamps - self._stamps)
            self._stamps[:] = stamps
            self._heard[:] = now
            self._age[:] = now - stamps
            return Readings(reports.agents, stamps, reports.values)
        if not (finite := np.abs(reports.values).max(1) < LARGEST).all():
            for row in reports.agents[~finite]:
                self._problems.add(f"A state of {self._names[row]} is not finite, and is ignored")
            reports = reports.where(finite)
        rows = reports.agents
        stamps = self._steady(reports, now)
        ages = now - stamps
        timely = (ages > -STALE_SECONDS) & (ages < LONGEST_DELAY + STALE_SECONDS / 2)
        if not timely.all():
            np.minimum.at(self._untimely, rows[~timely], now)
        self._untimely[rows[timely]] = np.inf
        unstamped = ~timely & (stamps == 0)
        for k in np.flatnonzero((now - self._untimely[rows] > LASTING) | unstamped):
            self._problems.add(f"A state of {self._names[rows[k]]} {_untimely(stamps[k], ages[k])}")
        new = np.flatnonzero(timely & (stamps > self._stamps[rows]))
        new = new[np.argsort(stamps[new], kind="stable")]
        self._note(rows[new], stamps[new], now)
        return Readings(rows[new], stamps[new], reports.values[new])

    def on_this_clock(self, rows: Array, stamps: Array) -> Array:
        """The stamps of the robots' other sensors, or NaN where a clock may just have stepped."""
        return np.where(np.isinf(self._odd[rows]), stamps + self.offset[rows], np.nan)

    def _is_routine(self, reports: Readings, now: float) -> bool:
        """Whether each robot has sent one more sound report, in turn, as it does at most ticks."""
        if reports.agents.tolist() != list(range(len(self._names))):
            return False
        stamps = reports.stamps + self.offset
        in_time = (stamps > self._stamps) & (np.abs(now - stamps - self._age) < _STEP)
        in_time &= (np.abs(now - stamps) < STALE_SECONDS) & (self.interval > 0)
        in_time &= self._stamps > -np.inf
        return bool(in_time.all() and np.abs(reports.values).max() < LARGEST)

    def _steady(self, reports: Readings, now: float) -> Array:
        """The stamps, as if no robot's clock had stepped. A delay never turns stamps back."""
        rows = reports.agents
        raw = reports.stamps
        stamps = raw + self.offset[rows]
        last = self._stamps[rows]
        steps = now - stamps - self._age[rows]
        back = (stamps < last) & (steps > _STEP)
        ahead = (stamps > now) & (steps < -_STEP)
        odd = (back | ahead) & (raw > 0) & np.isfinite(last)
        self._odd[rows[~odd]] = np.inf
        for row in np.unique(rows[odd]):
            self._odd[row], name = min(self._odd[row], now), self._names[row]
            if now - self._odd[row] < _STEP / 2:  # this clock may be about to take the same step
                stamps[odd & (rows == row)] = self._stamps[row]
                continue
            newest = raw[np.flatnonzero(rows == row)[-1]]
            offset = now - self._age[row] - newest
            self.offset[row] = offset if abs(offset) > _STEP else 0
            stamps[rows == row] = raw[rows == row] + self.offset[row]
            if self.offset[row]:
                self._problems.add(
                    f"{name}'s stamps stepped {'back' if offset > 0 else 'ahead'} by "
                    f"{abs(offset):.1f} s against this clock. That is allowed for"
                )
        return stamps

    def _note(self, rows: Array, stamps: Array, now: float) -> None:
        first = np.full(len(self.interval), np.inf)
        before = self._stamps.copy()
        first[rows[::-1]] = stamps[::-1]
        counts = np.bincount(rows, minlength=len(before))
        self._stamps[rows] = stamps
        self._heard[rows] = now
        self._age[rows] = now - stamps
        gaps = counts - np.isinf(before)
        if len(rows := np.flatnonzero(gaps > 0)):
            since = np.where(np.isinf(before), first, before)
            gap = (self._stamps[rows] - since[rows]) / gaps[rows]
            usual = np.where(self.interval[rows] > 0, self.interval[rows], gap)
            self.interval[rows] = _averaged(usual, gap)


def _averaged(interval: Array, gap: Array) -> Array:
    """The usual ``interval`` after one more ``gap``. A silence says little about the rate."""
    change = _SHARE * (np.minimum(gap, _MISSED * interval) - interval)
    return np.minimum(interval + change, _SLOWEST)


def _untimely(stamp: float, age: float) -> str:
    if not stamp:
        return "has no time: fill in its header.stamp"
    remedy = "Synchronise the clocks, and check use_sim_time"
    if not age > 0:
        return f"is stamped {-age:.1f} s ahead of this clock, so the clocks differ. {remedy}"
    return (
        f"is stamped {age:.1f} s behind this clock: its clock is off, or states come with that "
        f"delay, of which 1 s can be compensated. {remedy}"
    )
