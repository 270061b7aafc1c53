"""Commissioning: a set of robots is calibrated, probes, and gets its models.

One class serves the whole fleet at its start, and a robot that comes up later.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from decomp_lqr_ros.errors import DataError
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.fleet.coordinator.tuning.probing_data import (
    BETWEEN_ATTEMPTS,
    FIRST_ATTEMPT,
    FleetModels,
    ProbingData,
)
from decomp_lqr_ros.fleet.coordinator.tuning.timing_check import TimingCheck
from decomp_lqr_ros.jobs import Job, Worker
from decomp_lqr_ros.learning.prior import Prior
from decomp_lqr_ros.learning.timing import Timing
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.learning.windows import Windows
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.findings import Finding
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.scenario.setup import Setup


class Step(Enum):
    """What the robots are doing."""

    WAITING = auto()
    CALIBRATING = auto()
    PROBING = auto()


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The ``profiles`` that calibration found, and the ``mistakes`` that robots cannot run with.

    It goes on for the marked robots that are ``pending``.
    """

    profiles: Profiles
    mistakes: tuple[Finding, ...]
    pending: Array


@dataclass(frozen=True, eq=False)
class Fit:
    """One fit of the robots' models to the probing data.

    Attributes:
        models: The models, if the data suffice for any.
        error: Why they do not, otherwise.
        windows: The data's sums.
        timed_out: Whether ``learning.timeout`` is up.
    """

    models: FleetModels | None
    error: DataError | None
    windows: Windows
    timed_out: bool

    @property
    def sufficient(self) -> bool:
        """Whether probing would add little, or time is up."""
        return self.timed_out or bool(self.models and self.models.precise)


@dataclass(frozen=True, eq=False)
class _Probing:
    data: ProbingData
    timing_check: TimingCheck


class Commissioning:
    """Takes the marked ``robots`` through each ``step``. Fits are made on ``worker``.

    ``epoch`` numbers their last calibration.
    """

    def __init__(self, robots: Array, worker: Worker) -> None:
        self.robots = robots
        self.step = Step.WAITING
        self.epoch = -1
        self._worker = worker
        self._job: Job[Fit | Timing] = Job()
        self._probing: _Probing | None = None
        self._timeout = 0.0
        self._due = FIRST_ATTEMPT

    @property
    def fit_is_due(self) -> bool:
        """Whether there is enough new data for another fit."""
        return self._probing is not None and self._probing.data.seconds >= self._due

    @property
    def prior(self) -> Prior | None:
        """What the robots' models set out from while they probe, if not from the data alone."""
        return self._probing.data.prior if self._probing else None

    def calibrate(self, snapshot: Snapshot) -> None:
        """Begin a calibration, with a number that no coordinator of this run has used."""
        self.halt()
        self.step = Step.CALIBRATING
        self.epoch = max(self.epoch, round(1000 * snapshot.time), snapshot.reports.last_epoch) + 1

    def carry_on(self, epoch: int) -> None:
        """Await a calibration that was begun for a larger set of robots."""
        self.step = Step.CALIBRATING
        self.epoch = epoch

    def probe(self, setup: Setup, profiles: Profiles, began: float, fresh: bool) -> None:
        """Gather the data from the time ``began`` on, with the whole fleet's ``profiles``.

        Delays that are ``fresh`` were just measured.
        """
        self.halt()
        self.step = Step.PROBING
        robots = np.flatnonzero(self.robots)
        data = ProbingData(setup, robots, began, profiles)
        self._probing = _Probing(data, TimingCheck(profiles.part(robots), fresh))
        self._timeout = setup.learning.timeout
        self._due = FIRST_ATTEMPT

    def halt(self) -> None:
        """Drop what is under way, so that a late result never acts."""
        self.step = Step.WAITING
        self._probing = None
        self._job.cancel()

    def add(self, samples: Trajectory) -> bool:
        """Take in the whole fleet's samples. Return whether they belong to the probing."""
        if self._probing is None or samples.t[0] < self._probing.data.began:
            return False
        own = samples if self.robots.all() else samples.of(np.flatnonzero(self.robots))
        self._probing.data.add(own)
        self._probing.timing_check.add(own)
        return True

    def fit(self, active: Array) -> None:
        """Start a fit, unless one is under way. Every ``active`` robot must show a response."""
        if self._probing is None or self._job.running:
            return
        data = self._probing.data
        self._due = data.seconds + BETWEEN_ATTEMPTS
        data = data.snapshot()
        search = self._probing.timing_check.search(data.windows, data.seconds)
        timed_out = data.seconds >= self._timeout
        self._job.start(self._worker, _fitted, data, active[self.robots], search, timed_out)

    def update(
        self, snapshot: Snapshot, awaited: Array, go_ahead: bool = False
    ) -> Calibrated | Fit | Timing | None:
        """The result of the present step, if it has one by now.

        A calibration ends when the ``awaited`` robots have reported. With ``go_ahead``, it does not
        wait for those that need further rounds. Probing gives a ``Fit``, or a ``Timing`` if the
        samples show a filter or a delay that the learners did not assume.
        """
        if self.step is not Step.CALIBRATING:
            return self._job.take()
        dimensions = snapshot.positions.shape[1]
        profiles = snapshot.reports.calibration(self.epoch, awaited, dimensions)
        if profiles is None:
            return None
        pending = awaited & np.isin(range(len(awaited)), snapshot.reports.pending(self.epoch))
        mistakes = tuple(
            finding
            for finding in snapshot.reports.findings
            if finding.fatal and self.robots[finding.robot]
        )
        if pending.any() and not (go_ahead and profiles.measured.any() and not mistakes):
            return None
        self.step = Step.WAITING
        own = Profiles.unknown(len(awaited), dimensions).with_robots(self.robots, profiles)
        return Calibrated(own.with_common_slowdown(), mistakes, pending)


def _fitted(
    data: ProbingData, active: Array, search: Callable[[], Timing], timed_out: bool
) -> Fit | Timing:
    if timing := search():
        return timing
    try:
        return Fit(data.models(active), error=None, windows=data.windows, timed_out=timed_out)
    except DataError as error:
        return Fit(models=None, error=error, windows=data.windows, timed_out=timed_out)
