"""The agent role: one tick takes the robots' reports to their commands."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.fleet.agent.group import Group
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink, Message
from decomp_lqr_ros.fleet.agent.steering import optimal_inputs
from decomp_lqr_ros.fleet.messages import Telemetry
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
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
    to ``worker``.
    """

    def __init__(self, setup: Setup, members: Array, worker: Executor) -> None:
        self.members, self._setup, self.link = members, setup, CoordinatorLink(setup, members)
        self.groups = [Group(setup, kind, self.link, worker) for kind in setup.kinds(members)]
        self._order = np.argsort(np.concatenate([group.members for group in self.groups]))

    @property
    def flight(self) -> Flight:
        """How far the robots are with taking off or landing."""
        states = {group.kind.flight for group in self.groups}
        return states.pop() if len(states) == 1 else min(states)

    @property
    def heard(self) -> bool:
        """Whether any robot has reported lately."""
        return any(group.senses.heard.any() for group in self.groups)

    @property
    def rare(self) -> list[int]:
        """The robots whose poses are so rare that their odometry would help."""
        return [
            robot for group in self.groups for robot in group.members[group.senses.rare].tolist()
        ]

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
        optimal, traffic = optimal_inputs(self._setup, link), link.tracks.traffic(now)
        results = [
            group.step(reports, scans, optimal, traffic, ticks, jump) for group in self.groups
        ]
        commands, tracks, samples = zip(*results, strict=True)
        self._report()
        tracks_in_order = np.concatenate(tracks)[self._order]
        found = tuple(each for group in self.groups for each in group.detections)
        telemetry = Telemetry(
            self._setup.fingerprint, tracks_in_order, Readings.joined(samples), found
        )
        return Output(np.concatenate(commands)[self._order], telemetry)

    def neighbours(self) -> tuple[Array, Array]:
        """With hops: the other robots that these agents listen to, and the members that they do."""
        inside = np.isin(self._setup.everyone, self.members)
        reached = np.column_stack([inside, ~inside])
        for _ in range(self._setup.control.hops or 0):
            reached |= abs(self._setup.links) @ reached > 0
        return np.flatnonzero(reached[:, 0] & ~inside), np.flatnonzero(reached[:, 1] & inside)

    def _report(self) -> None:
        self.link.tell([each for group in self.groups for each in group.findings], self.flight)
        parts = [part for group in self.groups if (part := group.calibrator.profiles)]
        epoch = self.groups[0].calibrator.epoch
        if len(parts) == len(self.groups) and epoch != self.link.calibrated:
            columns = zip(*((part.table, part.errors) for part in parts), strict=True)
            self.link.tell_profiles(
                epoch, Profiles(*map(np.concatenate, columns)).part(self._order)
            )
