"""The fleet at one tick, as a frozen value that every other part of the coordinator reads."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from decomp_lqr_ros.fleet.coordinator.state.reports import Reports
from decomp_lqr_ros.fleet.messages import Condition, Detections, has_position
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.robots.situation import slack_for

ON_SLOT = 0.05
"""Metres from its slot within which a robot with a precise pose counts as being on it."""


class RobotStatus(IntEnum):
    """One robot's place in the fleet. The first four count in the formation's figures."""

    ACTIVE = 0  # a healthy member that drives with the fleet
    SILENT = 1  # has driven with the fleet, and is not heard
    FAULTY = 2  # has driven with the fleet, and has a sensor fault
    BARRED = 3  # failed its calibration, and gets no input
    NEW = 4  # a healthy member that has no model yet
    AWAITED = 5  # a member that has not come up yet
    LEAVING = 6  # was let go, and is being braked
    OUT = 7  # was let go, and gets no commands


@dataclass(frozen=True, eq=False)
class Admission:
    """What the tracker must know of the robots' models.

    Attributes:
        calibrated: The mask of the robots whose inputs can be learned from.
        unmodelled: The mask of the newcomers, which do not drive with the fleet yet.
        barred: The mask of the robots that failed their calibration.
        slowdown: How many times slower than usual the robots are probed.
    """

    calibrated: Array
    unmodelled: Array
    barred: Array
    slowdown: float


@dataclass(frozen=True, eq=False)
class LeaderState:
    """A leader's ``pose`` and its ``rate``, each of x, y, z and the heading.

    It is ``followed`` while it is heard and has no ``fault``. ``tracks`` has one row, or none until
    it is first heard.
    """

    name: str
    followed: bool
    fault: Finding | None
    pose: Array
    rate: Array
    tracks: Array


@dataclass(frozen=True, eq=False)
class AlignedSamples:
    """New samples on one time grid.

    ``motion`` leaves out the localisers' corrections, and counts from where each robot began, so
    that it is the same anywhere on Earth. ``world`` is as the robots reported it.
    """

    motion: Trajectory
    world: Trajectory


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The fleet at one tick. Each array has a row for each robot.

    Attributes:
        now: The clock's time.
        time: The run's seconds.
        seconds: The length of this tick.
        ready: Whether enough robots are ready for the run.
        begun: Whether the run has begun.
        status: Each robot's ``RobotStatus``.
        rejoined: The mask of the robots that have become active in this tick.
        tracks: The robots' tracks, predicted for ``now``.
        traffic: The same tracks, at the mean time of their states.
        leader: The leader, if the scenario has one.
        reports: What the agents and the learners have last reported.
        input_delay: The mean seconds until an input acts.
        travelled: Each robot's metres from its start.
        drift: The standard deviation in metres of each robot's odometry drift.
        frames: The odometry frames that scans have shown, as ``Drift`` has them.
        verdicts: Whether lidars find each robot where it reports to be.
        mounts: The errors of the lidars' mounts, as ``Drift`` has them.
        detections: What the scans of this tick show.
        samples: New aligned samples, if there are any.
        last_tracks: The tracks as the agents last sent them, for the robots that have a position.
        accepted: The clock's time at which jumped poses were last accepted.
    """

    now: float
    time: float
    seconds: float
    ready: bool
    begun: bool
    status: Array
    rejoined: Array
    tracks: Array
    traffic: Array
    leader: LeaderState | None
    reports: Reports
    input_delay: float
    travelled: Array
    drift: Array
    frames: Array | None
    verdicts: Array
    mounts: Array
    detections: tuple[Detections, ...]
    samples: AlignedSamples | None
    last_tracks: Array
    accepted: float

    @cached_property
    def active(self) -> Array:
        """The robots that drive with the fleet."""
        return self.status == RobotStatus.ACTIVE

    @cached_property
    def members(self) -> Array:
        """The robots that are to take part."""
        return self.status < RobotStatus.LEAVING

    @cached_property
    def counted(self) -> Array:
        """The robots that the formation's figures are of: all members, until some have set out."""
        counted = self.status < RobotStatus.NEW
        return counted if self.begun and counted.any() else self.members

    @cached_property
    def healthy(self) -> Array:
        """The robots that are heard and have no sensor fault, members or not."""
        return self.tracks["fit"] == Condition.HEALTHY

    @cached_property
    def heard(self) -> Array:
        """The robots that report, with or without a sensor fault."""
        return self.tracks["fit"] != Condition.SILENT

    @cached_property
    def known(self) -> Array:
        """The robots that have a position."""
        return has_position(self.tracks)

    @cached_property
    def blind(self) -> Array:
        """The active robots that wait, because their lidars do not show what is ahead."""
        robots = [each.robot for each in self.reports.findings if each.cause is Cause.BLIND]
        blind = np.zeros(len(self.status), bool)
        blind[[robot for robot in robots if robot < len(blind)]] = True
        return self.active & blind

    @cached_property
    def positions(self) -> Array:
        """Where the robots will be when an input acts, with NaN for those that have no place."""
        ahead = self.tracks["ahead"]
        return np.where(self.known[:, None], ahead[:, : ahead.shape[1] // 2], np.nan)

    @cached_property
    def slack(self) -> Array:
        """How much further from its reference each robot may be, for its localiser's error."""
        return 2 * slack_for(self.tracks["error"])

    @property
    def median_margin(self) -> float:
        """The median of the margins that the safety filter adds for the active robots' poses."""
        margins = self.tracks["doubt"][self.active]
        return max(float(np.median(margins)), 0.0) if len(margins) else 0.0

    def distances_to(self, states: Array) -> Array:
        """Each active robot's distance from its row of ``states``, and zero for the others."""
        offsets = self.positions - states[:, : self.positions.shape[1]]
        return np.where(self.active, lengths(offsets), 0)

    def is_on(self, slots: Array) -> bool:
        """Whether every robot that counts is active, and on its one of the ``slots``."""
        on_slot = self.active & (self.distances_to(slots) <= ON_SLOT + self.slack)
        return bool(on_slot[self.counted].all())
