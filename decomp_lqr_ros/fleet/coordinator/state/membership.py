"""Who takes part. Every robot's ``RobotStatus`` is decided here."""

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Admission, RobotStatus
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.scenario.values import nearest

_GRACE = 2.0  # s for one more robot to be discovered, once there is a quorum
_LEAST_BRAKING = 0.7  # s for which a robot that is let go is braked, even if it is at rest
_MOST_BRAKING = 5.0  # s after which that braking ends, even if the robot still moves
_AT_REST = 0.02  # m/s


class Membership:
    """``chosen`` marks the members, and ``enrolled`` the robots that have driven with the fleet."""

    def __init__(self, setup: Setup, events: EventLog, chosen: Array, enrolled: Array) -> None:
        self._setup = setup
        self._events = events
        self.chosen = chosen
        self.enrolled = enrolled
        # Seconds since each robot was let go. Infinity means that no braking is under way.
        self._braking_seconds = np.full(len(chosen), np.inf)
        self._healthy = enrolled
        self._ready_count = 0
        self._seconds_at_count = 0.0

    def choose(self, names: list[str]) -> None:
        """Make these the members. Raises ``InputError`` for a list that cannot be."""
        setup = self._setup
        if unknown := [name for name in names if name not in setup.names]:
            hint = nearest(str(unknown[0]), setup.names)
            raise InputError(f"members names {unknown[0]!r}, which is not one of the agents.{hint}")
        chosen = np.isin(setup.names, names)
        if not chosen.any():
            raise InputError("members must name at least one agent. To halt all, stop the fleet")
        if setup.takes_off and not chosen.all():
            raise InputError("A drone cannot be let go, since it would be left without setpoints")
        going = np.flatnonzero(self.chosen & ~chosen)
        coming = np.flatnonzero(chosen & ~self.chosen)
        self.chosen = chosen
        self._braking_seconds[going] = 0
        if len(going):
            self._events.record("members", f"Letting go of {setup.named(going)}")
        if len(coming):
            self._events.record("members", f"Taking in {setup.named(coming)}")

    def has_quorum(self, ready: Array, seconds: float) -> bool:
        """Whether all members are ``ready``, or a quorum is and its size has settled.

        ``seconds`` is the length of this tick. The wait restarts whenever the count changes.
        """
        count = int((ready & self.chosen).sum())
        self._seconds_at_count = (
            self._seconds_at_count + seconds if count == self._ready_count else 0.0
        )
        self._ready_count = count
        everyone = count == self.chosen.sum()
        return everyone or (count >= self._setup.quorum and self._seconds_at_count > _GRACE)

    def begin(self, ready: Array) -> None:
        """Note that the run begins with the ``ready`` robots. Other enrolled ones count as lost."""
        # An enrolled robot that is missing begins as healthy, so that its loss is logged.
        self._healthy = ready | self.enrolled

    def statuses(
        self, healthy: Array, faulty: Array, speeds: Array, admission: Admission, seconds: float
    ) -> Array:
        """Each robot's status, after a tick of ``seconds``. One that is let go is braked first."""
        # A shortcut for the usual tick. Below it, each status overrides those before it.
        if (healthy & self.chosen & ~(admission.unmodelled | admission.barred)).all():
            return np.full(len(healthy), RobotStatus.ACTIVE.value)
        status = np.full(len(healthy), RobotStatus.AWAITED)
        status[self.enrolled] = RobotStatus.SILENT
        status[self.enrolled & faulty] = RobotStatus.FAULTY
        status[healthy] = RobotStatus.ACTIVE
        status[healthy & admission.unmodelled] = RobotStatus.NEW
        status[healthy & admission.barred] = RobotStatus.BARRED
        if not self.chosen.all():
            self._braking_seconds += seconds
            needed = np.where(speeds < _AT_REST, _LEAST_BRAKING, _MOST_BRAKING)
            braked = self._braking_seconds > needed
            self._braking_seconds[braked] = np.inf  # it stays out, even if it moves again
            status[~self.chosen] = RobotStatus.LEAVING
            status[~self.chosen & braked] = RobotStatus.OUT
        return status

    def log_changes(self, status: Array, healthy: Array, faulty: Array) -> None:
        """Log the members that are lost or back, and enrol those that drive."""
        if (healthy == self._healthy).all() and self.enrolled.all():
            return
        named = self._setup.named
        lost = np.flatnonzero(self._healthy & ~healthy & ~faulty & self.chosen)
        back = np.flatnonzero(healthy & ~self._healthy & self.chosen)
        if len(lost):
            self._events.record("lost", f"Lost {named(lost)}: no state comes")
        if len(back):
            word = "rejoined" if self.enrolled[back].all() else "came up"
            self._events.record("rejoined", f"{named(back)} {word}")
        self._healthy = healthy
        self.enrolled = self.enrolled | (status == RobotStatus.ACTIVE)
