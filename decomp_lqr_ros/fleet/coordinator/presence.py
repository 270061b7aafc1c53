"""Who is present, and what the agents' and learners' reports add up to."""

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.messages import Report
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.findings import SENSOR_FAULTS, Finding
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Flight
from decomp_lqr_ros.scenario.setup import Setup

_RATE_HELD = 0.95  # share of ticks; with fewer, the certified period is not the real one
_FIRST_TICKS = 2  # with a setpoint, after which agents know the delay
_SILENT = 2.0  # s without a report, after which a node is not waited for
_RATE_TICKS = 100  # the rate is judged on at least this many, twice: one hitch is no slow process


class Presence:
    """``heard`` marks the robots whose agent node is ready, with this scenario.

    ``slow_clock`` holds the words for a clock that is known to be what loses the ticks.
    """

    def __init__(self, setup: Setup, events: EventLog) -> None:
        self._setup, self._events = setup, events
        self.heard = np.zeros(setup.problem.N, bool)
        self._latest: dict[str, Report] = {}
        self._judged: dict[str, Report] = {}
        self._times: dict[str, float] = {}
        self._behind: dict[str, bool] = {}
        self._shares: dict[str, float] = {}
        self._epoch, self.slow_clock = -1, ""

    @property
    def delay(self) -> float:
        """The longest delay that any agents measure; one period until they have."""
        period = self._setup.period
        longest = max((r.delay for r in self._latest.values()), default=0)
        # Rounded, so that jitter does not add a whole step to the certified loop's state.
        return round(10 * longest / period) * period / 10 or period

    @property
    def delay_known(self) -> bool:
        """Whether every process of agents has had a few ticks to measure it."""
        return all(report.ticks >= _FIRST_TICKS for report in self._latest.values())

    @property
    def findings(self) -> list[Finding]:
        """What the agents find wrong with their robots at present."""
        return [each for report in self._latest.values() for each in report.findings]

    def new_epoch(self, time: float) -> int:
        """A number for a measurement, which no coordinator of this run has used."""
        self._epoch = (
            max(self._epoch, round(1000 * time), *(r.epoch for r in self._latest.values())) + 1
        )
        return self._epoch

    def profiles(self, epoch: int, active: Array) -> Profiles | None:
        """The measurement ``epoch``, once the agents of all ``active`` robots have sent it."""
        profiles, awaited = Profiles.unknown(len(active), self._setup.dimensions), active.copy()
        for report in self._latest.values():
            if report.epoch == epoch and report.profiles:
                part = Profiles(np.array(report.profiles), np.array(report.errors))
                profiles.put(list(report.members), part)
                awaited[list(report.members)] = False
        return None if awaited.any() or not active.any() else profiles.at_one_pace()

    @property
    def stopped(self) -> bool:
        """Whether any agents remember a stop."""
        return any(report.stopped for report in self._latest.values())

    @property
    def flights(self) -> set[Flight]:
        """How far the drones are with taking off or landing, by the agents that still report."""
        return {report.flight for node, report in self._latest.items() if self.running(node)}

    def running(self, node: str) -> bool:
        """Whether a process of agents, or a learner, has reported lately."""
        return self._events.time - self._times.get(node, -np.inf) < _SILENT

    @property
    def landed(self) -> bool:
        """Whether every process of agents has said that its drones are down."""
        return {report.flight for report in self._latest.values()} == {Flight.DOWN}

    @property
    def delivered(self) -> float:
        """The share of control ticks that were not missed."""
        ticks = sum(report.ticks * len(report.members) for report in self._latest.values())
        missed = sum(report.missed * len(report.members) for report in self._latest.values())
        return 1 - missed / max(ticks + missed, 1)

    @property
    def keeping_up(self) -> float:
        """The recent share of its ticks of the process that lacks the most, or 1."""
        return min(
            (share for node, share in self._shares.items() if self.running(node)), default=1.0
        )

    def hear(self, report: Report) -> None:
        """Take in a report."""
        if report.scenario != self._setup.fingerprint:
            self._events.warn(f"{report.node} runs a different scenario, and is refused")
            return
        for problem in (
            *report.problems,
            *(each.text for each in report.findings if each.cause not in SENSOR_FAULTS),
        ):
            self._events.warn(problem)
        self._times[report.node] = self._events.time
        if not report.members:
            return
        self.heard[list(report.members)] = report.ready
        self._latest[report.node] = report
        since = self._judged.setdefault(report.node, report)
        ticks, missed = report.ticks - since.ticks, report.missed - since.missed
        if ticks < 0 or ticks + missed >= _RATE_TICKS:
            self._judged[report.node] = report
            before = self._behind.get(report.node)
            self._behind[report.node] = 0 <= ticks < _RATE_HELD * (ticks + missed)
            self._shares.pop(report.node, None)
            if before and self._behind[report.node]:
                self._shares[report.node] = ticks / (ticks + missed)
                self._events.warn(
                    self.slow_clock
                    or f"The process of {report.node} cannot hold {1 / self._setup.period:g} Hz, "
                    "so the fleet slows down. Lower the rate, or give agents more cores or hosts"
                )
