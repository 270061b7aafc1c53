"""Planning and fitting take simulated time, by a count of their steps. So a run is repeatable."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.workload import Work, counting

SECONDS = {
    Work.GRID_CELL: 1e-8,
    Work.SEARCH_CELL: 1e-7,
    Work.SEARCH_NODE: 3.5e-7,
    Work.CLEARANCE: 3.5e-4,
    Work.CLEARANCE_POINT: 2e-6,
    Work.FIELD_POINT: 1.2e-7,
    Work.STAGE: 6e-5,
    Work.CONFLICT_CHECK: 5e-4,
    Work.CONFLICT_POINT: 1.4e-6,
    Work.RESPONSE: 2.2e-5,
    Work.RESPONSE_SAMPLE: 1.3e-7,
    Work.REGRESSION: 5e-3,
    Work.FORECAST: 1e-2,
    Work.CERTIFICATE: 6e-3,
    Work.CERTIFICATE_CUBE: 5e-9,
}
"""The time of each kind of step on one core of the machine that ``docs/performance.md`` names."""

_HAND_OVER = 2e-3  # s to pass any work to a thread or a process, and its result back


@dataclass(eq=False)
class Clock:
    """The simulation's time."""

    now: float = 0.0


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Do the work. Return its result or the user's error that it raised, and its simulated time."""
    with counting() as steps:
        try:
            result = work(*arguments)
        except DecompLqrError as error:
            result = error
    return result, _HAND_OVER + sum(SECONDS[kind] * amount for kind, amount in steps.items())


@dataclass(eq=False)
class SimulatedFuture:
    """An ``outcome`` that is held back until it is ``due``."""

    clock: Clock
    due: float
    outcome: Any

    def done(self) -> bool:
        """Whether the work would have finished by now."""
        return self.clock.now >= self.due

    def result(self) -> Any:
        """Return the work's result, or raise what the work raised."""
        if isinstance(self.outcome, DecompLqrError):
            raise self.outcome
        return self.outcome

    def cancel(self) -> bool:
        """Return False, since work that has begun cannot be cancelled."""
        return False


class SimulatedWorker:
    """A thread or a process, which does one piece of work after the other."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._free_at = 0.0

    def submit(self, fn: Callable[..., Any], /, *args: Any) -> SimulatedFuture:
        """Do the work now, and give its result when it would have finished."""
        outcome, seconds = timed(fn, *args)
        self._free_at = max(self._free_at, self._clock.now) + seconds
        return SimulatedFuture(self._clock, self._free_at, outcome)
