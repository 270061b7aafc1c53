"""Detects a fleet that makes no progress, and says what holds it up."""

import numpy as np

from decomp_lqr_ros.fleet.coordinator.guidance.reference import Reference
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.findings import Cause
from decomp_lqr_ros.scenario.setup import Setup

PROGRESS_TIMEOUT = 20.0
"""Seconds without progress, after which a journey or a change of shape is given up."""

_PROGRESS = 0.05  # m by which some robot must have come nearer than it has ever been


class Progress:
    """``stalled`` is the time since any robot last came nearer to the end of its path.

    A new plan may be longer or shorter than the old one, and that is neither progress nor a
    setback. So each robot's gains and losses are summed under whichever plan it is on.
    """

    def __init__(self, count: int) -> None:
        self.stalled = 0.0
        self._gained = np.zeros(count)
        self._commands: object = None
        self._plan: object = None
        self._remaining = np.zeros(count)

    def restart(self) -> None:
        """Begin anew, as for a new command."""
        self.stalled = 0.0
        self._gained[:] = 0

    def discount(self, seconds: float) -> None:
        """Do not count so many seconds, in which the fleet was waiting for a plan."""
        self.stalled = max(self.stalled - seconds, 0.0)

    def update(self, seconds: float, commands: object, plan: object, remaining: Array) -> None:
        """Take in the metres ``remaining`` on the ``plan`` for these ``commands``, or NaN."""
        if commands != self._commands:
            self._commands = commands
            self.restart()
        elif plan is self._plan:
            gained = self._remaining - remaining
            np.add(self._gained, gained, out=self._gained, where=~np.isnan(gained))
        self._plan = plan
        self._remaining = remaining
        self.stalled += seconds
        if (self._gained > _PROGRESS).any():
            self.stalled = 0.0
            self._gained = self._gained.clip(max=0)


def why_not_there(setup: Setup, snapshot: Snapshot, reference: Reference) -> str:
    """What keeps the robots from their references, as far as the snapshot shows."""
    missing = np.flatnonzero(snapshot.counted & ~snapshot.active).tolist()
    faults = snapshot.reports.sensor_faults
    for robot in missing:
        if robot in faults:
            return faults[robot].text
    if missing:
        return f"nothing is heard from {setup.named(missing)}"
    for finding in snapshot.reports.findings:
        if finding.cause is Cause.BLIND and snapshot.active[finding.robot]:
            return finding.text
    lags = snapshot.distances_to(reference.states)
    robot = int(lags.argmax())
    place = reference.states[robot, : setup.dimensions]
    for other in np.flatnonzero(snapshot.known & ~snapshot.active):
        if lengths(snapshot.positions[other] - place) < setup.radii[robot] + setup.radii[other]:
            return f"{setup.names[other]} stands on the slot of {setup.names[robot]}"
    return f"{setup.names[robot]} is {lags[robot]:.2f} m from its slot"
