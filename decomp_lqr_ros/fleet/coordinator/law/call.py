"""One call of a law, on a thread of its own, so that one which hangs holds up nothing else."""

import ctypes
import sys
import threading
import time

import numpy as np

from decomp_lqr_ros.fleet.coordinator.law import blame
from decomp_lqr_ros.fleet.coordinator.law.view import Law, View
from decomp_lqr_ros.lqr.matrices import Array

_LARGEST = 1e6  # of an input, which is beyond every robot's limit and fits a message


class Call:
    """One call of a ``law``, which starts at once.

    Attributes:
        time: The run's time that the call is for.
        inputs: The law's result ``(N, dimensions)``, with NaN for robots that it leaves to K*.
        mistake: What the law did wrong, or empty.
    """

    def __init__(self, law: Law, view: View) -> None:
        self.time = view.time
        self.inputs: Array | None = None
        self.mistake = ""
        self._law = law
        self._began = time.monotonic()
        self._thread = threading.Thread(target=self._run, args=[view], daemon=True)
        self._thread.start()

    @property
    def seconds(self) -> float:
        """The wall clock's seconds since the call began."""
        return time.monotonic() - self._began

    def is_done(self, timeout: float) -> bool:
        """Whether the call has ended, after a wait of at most ``timeout`` seconds."""
        self._thread.join(timeout)
        return not self._thread.is_alive()

    def abandon(self) -> str:
        """End the call at its next line of Python, and return words for where it was."""
        ident = self._thread.ident or 0
        where = blame.busy_at(sys._current_frames().get(ident), self._law)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(ident), ctypes.py_object(SystemExit)
        )
        return where

    def _run(self, view: View) -> None:
        default = view.default.copy()
        active = view.active.copy()
        try:
            answer = self._law(view)
        except BaseException as error:
            self.mistake = blame.raised(error, self._law)
            return
        try:
            inputs = np.asarray(answer).astype(float, casting="same_kind")
        except (TypeError, ValueError, RuntimeError):
            wrong = "None" if answer is None else f"a {type(answer).__name__} of no real numbers"
        else:
            wrong = _what_is_wrong(inputs, default.shape, active, view.names)
        if wrong:
            self.mistake = f"returned {wrong}{blame.returned_at(self._law)}"
            return
        left_alone = ~active | (inputs == default).all(1)
        inputs[left_alone] = 0
        inputs /= np.maximum(np.abs(inputs).max(1, keepdims=True) / _LARGEST, 1)
        inputs[left_alone] = np.nan
        self.inputs = inputs


def _what_is_wrong(
    inputs: Array, shape: tuple[int, ...], active: Array, names: tuple[str, ...]
) -> str:
    if inputs.shape != shape:
        return f"the shape {inputs.shape} in the place of {shape}"
    robots = np.flatnonzero(active & ~np.isfinite(inputs).all(1))
    return f"NaN or infinity for {names[robots[0]]}" if len(robots) else ""
