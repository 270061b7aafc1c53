"""A plant as python-control's users give it: matrices, numbers, or a ``StateSpace``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.lqr.matrices import as_finite
from decomp_lqr_ros.lqr.model import Model, as_model
from decomp_lqr_ros.lqr.problem import Problem, check_problem


@dataclass(frozen=True, eq=False)
class Plant:
    """A ``model`` that is continuous if ``dt`` is 0, and the ``problem`` with weights to fit it."""

    problem: Problem
    model: Model
    dt: float


def is_system(value: Any) -> bool:
    """Return whether ``value`` is a system of python-control's or SciPy's, or a list of them."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    return hasattr(first, "dt")


def plant_of(problem: Problem, A: Any, B: Any, dt: Any = None, gain: Any = None) -> Plant:
    """Check A and B against the problem. A system, or one for each agent, stands for both.

    Bare matrices with no ``dt`` have the sampling time that ``gain`` was made for.
    """
    check_problem(problem)
    if is_system(A):
        if B is not None:
            raise InputError("A is a system, which has its own B. Leave B out")
        A, B, dt = _matrices_of(A, dt)
    elif B is None:
        raise InputError("B is missing. Give A and B, or a StateSpace in the place of both")
    elif dt is None:
        dt = getattr(gain, "dt", 0)
    A = np.atleast_2d(as_finite("A", A))
    B = as_finite("B", B)
    B = B.reshape(-1, 1) if B.ndim < 2 else B
    problem = problem.sized(A.shape[-1], B.shape[-1])
    return Plant(problem, as_model(A, B, problem.N, problem.n, problem.m), sampling_time(dt))


def _matrices_of(system: Any, dt: Any) -> tuple[Any, Any, float]:
    """Return the A, B and sampling time of one system, or lists of A and B for a list of them."""
    is_list = isinstance(system, list | tuple)
    systems = system if is_list else [system]
    if not all(hasattr(each, "A") and hasattr(each, "B") for each in systems):
        raise InputError(
            "A system must be a StateSpace, since Q0 weighs its states. Use ss(system)"
        )
    times = {sampling_time(each.dt) for each in systems}
    if dt:
        times.add(sampling_time(dt))
    if len(times) > 1:
        raise InputError(f"The sampling times differ: {sorted(times)}, where 0 is continuous")
    if is_list:
        return [each.A for each in systems], [each.B for each in systems], times.pop()
    return system.A, system.B, times.pop()


def sampling_time(dt: Any) -> float:
    """Return ``dt`` in seconds, or 0 for continuous time. As in python-control, True means 1."""
    seconds = as_finite("dt", dt or 0)
    if seconds.ndim or seconds < 0:
        raise InputError(f"dt must be 0 for continuous time, or the sampling time, but is {dt!r}")
    return float(seconds)
