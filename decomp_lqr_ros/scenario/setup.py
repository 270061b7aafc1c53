"""What the roles are told: the scenario with its files read, and without its plant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.formation.path import MAX_HEADING, Path
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.shapes import Shape
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.learning.prior import Prior
from decomp_lqr_ros.lqr.couplings import is_diagonal
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array, check_shape
from decomp_lqr_ros.lqr.problem import Problem, anchored_laplacian, check_anchored
from decomp_lqr_ros.robots.kind import Identification, Kind
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.scenario.groups import Groups
from decomp_lqr_ros.scenario.keys import Control, Cost, Learning, Robots


@dataclass(frozen=True, eq=False)
class Graph:
    """An adjacency matrix, with the ``name`` that it was given by."""

    name: str
    links: sparse.csr_matrix


@dataclass(frozen=True, eq=False)
class Cue:
    """A new shape, goal or graph, due ``time`` seconds into the run."""

    time: float
    shape: Shape | None
    goal: Array | None
    graph: Graph | None = None


@dataclass(frozen=True, eq=False)
class Setup:
    """``links`` is the graph's adjacency matrix; ``fingerprint`` tells scenarios apart.

    ``slowdown`` is that of the robots' profiles, once they are calibrated. A ``given_gain`` is
    kept, where a ``saved_gain`` is only started from. ``radii`` are those of ``everybody``.
    """

    names: tuple[str, ...]
    radii: Array
    links: sparse.csr_matrix
    problem: Problem
    shape: Shape
    path: Path | None
    frame: str
    world: World
    altitude: float | None
    schedule: tuple[Cue, ...]
    period: float
    duration: float
    seed: int
    control: Control
    learning: Learning
    robots: Robots
    groups: Groups
    cost_is_set: bool
    saved_gain: Gain | None
    saved_profiles: Profiles | None
    fingerprint: int
    quorum: int
    leader: str | None = None
    leader_heading: bool = True
    slowdown: float = 1.0
    given_gain: Gain | None = None

    @property
    def dimensions(self) -> int:
        """2 or 3."""
        return self.problem.m

    @property
    def takes_off(self) -> bool:
        """Whether the run begins with a take-off, and ends with a landing."""
        return self.altitude is not None

    @property
    def is_rigid(self) -> bool:
        """Whether the shape is a rigid body, such as robots under a load."""
        return self.control.shape_tolerance is not None

    @cached_property
    def identification(self) -> Identification:
        """The fleet's, which is that of the kind that can be learned least precisely."""
        return max((kind.identification for kind, _ in self.groups), key=lambda i: i.precision)

    @cached_property
    def limits(self) -> Array:
        """Each robot's largest input, before it is calibrated."""
        return self.by_robot({kind: kind.limit for kind in self.kinds()})

    @cached_property
    def everyone(self) -> Array:
        """Every agent's index."""
        return np.arange(len(self.names))

    @property
    def everybody(self) -> tuple[str, ...]:
        """The agents' names, and then any leader's."""
        return (*self.names, self.leader) if self.leader else self.names

    def kinds(self, members: Array | None = None, profiles: Profiles | None = None) -> list[Kind]:
        """A new object for each kind among the ``members``, with the fleet's ``profiles``."""
        found = []
        for kind, spec in self.groups:
            own = spec if members is None else spec.part(np.isin(spec.members, members))
            if len(own.members):
                found.append(kind(own))
                if profiles:
                    found[-1].use(profiles.part(own.members))
        return found

    def by_robot(self, values: dict[Kind, Array]) -> Array:
        """Some kinds' ``values`` in the order of the agents, with NaN for the other robots."""
        result = np.full((len(self.names), *next(iter(values.values())).shape[1:]), np.nan)
        for kind, each in values.items():
            result[kind.spec.members] = each
        return result

    def parameters(self, profiles: Profiles) -> dict[str, Array]:
        """The kinds' calibrated parameters by name, with NaN for robots that lack one."""
        found: dict[str, dict[Kind, Array]] = {}
        told = self.everyone[: len(profiles.table)]  # a journal holds only the first robots
        for kind in self.kinds(told, profiles):
            with np.errstate(divide="ignore", invalid="ignore"):
                for name, values in kind.parameters().items():
                    found.setdefault(name, {})[kind] = np.where(
                        kind.profiles.measured, values, np.nan
                    )
        return {name: self.by_robot(values)[told] for name, values in found.items()}

    def calibrated(self, profiles: Profiles) -> Response:
        """The linear agents that calibration alone gives, with zeros for those it has missed."""
        kinds = self.kinds(profiles=profiles)
        input_gain = self.by_robot({kind: kind.response.input_gain for kind in kinds})
        return Response(input_gain, self.by_robot({kind: kind.response.damping for kind in kinds}))

    def prior(self, profiles: Profiles, robots: Array) -> Prior | None:
        """What some ``robots`` are learned from, if they take velocities and have coarse sensors.

        Those would need long to show their models. One that calibration has missed gets the mean.
        """
        own = profiles.part(robots)
        if not (own.coarse and own.measured.any()) or any(
            kind.identification.linear for kind, _ in self.groups
        ):
            return None
        response = self.calibrated(profiles).part(robots)
        both = (response.input_gain, response.damping)
        return Prior(*(np.where(own.measured[:, None], a, a[own.measured].mean(0)) for a in both))

    def scaled_to(self, profiles: Profiles) -> "Setup":
        """This setup, with a cost that suits the robots if the default does not and none is set.

        A mixed fleet gets the gentlest of its kinds' costs.
        """
        slowed = replace(self, slowdown=profiles.slowdown)
        if self.cost_is_set:
            return slowed
        measured = (kind for kind in self.kinds(profiles=profiles) if kind.profiles.measured.any())
        choices = (kind.weights() for kind in measured)
        weights = min(choices, key=lambda each: each[0] / each[2] if each else 1, default=None)
        if weights is None:
            return slowed
        position, speed, effort = (float(f"{weight:.2g}") for weight in weights)
        Q0 = np.diag(np.repeat([position, speed], self.dimensions))
        R0 = effort * np.eye(self.dimensions)
        return replace(slowed, problem=Problem(self.problem.G1, self.problem.G2, Q0, R0))

    def on_graph(self, links: sparse.csr_matrix) -> "Setup":
        """With other links. Raises ``InputError`` if a part of the graph has no anchored robot."""
        old = self.problem
        G1 = anchored_laplacian(links, (old.G1 @ np.ones(old.N)).round(12))
        return replace(
            self, links=links, problem=check_anchored(Problem(G1, old.G2, old.Q0, old.R0))
        )

    def problem_of(self, members: Array) -> Problem:
        """The problem on the graph that remains among ``members``."""
        whole = self.problem
        if len(members) == whole.N:
            return whole
        anchor = (whole.G1 @ np.ones(whole.N))[members]
        G2 = whole.G2[members][:, members]
        links = self.links[members][:, members]
        try:
            return check_anchored(
                Problem(anchored_laplacian(links, anchor), G2, whole.Q0, whole.R0)
            )
        except InputError:
            # A part lost its only anchored robot, so its links to the lost become anchors.
            return Problem(whole.G1[members][:, members], G2, whole.Q0, whole.R0)

    def named(self, agents: Any) -> str:
        """Some agents' names, for a message."""
        names = [self.names[i] for i in agents]
        more = f" and {len(names) - 12} more" if len(names) > 12 else ""
        return ", ".join(names[:12]) + more


