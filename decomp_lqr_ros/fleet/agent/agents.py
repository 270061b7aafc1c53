"""The agent role: one tick takes the robots' reports to their commands."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.fleet.agent.group import NEWCOMER_MODES, Group, Tick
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
    """The result of one tick.

    Attributes:
        commands: ``(R, dimensions + 1)`` commands for x, y, (z) and the turn, in the order of the
            members.
        telemetry: The message for the coordinator.
    """

    commands: Array
    telemetry: Telemetry


class Agents:
    """The agents of the robots ``members``, which share a process.

    They know of each other only by messages, as agents in different processes do. Long computations
    go to ``worker``. ``remember`` is whether restarted agents carry on from the coordinator's last
    tracks. It is false for robots that are simulated within the process, since they begin anew with
    it.

    Attributes:
        members: ``(R,)`` indices of the robots in the fleet, in ascending order.
        link: The messages from and to the coordinator.
        lidars: The lidars of the robots that have one, by the robot's index.
        groups: One group for each kind of robot, and further ones for robots that join later.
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
        self._recalls_tracks = remember

    @property
    def flight(self) -> Flight:
        """How far the robots are with taking off or landing."""
        return min(group.kind.flight for group in self.groups)

    @property
    def heard(self) -> Array:
        """The mask ``(R,)`` of the robots that have reported lately."""
        by_group = [group.tracker.heard[group.own] for group in self.groups]
        return np.concatenate(by_group)[self._order]

    @property
    def commanded(self) -> Array:
        """The mask ``(R,)`` of the robots that are to get commands at all."""
        setpoint = self.link.setpoint
        if setpoint is None:
            return np.ones(len(self.members), bool)
        return setpoint.parts[self.members] != Part.OUT

    @property
    def rare(self) -> list[int]:
        """The indices of the robots whose poses come so seldom that their odometry would help."""
        return np.concatenate([group.with_slow_poses for group in self.groups]).tolist()

    def expect_scans(self, robots: Iterable[int]) -> None:
        """Note that these ``robots`` have lidars, so that they are blind until a scan comes."""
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
        """Return the commands from ``now`` until the next tick, given what came since the last."""
        link = self.link
        ticks, jump = link.tick(now)
        link.receive(messages)
        self.expect_scans(scan.robot for scan in scans)
        if jump:
            for lidar in self.lidars.values():
                lidar.forget()
        last_tracks = link.take_last_tracks()
        if last_tracks is not None and self._recalls_tracks:
            for group in self.groups:
                group.recall(last_tracks)
        if link.setpoint and link.setpoint.parts.any():
            self._set_newcomers_apart(link.setpoint.parts)

        tick = Tick(
            periods=ticks,
            jump=jump,
            reports=reports,
            scans=scans,
            feedback=optimal_inputs(self._setup, link),
            traffic=link.tracks.traffic(now, self._setup.radii),
        )
        commands, tracks, samples = zip(*(group.step(tick) for group in self.groups), strict=True)
        self._report_status()
        self._report_profiles()
        telemetry = Telemetry(
            self._setup.fingerprint,
            tracks_at(joined_tracks(*tracks), self._order),
            Readings.joined(samples),
            tuple(each for group in self.groups for each in group.detections),
        )
        return Output(np.concatenate(commands)[self._order], telemetry)

    def _set_newcomers_apart(self, parts: Array) -> None:
        """Split each group that has both newcomers and other robots.

        A new profile concerns a whole group, so they must not share one. Robots whose calibration
        is under way stay in the group that they are in.
        """
        is_newcomer = np.isin(parts, list(NEWCOMER_MODES))
        for group in list(self.groups):
            newcomers = group.own & is_newcomer[group.members]
            others = group.own & ~newcomers
            if newcomers.any() and others.any():
                leaving = newcomers if group.calibrator.moves() is None else others
                (kind,) = self._setup.kinds(group.members[leaving])
                split_off = Group(self._setup, kind, self.link, self._worker, self.lidars)
                split_off.take_over(group)
                self.groups.append(split_off)
        self._order = np.argsort(np.concatenate([group.own_members for group in self.groups]))

    def _report_status(self) -> None:
        findings = tuple(finding for group in self.groups for finding in group.findings)
        reach = max(group.reach for group in self.groups)
        self.link.set_status(findings, self.flight, reach)

    def _report_profiles(self) -> None:
        """Put the newest calibration's profiles into the report, once every group has them."""
        epoch = max(group.calibrator.epoch for group in self.groups)
        groups = [group for group in self.groups if group.calibrator.epoch == epoch]
        pending: tuple[int, ...] = ()
        for group in groups:
            busy = group.calibrator.pending
            if busy is None:
                return
            pending += tuple(group.members[busy & group.own].tolist())
        if self.link.has_profiles(epoch, pending):
            return
        profiles = Profiles.unknown(len(self.members), self._setup.dimensions)
        for group in groups:
            rows = np.searchsorted(self.members, group.own_members)
            profiles.put(rows, group.calibrator.profiles.part(group.own))
        self.link.set_profiles(epoch, profiles, pending)
