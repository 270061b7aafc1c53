"""What a run says in the terminal."""

import sys
from contextlib import suppress

from decomp_lqr_ros.fleet.coordinator import Outbox


def say(text: str) -> None:
    """Print a line. Control characters in users' text, and a closed terminal, do no harm."""
    shown = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    with suppress(OSError):
        print(shown.encode(encoding, "replace").decode(encoding), flush=True)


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
