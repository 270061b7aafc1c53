"""The run's own time, which never jumps, and goes on across a restart."""

import math

from decomp_lqr_ros.fleet.messages import LEAP_SECONDS

_LONGEST_OUTAGE = 600.0  # s without a coordinator, for the run's time to go on through it


class RunClock:
    """Turns the clock's time into the run's.

    A run that is carried on gives its last ``time``, and its ``origin`` if time is to go on through
    the outage.

    Attributes:
        now: The clock's time.
        time: The run's seconds, which stand until ``begin`` is called.
        origin: The clock's time at the run's start, on the grid of the ticks.
        begun: Whether ``begin`` has been called.
    """

    def __init__(self, period: float, time: float = 0.0, origin: float | None = None) -> None:
        self._period = period
        self._earlier_origin = origin
        self.now = math.nan
        self.time = time
        self.origin = 0.0
        self.begun = False

    def tick(self, now: float) -> tuple[float, float]:
        """The seconds since the last tick, and how far the clock jumped, if it did."""
        seconds = now - self.now
        jump = 0.0
        self.now = now
        if seconds < 0 or seconds > LEAP_SECONDS:
            jump = self._period * round(seconds / self._period - 1)
            self.origin += jump
        if self.begun:
            self.time = max(now - self.origin, self.time)
        if seconds > 0 and not jump:
            return seconds, jump
        return self._period, jump  # also at the first tick, whose seconds are NaN

    def begin(self) -> None:
        """Let the run's time pass from now on."""
        period = self._period
        self.origin = period * math.floor(self.now / period)
        earlier = self._earlier_origin
        if earlier is not None and 0 < self.origin - earlier - self.time < _LONGEST_OUTAGE:
            self.origin = earlier
        elif self.time:
            self.origin -= period * math.ceil(self.time / period + 1)
        self.time = self.now - self.origin
        self.begun = True
