"""Robots that come up during a run. They are commissioned where they stand, as the others go on."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.state.snapshot import RobotStatus, Snapshot
from decomp_lqr_ros.fleet.coordinator.tuning.commissioning import (
    Calibrated,
    Commissioning,
    Fit,
    Step,
)
from decomp_lqr_ros.fleet.coordinator.tuning.probing_data import FleetModels
from decomp_lqr_ros.fleet.messages import Part
from decomp_lqr_ros.jobs import Worker
from decomp_lqr_ros.learning.timing import Timing
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.scenario.setup import Setup

_SETTLING = 1.5  # s in which a robot's subscriptions are matched, and its filter begins
_TAKING_OVER = 0.3  # s until the samples show the new profiles
_PARTS = {
    Step.WAITING: Part.WAITING,
    Step.CALIBRATING: Part.CALIBRATING,
    Step.PROBING: Part.PROBING,
}


@dataclass(frozen=True, eq=False)
class Cohort:
    """The newcomers that are being commissioned together.

    Attributes:
        robots: Their mask.
        part: What their agents are to do.
        epoch: The number of their calibration.
        places: The positions ``(N, dimensions)`` around which they probe.
        profiles: Once they probe, the fleet's profiles with theirs.
    """

    robots: Array
    part: Part
    epoch: int
    places: Array
    profiles: Profiles | None


@dataclass(frozen=True, eq=False)
class Commissioned:
    """Some ``robots``' own ``models``, and the fleet's ``profiles`` with theirs."""

    robots: Array
    profiles: Profiles
    models: FleetModels


class Newcomers:
    """One ``cohort`` at a time is commissioned, and any others wait their turn.

    Those that fail are left alone until they have been silent, or are told to ``retry``.
    """

    def __init__(self, count: int, worker: Worker, events: EventLog) -> None:
        self._worker = worker
        self._events = events
        self._refused = np.zeros(count, bool)
        self._commissioning: Commissioning | None = None
        self._chosen_at = 0.0
        self._places = np.zeros(0)
        self._profiles: Profiles | None = None

    @property
    def cohort(self) -> Cohort | None:
        """The robots that are being commissioned."""
        commissioning = self._commissioning
        if commissioning is None:
            return None
        return Cohort(
            commissioning.robots,
            _PARTS[commissioning.step],
            commissioning.epoch,
            places=self._places,
            profiles=self._profiles,
        )

    def take_over(self, robots: Array, epoch: int) -> None:
        """Make a cohort of the marked ``robots``, whose part in the fleet's calibration goes on."""
        self.halt()
        self._commissioning = Commissioning(robots, self._worker)
        self._commissioning.carry_on(epoch)

    def retry(self) -> None:
        """Give those that failed another try."""
        self._refused[:] = False

    def halt(self) -> None:
        """Drop the cohort, which begins again once the fleet is tracking."""
        if self._commissioning:
            self._commissioning.halt()
        self._commissioning = None
        self._profiles = None

    def update(
        self, snapshot: Snapshot, setup: Setup, known: Profiles, may_join: bool
    ) -> Commissioned | None:
        """Advance by one tick, and return the cohort's models once it has joined.

        ``known`` are the fleet's profiles. Newcomers ``may_join`` only while the fleet tracks.
        """
        self._refused &= snapshot.healthy
        new = snapshot.status == RobotStatus.NEW
        commissioning = self._commissioning
        if commissioning is None:
            if may_join and (new & ~self._refused).any():
                self._commissioning = Commissioning(new & ~self._refused, self._worker)
                self._chosen_at = snapshot.time
            return None
        settling = (
            commissioning.step is Step.WAITING and snapshot.time < self._chosen_at + _SETTLING
        )
        eligible = snapshot.members if settling else new
        if (commissioning.robots & ~eligible).any():
            self.halt()
        elif commissioning.step is Step.WAITING and not settling:
            commissioning.calibrate(snapshot)
            names = setup.named(np.flatnonzero(commissioning.robots))
            self._events.record("joining", f"Calibrating and learning {names}; the others carry on")
        else:
            return self._commission(commissioning, snapshot, setup, known, may_join)
        return None

    def _commission(
        self,
        commissioning: Commissioning,
        snapshot: Snapshot,
        setup: Setup,
        known: Profiles,
        may_join: bool,
    ) -> Commissioned | None:
        if snapshot.samples:
            commissioning.add(snapshot.samples.motion)
        if commissioning.fit_is_due:
            commissioning.fit(commissioning.robots)
        result = commissioning.update(snapshot, commissioning.robots)
        if isinstance(result, Calibrated):
            self._refused[[mistake.robot for mistake in result.mistakes]] = True
            commissioning.robots = commissioning.robots & result.profiles.measured
            self._places = snapshot.positions
            self._probe(
                commissioning,
                snapshot,
                setup,
                known.with_robots(commissioning.robots, result.profiles),
            )
        elif isinstance(result, Timing) and self._profiles:
            by_poses = self._profiles.by_poses()
            self._probe(
                commissioning, snapshot, setup, known.with_robots(commissioning.robots, by_poses)
            )
        elif isinstance(result, Fit) and result.sufficient and may_join:
            return self._conclude(commissioning, result, setup)
        return None

    def _probe(
        self, commissioning: Commissioning, snapshot: Snapshot, setup: Setup, profiles: Profiles
    ) -> None:
        if not commissioning.robots.any():
            self.halt()
            return
        self._profiles = profiles
        commissioning.probe(setup, profiles, snapshot.time + _TAKING_OVER, fresh=True)

    def _conclude(
        self, commissioning: Commissioning, fit: Fit, setup: Setup
    ) -> Commissioned | None:
        robots = np.flatnonzero(commissioning.robots)
        profiles = self._profiles
        self.halt()
        if fit.models and profiles:
            self._events.record("joined", f"{setup.named(robots)} joined the formation")
            return Commissioned(robots, profiles, fit.models)
        cause = fit.error.cause if fit.error else "it has no model"
        self._events.warn(
            f"{setup.named(robots)} cannot join: {cause}. formation/start tries again"
        )
        self._refused[robots] = True
        return None
