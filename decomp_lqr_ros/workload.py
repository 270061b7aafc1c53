"""Counts the steps of long computations, so that a simulation can give them a repeatable time."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto


class Work(Enum):
    """The kinds of step that take most of a planner's or a fit's time."""

    GRID_CELL = auto()  # a cell of a map whose outline is traced
    SEARCH_CELL = auto()  # a cell of a distance transform and its graph
    SEARCH_NODE = auto()  # a node that Dijkstra's search reaches
    CLEARANCE = auto()  # a call that measures the distance to walls
    CLEARANCE_POINT = auto()  # a point of such a call
    FIELD_POINT = auto()  # a point that is looked up in a distance field
    STAGE = auto()  # a stage of dynamic programming
    CONFLICT_CHECK = auto()  # a search for robots that pass too near, as in each step of CHOMP
    CONFLICT_POINT = auto()  # a position in such a search
    RESPONSE = auto()  # a time step of the responses that calibration's fit simulates
    RESPONSE_SAMPLE = auto()  # a sample of one of those responses
    REGRESSION = auto()  # a fit of the robots' models
    FORECAST = auto()  # an estimate of the guarantee that such a fit allows
    CERTIFICATE = auto()  # a gain's stability check, with the gain's design
    CERTIFICATE_CUBE = auto()  # the cube of the number of states that such a check couples


_counter: ContextVar[Counter[Work] | None] = ContextVar("workload", default=None)


def count(work: Work, amount: int = 1) -> None:
    """Add ``amount`` steps of this kind to the count. Outside ``counting`` this does nothing."""
    counter = _counter.get()
    if counter is not None:
        counter[work] += amount


@contextmanager
def counting() -> Iterator[Counter[Work]]:
    """Count the work that is done inside."""
    counter: Counter[Work] = Counter()
    token = _counter.set(counter)
    try:
        yield counter
    finally:
        _counter.reset(token)
