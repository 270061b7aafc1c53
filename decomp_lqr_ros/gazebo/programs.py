"""Gazebo's server, its window and ros_gz's bridge, as children that never outlive their parent."""

import ctypes
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from decomp_lqr_ros.errors import writing

_NICENESS = 5  # on busy cores simulated time slows down, and the fleet loses no tick
_PATIENCE = 5.0  # s for a program to end
_SET_DEATH_SIGNAL = 1  # of Linux's prctl
_SEARCHED = 2**20  # characters at the start of the log
_ERROR = re.compile(r"\[Err|rror|nable to")  # also "error" and "unable to", in either case
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")


class Programs:
    """Runs programs with their output in the file ``log``. A Ctrl-C does not reach them."""

    def __init__(self, log: Path, variables: dict[str, str]) -> None:
        self._log = log
        self._variables = os.environ | variables
        self._running: list[subprocess.Popen[bytes]] = []
        self._needed: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, command: list[str], needed_as: str = "") -> None:
        """Start a program. One that the run cannot do without has the name ``needed_as``."""
        with writing(self._log), self._log.open("ab") as log:
            child = subprocess.Popen(
                command,
                env=self._variables,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                preexec_fn=_follow_parent,
            )
        self._running.append(child)
        if needed_as:
            self._needed[needed_as] = child

    def ended(self) -> str:
        """Return the name of a needed program that has ended, or an empty string."""
        return next((name for name, each in self._needed.items() if each.poll() is not None), "")

    def logged_errors(self) -> str:
        """Return the first errors in the log, a line each, and then the log's path."""
        lines = []
        with suppress(OSError), self._log.open(errors="replace") as log:
            lines = _COLOURS.sub("", log.read(_SEARCHED)).splitlines()
        errors = [line.strip()[:300] for line in lines if _ERROR.search(line)]
        return "".join(f"\n  {line}" for line in errors[:3]) + f"\nIts output is in {self._log}"

    def close(self) -> None:
        """End all programs, with whatever they have started."""
        for number in (signal.SIGINT, signal.SIGKILL):
            for child in self._running:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(child.pid, number)
            for child in self._running:
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_PATIENCE / len(self._running))


def _follow_parent() -> None:
    """In the child: lower its priority, and have it killed when its parent ends."""
    os.nice(_NICENESS)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_DEATH_SIGNAL, signal.SIGKILL)
