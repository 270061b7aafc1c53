"""How a process ends: Ctrl-C and its kin become a flag, so that it gets to tidy up, briefly."""

import ctypes
import signal
import struct
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}

_ECHO = 0.5  # s in which a parent passes on a signal that the terminal has sent to its children too
_SIGEV_THREAD, _SIGEVENT_BYTES = 2, 64  # of Linux's struct sigevent


class Interrupts:
    """``received`` is the number of the first signal, or 0. A second Ctrl-C is ``insisted``."""

    def __init__(self) -> None:
        self.received = 0
        self.insisted = False
        self._first = 0.0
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


@contextmanager
def ctrl_c_deferred() -> Iterator[None]:
    """Let a Ctrl-C inside take effect afterwards.

    Raised within one of rclpy's calls, a ``KeyboardInterrupt`` comes out as a ``RuntimeError``.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received = []
    before = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
        if received:
            signal.raise_signal(signal.SIGINT)


def exit_within(seconds: int, status: int) -> None:
    """On Linux, end this process with ``status`` if it is still there after ``seconds``.

    A kernel timer calls C's ``_exit``. A Python thread or signal handler would need the
    interpreter's lock, which a destructor that hangs in the middleware keeps.
    """
    if sys.platform != "linux":
        return
    library = ctypes.CDLL("librt.so.1")
    timer = ctypes.c_void_p()
    leave = ctypes.cast(ctypes.CDLL(None)._exit, ctypes.c_void_p).value
    event = struct.pack("PiiP", status, 0, _SIGEV_THREAD, leave).ljust(_SIGEVENT_BYTES, b"\0")
    if library.timer_create(time.CLOCK_MONOTONIC, event, ctypes.byref(timer)) == 0:
        library.timer_settime(timer, 0, struct.pack("4l", 0, 0, seconds, 0), None)
