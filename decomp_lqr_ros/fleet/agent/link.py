"""The agents' link to the coordinator: what they last heard, and what they report back."""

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

_AVERAGED = 2.0  # s over which the delay is averaged, so that jitter calls for no new gain
_EAGER = 3  # first ticks that are each reported, since a saved gain waits for the delay
_PAUSE = 10.0  # s; a longer step of the clock is a jump, not missed ticks
_OLDEST_SETPOINT = 1.0  # s on their way, which is half of the way from a state to its command


class CoordinatorLink:
    """Holds the newest ``setpoint``, ``broadcast``, ``walls`` and ``obstacles``, and all tracks.

    ``tracks`` come from the coordinator. Under ``control.hops`` the members and their neighbours
    also send theirs ``direct``, and those stand in while the coordinator is silent. Whoever
    carries the commands clears ``connected`` while the robots cannot hear. ``neighbours`` are the
    other agents that these listen to, and the members that those do. Robots in ``reach`` matter.

    Agents may be a restart, so they track no robot until they have ``recalled`` what the
    coordinator knows of it: the ``last_tracks``, which whoever uses them clears.
    """

    def __init__(self, setup: Setup, members: Array) -> None:
        self._setup = setup
        self._name = setup.names[members[0]]
        self.setpoint: Setpoint | None = None
        self.broadcast: Broadcast | None = None
        self.walls = setup.world.walls
        self.obstacles = np.zeros(0, complex)
        self.tracks = Tracks(len(setup.everybody), setup.dimensions)
        self.direct = Tracks(setup.problem.N, setup.dimensions)
        self.delays: deque[float] = deque(maxlen=round(_AVERAGED / setup.period))
        self.problems: set[str] = set()
        self.connected = True
        self._called = False
        self.has_news = False
        self._results = Report(setup.fingerprint, self._name, members=tuple(members.tolist()))
        self.now = -np.inf
        self._heard = -np.inf
        self._ticks = 0
        self._missed = 0
        self._untimely = np.inf
        self._members = members
        self.reach = 0.0
        self.neighbours = self._within_hops(setup.links, setup.everyone)
        self.recalled = False
        self.last_tracks: Array | None = None

    @property
    def led(self) -> bool:
        """Whether the coordinator was heard lately."""
        return self.now - self._heard < STALE_SECONDS

    @property
    def unled_seconds(self) -> float:
        """For how long a coordinator that has led these agents has not been heard."""
        return self.now - self._heard if np.isfinite(self._heard) else 0.0

    def steers(self, setpoint: Setpoint | None) -> bool:
        """Whether robots follow this ``setpoint``.

        With a neighbour-only gain they do so alone, while its feedback has their own states.
        """
        mode = setpoint and setpoint.mode
        local = self._setup.control.hops is not None and self.broadcast and self.broadcast.gain
        by_law = setpoint and setpoint.inputs is not None  # which needs the coordinator
        alone = local and not by_law and self.direct.fit(self.now)[self._members].any()
        return mode in (Mode.PROBE, Mode.TRACK) and bool(self.led or alone)

    def has_told(self, epoch: int, pending: tuple[int, ...]) -> bool:
        """Whether the profiles of this calibration were told, but for the ``pending`` robots'."""
        return (self._results.epoch, self._results.pending) == (epoch, pending)

    def tick(self, now: float) -> tuple[int, float]:
        """The periods since the last tick, and how far the clock jumped, if it did."""
        seconds, self.now, period = now - self.now, now, self._setup.period
        if 0 <= seconds < _PAUSE:
            ticks = round(seconds / period)
            self._ticks += bool(self.setpoint)
            self.has_news |= 0 < self._ticks <= _EAGER
            self._missed += max(ticks - 1, 0) * bool(self.setpoint)
            return ticks, 0.0
        if seconds < 0:
            self.problems.add("The agents' clock jumped back")
        jump = seconds - period if np.isfinite(seconds) else 0.0
        self._heard += jump if jump >= 0 else -np.inf  # a reset may have moved the robots
        for tracks in (self.tracks, self.direct):
            tracks.shift(jump)
        self.setpoint = self.setpoint and replace(self.setpoint, stamp=self.setpoint.stamp + jump)
        return 1, jump

    def hear(self, messages: Iterable[Message]) -> None:
        """Take in messages."""
        for message in messages:
            if isinstance(message, Setpoint) and not self.recalled:
                self.last_tracks = message.last_tracks
                self.recalled = self.has_news = message.last_tracks is not None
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
                if not self.led:
                    self.tracks.hear(message.tracks, self.now)
            elif message.mode == Mode.WAIT:
                self._called = True
            elif self.recalled and self._is_news(message):
                self.setpoint, self._heard, self._called = message, self.now, True
                self.tracks.hear(message.traffic, self.now)
                if len(message.outsiders):
                    self.tracks.hear(message.outsiders, self.now)
                elif self._setup.leader:
                    self.tracks.forget(self._setup.problem.N)

    def tell(self, findings: Iterable[Finding], flight: Flight) -> None:
        """Note what reports are to say."""
        if (news := (tuple(findings), flight)) != (self._results.findings, self._results.flight):
            self._results = replace(self._results, findings=news[0], flight=flight)
            self.has_news = True

    def tell_profiles(self, epoch: int, profiles: Profiles, pending: tuple[int, ...]) -> None:
        """Note the outcome of a calibration, which goes on for the ``pending`` robots."""
        self.has_news = True
        self._results = replace(
            self._results,
            epoch=epoch,
            profiles=profiles.table.tolist(),
            errors=profiles.errors.tolist(),
            pending=pending,
        )

    def report(self) -> Report:
        """How these agents are doing, with the problems seen since the last report."""
        problems = tuple(sorted(self.problems))
        self.has_news = False
        self.problems.clear()
        setpoint = self.setpoint
        measuring = setpoint and (
            setpoint.mode == Mode.MEASURE or Part.CALIBRATING in setpoint.parts
        )
        return replace(
            self._results,
            problems=problems,
            ready=self._called and self.connected,
            stopped=bool(setpoint and setpoint.mode == Mode.STOP),
            delay=float(np.mean(self.delays)) if self.delays else 0.0,
            ticks=self._ticks,
            missed=self._missed,
            profiles=self._results.profiles if measuring else [],
            errors=self._results.errors if measuring else [],
            heard=tuple(self.neighbours[0].tolist()),
            reach=round(self.reach, 2),
            recalled=self.recalled,
        )

    def _within_hops(self, links: Any, robots: Array) -> tuple[Array, Array]:
        inside = np.isin(robots, self._members)
        reached = np.column_stack([inside, ~inside])
        for _ in range(self._setup.control.hops or 0):
            reached |= abs(links) @ reached > 0
        return robots[reached[:, 0] & ~inside], robots[reached[:, 1] & inside]

    def _is_news(self, setpoint: Setpoint) -> bool:
        age = self.now - setpoint.stamp
        held = self.setpoint
        untimely = 2 * age > LONGEST_DELAY or age < -STALE_SECONDS
        self._untimely = min(self._untimely, self.now) if untimely else np.inf
        if self.now - self._untimely > LASTING:
            self.problems.add(
                f"{self._name} gets the coordinator's messages late by {age:.2f} s, or their "
                "clocks differ by that. States take as long the other way, and 1 s in all can be "
                "compensated"
            )
        if not -STALE_SECONDS < age < _OLDEST_SETPOINT:
            return False
        return held is None or setpoint.stamp > held.stamp or held.stamp > self.now + STALE_SECONDS
