"""Turns Ctrl-C and its kin into a flag, so that a process always gets to tidy up."""

import signal
from types import FrameType

SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


class Interrupts:
    """``received`` is the number of the first signal, or 0. Later ones change nothing."""

    def __init__(self) -> None:
        self.received = 0
        self._before = {number: signal.getsignal(number) for number in SIGNALS}

    def __enter__(self) -> "Interrupts":
        for number, handler in self._before.items():
            if number != signal.SIGHUP or handler != signal.SIG_IGN:  # respect nohup
                signal.signal(number, self._note)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)  # the supervisor starts nodes blocked
        return self

    def __exit__(self, *error: object) -> None:
        # After one signal the process is ending, and a second must not cut that short.
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_IGN if self.received else handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received = self.received or number
