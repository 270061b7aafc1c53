"""What the roles are told: the scenario with its files read, and without its plant."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.formation.path import MAX_HEADING, Path
from decomp_lqr_ros.formation.shapes import Shape
from decomp_lqr_ros.lqr.couplings import is_diagonal
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array, check_shape
from decomp_lqr_ros.lqr.problem import Problem, anchored_laplacian
from decomp_lqr_ros.scenario.keys import Control, Cost, Learning


@dataclass(frozen=True, eq=False)
class Cue:
    """A new shape or goal, due ``time`` seconds into the run."""

    time: float
    shape: Shape | None
    goal: Array | None


@dataclass(frozen=True, eq=False)
class Setup:
    """``links`` is the graph's adjacency matrix; ``fingerprint`` tells scenarios apart.

    With ``by_velocity`` the robots' input is a velocity command, otherwise a force.
    """

    names: tuple[str, ...]
    links: sparse.csr_matrix
    problem: Problem
    shape: Shape
    path: Path | None
    schedule: tuple[Cue, ...]
    period: float
    duration: float
    seed: int
    control: Control
    learning: Learning
    by_velocity: bool
    saved_gain: Gain | None
    fingerprint: int

    @property
    def dimensions(self) -> int:
        """2 or 3."""
        return self.problem.m

    @property
    def limit(self) -> float:
        """The largest input."""
        return self.control.max_speed if self.by_velocity else self.control.max_force

    @property
    def stiffness(self) -> float:
        """The rate, in 1/s, of the safety filter: brisk, but well below that of the ticks."""
        return min(6.0, 0.3 / self.period)

    @cached_property
    def everyone(self) -> Array:
        """Every agent's index."""
        return np.arange(len(self.names))

    def problem_of(self, members: Array) -> Problem:
        """The problem on the graph that remains among ``members``."""
        whole = self.problem
        if len(members) == whole.N:
            return whole
        anchor = (whole.G1 @ np.ones(whole.N))[members]
        G2 = whole.G2[members][:, members]
        links = self.links[members][:, members]
        try:
            return Problem(anchored_laplacian(links, anchor), G2, whole.Q0, whole.R0)
        except InputError:
            # A part lost its only anchored robot, so its links to the lost become anchors.
            return Problem(whole.G1[members][:, members], G2, whole.Q0, whole.R0)

    def named(self, agents: Any) -> str:
        """Some agents' names, for a message."""
        names = [self.names[i] for i in agents]
        more = f" and {len(names) - 12} more" if len(names) > 12 else ""
        return ", ".join(names[:12]) + more


def problem_for(links: sparse.csr_matrix, cost: Cost, n: int, m: int, hops: int | None) -> Problem:
    """The problem that a scenario's ``cost`` section describes."""
    count = links.shape[0]
    check_shape("cost.anchor", np.shape(cost.anchor), (), (count,))
    G2, Q0, R0 = (
        _matrix(name, getattr(cost, name), size)
        for name, size in (("G2", count), ("Q0", n), ("R0", m))
    )
    try:
        problem = Problem(anchored_laplacian(links, cost.anchor), G2, Q0, R0)
    except InputError as error:
        key = "anchor" if str(error).startswith("G1") else str(error)[:2]
        raise InputError(f"cost.{key}: {error}") from None
    if hops is not None and not is_diagonal(problem.G2):
        raise InputError("control.hops needs a diagonal cost.G2")
    return problem


def pose_from(numbers: tuple[float, ...], dimensions: int) -> Array:
    """``(x, y, z, heading)`` from two to four numbers. The third of three is z only in 3-D."""
    x, y, *rest = numbers
    zeros = [0.0] * (2 - len(rest))
    pose = np.array([x, y, *(zeros + rest if dimensions == 2 else rest + zeros)])
    if abs(pose[3]) > MAX_HEADING:
        raise InputError(f"The heading in {list(numbers)} looks like degrees; give it in radians")
    return pose


def _matrix(name: str, value: Any, size: int) -> Any:
    check_shape(f"cost.{name}", np.shape(value), (), (size,), (size, size))
    return np.array(value) if np.ndim(value) == 2 else sparse.diags(np.ones(size) * value)
