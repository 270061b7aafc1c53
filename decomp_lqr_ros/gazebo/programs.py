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
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")


class Programs:
    """What they print goes to the file ``log``. A Ctrl-C in the terminal does not reach them."""

    def __init__(self, log: Path, variables: dict[str, str]) -> None:
        self._log = log
        self._variables = os.environ | variables
        self._running: list[subprocess.Popen[bytes]] = []
        self._needed: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, command: list[str], needed_as: str = "") -> None:
        """Start one. The run cannot go on without one that is ``needed_as`` something."""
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
        self._needed |= {needed_as: child} if needed_as else {}

    def ended(self) -> str:
        """The name of a needed program that has ended, if one has."""
        return next((name for name, each in self._needed.items() if each.poll() is not None), "")

    def complaints(self) -> str:
        """Their first errors, and where the rest is."""
        lines = []
        with suppress(OSError), self._log.open(errors="replace") as log:
            lines = _COLOURS.sub("", log.read(2**20)).splitlines()
        errors = [line.strip()[:300] for line in lines if re.search(r"\[Err|rror|nable to", line)]
        return "".join(f"\n  {line}" for line in errors[:3]) + f"\nIts output is in {self._log}"

    def close(self) -> None:
        """End them all, with whatever they have started."""
        for number in (signal.SIGINT, signal.SIGKILL):
            for child in self._running:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(child.pid, number)
            for child in self._running:
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_PATIENCE / len(self._running))


def _follow_parent() -> None:
    os.nice(_NICENESS)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_DEATH_SIGNAL, signal.SIGKILL)
