"""The fleet tracker: telemetry, reports and membership in, one frozen snapshot out."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.intake import LASTING, LONGEST_DELAY, STALE_SECONDS
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.state.clock import RunClock
from decomp_lqr_ros.fleet.coordinator.state.drift import Drift
from decomp_lqr_ros.fleet.coordinator.state.leader import LeaderTracker
from decomp_lqr_ros.fleet.coordinator.state.membership import Membership
from decomp_lqr_ros.fleet.coordinator.state.reports import ReportCollector, Reports
from decomp_lqr_ros.fleet.coordinator.state.sampler import Sampler
from decomp_lqr_ros.fleet.coordinator.state.snapshot import (
    Admission,
    AlignedSamples,
    LeaderState,
    RobotStatus,
    Snapshot,
)
from decomp_lqr_ros.fleet.messages import Condition, Report, Telemetry, tracks_at
from decomp_lqr_ros.fleet.tracks import Tracks
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.scenario.setup import Setup

_RESUME_WAIT = 3.0  # s that a restarted coordinator waits for the last robot


@dataclass(frozen=True, eq=False)
class TrackerMemory:
    """What the tracker keeps across a restart.

    Attributes:
        time: The run's seconds.
        origin: The clock's time at the run's start, or None if the run's time is not to include
            the time for which the coordinator was down.
        chosen: The mask of the members.
        enrolled: The mask of the robots that have driven with the fleet.
        tracks: The last track of each robot that has a position, and of any leader.
    """

    time: float
    origin: float | None
    chosen: Array
    enrolled: Array
    tracks: Array | None = None


class FleetTracker:
    """Owns the run's time, every robot's track, and who takes part."""

    def __init__(self, setup: Setup, events: EventLog, memory: TrackerMemory | None) -> None:
        count = setup.problem.N
        self._setup = setup
        self._events = events
        self._resumed = memory is not None
        if memory is None:
            memory = TrackerMemory(
                time=0.0, origin=None, chosen=np.ones(count, bool), enrolled=np.zeros(count, bool)
            )
        events.time = memory.time
        self._clock = RunClock(setup.period, memory.time, memory.origin)
        self._membership = Membership(setup, events, memory.chosen, memory.enrolled)
        self._reports = ReportCollector(setup, events)
        self._tracks = Tracks(count, setup.dimensions, max(kind.coasting for kind in setup.kinds()))
        known = self._tracks.table[:0] if memory.tracks is None else memory.tracks
        self._tracks.recall(known[known["robot"] < count])  # a leader comes after the robots
        self._leader = LeaderTracker(setup, setup.leader, known) if setup.leader else None
        self._accepted_at = 0.0
        self.drift = Drift(setup, events)
        self._sampler: Sampler | None = None
        self._status = np.full(count, RobotStatus.ACTIVE)
        self._forgotten = np.zeros(count, bool)
        self._logged_faults: set[tuple[int, Cause]] = set()
        self._untimely_since: dict[int, float] = {}
        self._seconds_with_robots = 0.0

    @property
    def members(self) -> Array:
        """The robots that are chosen to take part."""
        return self._membership.chosen

    @property
    def names(self) -> tuple[str, ...]:
        """All robots' names, members or not."""
        return self._setup.names

    @property
    def begun(self) -> bool:
        """Whether the run has begun."""
        return self._clock.begun

    @property
    def reports(self) -> Reports:
        """What the agents and the learners have last reported."""
        return self._reports.summary()

    def hear(self, report: Report, slow_clock: str = "") -> None:
        """Take in the report of a process of agents, or of a learner.

        If the clock is to blame for missed ticks, ``slow_clock`` is the text that says so.
        """
        self._reports.hear(report, slow_clock)

    def choose(self, names: list[str]) -> None:
        """Make these the members. Raises ``InputError`` for a list that cannot be."""
        self._membership.choose(names)

    @property
    def faults(self) -> list[Finding]:
        """The sensor faults of the agents, and of any leader."""
        leaders = [self._leader.state.fault] if self._leader else []
        return [*self.reports.sensor_faults.values(), *filter(None, leaders)]

    def accept(self) -> None:
        """Accept the poses that have jumped as true, unless they cannot be."""
        self._accepted_at = self._clock.now
        if self._leader:
            self._leader.tracker.accept(self._accepted_at)

    @property
    def forgettable(self) -> Array:
        """The robots that have a last place, and are neither members nor heard."""
        unheard = ~self._tracks.heard(self._clock.now)
        return np.flatnonzero(~self._membership.chosen & unheard & self._tracks.known)

    def forget(self) -> Array:
        """Forget where the ``forgettable`` robots were. Return which."""
        robots = self.forgettable
        self._forgotten[robots] = True
        self._tracks.forget(robots)
        return robots

    def leader_needs_odometry(self, now: float) -> bool:
        """Whether there is a leader whose poses are so rare that its odometry would help."""
        return bool(self._leader and self._leader.tracker.sources.rare(now)[0])

    def update(
        self,
        now: float,
        telemetry: list[Telemetry],
        leader_reports: Readings | None,
        admission: Admission,
        may_begin: bool,
    ) -> Snapshot:
        """The fleet at the clock time ``now``. The run waits until it ``may_begin``."""
        clock = self._clock
        seconds, jump = clock.tick(now)
        if jump:
            self._follow_jump(jump)

        telemetry = [each for each in telemetry if self._is_timely(each.tracks)]
        for each in telemetry:
            self._hear_tracks(each.tracks)
        leader = self._track_leader(seconds, jump, leader_reports)
        scans = [scan for each in telemetry for scan in each.detections]
        table = self._tracks.table
        self.drift.step(seconds, np.concatenate([table, leader.tracks]) if leader else table, scans)

        reports = self._reports.summary()
        ready = clock.begun or self._is_ready(reports, seconds)
        if ready and may_begin and not clock.begun:
            self._begin(reports)
        self._events.time = clock.time

        tracks = self._tracks.at(time=now, now=now)
        healthy = tracks["fit"] == Condition.HEALTHY
        was_active = self._status == RobotStatus.ACTIVE
        status = self._statuses(tracks, healthy, admission, seconds)
        if clock.begun:
            self._status = status
            self._log_faults()
        # Stamped with their mean time, the tracks show their true age to the agents.
        sensed = float(self._tracks.table["stamp"][healthy].mean()) if healthy.any() else now
        # The drift's arrays may end with a leader's row, which the snapshot leaves out.
        return Snapshot(
            now=now,
            time=clock.time,
            seconds=seconds,
            ready=ready,
            begun=clock.begun,
            status=status,
            rejoined=(status == RobotStatus.ACTIVE) & ~was_active,
            tracks=tracks,
            traffic=self._tracks.at(time=sensed, now=now),
            leader=leader,
            reports=reports,
            input_delay=float(tracks["delay"].clip(0).mean()),
            travelled=self._travelled(tracks),
            drift=self.drift.deviation[: len(tracks)],
            frames=self.drift.frames,
            verdicts=self.drift.verdicts[: len(tracks)],
            mounts=self.drift.mounts[: len(tracks)],
            detections=tuple(scans),
            samples=self._align(telemetry, status, admission),
            last_tracks=self._last_tracks(),
            accepted=self._accepted_at,
        )

    def last_samples(self) -> AlignedSamples | None:
        """The samples that were still waiting for late readings, for the end of the log."""
        return self._sampler.take_all(self._clock.time) if self._sampler else None

    def memory(self) -> TrackerMemory:
        """What a restarted coordinator needs to carry on."""
        membership = self._membership
        tracks = self._last_tracks()
        if self._leader:
            tracks = np.concatenate([tracks, self._leader.state.tracks])
        return TrackerMemory(
            time=self._clock.time,
            origin=self._clock.origin,
            chosen=membership.chosen,
            enrolled=membership.enrolled,
            tracks=tracks,
        )

    def _last_tracks(self) -> Array:
        return tracks_at(self._tracks.table, self._tracks.known)

    def _follow_jump(self, jump: float) -> None:
        direction = "back" if jump < 0 else "ahead"
        self._events.warn(f"The clock jumped {direction} by {abs(jump):.1f} s")
        self._tracks.shift(jump)
        if jump < 0:  # after a simulator's reset, all rejoin from where they are
            self._status = np.full(len(self._status), RobotStatus.SILENT)

    def _is_timely(self, tracks: Array) -> bool:
        """Whether the ``tracks`` are stamped near this clock. A lasting offset gives a warning."""
        now = self._clock.now
        # The tracks come from one process, with one clock, so the first stands for all.
        robot = int(tracks["robot"][0])
        age = now - tracks["stamp"][0]
        if -STALE_SECONDS < age < 2 * LONGEST_DELAY:
            self._untimely_since.pop(robot, None)
            return True
        # The minimum keeps the start from lying in the future after the clock has jumped back.
        self._untimely_since[robot] = min(self._untimely_since.get(robot, now), now)
        if now - self._untimely_since[robot] > LASTING:
            self._events.warn(
                f"The agent {self._setup.names[robot]} is stamped far from this clock, by "
                f"{abs(age):.1f} s: synchronise the clocks, and check use_sim_time"
            )
        return False

    def _hear_tracks(self, tracks: Array) -> None:
        """Take in ``tracks``, but for those of forgotten robots that are still silent."""
        if self._forgotten.any():
            robots = tracks["robot"].astype(int)
            self._forgotten[robots[tracks["fit"] != Condition.SILENT]] = False
            tracks = tracks[~self._forgotten[robots]]
        self._tracks.hear(tracks, self._clock.now)

    def _track_leader(
        self, seconds: float, jump: float, reports: Readings | None
    ) -> LeaderState | None:
        leader = self._leader
        if leader is None:
            return None
        if reports is not None:
            # The leader's poses are tested for sensor faults once the run has begun.
            leader.tracker.watched |= self._clock.begun
            leader.step(
                self._clock.now,
                seconds,
                jump,
                reports,
                frames=self.drift.frames,
                members=self._tracks,
            )
        while leader.problems:
            self._events.warn(leader.problems.pop())
        return leader.state

    def _ready_robots(self, reports: Reports) -> Array:
        return self._tracks.healthy(self._clock.now) & reports.ready

    def _is_ready(self, reports: Reports, seconds: float) -> bool:
        ready = self._ready_robots(reports)
        if (self._tracks.heard(self._clock.now) & reports.ready).any():  # faulty robots count too
            self._seconds_with_robots += seconds
        has_quorum = self._membership.has_quorum(ready, seconds)
        return has_quorum or (self._resumed and self._seconds_with_robots > _RESUME_WAIT)

    def _begin(self, reports: Reports) -> None:
        setup = self._setup
        ready = self._ready_robots(reports)
        self._clock.begin()
        self._events.time = self._clock.time
        self._membership.begin(ready)
        home = self._tracks.table["x"][:, : setup.dimensions].copy()
        self._sampler = Sampler(setup, self._clock.time, home)
        missing = np.flatnonzero(self.members & ~ready)
        if self._resumed:
            message = "The coordinator carries on the run"
        elif len(missing):
            message = f"The quorum is ready, so the fleet starts without {setup.named(missing)}"
        else:
            message = f"All {self.members.sum()} agents are ready"
        self._events.record("ready", message)

    def _statuses(
        self, tracks: Array, healthy: Array, admission: Admission, seconds: float
    ) -> Array:
        faulty = self._tracks.table["fit"] == Condition.FAULTY
        speeds = lengths(tracks["x"][:, self._setup.dimensions :])
        status = self._membership.statuses(healthy, faulty, speeds, admission, seconds)
        if self._clock.begun:
            self._membership.log_changes(status, healthy, faulty)
        return status

    def _log_faults(self) -> None:
        """Make one event for each sensor fault, and another only if its cause changes."""
        faults = {(each.robot, each.cause): each for each in self.faults}
        for (robot, cause), finding in faults.items():
            if (robot, cause) not in self._logged_faults:
                name = self._setup.names_with_leader[robot]
                self._events.record("fault", finding.text, robot=name, cause=cause.value)
        self._logged_faults = set(faults)

    def _travelled(self, tracks: Array) -> Array:
        if self._sampler is None:
            return np.zeros(len(tracks))
        return lengths(tracks["x"][:, : self._setup.dimensions] - self._sampler.home)

    def _align(
        self, telemetry: list[Telemetry], status: Array, admission: Admission
    ) -> AlignedSamples | None:
        """Add the ``telemetry`` to the sampler, and return any complete samples to learn from."""
        if self._sampler is None:
            return None
        # Until it is calibrated, a robot with a dead band or a rate limit is no linear agent.
        linear = admission.calibrated | self._setup.identification.linear
        for each in telemetry:
            self._sampler.add(each, linear & (status != RobotStatus.OUT), self._clock)
        return self._sampler.take(self._clock.time, admission.slowdown)
