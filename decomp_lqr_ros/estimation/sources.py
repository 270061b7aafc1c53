"""Sorts what the robots report into streams: their motion, rare poses, and initial poses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.intake import LARGEST, STALE_SECONDS, Intake
from decomp_lqr_ros.estimation.reports import (
    REPORT_WIDTH,
    SOURCE,
    Source,
    padded_reports,
    stated_error,
)
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array

_LEAST_RATE = 15.0  # poses a second, below which odometry shows the motion better
_LEAST_WINDOW = 0.3  # s over which that rate is judged at least
_NONE = Readings.none(REPORT_WIDTH)


@dataclass(frozen=True, eq=False)
class Streams:
    """One tick's reports, sorted by their use. Each is still in its own frame.

    Attributes:
        motion: The reports that show the motion. They are finite, timely and in order.
        odometric: ``(R,)`` mask of the robots for which those are odometry.
        carried: ``(R,)`` mask of the robots whose odometry bridges the time between rare poses.
        fixes: Those robots' rare poses.
        handed_over: The last pose of each robot that is carried from this tick on.
        initial: The poses that a user has published on ``initialpose``.
    """

    motion: Readings
    odometric: Array
    carried: Array
    fixes: Readings
    handed_over: Readings
    initial: Readings


class Sources:
    """Sorts the reports of the R robots ``names``. Warnings are added to ``problems``.

    Attributes:
        odometry: ``(R,)`` mask of the robots whose state is odometry. The others' is a pose.
        carried: ``(R,)`` mask of the robots whose poses are so rare that their odometry shows the
            motion between them.
        stated: ``(R,)`` standard deviations that the robots last stated for their positions, in m.
    """

    def __init__(self, names: Sequence[str], odometry: Array, problems: set[str]) -> None:
        count = len(names)
        self.odometry = odometry.copy()
        self.intake = Intake(names, problems)
        self.carried = np.zeros(count, bool)
        self.stated = np.zeros(count)
        self._latest_poses = np.zeros((count, REPORT_WIDTH))
        self._pose_counts = np.zeros(count)
        self._first_pose_at = np.full(count, np.inf)

    def take_over(self, other: "Sources", rows: Array) -> None:
        """Carry on with some of the ``other``'s robots. Every array here has a row for each."""
        for mine, theirs in ((self, other), (self.intake, other.intake)):
            for name, values in vars(theirs).items():
                if isinstance(values, np.ndarray):
                    getattr(mine, name)[:] = values[rows]

    def rare(self, now: float) -> Array:
        """Return the mask ``(R,)`` of the robots whose poses are too few to show the motion."""
        too_few = now - self._first_pose_at > np.maximum(
            _LEAST_WINDOW, self._pose_counts / _LEAST_RATE
        )
        return (too_few & ~self.odometry) | self.carried

    def carry(self, rows: Array) -> None:
        """Let odometry show these robots' motion from now on."""
        for row in rows[~self.carried[rows]]:
            self.intake.expect(row, 1 / _LEAST_RATE)
        self.carried[rows] = True

    def follow_clock(self, seconds: float) -> None:
        """Follow a clock that jumped."""
        self.intake.shift(seconds)
        self._first_pose_at += seconds

    def sort(self, reports: Readings, now: float, may_hand_over: bool = True) -> Streams:
        """Return the streams in the ``reports`` that have come by ``now``.

        Unless ``may_hand_over``, no robot begins to be carried by its odometry.
        """
        reports = Readings(reports.agents, reports.stamps, padded_reports(reports.values))
        source = reports.values[:, SOURCE]
        states = reports.where(source == Source.STATE) if source.any() else reports
        self.stated[states.agents] = stated_error(states.values)
        if not self.odometry.all():
            self._count_poses(_finite(states), now)
        if not (source.any() or self.carried.any()):
            motion = self.intake.valid(states, now)
            return Streams(
                motion=motion,
                odometric=self.odometry,
                carried=self.carried,
                fixes=_NONE,
                handed_over=_NONE,
                initial=_NONE,
            )

        odometry = reports.where(source == Source.ODOMETRY)
        handed_over = self._hand_over(odometry, now) if may_hand_over else _NONE
        motion_source = np.where(self.carried[reports.agents], Source.ODOMETRY, Source.STATE)
        motion = self.intake.valid(reports.where(source == motion_source), now)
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
        """Begin to carry robots with rare poses whose ``odometry`` has come. Return last poses."""
        reporting = np.unique(odometry.agents[np.abs(now - odometry.stamps) < STALE_SECONDS])
        rows = reporting[(self.rare(now) & ~self.carried)[reporting]]
        self.carry(rows)
        return Readings(rows, np.zeros(len(rows)), self._latest_poses[rows])

    def _count_poses(self, states: Readings, now: float) -> None:
        """Keep poses, however old: a localiser may be silent at rest, with its last one latched."""
        self._latest_poses[states.agents] = states.values
        self._pose_counts += np.bincount(states.agents, minlength=len(self._pose_counts))
        self._first_pose_at[states.agents] = np.minimum(self._first_pose_at[states.agents], now)


def _finite(reports: Readings) -> Readings:
    return reports.where(np.abs(reports.values).max(1, initial=0) < LARGEST)
