"""Words for a failed test: what was seen, what that leaves possible, and how the robot rejoins."""

import math

import numpy as np

from decomp_lqr_ros.estimation.estimator import FILTERED, Estimator
from decomp_lqr_ros.estimation.faults import Fault
from decomp_lqr_ros.estimation.motion import P_
from decomp_lqr_ros.estimation.takeover import Takeover
from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.safety.barrier import Traffic
from decomp_lqr_ros.scenario.setup import Setup

_SAME_PLACE = 0.14  # m
_REJOINS = "It rejoins when its pose agrees again"
_DRIVEN = (
    "does not follow its commands: it moved while it was told to stand. Something else may drive "
    "it, or its commands may come late. It is avoided where it reports to be. A wheeled robot is "
    "told to turn now and then, and rejoins once it does"
)


class FaultReports:
    """``findings`` holds the faults of the ``members`` by row.

    ``impossible`` marks the robots whose pose has jumped to where they cannot be.
    """

    def __init__(
        self, setup: Setup, members: Array, estimator: Estimator, takeover: Takeover
    ) -> None:
        self._names, self._members = setup.everybody, members
        self._estimator, self._takeover = estimator, takeover
        self.findings: dict[int, Finding] = {}
        self.impossible, self._seen = np.zeros(len(members), bool), dict[int, str]()

    def update(self, origins: Array, traffic: Traffic, walls: Walls) -> None:
        """Find words for the present faults. The robots' frames begin at ``origins``."""
        monitor, self.findings, self.impossible[:] = self._estimator.monitor, {}, False
        self._seen = {
            row: self._seen.get(row) or self._first_seen(row, origins[row], traffic)
            for row in np.flatnonzero(monitor.confirmed).tolist()
        }
        for row, seen in self._seen.items():
            if monitor.first[row] != Fault.JUMP:
                cause = Cause.STILL if monitor.first[row] == Fault.STUCK else Cause.STRAYS
                way = (
                    f"{_REJOINS}. If it was blocked, had no power, was driven by something else or "
                    "got its commands late, call formation/start"
                )
            elif why := self._why_impossible(row, origins[row], traffic, walls):
                cause, way = Cause.IMPOSSIBLE, f"{_REJOINS}. That pose is not accepted: {why}"
                self.impossible[row] = True
            else:
                cause, way = Cause.JUMPED, f"{_REJOINS}. Only formation/start accepts the new pose"
            self._note(row, cause, f"is stopped: {seen}. {way}")
        for row in np.flatnonzero(self._takeover.held).tolist():
            self._note(row, Cause.DRIVEN, _DRIVEN)

    def _note(self, row: int, cause: Cause, text: str) -> None:
        robot = int(self._members[row])
        self.findings[row] = Finding(robot, cause, f"{self._names[robot]} {text}")

    def _first_seen(self, row: int, origin: Array, traffic: Traffic) -> str:
        monitor = self._estimator.monitor
        position, off = monitor.pose[row, :-1], lengths(monitor.apart[row, :-1])
        if monitor.first[row] != Fault.JUMP:
            what = "has not changed" if monitor.first[row] == Fault.STUCK else "did not follow"
            return f"its pose {what} for {monitor.seconds[row]:.1f} s, though it was told to move"
        if off < _SAME_PLACE / 2 < abs(monitor.apart[row, -1]):
            return f"its heading jumped by {abs(math.degrees(monitor.apart[row, -1])):.0f}°"
        if lengths(position - origin[: len(position)]) < _SAME_PLACE / 4:
            return f"its pose jumped by {off:.2f} m to zero, the origin of its frame"
        other = self._other_at(row, position, traffic)
        return f"it jumped onto {other}'s place" if other else f"its pose jumped by {off:.2f} m"

    def _why_impossible(self, row: int, origin: Array, traffic: Traffic, walls: Walls) -> str:
        position = self._estimator.x[P_, FILTERED, row, :-1]
        if other := self._other_at(row, position, traffic):
            return f"{other} is there"
        if walls and walls.clearance(position[None])[0] < -_SAME_PLACE / 4:
            return "it lies in a wall, or outside the arena"
        at_zero = lengths(position - origin[: len(position)]) < _SAME_PLACE / 4
        return "a sensor that has lost its robot reports zero too" if at_zero else ""

    def _other_at(self, row: int, position: Array, traffic: Traffic) -> str:
        near = lengths(traffic.x[:, : len(position)] - position) < _SAME_PLACE
        others = traffic.robots[near & (traffic.robots != self._members[row])]
        return self._names[others[0]] if len(others) else ""
