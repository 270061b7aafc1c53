"""The command watchdog's names and timing.

The watchdog runs on the robot's own computer, so its modules import none of the fleet's.
"""

import math

NODE_NAME = "decomp_lqr_watchdog"
DEFAULT_INPUT = "cmd_vel_in"
DEFAULT_OUTPUT = "cmd_vel"
DEFAULT_TIMEOUT = 0.5  # s
COMMAND_TYPES = ("twist", "twist_stamped", "wrench")

ZEROS = 5
"""The zero commands that stop a robot. One alone may be lost."""

ZERO_INTERVAL = 0.05
"""The seconds between those zero commands."""

# A second's worth, since the driver may discover the watchdog later than the watchdog discovers it.
_FIRST_ZEROS = 20


class ZeroSchedule:
    """Says when zero commands are due: from ``now`` on, and ``timeout`` after the last command.

    All times are seconds on a steady clock.
    """

    def __init__(self, timeout: float, now: float) -> None:
        self._timeout = timeout
        self._zeros_left = _FIRST_ZEROS
        self._next_zero = now

    def note_command(self, now: float) -> None:
        """Put off the zeros, because a command has arrived."""
        self._zeros_left = ZEROS
        self._next_zero = now + self._timeout

    def note_zero(self, now: float) -> None:
        """Count a zero command as sent."""
        self._zeros_left -= 1
        self._next_zero = now + ZERO_INTERVAL

    def seconds_to_zero(self, now: float) -> float:
        """Return the time until the next zero: 0 if one is due, and infinite once all are sent."""
        if not self._zeros_left:
            return math.inf
        return max(self._next_zero - now, 0.0)
