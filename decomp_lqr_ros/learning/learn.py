"""Algorithm 2: a fleet's gain from data alone. ``study`` has the steps behind these functions."""

import warnings
from functools import partial
from typing import Any

from decomp_lqr_ros.errors import (
    DataError,
    DecompLqrWarning,
    InputError,
)
from decomp_lqr_ros.learning.discrete import learn_discrete
from decomp_lqr_ros.learning.study import Study, studied
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import check_shape
from decomp_lqr_ros.lqr.plant import sampling_time
from decomp_lqr_ros.lqr.problem import Problem, check_problem


def learn(
    problem: Problem,
    trajectory: Trajectory,
    *,
    method: str = "regression",
    data: str = "modal",
    refine: bool = False,
    hops: int | None = None,
    decomposition: str = "congruence",
    initial_gain: Any = None,
    dt: float | None = None,
) -> Gain:
    """Learn the optimal gain from ``trajectory``, with no model.

    Inputs that act late, low-passed velocities and a physical coupling along the graph are found
    and allowed for, with a warning that gives the figures.

    Args:
        problem: The cost to minimise.
        trajectory: The fleet's recorded states and inputs.
        method: Pooled ``"regression"``, or the paper's ``"adp"``.
        data: With ``"modal"`` a cluster learns from its transformed states. With ``"agent"``,
            mode i learns from agent i, as in the paper's experiment.
        refine: Whether to go on to the optimum of a fleet whose agents differ.
        hops: If given, the result is the neighbour-only gain that looks so many edges far.
        decomposition: The method of ``decompose``.
        initial_gain: One agent's stabilising gain ``(m, n)``, from which ADP may start.
        dt: If given, the samples are the steps of x⁺ = Ax + Bu, and the gain is that of
            ``solve(…, dt=dt)``.

    Returns:
        The gain, which carries what ``guarantee`` needs.

    Raises:
        DataError: The data do not determine the gain.
    """
    step = sampling_time(dt)
    if step:
        if (
            method != "regression"
            or data != "modal"
            or hops is not None
            or initial_gain is not None
        ):
            raise InputError(
                "With dt, leave out method, data, hops and initial_gain: "
                "they are for continuous time"
            )
        return learn_discrete(_sized(problem, trajectory), trajectory, step, refine, decomposition)
    study = _study_of(
        problem,
        trajectory,
        method=method,
        data=data,
        hops=hops,
        decomposition=decomposition,
        initial_gain=initial_gain,
    )
    return study.gain(refine)


def iterates(
    problem: Problem,
    trajectory: Trajectory,
    *,
    data: str = "modal",
    decomposition: str = "congruence",
    initial_gain: Any = None,
) -> list[Gain]:
    """Return the gain after each step of policy iteration.

    The arguments are those of ``learn``, and the last gain is that of ``learn(method="adp")``.
    """
    study = _study_of(
        problem,
        trajectory,
        method="adp",
        data=data,
        decomposition=decomposition,
        initial_gain=initial_gain,
    )
    return study.iterates()


def _sized(problem: Problem, trajectory: Trajectory) -> Problem:
    """Check the problem and the trajectory, and return the problem with weights of their size."""
    check_problem(problem)
    if not isinstance(trajectory, Trajectory):
        raise InputError("trajectory must be a Trajectory(t, x, u)")
    if len(trajectory.t) < 3:
        raise DataError(f"Too little data: the trajectory has {len(trajectory.t)} samples")
    problem = problem.sized(trajectory.x.shape[2], trajectory.u.shape[2])
    samples = len(trajectory.t)
    check_shape("The trajectory's x", trajectory.x.shape, (samples, problem.N, problem.n))
    check_shape("The trajectory's u", trajectory.u.shape, (samples, problem.N, problem.m))
    return problem


def _study_of(problem: Problem, trajectory: Trajectory, **options: Any) -> Study:
    """Return a study of the whole trajectory, and warn of anything unusual that it found."""
    problem = _sized(problem, trajectory)
    new_study = partial(Study, problem, trajectory.period, len(trajectory.t), **options)
    study = studied(new_study, trajectory.pieces)
    if finding := study.timing or study.misfit or study.coupled:
        warnings.warn(str(finding), DecompLqrWarning, stacklevel=3)
    return study
