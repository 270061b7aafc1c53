"""Messages on a robot's health: what was seen, what may have caused it, and how it rejoins."""

import math

import numpy as np

from decomp_lqr_ros.estimation.estimator import Alarm, Estimator
from decomp_lqr_ros.estimation.filter import FILTERED
from decomp_lqr_ros.estimation.health import State
from decomp_lqr_ros.estimation.motion import P_
from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.safety.barrier import Traffic
from decomp_lqr_ros.scenario.setup import Setup

_SAME_PLACE = 0.14  # m within which a pose is on another robot
_ONLY_TURNED = 0.07  # m of a jump, below which it was the heading that jumped
_IN_WALL = 0.035  # m of depth, from which a pose is inside a wall
_AT_ORIGIN = 0.002  # m
_REJOINS = "It rejoins when its pose agrees again"
_RETRY = (
    "If it was blocked, had no power, was driven by something else or got its commands late, "
    "call formation/start"
)
_DRIVEN = (
    "does not follow its commands: it moved while it was told to stand. Something else may drive "
    "it, or its commands may come late. It is avoided where it reports to be. A wheeled robot is "
    "told to turn now and then, and rejoins once it does"
)
_MISSING = (
    "is stopped: teammates' lidars see nothing where its pose has it. It rejoins when they find "
    "it. Publish its true pose on its initialpose, or call formation/accept if the lidars err"
)


class FaultReports:
    """Puts the faults of R ``robots`` into words.

    Attributes:
        findings: The present faults, by row.
        impossible: ``(R,)`` mask of the robots whose pose has jumped to where they cannot be.
    """

    def __init__(self, setup: Setup, robots: Array, estimator: Estimator) -> None:
        self.findings: dict[int, Finding] = {}
        self.impossible = np.zeros(len(robots), bool)
        self._setup = setup
        self._robots = robots
        self._estimator = estimator
        self._jump_texts: dict[int, tuple[Alarm, str]] = {}

    def update(self, origins: Array, traffic: Traffic, walls: Walls) -> None:
        """Renew the findings. The robots' own frames begin at ``origins (R, 4)``."""
        self.findings = {}
        for row in np.flatnonzero(self._estimator.health.stopped).tolist():
            robot = int(self._robots[row])
            cause, text = self._explained(row, origins[row], traffic, walls)
            self.findings[row] = Finding(
                robot, cause, f"{self._setup.names_with_leader[robot]} {text}"
            )
        self.impossible[:] = False
        for row, finding in self.findings.items():
            self.impossible[row] = finding.cause is Cause.IMPOSSIBLE

    def _explained(
        self, row: int, origin: Array, traffic: Traffic, walls: Walls
    ) -> tuple[Cause, str]:
        """Return the cause of one robot's fault, and the message that follows its name."""
        state = self._estimator.health.state[row]
        if state == State.DRIVEN:
            return Cause.DRIVEN, _DRIVEN
        if state == State.MISSING:
            return Cause.MISSING, _MISSING
        if state == State.STUCK:
            return Cause.STRAYS, f"is stopped: probing did not move it. {_RETRY}"
        alarm = self._estimator.alarms[row]
        lasting = f" for {alarm.seconds:.1f} s" if alarm.seconds else ""
        despite = f"{lasting}, though it was told to move. {_REJOINS}"
        if state == State.FROZEN:
            return Cause.STILL, f"is stopped: its pose has not changed{despite}. {_RETRY}"
        if state == State.UNRESPONSIVE:
            return Cause.STRAYS, f"is stopped: its pose did not follow{despite}. {_RETRY}"
        if state == State.FALSE_MOTION:
            return Cause.OPPOSED, (
                f"is stopped: its pose moved against its commands{lasting}. {_REJOINS}. If it was "
                "pushed or got its commands late, and the pose is true, call formation/accept"
            )
        is_member = self._robots[row] < self._setup.problem.N
        outcome = "is stopped" if is_member else "is not followed, so the fleet holds"
        seen = f"{outcome}: {self._jump_text(row, alarm, origin, traffic)}. {_REJOINS}"
        why = self._why_impossible(row, origin, traffic, walls)
        if why:
            name = self._setup.names_with_leader[self._robots[row]]
            remedy = f"If it has rebooted, publish its true pose on {name}/initialpose"
            return Cause.IMPOSSIBLE, f"{seen}. That pose is not accepted: {why}. {remedy}"
        return Cause.JUMPED, f"{seen}. If the new pose is the true one, call formation/accept"

    def _jump_text(self, row: int, alarm: Alarm, origin: Array, traffic: Traffic) -> str:
        """Return a jump's description as it first was, though the other robots have moved on."""
        described, text = self._jump_texts.get(row, (None, ""))
        if described is not alarm:
            text = self._describe_jump(row, alarm, origin, traffic)
            self._jump_texts[row] = (alarm, text)
        return text

    def _describe_jump(self, row: int, alarm: Alarm, origin: Array, traffic: Traffic) -> str:
        position = alarm.pose[:-1]
        metres = lengths(alarm.apart[:-1])
        if metres < _ONLY_TURNED:
            turn = f" by {abs(math.degrees(alarm.apart[-1])):.0f}°" if alarm.apart[-1] else ""
            return f"its heading jumped{turn}"
        if _is_at(position, origin):
            return f"its pose jumped by {metres:.2f} m to zero, the origin of its frame"
        other = self._other_at(row, position, traffic)
        if other:
            return f"it jumped onto {other}'s place"
        return f"its pose jumped by {metres:.2f} m"

    def _why_impossible(self, row: int, origin: Array, traffic: Traffic, walls: Walls) -> str:
        """Return why a robot cannot be at its reported position, or an empty string if it can."""
        position = self._estimator.filter.x[P_, FILTERED, row, :-1]
        other = self._other_at(row, position, traffic)
        if other:
            return f"{other} is there"
        if walls and walls.clearance(position[None])[0] < -_IN_WALL:
            return "it lies in a wall, or outside the arena"
        if _is_at(position, origin):
            return "a sensor that has lost its robot reports zero too"
        return ""

    def _other_at(self, row: int, position: Array, traffic: Traffic) -> str:
        """Return the name of another robot at this ``position``, or an empty string."""
        near = lengths(traffic.x[:, : len(position)] - position) < _SAME_PLACE
        others = traffic.robots[near & (traffic.robots != self._robots[row])]
        return self._setup.names_with_leader[others[0]] if len(others) else ""


def _is_at(position: Array, origin: Array) -> bool:
    return bool(lengths(position - origin[: len(position)]) < _AT_ORIGIN)
