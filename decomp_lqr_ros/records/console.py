"""A run's progress, in the terminal."""

from decomp_lqr_ros.fleet.coordinator import Outbox
from decomp_lqr_ros.terminal import say


class Progress:
    """Prints each event, and the phase when it changes and every ``ticks`` ticks."""

    def __init__(self, ticks: int) -> None:
        self._ticks, self._since, self._phase = ticks, 0, "waiting"

    def show(self, outbox: Outbox) -> None:
        """Print what is worth saying about one tick."""
        status = outbox.status
        for event in outbox.events:
            say(f"{event.time:7.1f} s  {'Warning: ' * (event.kind == 'warning')}{event.text}")
        self._since += 1
        changed = status.phase != self._phase and self._since > self._ticks / 10
        if changed or self._since >= self._ticks:
            figures = (
                f"error {status.error:7.3f} m   cost {status.cost:<9.3g}" if outbox.state else ""
            )
            say(f"{status.time:7.1f} s  {status.phase:<9} {figures} {status.detail}".rstrip())
            self._since, self._phase = 0, status.phase
