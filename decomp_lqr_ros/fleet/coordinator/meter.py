"""The running cost, integrated from when probing has ended and a gain is active."""

import numpy as np

from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.gain_keeper import MOST_TOLD
from decomp_lqr_ros.lqr.matrices import Array

METERED = ("cost_integral", "limited_seconds", "filtered_seconds")
"""With the integral, the times in which a limit or the safety filter changed some robot's input."""


class CostMeter:
    """``totals`` has each of ``METERED``, once it runs."""

    def __init__(self, events: EventLog, totals: list[float] | None) -> None:
        self._events, self.totals = events, totals

    def step(self, seconds: float, tracking: bool, cost: float, errors: Array, cut: Array) -> None:
        """A tick's figures hold for half a period to either side, as the agents' inputs do."""
        if self.totals:
            rates = (cost, (cut == 1).any(), (cut == 2).any())
            self.totals = (self.totals + seconds * np.array(rates)).tolist()
        elif tracking:
            start = errors.tolist() if len(errors) <= MOST_TOLD else None
            self._events.tell("metering", "The cost is integrated from here on", x0=start)
            self.totals = [0.0] * len(METERED)
