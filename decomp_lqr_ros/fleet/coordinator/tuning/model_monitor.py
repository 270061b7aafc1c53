"""Decides when a fleet that has a gain must probe or be calibrated again."""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.state.snapshot import RobotStatus, Snapshot
from decomp_lqr_ros.fleet.coordinator.tuning.gain_manager import GainManager
from decomp_lqr_ros.fleet.coordinator.tuning.mismatch import MismatchDetector
from decomp_lqr_ros.fleet.coordinator.tuning.probation import Probation
from decomp_lqr_ros.fleet.coordinator.tuning.stage import Stage
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.situation import Mode
from decomp_lqr_ros.scenario.setup import Setup

_PROBATION_CHECKS = 2  # in a row that show a mismatch, while a saved gain may be for other robots
_OTHER_ROBOTS = "The saved gain is not for these robots, so they are measured anew"


@dataclass(frozen=True)
class StageChange:
    """The ``stage`` to go back to, and the ``message`` that tells the user why."""

    stage: Stage
    message: str


class ModelMonitor:
    """Compares the robots' motion with the models of the active gain in ``gains``.

    The cost says something about that gain only if the ``gain_steers``, and no user's law does.
    A fleet that is ``loaded`` may carry something that probing would bend, so once it tracks, the
    checks only warn.
    """

    def __init__(
        self, setup: Setup, gains: GainManager, events: EventLog, gain_steers: bool
    ) -> None:
        self._setup = setup
        self._gains = gains
        self._events = events
        self._gain_steers = gain_steers
        self._mismatch = MismatchDetector(setup)
        self._error_cost = 0.0
        self._probation: Probation | None = None
        # A wrong gain cannot be tried out in the air, so drones are measured before theirs acts.
        if setup.saved_gain and not setup.takes_off:
            self._probation = Probation(setup.problem.N)

    @property
    def on_probation(self) -> bool:
        """Whether a saved gain is used, or is to be, on robots that have not been measured."""
        return self._probation is not None

    def begin_probation(self) -> None:
        """Note that the saved gain's profiles are in use from now on."""
        if self._probation:
            self._probation.begin()

    def end_probation(self) -> None:
        """Note that the robots are being measured, so the saved profiles no longer matter."""
        self._probation = None

    def restart(self) -> None:
        """Forget all data, since the robots' profiles have changed."""
        self._mismatch = MismatchDetector(self._gains.setup)

    def follow_gain(self) -> None:
        """Expect the active gain's models from now on, if they are new."""
        if self._gains.response is not self._mismatch.response:
            self._mismatch.watch(self._gains.response)

    def take_baseline(self) -> None:
        """Take the residual of the probing that has just ended as the usual one."""
        if self._gains.response:
            self._mismatch.calibrate(self._gains.response)

    def add(self, motion: Trajectory) -> None:
        """Take in the fleet's aligned samples."""
        self._mismatch.add(motion)

    def pause(self, snapshot: Snapshot, mode: Mode) -> None:
        """Pass over a tick in which the lifecycle holds the agents in this ``mode``."""
        if mode in (Mode.TAKE_OFF, Mode.LAND):
            self._mismatch.watch(self._gains.response)  # the floor is in no model
        if snapshot.samples:  # they go in as a gap, or the whole pause would pass for one step
            motion = snapshot.samples.motion
            self._mismatch.add(Trajectory(motion.t, np.full_like(motion.x, np.nan), motion.u))

    def check_profiles(self, snapshot: Snapshot, stage: Stage, loaded: bool) -> StageChange | None:
        """Call for calibration if a robot has no profile, or contradicts a saved one."""
        if stage not in (Stage.PROBING, Stage.TRACKING):
            return None
        probation = self._probation
        if probation:
            probation.note(np.where(snapshot.active, snapshot.travelled, 0), snapshot.time)
        unmeasured = self._needing_fleet_calibration(snapshot, stage)
        if len(unmeasured) and self._may_learn(
            "A drone has joined that has no model", stage, loaded
        ):
            names = self._setup.named(unmeasured)
            return StageChange(Stage.CALIBRATING, f"Measuring again, now with {names}")
        if probation and any(map(probation.contradicted_by, snapshot.reports.findings)):
            reason = "The robots do not move as the saved gain expects"
            if self._may_learn(reason, stage, loaded):
                return StageChange(Stage.CALIBRATING, _OTHER_ROBOTS)
        return None

    def check_models(
        self, snapshot: Snapshot, reference: Array, stage: Stage, loaded: bool
    ) -> StageChange | None:
        """Call for learning if a robot has changed or the cost grows. Growth rolls the gain back.

        The cost is that of the error from the ``reference`` states, and not from the slots, since a
        slow robot is waited for and says nothing against the gain.
        """
        tracks = snapshot.tracks
        if snapshot.samples:  # which is often enough for a mean over a second
            errors = np.where(snapshot.active[:, None], tracks["ahead"] - reference, 0)
            problem = self._gains.setup.problem
            self._error_cost = problem.running_cost(errors, np.zeros_like(tracks["u"]))
        if not self._mismatch.tick(self._error_cost, snapshot.active & (tracks["share"] >= 1)):
            return None

        probing = stage is Stage.PROBING
        tracking = stage is Stage.TRACKING
        if (probing or (tracking and self._gain_steers)) and self._mismatch.diverging(probing):
            self._events.warn("The cost grows against prediction, so the gain is rolled back")
            self._gains.roll_back()
            return self._learn_again("The cost grew", stage, loaded)
        if tracking:
            checks = (
                _PROBATION_CHECKS if self._probation else self._setup.identification.change_seconds
            )
            changed = self._mismatch.raise_alarm(checks)
            if len(changed):
                reason = f"The model no longer matches {self._setup.named(changed)}"
                return self._learn_again(reason, stage, loaded)
        return None

    def _needing_fleet_calibration(self, snapshot: Snapshot, stage: Stage) -> Array:
        """The numbers of the robots that have no profile, and cannot be commissioned alone.

        A newcomer is commissioned alone once the others track. That does not serve a drone, or a
        probing fleet that has only newcomers left.
        """
        if stage is Stage.PROBING and not (snapshot.status < RobotStatus.NEW).any():
            return np.flatnonzero(snapshot.status == RobotStatus.NEW)
        if self._setup.takes_off:
            return np.flatnonzero(snapshot.active & ~self._gains.profiles.measured)
        return np.empty(0, int)

    def _learn_again(self, reason: str, stage: Stage, loaded: bool) -> StageChange | None:
        """Call for probing, or for calibration if saved profiles may be what is wrong."""
        if not self._may_learn(reason, stage, loaded):
            return None
        can_probe = self._setup.identification.linear and self._gains.active
        if self._probation and (self._probation.fails_on_mismatch() or not can_probe):
            return StageChange(Stage.CALIBRATING, f"{reason}. {_OTHER_ROBOTS}")
        return StageChange(Stage.PROBING, f"{reason}; probing again")

    def _may_learn(self, reason: str, stage: Stage, loaded: bool) -> bool:
        """Whether the fleet may learn again unasked. If not, the ``reason`` becomes a warning."""
        if loaded and stage is Stage.TRACKING:
            self._events.warn(
                f"{reason}. A rigid shape does not learn by itself: take any load off, and relearn"
            )
            return False
        return True
