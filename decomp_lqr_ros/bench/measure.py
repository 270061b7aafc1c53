"""Time and memory of a call."""

import multiprocessing
import os
import resource
import statistics
import time
import tracemalloc
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")


@dataclass(frozen=True)
class CurvePoint:
    """One method's figures for a fleet of ``count`` agents.

    ``memory`` is in bytes. ``gap`` is the cost above the optimum as a share of that, or NaN.
    """

    count: int
    seconds: float
    memory: float
    gap: float


@dataclass
class Session:
    """One run of the benchmarks, which is ``quick`` if it uses small sizes.

    ``curves`` holds the points that the cases have measured, by the method's name.
    """

    quick: bool
    curves: dict[str, list[CurvePoint]] = field(default_factory=dict)

    def add_point(self, method: str, point: CurvePoint) -> None:
        """Add a point to the curve of a ``method``."""
        self.curves.setdefault(method, []).append(point)


def timed(work: Callable[[], Result], seconds: float = 1.0) -> tuple[float, Result]:
    """The median time of as many calls as fit in ``seconds``, and the last result."""
    times: list[float] = []
    while sum(times) < seconds:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def timed_in_turn(works: Sequence[Callable[[], Any]], seconds: float, rounds: int) -> list[float]:
    """Each call's median time. They take turns, so a machine that slows down slows them all."""
    turns = [[timed(work, seconds)[0] for work in works] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def allocated(work: Callable[[], Any]) -> int:
    """The most bytes that Python and NumPy hold at once in a call. LAPACK's are not seen."""
    tracemalloc.start()
    try:
        work()
        _, peak = tracemalloc.get_traced_memory()
        return peak
    finally:
        tracemalloc.stop()


def alone(work: Callable[..., Result], *arguments: Any) -> tuple[Result, int]:
    """The result of a call in a new process, and that process's peak resident bytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def _with_peak(work: Callable[..., Result], *arguments: Any) -> tuple[Result, int]:
    result = work(*arguments)
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss would include the parent's peak
        kibibytes = int(status.read_text().partition("VmHWM:")[2].split()[0])
        return result, 1024 * kibibytes
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def local_environment() -> dict[str, str]:
    """Return the environment for a live run whose DDS stays on this machine."""
    return dict(os.environ, ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_LOCALHOST_ONLY="1")
