"""What the agents' and the learners' reports add up to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.messages import Report
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.findings import SENSOR_FAULTS, Finding
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Flight
from decomp_lqr_ros.scenario.setup import Setup

_LEAST_TICK_SHARE = 0.95  # share of ticks; with fewer, the certified period is not the real one
_FIRST_TICKS = 2  # with a setpoint, after which agents know the delay
_SILENT = 2.0  # s without a report, after which a node is not waited for
_RATE_TICKS = 100  # the rate is judged on at least this many, twice: one hitch is no slow process


@dataclass(frozen=True, eq=False)
class Reports:
    """The latest reports, and what follows from them.

    Attributes:
        period: The control period in seconds.
        ready: The mask of the robots whose agent node is ready, with this scenario.
        agents: The latest report of each process of agents.
        running: The names of the nodes that still report.
        keeping_up: The recent share of its ticks that the slowest process has managed, or 1.
    """

    period: float
    ready: Array
    agents: tuple[Report, ...] = ()
    running: frozenset[str] = frozenset()
    keeping_up: float = 1.0

    @cached_property
    def delay(self) -> float:
        """The longest age of the states that inputs are computed from; one period until known."""
        longest = max((report.delay for report in self.agents), default=0)
        # Rounded, so that jitter does not add a whole step to the certified loop's state.
        rounded = round(10 * longest / self.period) * self.period / 10
        return rounded or self.period

    @property
    def delay_known(self) -> bool:
        """Whether every process of agents has had a few ticks to measure it."""
        return all(report.ticks >= _FIRST_TICKS for report in self.agents)

    @cached_property
    def findings(self) -> list[Finding]:
        """What the agents find wrong with their robots at present."""
        return [finding for report in self.agents for finding in report.findings]

    @cached_property
    def sensor_faults(self) -> dict[int, Finding]:
        """Those findings that stop a robot, by robot."""
        return {each.robot: each for each in self.findings if each.cause in SENSOR_FAULTS}

    @property
    def stopped(self) -> bool:
        """Whether any agents remember a stop."""
        return any(report.stopped for report in self.agents)

    @cached_property
    def flights(self) -> set[Flight]:
        """How far the drones are with taking off or landing, by the agents that still report."""
        return {report.flight for report in self.agents if report.node in self.running}

    @property
    def landed(self) -> bool:
        """Whether every process of agents has said that its drones are down."""
        return {report.flight for report in self.agents} == {Flight.DOWN}

    @cached_property
    def delivered(self) -> float:
        """The share of control ticks that were not missed."""
        ticks = sum(report.ticks * len(report.members) for report in self.agents)
        missed = sum(report.missed * len(report.members) for report in self.agents)
        return 1 - missed / max(ticks + missed, 1)

    @property
    def last_epoch(self) -> int:
        """The latest calibration that any agents have reported on."""
        return max((report.epoch for report in self.agents), default=-1)

    def pending(self, epoch: int) -> list[int]:
        """The robots that need further rounds of the calibration ``epoch``."""
        return [robot for each in self.agents if each.epoch == epoch for robot in each.pending]

    def calibration(self, epoch: int, robots: Array, dimensions: int) -> Profiles | None:
        """The profiles from ``epoch``, once the agents of all marked ``robots`` have sent some."""
        profiles = Profiles.unknown(len(robots), dimensions)
        awaited = robots.copy()
        for report in self.agents:
            if report.epoch == epoch and report.profiles:
                part = Profiles(np.array(report.profiles), np.array(report.errors))
                profiles.put(list(report.members), part)
                awaited[list(report.members)] = False
        return None if awaited.any() or not robots.any() else profiles


class ReportCollector:
    """Takes in reports, passes their problems on as warnings, and judges each process's rate."""

    def __init__(self, setup: Setup, events: EventLog) -> None:
        self._setup = setup
        self._events = events
        self._reports = Reports(setup.period, ready=np.zeros(setup.problem.N, bool))
        self._heard_at: dict[str, float] = {}
        self._judged: dict[str, Report] = {}
        self._behind: dict[str, bool] = {}
        self._shares: dict[str, float] = {}

    def hear(self, report: Report, slow_clock: str = "") -> None:
        """Take in a report. If the clock is to blame for missed ticks, ``slow_clock`` says so."""
        if report.scenario != self._setup.fingerprint:
            self._events.warn(f"{report.node} runs a different scenario, and is refused")
            return
        mistakes = [each.text for each in report.findings if each.cause not in SENSOR_FAULTS]
        for problem in (*report.problems, *mistakes):
            self._events.warn(problem)
        self._heard_at[report.node] = self._events.time
        if report.members:
            ready = self._reports.ready.copy()
            ready[list(report.members)] = report.ready
            latest = {each.node: each for each in (*self._reports.agents, report)}
            self._reports = replace(self._reports, ready=ready, agents=tuple(latest.values()))
            self._judge_rate(report, slow_clock)

    def summary(self) -> Reports:
        """The reports as they stand."""
        time = self._events.time
        running = frozenset(node for node, at in self._heard_at.items() if time - at < _SILENT)
        shares = (share for node, share in self._shares.items() if node in running)
        keeping_up = min(shares, default=1.0)
        if (running, keeping_up) != (self._reports.running, self._reports.keeping_up):
            self._reports = replace(self._reports, running=running, keeping_up=keeping_up)
        return self._reports

    def _judge_rate(self, report: Report, slow_clock: str) -> None:
        """Warn of a process that has missed too many ticks in two spans in a row."""
        node = report.node
        since = self._judged.setdefault(node, report)
        ticks = report.ticks - since.ticks
        missed = report.missed - since.missed
        restarted = ticks < 0
        if not restarted and ticks + missed < _RATE_TICKS:
            return
        was_behind = self._behind.get(node, False)
        self._judged[node] = report
        self._behind[node] = not restarted and ticks < _LEAST_TICK_SHARE * (ticks + missed)
        self._shares.pop(node, None)
        if was_behind and self._behind[node]:
            self._shares[node] = ticks / (ticks + missed)
            self._events.warn(
                slow_clock
                or f"The process of {node} cannot hold {1 / self._setup.period:g} Hz, "
                "so the fleet slows down. Lower the rate, or give agents more cores or hosts"
            )
