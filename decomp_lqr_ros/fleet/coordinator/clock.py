"""The run's own time, which never jumps, and goes on across a restart."""

import math

from decomp_lqr_ros.fleet.coordinator.checkpoint import Checkpoint
from decomp_lqr_ros.fleet.messages import LEAP_SECONDS

_LONGEST_OUTAGE = 600.0  # s without a coordinator, for the run's time to go on through it


class RunClock:
    """``origin`` is the clock's time at the run's start. It lies on the grid of the ticks."""

    def __init__(self, period: float) -> None:
        self._period = period
        self.now, self.origin = math.nan, 0.0

    def tick(self, now: float) -> tuple[float, float]:
        """The seconds since the last tick, and how far the clock jumped, if it did."""
        seconds, self.now = now - self.now, now
        if not (seconds < 0 or seconds > LEAP_SECONDS):
            return (seconds if seconds > 0 else self._period), 0.0
        jump = self._period * round(seconds / self._period - 1)
        self.origin += jump
        return self._period, jump

    def start(self, resume: Checkpoint | None) -> float:
        """Begin the run now, or carry on an earlier one. Return the run's time."""
        period = self._period
        self.origin = period * math.floor(self.now / period)
        if resume and 0 < self.origin - resume.origin - resume.time < _LONGEST_OUTAGE:
            self.origin = resume.origin
        elif resume:
            self.origin -= period * math.ceil(resume.time / period + 1)
        return self.now - self.origin
