"""Long work, kept off the control thread."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, Generic, Protocol, TypeVar

from decomp_lqr_ros.errors import DecompLqrError

Result = TypeVar("Result")


class Pending(Protocol):
    """The part of a ``Future`` that a job needs."""

    def done(self) -> bool: ...
    def result(self) -> Any: ...
    def cancel(self) -> bool: ...


class Worker(Protocol):
    """The part of an ``Executor`` that a job needs."""

    def submit(self, fn: Callable[..., Any], /, *args: Any) -> Pending: ...


class Job(Generic[Result]):
    """At most one piece of work at a time, whose result is collected at a later tick."""

    def __init__(self) -> None:
        self._pending: Pending | None = None

    @property
    def running(self) -> bool:
        """Whether work was started, and its result has not been taken."""
        return self._pending is not None

    def start(self, worker: Worker, work: Callable[..., Result], *arguments: Any) -> None:
        """Have ``worker`` call ``work``, in place of any work that is running."""
        self.cancel()
        self._pending = worker.submit(work, *arguments)

    def take(self) -> Result | None:
        """Return the result once, or None while the work runs. Raises what the work raised."""
        pending = self._pending
        if pending is None or not pending.done():
            return None
        self._pending = None
        result: Result = pending.result()
        return result

    def cancel(self) -> None:
        """Drop the work, so that a late result never acts."""
        if self._pending is not None:
            self._pending.cancel()
            self._pending = None


class Immediate(Executor):
    """An executor that does the work at once, on the caller's thread."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except DecompLqrError as error:
            future.set_exception(error)
        return future