def origins_of(robots: Robots, names: Sequence[str], dimensions: int) -> Array:
    """The pose at which each robot's own frame begins: its ``start``, unless tf says.

    In Gazebo only wheel odometry has such a frame.
    """
    by_source = {"external": ("odometry", "pose"), "gazebo": ("odometry",) * (dimensions == 2)}
    placed = (robots.of(name).state in by_source.get(robots.source, ()) for name in names)
    starts = (robots.each.get(name, {}).get("start") for name in names)
    pairs = zip(starts, placed, strict=True)
    return np.array([pose_from(s if s and own else (0, 0), dimensions) for s, own in pairs])


def problem_for(links: sparse.csr_matrix, cost: Cost, n: int, m: int, hops: int | None) -> Problem:
    """The problem that a scenario's ``cost`` section describes."""
    count = links.shape[0]
    check_shape("cost.anchor", np.shape(cost.anchor), (), (count,))
    G2, Q0, R0 = (
        _matrix(name, getattr(cost, name), size)
        for name, size in (("G2", count), ("Q0", n), ("R0", m))
    )
    try:
        problem = check_anchored(Problem(anchored_laplacian(links, cost.anchor), G2, Q0, R0))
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
    pose = np.array([x, y, *(zeros + rest if dimensions == 2 else rest + zeros)], dtype=float)
    if abs(pose[3]) > MAX_HEADING:
        raise InputError(f"The heading in {list(numbers)} looks like degrees; give it in radians")
    return pose


def _matrix(name: str, value: Any, size: int) -> Any:
    value = 1.0 if isinstance(value, str) else value
    check_shape(f"cost.{name}", np.shape(value), (), (size,), (size, size))
    return np.array(value) if np.ndim(value) == 2 else sparse.diags(np.ones(size) * value)
