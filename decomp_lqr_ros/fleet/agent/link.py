"""The agents' link to the coordinator: what they last received, and what they report back."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from decomp_lqr_ros.estimation.intake import LASTING, LONGEST_DELAY, STALE_SECONDS
from decomp_lqr_ros.fleet.messages import (
    Broadcast,
    Obstacles,
    Part,
    Report,
    Setpoint,
    Surroundings,
    Telemetry,
)
from decomp_lqr_ros.fleet.tracks import Tracks
from decomp_lqr_ros.lqr.gain import NeighbourGain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.findings import Finding
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Flight, Mode
from decomp_lqr_ros.scenario.setup import Setup

Message = Setpoint | Broadcast | Telemetry | Surroundings | Obstacles

_DELAY_WINDOW = 2.0  # s over which the delay is averaged, so that jitter calls for no new gain
_FIRST_TICKS = 3  # which are each reported, since a saved gain waits for the delay
_LONGEST_PAUSE = 10.0  # s; a longer step of the clock is a jump, not missed ticks
_OLDEST_SETPOINT = 1.0  # s of age, beyond which a setpoint is dropped


class CoordinatorLink:
    """Keeps the newest messages that the agents ``members`` have received, and their report.

    The agents may have been restarted, so they track no robot until the coordinator has sent them
    its last tracks.

    Attributes:
        now: The time of the present tick, in s.
        setpoint: The newest setpoint, or None before the first.
        broadcast: The newest gain, or None before the first.
        walls: The walls to keep clear of.
        obstacles: The centres of the cells that lidars have found occupied, as complex numbers.
        tracks: All robots' tracks, from the coordinator.
        direct: The tracks that the members and their neighbours send each other under
            ``control.hops``. They also go into ``tracks`` while the coordinator is silent.
        neighbours: The other robots that the members listen to, and the members that those listen
            to.
        delays: The latest ages of the states that the gain was applied to, in s.
        problems: Warnings for the next report. Any part of the agent may add one.
        connected: Whether the robots receive commands. Whoever sends the commands sets it.
        report_is_due: Whether a report should be sent at once.
        recalled: Whether the coordinator's last tracks have come.
    """

    def __init__(self, setup: Setup, members: Array) -> None:
        self._setup = setup
        self._name = setup.names[members[0]]
        self.setpoint: Setpoint | None = None
        self.broadcast: Broadcast | None = None
        self.walls = setup.world.walls
        self.obstacles = np.zeros(0, complex)
        self.tracks = Tracks(len(setup.names_with_leader), setup.dimensions)
        self.direct = Tracks(setup.problem.N, setup.dimensions)
        self.delays: deque[float] = deque(maxlen=round(_DELAY_WINDOW / setup.period))
        self.problems: set[str] = set()
        self.connected = True
        self._coordinator_seen = False
        self.report_is_due = False
        self._report = Report(setup.fingerprint, self._name, members=tuple(members.tolist()))
        self.now = -np.inf
        self._received_at = -np.inf
        self._ticks = 0
        self._missed_ticks = 0
        self._untimely_since = np.inf
        self._members = members
        self._reach = 0.0
        self.neighbours = self._within_hops(setup.links, setup.everyone)
        self.recalled = False
        self._last_tracks: Array | None = None

    @property
    def hears_coordinator(self) -> bool:
        """Whether a setpoint has come within the last ``STALE_SECONDS``."""
        return self.now - self._received_at < STALE_SECONDS

    @property
    def seconds_without_setpoint(self) -> float:
        """The seconds since the last setpoint came, or 0 if none has."""
        return self.now - self._received_at if np.isfinite(self._received_at) else 0.0

    def steers(self, setpoint: Setpoint | None) -> bool:
        """Return whether the robots follow this ``setpoint``.

        With a neighbour-only gain they do so without the coordinator, for as long as they receive
        their own states. A user's control law runs in the coordinator, so it cannot go on alone.
        """
        if setpoint is None or setpoint.mode not in (Mode.PROBE, Mode.TRACK):
            return False
        if self.hears_coordinator:
            return True
        has_gain = self.broadcast is not None and self.broadcast.gain is not None
        if self._setup.control.hops is None or not has_gain or setpoint.inputs is not None:
            return False
        return bool(self.direct.healthy(self.now)[self._members].any())

    def has_profiles(self, epoch: int, pending: tuple[int, ...]) -> bool:
        """Return whether the report has this calibration's profiles, but for ``pending`` robots."""
        return self._report.epoch == epoch and self._report.pending == pending

    def take_last_tracks(self) -> Array | None:
        """Return the coordinator's last tracks once after they have come, and otherwise None."""
        tracks = self._last_tracks
        self._last_tracks = None
        return tracks

    def tick(self, now: float) -> tuple[int, float]:
        """Begin a tick. Return the periods since the last, and the seconds the clock jumped by."""
        period = self._setup.period
        elapsed = now - self.now
        self.now = now
        if 0 <= elapsed < _LONGEST_PAUSE:
            ticks = round(elapsed / period)
            if self.setpoint:
                self._ticks += 1
                self._missed_ticks += max(ticks - 1, 0)
                if self._ticks <= _FIRST_TICKS:
                    self.report_is_due = True
            return ticks, 0.0
        if elapsed < 0:
            self.problems.add("The agents' clock jumped back")
        jump = elapsed - period if np.isfinite(elapsed) else 0.0
        self._follow_clock(jump)
        return 1, jump

    def receive(self, messages: Iterable[Message]) -> None:
        """Take in the ``messages`` that have come since the last tick."""
        for message in messages:
            if isinstance(message, Broadcast):
                self.broadcast = message
                if isinstance(message.gain, NeighbourGain):
                    self.neighbours = self._within_hops(message.gain.G1, message.members)
            elif isinstance(message, Surroundings):
                self.walls = message.walls
            elif isinstance(message, Obstacles):
                self.obstacles = message.cells
            elif isinstance(message, Telemetry):
                self.direct.hear(message.tracks, self.now)
                if not self.hears_coordinator:
                    self.tracks.hear(message.tracks, self.now)
            else:
                self._receive_setpoint(message)

    def set_status(self, findings: tuple[Finding, ...], flight: Flight, reach: float) -> None:
        """Put these into the reports. ``reach`` is the metres within which other robots matter."""
        self._reach = reach
        if findings != self._report.findings or flight != self._report.flight:
            self._report = replace(self._report, findings=findings, flight=flight)
            self.report_is_due = True

    def set_profiles(self, epoch: int, profiles: Profiles, pending: tuple[int, ...]) -> None:
        """Put a calibration's outcome into the reports. It goes on for the ``pending`` robots."""
        self.report_is_due = True
        self._report = replace(
            self._report,
            epoch=epoch,
            profiles=profiles.table.tolist(),
            errors=profiles.errors.tolist(),
            pending=pending,
        )

    def report(self) -> Report:
        """Return the agents' report, with the problems seen since the last one."""
        problems = tuple(sorted(self.problems))
        self.report_is_due = False
        self.problems.clear()
        setpoint = self.setpoint
        measuring = setpoint and (
            setpoint.mode == Mode.MEASURE or Part.CALIBRATING in setpoint.parts
        )
        listened_to, _ = self.neighbours
        return replace(
            self._report,
            problems=problems,
            ready=self._coordinator_seen and self.connected,
            stopped=bool(setpoint and setpoint.mode == Mode.STOP),
            delay=float(np.mean(self.delays)) if self.delays else 0.0,
            ticks=self._ticks,
            missed=self._missed_ticks,
            profiles=self._report.profiles if measuring else [],
            errors=self._report.errors if measuring else [],
            heard=tuple(listened_to.tolist()),
            reach=round(self._reach, 2),
            recalled=self.recalled,
        )

    def _follow_clock(self, jump: float) -> None:
        """Shift every stored time by a ``jump`` of the clock, in s."""
        if jump >= 0:
            self._received_at += jump
        else:  # a simulator's reset may have moved the robots, so the setpoint is void
            self._received_at = -np.inf
        self.tracks.shift(jump)
        self.direct.shift(jump)
        if self.setpoint:
            self.setpoint = replace(self.setpoint, stamp=self.setpoint.stamp + jump)

    def _receive_setpoint(self, setpoint: Setpoint) -> None:
        if not self.recalled:
            self._last_tracks = setpoint.last_tracks
            self.recalled = setpoint.last_tracks is not None
            self.report_is_due = self.recalled
        if setpoint.mode == Mode.WAIT:
            self._coordinator_seen = True
            return
        if not self.recalled:
            return
        self._warn_if_untimely(age=self.now - setpoint.stamp)
        if not self._is_fresh(setpoint):
            return
        self.setpoint = setpoint
        self._received_at = self.now
        self._coordinator_seen = True
        self.tracks.hear(setpoint.traffic, self.now)
        if len(setpoint.outsiders):
            self.tracks.hear(setpoint.outsiders, self.now)
        elif self._setup.leader:
            self.tracks.forget(self._setup.problem.N)  # which is the leader's index

    def _within_hops(self, links: Any, robots: Array) -> tuple[Array, Array]:
        """Return the other robots within ``control.hops`` of a member, and the converse.

        ``links`` is a matrix over the ``robots``, which is not zero for neighbours.
        """
        is_member = np.isin(robots, self._members)
        near_member = is_member.copy()
        near_other = ~is_member
        for _ in range(self._setup.control.hops or 0):
            near_member |= abs(links) @ near_member > 0
            near_other |= abs(links) @ near_other > 0
        return robots[near_member & ~is_member], robots[near_other & is_member]

    def _warn_if_untimely(self, age: float) -> None:
        """Add a problem once setpoints have long come with an ``age`` (s) that is too far off."""
        untimely = 2 * age > LONGEST_DELAY or age < -STALE_SECONDS
        self._untimely_since = min(self._untimely_since, self.now) if untimely else np.inf
        if self.now - self._untimely_since > LASTING:
            self.problems.add(
                f"{self._name} gets the coordinator's messages late by {age:.2f} s, or their "
                "clocks differ by that. States take as long the other way, and 1 s in all can be "
                "compensated"
            )

    def _is_fresh(self, setpoint: Setpoint) -> bool:
        """Return whether ``setpoint`` is recent, and should replace the present one."""
        if not -STALE_SECONDS < self.now - setpoint.stamp < _OLDEST_SETPOINT:
            return False
        if self.setpoint is None:
            return True
        present_is_from_future = self.setpoint.stamp > self.now + STALE_SECONDS
        return setpoint.stamp > self.setpoint.stamp or present_is_from_future
