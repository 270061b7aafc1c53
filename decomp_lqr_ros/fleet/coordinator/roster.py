"""Who takes part: the members that people have chosen, and those of them that have set out."""

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.messages import Part
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.scenario.values import nearest

_GRACE = 2.0  # s for one more robot to be discovered, once there is a quorum
_BRAKING = (0.7, 5.0)  # s that a robot which is let go is braked for, at least and at most
_AT_REST = 0.02  # m/s


class Roster:
    """``members`` marks the chosen robots, and ``enrolled`` those that have driven with the fleet.

    The status counts the robots that are both.
    """

    def __init__(self, setup: Setup, events: EventLog) -> None:
        self._setup, self._events, count = setup, events, setup.problem.N
        self.members, self.enrolled = np.ones(count, bool), np.zeros(count, bool)
        self._leaving, self._ready, self._waited = np.full(count, np.inf), 0, 0.0

    def choose(self, names: list[str]) -> None:
        """Make these the members. Raises ``InputError`` for a list that cannot be."""
        setup = self._setup
        if unknown := [name for name in names if name not in setup.names]:
            hint = nearest(str(unknown[0]), setup.names)
            raise InputError(f"members names {unknown[0]!r}, which is not one of the agents.{hint}")
        if not (chosen := np.isin(setup.names, names)).any():
            raise InputError("members must name at least one agent. To halt all, stop the fleet")
        if setup.takes_off and not chosen.all():
            raise InputError("A drone cannot be let go, since it would be left without setpoints")
        gone, come = np.flatnonzero(self.members & ~chosen), np.flatnonzero(chosen & ~self.members)
        self.members, self._leaving[gone], self._leaving[come] = chosen, 0, np.inf
        if len(gone):
            self._events.tell("members", f"Letting go of {setup.named(gone)}")
        if len(come):
            self._events.tell("members", f"Taking in {setup.named(come)}")

    def may_start(self, ready: Array, seconds: float) -> bool:
        """Whether all members are ``ready``, or a quorum has been for a while."""
        count, everyone = int((ready & self.members).sum()), int(self.members.sum())
        self._waited = self._waited + seconds if count == self._ready else 0.0
        self._ready = count
        return count == everyone or (count >= self._setup.quorum and self._waited > _GRACE)

    def step(self, seconds: float, speeds: Array) -> Array:
        """Each robot's part. One that is let go is braked first."""
        self._leaving += seconds
        over = self._leaving > np.where(speeds < _AT_REST, *_BRAKING)
        self._leaving[over] = np.inf
        return np.where(self.members, Part.MEMBER, np.where(over, Part.OUT, Part.LEAVING))
