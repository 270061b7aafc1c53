"""How a process ends: SIGINT, SIGTERM and SIGHUP set a flag, so that it has time to tidy up."""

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

_REPEAT_SECONDS = 0.5  # in which a parent passes on a Ctrl-C that its children have had already
_SIGEV_THREAD = 2  # Linux's code for a timer that calls a function
_SIGEVENT_BYTES = 64  # the size of Linux's struct sigevent


class Interrupts:
    """A context in which the signals that would end the process are only recorded.

    Attributes:
        received: The number of the first signal, or 0 if there was none.
        second_ctrl_c: Whether the user has pressed Ctrl-C a second time, to end at once.
    """

    def __init__(self) -> None:
        self.received = 0
        self.second_ctrl_c = False
        self._first_ctrl_c = 0.0
        self._previous_handlers = {number: signal.getsignal(number) for number in SIGNALS}

    def __enter__(self) -> "Interrupts":
        for number, handler in self._previous_handlers.items():
            if number != signal.SIGHUP or handler != signal.SIG_IGN:  # respect nohup
                signal.signal(number, self._record)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)  # the supervisor starts nodes blocked
        return self

    def __exit__(self, *error: object) -> None:
        # After one signal the process is ending, and a second must not cut that short.
        for number, handler in self._previous_handlers.items():
            signal.signal(number, signal.SIG_IGN if self.received else handler)

    def _record(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT:
            if not self._first_ctrl_c:
                self._first_ctrl_c = time.monotonic()
            self.second_ctrl_c = time.monotonic() - self._first_ctrl_c > _REPEAT_SECONDS
        if not self.received:
            self.received = number


@contextmanager
def ctrl_c_deferred() -> Iterator[None]:
    """Let a Ctrl-C inside take effect afterwards.

    Raised within one of rclpy's calls, a ``KeyboardInterrupt`` comes out as a ``RuntimeError``.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received = []
    previous_handler = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous_handler)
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
    exit_address = ctypes.cast(ctypes.CDLL(None)._exit, ctypes.c_void_p).value
    # A sigevent holds the function's argument, a signal, how to notify, and the function.
    event = struct.pack("PiiP", status, 0, _SIGEV_THREAD, exit_address)
    event = event.ljust(_SIGEVENT_BYTES, b"\0")
    # An itimerspec holds an interval and then the first expiry, each in seconds and nanoseconds.
    expiry = struct.pack("4l", 0, 0, seconds, 0)
    if library.timer_create(time.CLOCK_MONOTONIC, event, ctypes.byref(timer)) == 0:
        library.timer_settime(timer, 0, expiry, None)
