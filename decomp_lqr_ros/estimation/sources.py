"""Sorts what the robots report into streams: their motion, rare poses, and initial poses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.intake import LARGEST, STALE_SECONDS, Intake
from decomp_lqr_ros.estimation.reports import REPORT_WIDTH, SOURCE, Source, stated_error, widened
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array

_RARE = 15.0  # poses a second, below which odometry shows the motion better
_WATCHED = 0.3  # s over which that rate is judged at least
_NONE = Readings.none(REPORT_WIDTH)


@dataclass(frozen=True, eq=False)
class Streams:
    """One tick's reports, each still in its own frame.

    ``motion`` is finite, timely and in order. It is odometry for the robots that are marked
    ``odometric``. Of those, the ``carried`` ones also have rare poses, which are the ``fixes``.
    ``handed_over`` holds the last pose of each robot that is carried from now on. ``initial`` is
    where a person says that robots stand.
    """

    motion: Readings
    odometric: Array
    carried: Array
    fixes: Readings
    handed_over: Readings
    initial: Readings


class Sources:
    """For the robots ``names``, of which those marked ``odometry`` report that as their state.

    A robot whose state is a rare pose is ``carried`` by its odometry, once that is heard too.
    ``stated`` is the standard deviation that each robot last gave its position.
    """

    def __init__(self, names: Sequence[str], odometry: Array, problems: set[str]) -> None:
        count = len(names)
        self.odometry = odometry.copy()
        self.intake = Intake(names, problems)
        self.carried = np.zeros(count, bool)
        self.stated = np.zeros(count)
        self._latest = np.zeros((count, REPORT_WIDTH))
        self._counts = np.zeros(count)
        self._since = np.full(count, np.inf)

    def take_over(self, other: "Sources", rows: Array) -> None:
        """Carry on with some of the ``other``'s robots. Every array here has a row for each."""
        for mine, theirs in ((self, other), (self.intake, other.intake)):
            for name, values in vars(theirs).items():
                if isinstance(values, np.ndarray):
                    getattr(mine, name)[:] = values[rows]

    def rare(self, now: float) -> Array:
        """Which robots' poses are too few to show the motion well."""
        too_few = now - self._since > np.maximum(_WATCHED, self._counts / _RARE)
        return (too_few & ~self.odometry) | self.carried

    def carry(self, rows: Array) -> None:
        """Let odometry show these robots' motion from now on."""
        for row in rows[~self.carried[rows]]:
            self.intake.expect(row, 1 / _RARE)
        self.carried[rows] = True

    def follow_clock(self, seconds: float) -> None:
        """Follow a clock that jumped."""
        self.intake.shift(seconds)
        self._since += seconds

    def sort(self, reports: Readings, now: float, may_hand_over: bool = True) -> Streams:
        """The streams in ``reports``, which have come by ``now``."""
        reports = Readings(reports.agents, reports.stamps, widened(reports.values))
        source = reports.values[:, SOURCE]
        states = reports.where(source == Source.STATE) if source.any() else reports
        self.stated[states.agents] = stated_error(states.values)
        if not self.odometry.all():
            self._watch(_finite(states), now)
        if not (source.any() or self.carried.any()):
            motion = self.intake.sound(states, now)
            return Streams(motion, self.odometry, self.carried, _NONE, _NONE, _NONE)

        beside = reports.where(source == Source.ODOMETRY)
        handed_over = self._hand_over(beside, now) if may_hand_over else _NONE
        carrier = np.where(self.carried[reports.agents], Source.ODOMETRY, Source.STATE)
        motion = self.intake.sound(reports.where(source == carrier), now)
        fixes = _finite(states.where(self.carried[states.agents]))
        stamps = self.intake.on_this_clock(fixes.agents, fixes.stamps).clip(max=now)
        return Streams(
            motion=motion,
            odometric=self.odometry | self.carried,
            carried=self.carried,
            fixes=Readings(fixes.agents, stamps, fixes.values).where(np.isfinite(stamps)),
            handed_over=handed_over,
            initial=_finite(reports.where(source == Source.INITIAL)),
        )

    def _hand_over(self, odometry: Readings, now: float) -> Readings:
        """Begin to carry the robots with rare poses whose ``odometry`` has come."""
        heard = np.unique(odometry.agents[np.abs(now - odometry.stamps) < STALE_SECONDS])
        rows = heard[(self.rare(now) & ~self.carried)[heard]]
        self.carry(rows)
        return Readings(rows, np.zeros(len(rows)), self._latest[rows])

    def _watch(self, states: Readings, now: float) -> None:
        """Keep poses, however old: a localiser may be silent at rest, with its last one latched."""
        self._latest[states.agents] = states.values
        self._counts += np.bincount(states.agents, minlength=len(self._counts))
        self._since[states.agents] = np.minimum(self._since[states.agents], now)


def _finite(reports: Readings) -> Readings:
    return reports.where(np.abs(reports.values).max(1, initial=0) < LARGEST)
