"""The running cost, integrated from when probing has ended and a gain is active."""

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import MOST_JOURNALLED, EventLog
from decomp_lqr_ros.fleet.coordinator.state.snapshot import Snapshot
from decomp_lqr_ros.fleet.messages import Limiter
from decomp_lqr_ros.lqr.matrices import Array

METERED = ("cost_integral", "limited_seconds", "filtered_seconds")
"""The cost's integral, and the seconds in which a limit or the safety filter changed an input."""


class CostMeter:
    """``totals`` has each of ``METERED``, once it runs."""

    def __init__(self, events: EventLog, totals: list[float] | None) -> None:
        self._events = events
        self.totals = totals

    def update(self, snapshot: Snapshot, slots: Array, cost: float, tracking: bool) -> None:
        """Add a tick's ``cost`` to the totals, or start them once the fleet is ``tracking``.

        A tick's figures hold for half a period to either side, as the agents' inputs do.
        """
        if self.totals and snapshot.begun:
            cut = snapshot.tracks["cut"][snapshot.active]
            rates = np.array(
                [cost, (cut == Limiter.SATURATION).any(), (cut == Limiter.SAFETY_FILTER).any()]
            )
            self.totals = (self.totals + snapshot.seconds * rates).tolist()
        elif tracking:
            errors = np.where(snapshot.known[:, None], snapshot.tracks["x"] - slots, 0)
            start = errors.tolist() if len(errors) <= MOST_JOURNALLED else None
            self._events.record("metering", "The cost is integrated from here on", x0=start)
            self.totals = [0.0] * len(METERED)
