"""``Setup``: the scenario as the agents, learners and coordinator get it, with its files read."""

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

_MOST_NAMED = 12  # robots in one message


@dataclass(frozen=True, eq=False)
class Graph:
    """An adjacency matrix, with the ``name`` that it was given by."""

    name: str
    links: sparse.csr_matrix


@dataclass(frozen=True, eq=False)
class ScheduleEntry:
    """A new shape, goal or graph, due ``time`` seconds into the run."""

    time: float
    shape: Shape | None
    goal: Array | None
    graph: Graph | None = None


@dataclass(frozen=True, eq=False)
class Setup:
    """A resolved scenario. It has no ``plant``, so the controller cannot see the simulated truth.

    Attributes:
        names: The N agents' names.
        radii: Their radii in m, and then any leader's.
        links: The graph's adjacency matrix.
        problem: The LQR problem on that graph.
        period: The control period, in s.
        groups: The kinds of the robots.
        cost_is_set: Whether the user set Q0 or R0, which are otherwise scaled to the robots.
        saved_gain: A gain to start from, which may be learned anew.
        saved_profiles: The robots' profiles that go with that gain.
        given_gain: A gain that is kept, under ``learning.method`` none.
        fingerprint: A number that is the same on all hosts with the same scenario.
        quorum: How many agents must be ready for the fleet to start.
        slowdown: The factor by which coarse poses slow the learning, once calibration is over.

    The other attributes are the scenario keys of the same names.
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
    schedule: tuple[ScheduleEntry, ...]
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
        """The number of dimensions, which is 2 or 3."""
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
        """The fleet's settings for learning, which are those of its least precise kind."""
        settings = (kind.identification for kind, _ in self.groups)
        return max(settings, key=lambda each: each.precision)

    @cached_property
    def limits(self) -> Array:
        """Each robot's largest input, before it is calibrated."""
        return self.by_robot({kind: kind.limit for kind in self.kinds()})

    @cached_property
    def everyone(self) -> Array:
        """Every agent's index."""
        return np.arange(len(self.names))

    @property
    def names_with_leader(self) -> tuple[str, ...]:
        """The agents' names, and then any leader's."""
        return (*self.names, self.leader) if self.leader else self.names

    def kinds(self, members: Array | None = None, profiles: Profiles | None = None) -> list[Kind]:
        """Return a new object for each kind among the ``members``, with these ``profiles``."""
        found = []
        for kind, spec in self.groups:
            own = spec if members is None else spec.part(np.isin(spec.members, members))
            if len(own.members):
                found.append(kind(own))
                if profiles:
                    found[-1].use(profiles.part(own.members))
        return found

    def by_robot(self, values: dict[Kind, Array]) -> Array:
        """Return some kinds' ``values`` in the order of the agents, with NaN for other robots."""
        result = np.full((len(self.names), *next(iter(values.values())).shape[1:]), np.nan)
        for kind, each in values.items():
            result[kind.spec.members] = each
        return result

    def parameters(self, profiles: Profiles) -> dict[str, Array]:
        """Return the calibrated parameters by name, with NaN for robots that lack one."""
        found: dict[str, dict[Kind, Array]] = {}
        known = self.everyone[: len(profiles.table)]  # a journal holds only the first robots
        for kind in self.kinds(known, profiles):
            with np.errstate(divide="ignore", invalid="ignore"):
                for name, values in kind.parameters().items():
                    found.setdefault(name, {})[kind] = np.where(
                        kind.profiles.measured, values, np.nan
                    )
        return {name: self.by_robot(values)[known] for name, values in found.items()}

    def calibrated(self, profiles: Profiles) -> Response:
        """Return the linear agents by calibration alone, with no input gain where it failed."""
        kinds = self.kinds(profiles=profiles)
        input_gain = self.by_robot({kind: kind.response.input_gain for kind in kinds})
        return Response(input_gain, self.by_robot({kind: kind.response.damping for kind in kinds}))

    def prior(self, profiles: Profiles, robots: Array) -> Prior | None:
        """Return calibration's models of some ``robots`` as a prior for learning, or None.

        Only robots that take twists and have coarse poses get one, since their data alone would
        take long. A robot that is not calibrated gets the mean of the others.
        """
        own = profiles.part(robots)
        takes_forces = any(kind.identification.linear for kind, _ in self.groups)
        if takes_forces or not (own.coarse and own.measured.any()):
            return None

        def filled(values: Array) -> Array:
            return np.where(own.measured[:, None], values, values[own.measured].mean(0))

        response = self.calibrated(profiles).part(robots)
        return Prior(filled(response.input_gain), filled(response.damping))

    def scaled_to(self, profiles: Profiles) -> "Setup":
        """Return this setup with a cost that suits the robots, unless the user set one.

        A mixed fleet gets the gentlest of its kinds' costs.
        """
        slowed = replace(self, slowdown=profiles.slowdown)
        if self.cost_is_set:
            return slowed
        measured = (kind for kind in self.kinds(profiles=profiles) if kind.profiles.measured.any())
        choices = (kind.weights() for kind in measured)
        weights = min(choices, key=_stiffness, default=None)
        if weights is None:
            return slowed
        position, speed, effort = (float(f"{weight:.2g}") for weight in weights)
        Q0 = np.diag(np.repeat([position, speed], self.dimensions))
        R0 = effort * np.eye(self.dimensions)
        return replace(slowed, problem=Problem(self.problem.G1, self.problem.G2, Q0, R0))

    def on_graph(self, links: sparse.csr_matrix) -> "Setup":
        """Return this setup with other links. Raises InputError if a part has no anchored robot."""
        old = self.problem
        G1 = anchored_laplacian(links, (old.G1 @ np.ones(old.N)).round(12))
        return replace(
            self, links=links, problem=check_anchored(Problem(G1, old.G2, old.Q0, old.R0))
        )

    def problem_of(self, members: Array) -> Problem:
        """Return the problem on the graph that remains among ``members``."""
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
        """Return some agents' names for a message, with a count in place of too many."""
        names = [self.names[i] for i in agents]
        text = ", ".join(names[:_MOST_NAMED])
        if len(names) > _MOST_NAMED:
            text += f" and {len(names) - _MOST_NAMED} more"
        return text


