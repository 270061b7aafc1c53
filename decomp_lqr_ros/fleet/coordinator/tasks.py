"""What comes of each goal, path and shape that is asked for."""

import math
from dataclasses import dataclass
from enum import Enum

from decomp_lqr_ros.fleet.coordinator.events import EventLog

_PATIENCE, _PROGRESS = 20.0, 0.05  # s in which the fleet must come so many metres nearer


class State(Enum):
    """How far a task has come."""

    UNDER_WAY = "under way"
    DONE = "done"
    REFUSED = "refused"
    GIVEN_UP = "given up"


@dataclass(eq=False)
class Task:
    """One request, with the ``reason`` if it has not been carried out."""

    state: State = State.UNDER_WAY
    reason: str = ""

    def end(self, state: State, reason: str = "") -> None:
        """Conclude it, unless it is concluded."""
        if self.state is State.UNDER_WAY:
            self.state, self.reason = state, reason


class Tasks:
    """The latest ``journey`` and change of ``shape``."""

    def __init__(self, events: EventLog) -> None:
        self.journey, self.shape, self._events = Task(State.DONE), Task(State.DONE), events
        self._best, self._stalled = math.inf, 0.0

    def refused(self, reason: str) -> Task:
        """A task that is not begun. The fleet carries on."""
        self._events.warn(reason)
        return Task(State.REFUSED, reason)

    def begun(self, before: Task, what: str) -> Task:
        """A task that takes the place of the one ``before``."""
        before.end(State.GIVEN_UP, f"{what} took its place")
        self._best = math.inf
        return Task()

    def end(self, state: State, reason: str) -> None:
        """Conclude both."""
        for task in (self.journey, self.shape):
            task.end(state, reason)

    def watch(self, seconds: float, metres: float, trouble: str) -> None:
        """Give up once the ``metres`` that are left stay as they are."""
        self._stalled += seconds
        if metres < self._best - _PROGRESS:
            self._best, self._stalled = metres, 0.0
        elif self._stalled > _PATIENCE:
            self.end(State.GIVEN_UP, f"The fleet has come no nearer for {_PATIENCE:g} s: {trouble}")
