"""The slots and the reference of the last moments, for the status and the log."""

from collections import deque

import numpy as np

from decomp_lqr_ros.estimation.intake import LONGEST_DELAY
from decomp_lqr_ros.fleet.coordinator.guidance.reference import Reference
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.fleet.messages import carried
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.matrices import Array

_KEPT = 8.0  # s, which outlast the wait for the coarsest sensor's samples


class Targets:
    """Keeps recent references. Each is for when the inputs act, so it is due a delay later."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._history: deque[tuple[float, Reference]] = deque()

    def add(self, snapshot: Snapshot, reference: Reference) -> Array:
        """Take in a tick's reference, and return the slots that the robots are to be on by now."""
        if not snapshot.begun:
            return reference.slots
        due = snapshot.time + snapshot.input_delay
        self._history.append((due, reference))
        self._forget(due - _KEPT)
        ticks = min(round(snapshot.input_delay / self._period), len(self._history) - 1)
        due, then = self._history[-1 - ticks]
        return carried(then.slots, snapshot.time - due)

    def beside(self, data: Trajectory) -> Trajectory:
        """The samples, with each time's slots and then its reference appended to the inputs."""
        found = np.searchsorted([due for due, _ in self._history], data.t, "right") - 1
        targets = []
        for time, index in zip(data.t, found.clip(0), strict=True):
            due, reference = self._history[index]
            slots = carried(reference.slots, time - due)
            states = carried(reference.states, time - due)
            targets.append(np.hstack([slots, states]))
        self._forget(data.t[-1] - LONGEST_DELAY)
        return Trajectory(data.t, data.x, np.dstack([data.u, targets]))

    def _forget(self, time: float) -> None:
        while len(self._history) > 1 and self._history[1][0] < time:
            self._history.popleft()
