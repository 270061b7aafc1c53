"""An action's goal as the coordinator's requests, from its acceptance to its outcome."""

import uuid
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from decomp_lqr_ros.fleet.coordinator.outcome import State

REPLACED = "A new goal took its place"

_LOST = "The coordinator has restarted, and does not know the goal"
_OPEN = (State.PENDING.value, State.UNDER_WAY.value)


@dataclass(frozen=True)
class Outcome:
    """How a request has ended. One that is not ``done`` has a ``reason``.

    It was ``withdrawn`` if something else took its place, and ``unplaced`` if tf lacks its frame.
    """

    done: bool
    reason: str = ""
    withdrawn: bool = False
    unplaced: bool = False


@dataclass(eq=False)
class Leg:
    """A request to pass these ``poses`` and stop at the last. It is sent until acknowledged."""

    poses: list[list[Any]]
    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    acknowledged: bool = False

    @property
    def request(self) -> dict[str, Any]:
        """The request, as the coordinator is sent it."""
        return {"id": self.key, "kind": "poses", "value": self.poses}

    @property
    def cancellation(self) -> dict[str, Any]:
        """The request that cancels this one."""
        return {"id": f"{self.key}-cancel", "kind": "cancel", "value": self.key}

    def outcome(self, status: dict[str, Any]) -> Outcome | None:
        """Return the request's outcome in a ``status`` message, or None while it is open."""
        if self.key not in status["outcomes"]:
            return Outcome(done=False, reason=_LOST, withdrawn=True) if self.acknowledged else None
        self.acknowledged = True
        state, reason = status["outcomes"][self.key]
        if state in _OPEN:
            return None
        return Outcome(
            done=state == State.DONE.value,
            reason=reason,
            withdrawn=self.key in status["withdrawn"],
            unplaced=self.key in status["unplaced"],
        )


class Route:
    """The goal of ``navigate_to_pose`` or ``navigate_through_poses``, which is a single ``leg``."""

    def __init__(self, poses: list[list[Any]]) -> None:
        self.leg = Leg(poses)

    def after(self, outcome: Outcome) -> Outcome | None:
        """Return the goal's outcome, now that its leg has ended."""
        return outcome


class Tour:
    """The goal of ``follow_waypoints``: a ``leg`` to each waypoint, from the index ``first`` on.

    As under Nav2's stock parameters, it goes on past a waypoint that it has ``missed``. A tour that
    is ``replaced`` begins no further leg.
    """

    def __init__(self, waypoints: list[list[Any]], first: int, loops: int) -> None:
        self._waypoints = waypoints
        self._remaining = deque(range(first + 1, len(waypoints)))
        self._loops = loops
        self._reached_any = False
        self.index = first
        self.leg = Leg([waypoints[first]])
        self.missed: dict[int, Outcome] = {}
        self.replaced = False

    def after(self, outcome: Outcome) -> Outcome | None:
        """Return the goal's outcome now that a leg has ended, or None if the next has begun."""
        if outcome.withdrawn:
            return outcome
        if outcome.done:
            self._reached_any = True
        else:
            self.missed[self.index] = outcome
        if not self._remaining and self._loops and self._reached_any:
            self._loops -= 1
            self._remaining.extend(range(len(self._waypoints)))
        if not self._remaining:
            return Outcome(done=True) if self._reached_any else outcome
        if self.replaced:
            return Outcome(done=False, reason=REPLACED, withdrawn=True)
        self.index = self._remaining.popleft()
        self.leg = Leg([self._waypoints[self.index]])
        return None
