"""Who is present, and what the agents' and learners' reports add up to."""

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.messages import Report
from decomp_lqr_ros.scenario.setup import Setup

_RATE_HELD = 0.95  # share of ticks; with fewer, the certified period is not the real one
_RATE_TICKS = 100  # the rate is judged on at least this many


class Presence:
    """``heard`` marks the robots whose agent node is ready, with this scenario."""

    def __init__(self, setup: Setup, events: EventLog) -> None:
        self._setup, self._events = setup, events
        self.heard = np.zeros(setup.problem.N, bool)
        self._latest: dict[str, Report] = {}
        self._judged: dict[str, Report] = {}

    @property
    def delay(self) -> float:
        """The longest delay that any agents measure; one period until they have."""
        period = self._setup.period
        longest = max((r.delay for r in self._latest.values()), default=0)
        # Rounded, so that jitter does not add a whole step to the certified loop's state.
        return round(10 * longest / period) * period / 10 or period

    @property
    def stopped(self) -> bool:
        """Whether any agents remember a stop."""
        return any(report.stopped for report in self._latest.values())

    @property
    def delivered(self) -> float:
        """The share of control ticks that were not missed."""
        ticks = sum(report.ticks * len(report.members) for report in self._latest.values())
        missed = sum(report.missed * len(report.members) for report in self._latest.values())
        return 1 - missed / max(ticks + missed, 1)

    def hear(self, report: Report) -> None:
        """Take in a report."""
        if report.scenario != self._setup.fingerprint:
            self._events.warn(f"{report.node} runs a different scenario, and is refused")
            return
        for problem in report.problems:
            self._events.warn(problem)
        if not report.members:
            return
        self.heard[list(report.members)] = report.ready
        self._latest[report.node] = report
        since = self._judged.setdefault(report.node, report)
        ticks, missed = report.ticks - since.ticks, report.missed - since.missed
        if ticks < 0 or ticks + missed >= _RATE_TICKS:
            self._judged[report.node] = report
            if 0 <= ticks < _RATE_HELD * (ticks + missed):
                self._events.warn(
                    f"The process of {report.node} cannot hold {1 / self._setup.period:g} Hz. "
                    "Lower the rate, or give the agents more cores or hosts"
                )
