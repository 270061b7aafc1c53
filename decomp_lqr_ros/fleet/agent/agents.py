"""The agent role: one tick takes the robots' reports to their commands."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.fleet.agent.group import APART, Group
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink, Message
from decomp_lqr_ros.fleet.agent.steering import optimal_inputs
from decomp_lqr_ros.fleet.messages import Part, Telemetry, joined_tracks, tracks_at
from decomp_lqr_ros.jobs import Worker
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.perception.lidar import Lidar
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Flight
from decomp_lqr_ros.scenario.setup import Setup


@dataclass(frozen=True, eq=False)
class Output:
    """The ``commands``, each ``(x, y, (z,) turn)``, and what the coordinator is told."""

    commands: Array
    telemetry: Telemetry


class Agents:
    """The agents ``members``, which share a process, in one of the ``groups`` for each kind.

    They know of each other only by messages, as agents in different processes do. Long work goes
    to ``worker``. Robots that are simulated within the process begin anew with it, so only agents
    that do not hold their robots ``remember`` anything of them after a restart.
    """

    def __init__(self, setup: Setup, members: Array, worker: Worker, remember: bool = True) -> None:
        self.members = members
        self._setup = setup
        self.link = CoordinatorLink(setup, members)
        self.lidars: dict[int, Lidar] = {}
        self.groups = [
            Group(setup, kind, self.link, worker, self.lidars) for kind in setup.kinds(members)
        ]
        self._order = np.argsort(np.concatenate([group.members for group in self.groups]))
        self._worker = worker
        self._remembers = remember

    @property
    def flight(self) -> Flight:
        """How far the robots are with taking off or landing."""
        states = {group.kind.flight for group in self.groups}
        return states.pop() if len(states) == 1 else min(states)

    @property
    def heard(self) -> Array:
        """Which robots have reported lately."""
        return np.concatenate([group.tracker.heard[group.own] for group in self.groups])[
            self._order
        ]

    @property
    def commanded(self) -> Array:
        """Which robots are to get commands at all."""
        setpoint = self.link.setpoint
        return setpoint.parts[self.members] != Part.OUT if setpoint else self.members >= 0

    @property
    def rare(self) -> list[int]:
        """The robots whose poses are so rare that their odometry would help."""
        rare = (group.members[group.tracker.sources.rare(self.link.now)] for group in self.groups)
        return np.concatenate([*rare]).tolist()

    def expect_scans(self, robots: Iterable[int]) -> None:
        """These ``robots`` have lidars, so they are blind for as long as no scan comes."""
        for robot in robots:
            if robot not in self.lidars and robot in self.members:
                self.lidars[robot] = Lidar(float(self._setup.radii[robot]))

    def end(self) -> None:
        """Land any drones, whatever the coordinator says."""
        for group in self.groups:
            group.kind.end()

    def step(
        self, now: float, reports: Readings, messages: Iterable[Message], scans: Sequence[Scan] = ()
    ) -> Output:
        """The commands from ``now`` until the next tick, given what came since the last."""
        link = self.link
        ticks, jump = link.tick(now)
        link.hear(messages)
        self.expect_scans(scan.robot for scan in scans)
        for lidar in self.lidars.values() if jump else ():
            lidar.forget()
        if link.last_tracks is not None:
            for group in self.groups if self._remembers else ():
                group.recall(link.last_tracks)
            link.last_tracks = None
        if link.setpoint and link.setpoint.parts.any():
            self._set_newcomers_apart(link.setpoint.parts)
        optimal = optimal_inputs(self._setup, link)
        traffic = link.tracks.traffic(now, self._setup.radii)
        results = [
            group.step(reports, scans, optimal, traffic, ticks, jump) for group in self.groups
        ]
        commands, tracks, samples = zip(*results, strict=True)
        self._report()
        tracks_in_order = tracks_at(joined_tracks(*tracks), self._order)
        found = tuple(each for group in self.groups for each in group.detections)
        telemetry = Telemetry(
            self._setup.fingerprint, tracks_in_order, Readings.joined(samples), found
        )
        return Output(np.concatenate(commands)[self._order], telemetry)

    def _set_newcomers_apart(self, parts: Array) -> None:
        """A new profile concerns a whole group, so newcomers must not share one with the others.

        Robots whose calibration goes on stay in theirs.
        """
        apart = np.isin(parts, [*APART])
        for group in list(self.groups):
            new = group.own & apart[group.members]
            others = group.own & ~new
            if new.any() and others.any():
                leaving = new if group.calibrator.moves() is None else others
                (kind,) = self._setup.kinds(group.members[leaving])
                self.groups.append(Group(self._setup, kind, self.link, self._worker, self.lidars))
                self.groups[-1].take_over(group)
        self._order = np.argsort(np.concatenate([g.members[g.own] for g in self.groups]))

    def _report(self) -> None:
        self.link.tell([each for group in self.groups for each in group.findings], self.flight)
        self.link.reach = max(group.reach for group in self.groups)
        epoch = max(group.calibrator.epoch for group in self.groups)
        groups = [group for group in self.groups if group.calibrator.epoch == epoch]
        pending: tuple[int, ...] = ()
        for group in groups:
            if (busy := group.calibrator.pending) is None:
                return
            pending += tuple(group.members[busy & group.own].tolist())
        if self.link.has_told(epoch, pending):
            return
        profiles = Profiles.unknown(len(self.members), self._setup.dimensions)
        for group in groups:
            rows = np.searchsorted(self.members, group.members[group.own])
            profiles.put(rows, group.calibrator.profiles.part(group.own))
        self.link.tell_profiles(epoch, profiles, pending)