def origins_of(robots: Robots, names: Sequence[str], dimensions: int) -> Array:
    """Return the pose ``(len(names), 4)`` in the world at which each robot's own frame begins.

    That is its ``start`` for a robot that reports in a frame of its own, and otherwise zero.
    """
    origins = np.zeros((len(names), 4))
    for row, name in enumerate(names):
        state = robots.of(name).state
        if robots.source == "gazebo":  # there, only wheel odometry has such a frame
            own_frame = state == "odometry" and dimensions == 2
        else:
            own_frame = robots.source == "external" and state != "tf"
        start = robots.start(name)
        if own_frame and start:
            origins[row] = pose_from(start, dimensions)
    return origins


def problem_for(links: sparse.csr_matrix, cost: Cost, n: int, m: int, hops: int | None) -> Problem:
    """Return the problem of a scenario's ``cost``, for agents with n states and m inputs."""
    count = links.shape[0]
    check_shape("cost.anchor", np.shape(cost.anchor), (), (count,))
    G2 = _matrix("G2", cost.G2, count)
    Q0 = _matrix("Q0", cost.Q0, n)
    R0 = _matrix("R0", cost.R0, m)
    try:
        problem = check_anchored(Problem(anchored_laplacian(links, cost.anchor), G2, Q0, R0))
    except InputError as error:
        matrix = str(error)[:2]  # the message begins with the name of the matrix
        key = "anchor" if matrix == "G1" else matrix
        raise InputError(f"cost.{key}: {error}") from None
    if hops is not None and not is_diagonal(problem.G2):
        raise InputError("control.hops needs a diagonal cost.G2")
    return problem


def pose_from(numbers: tuple[float, ...], dimensions: int) -> Array:
    """Return ``(x, y, z, heading)`` from 2 to 4 numbers. The third of three is z only in 3-D."""
    pose = np.zeros(4)
    if dimensions == 2 and len(numbers) == 3:
        pose[[0, 1, 3]] = numbers
    else:
        pose[: len(numbers)] = numbers
    if abs(pose[3]) > MAX_HEADING:
        raise InputError(f"The heading in {list(numbers)} looks like degrees; give it in radians")
    return pose


def _stiffness(weights: tuple[float, float, float] | None) -> float:
    """Return the weight on position over that on the input, which is 1 in the default cost."""
    if weights is None:
        return 1
    position, _, effort = weights
    return position / effort


def _matrix(name: str, value: Any, size: int) -> Any:
    """Return a weight as a square matrix. The value ``auto`` is the identity."""
    value = 1.0 if isinstance(value, str) else value
    check_shape(f"cost.{name}", np.shape(value), (), (size,), (size, size))
    return np.array(value) if np.ndim(value) == 2 else sparse.diags(np.ones(size) * value)
