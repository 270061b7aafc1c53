"""Turns Ctrl-C and its kin into a flag, so that a process always gets to tidy up."""

import signal
import time
from types import FrameType

SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}

_ECHO = 0.5  # s in which a parent passes on a signal that the terminal has sent to its children too


class Interrupts:
    """``received`` is the number of the first signal, or 0. A second Ctrl-C is ``insisted``."""

    def __init__(self) -> None:
        self.received, self.insisted, self._first = 0, False, 0.0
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
        if number == signal.SIGINT:
            self._first = self._first or time.monotonic()
            self.insisted = time.monotonic() - self._first > _ECHO
        self.received = self.received or number
