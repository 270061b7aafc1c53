"""Hands a sweep's runs to joblib: to this machine's cores, or to a Dask cluster."""

import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager

from joblib import Parallel, delayed, effective_n_jobs, parallel_config

from decomp_lqr_ros.errors import InputError, MissingExtraError
from decomp_lqr_ros.sweep.plan import Variant
from decomp_lqr_ros.sweep.trial import Figures, failed, figures_of

Run = tuple[Variant, int]
"""A variant and a seed."""

_CONNECT_TIMEOUT = 10.0  # s
_DIED = "The run's process died, as when a law crashes in compiled code or memory runs out"


def results(runs: Sequence[Run], jobs: int, dask: str | None) -> Iterator[tuple[Run, Figures]]:
    """Yield each run with its figures, as it ends. ``jobs`` is −1 for all cores."""
    left = dict(enumerate(runs))
    with _backend(dask) as worker_died:
        while left:
            try:
                for number, figures in _in_parallel(left, jobs):
                    yield left.pop(number), figures
            except worker_died:
                # Any of the runs that had begun may be to blame, so each is tried alone.
                for number in [*left][: 2 * effective_n_jobs(jobs)]:
                    try:
                        ((_, figures),) = _in_parallel({number: left[number]}, jobs)
                    except worker_died:
                        figures = failed(_DIED)
                    yield left.pop(number), figures


def _in_parallel(runs: dict[int, Run], jobs: int) -> Iterator[tuple[int, Figures]]:
    calls = [delayed(_numbered)(number, *run) for number, run in runs.items()]
    return Parallel(jobs, return_as="generator_unordered", batch_size=1)(calls)


def _numbered(number: int, variant: Variant, seed: int) -> tuple[int, Figures]:
    return number, figures_of(variant, seed)


@contextmanager
def _backend(dask: str | None) -> Iterator[type[Exception]]:
    """Choose joblib's backend, and yield the error that it raises when a worker has died."""
    if dask is None:  # Ctrl-C is for the sweep, which ends its workers
        ignore_ctrl_c = (signal.SIGINT, signal.SIG_IGN)
        with parallel_config("loky", initializer=signal.signal, initargs=ignore_ctrl_c):
            yield BrokenExecutor
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise MissingExtraError("--dask", "dask") from None
    with ExitStack() as stack:
        try:
            stack.enter_context(Client(dask, timeout=_CONNECT_TIMEOUT))
        except (OSError, ValueError) as error:
            raise InputError(f"--dask: no scheduler answers at {dask}: {error}") from None
        with parallel_config("dask"):
            yield KilledWorker
