"""What the roles are told: the scenario with its files read, and without its plant."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.formation.path import MAX_HEADING, Path
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.shapes import DOWNWASH, Shape
from decomp_lqr_ros.formation.world import World
from decomp_lqr_ros.lqr.couplings import is_diagonal
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array, check_shape
from decomp_lqr_ros.lqr.problem import Problem, anchored_laplacian
from decomp_lqr_ros.scenario.keys import Control, Cost, Learning, Robots
from decomp_lqr_ros.scenario.profiles import FIELDS, Profiles

_BRISKEST, _WORTH_SCALING = 2.5, 1.2  # times the default's stiffness
_DRONE_TILTING = 0.25  # s to tilt, at which a drone bears the default's stiffness
_SERVED = (0.13, 8.0)  # kg: the 0.2 to 5 that the default cost suits, and a rough first estimate


@dataclass(frozen=True, eq=False)
class Cue:
    """A new shape or goal, due ``time`` seconds into the run."""

    time: float
    shape: Shape | None
    goal: Array | None


@dataclass(frozen=True, eq=False)
class Setup:
    """``links`` is the graph's adjacency matrix; ``fingerprint`` tells scenarios apart."""

    names: tuple[str, ...]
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
    cost_is_set: bool
    saved_gain: Gain | None
    saved_profiles: Profiles | None
    fingerprint: int

    @property
    def dimensions(self) -> int:
        """2 or 3."""
        return self.problem.m

    @property
    def by_velocity(self) -> bool:
        """Whether the robots' input is a velocity command, and not a force."""
        return self.robots.command != "wrench"

    @property
    def differential(self) -> bool:
        """Whether the robots cannot move sideways."""
        return self.robots.drive == "differential"

    @property
    def flying(self) -> bool:
        """Whether the robots are drones."""
        return self.altitude is not None

    @property
    def floor(self) -> float:
        """The height of the floor under drones."""
        return float(self.world.arena[-1, 0])

    @property
    def stretch(self) -> Array | float:
        """The safe distance along each axis, in times ``control.safe_distance``."""
        return np.array([1, 1, DOWNWASH]) if self.flying else 1.0

    @property
    def look_ahead(self) -> float:
        """How far before a robot's centre the point lies that holds its slot."""
        return (self.robots.look_ahead or 0.0) * self.differential

    @property
    def precise(self) -> float:
        """The relative error at which a model is good enough to end the probing.

        A gap goes as the square of it, and hardly depends on the lag of a robot that takes
        velocities.
        """
        return 0.1 if self.by_velocity else 0.005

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

    def response_of(self, profiles: Profiles) -> Response:
        """The linear agents that the drives make of the robots."""
        return profiles.response(self.by_velocity, self.period, self.robots.smoothing)

    def scaled_to(self, profiles: Profiles) -> "Setup":
        """This setup, with a cost that suits the robots if the default does not and none is set."""
        if self.cost_is_set or not profiles.measured.any():
            return self
        known = profiles.part(profiles.measured)
        weights = None if self.by_velocity else _for_forces(known)
        if self.differential:
            weights = _for_wheels(known, self.limit)
        if self.flying:
            weights = _for_drones(known)
        if weights is None:
            return self
        position, speed, effort = (float(f"{weight:.2g}") for weight in weights)
        Q0 = np.diag(np.repeat([position, speed], self.dimensions))
        R0 = effort * np.eye(self.dimensions)
        return replace(self, problem=Problem(self.problem.G1, self.problem.G2, Q0, R0))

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


def _for_forces(profiles: Profiles) -> tuple[float, float, float] | None:
    """The weights on position, velocity and input for a mass that the default does not serve.

    Inputs are priced by the force that moves the robot a metre in about a second, and velocities
    only as far as mass, not drag, resists.
    """
    authority, damping = (np.median(profiles[name][:, :-1]) for name in FIELDS[:2])
    mass, drag = 1 / authority, max(damping, 0) / authority
    if _SERVED[0] < mass < _SERVED[1]:
        return None
    return 1, (mass / (mass + drag)) ** 2, 1 / (mass + drag) ** 2


def _for_wheels(profiles: Profiles, top: float) -> tuple[float, float, float] | None:
    """Likewise for differential drives, which fall behind while they turn and would crawl after.

    Positions weigh as much more as the robots can brake and turn to make up for.
    """
    turning = (profiles["rate"] * profiles.scale)[:, -1].min()
    briskness = min(_BRISKEST, profiles.braking.min() / top, 1.4 * np.sqrt(turning))
    return (briskness**2, 1 / briskness, 1) if briskness > _WORTH_SCALING else None


def _for_drones(profiles: Profiles) -> tuple[float, float, float]:
    """An autopilot sees to the velocity, and feeding it back again would only excite the attitude.

    Positions weigh less for drones that are slow to tilt.
    """
    position = min(_DRONE_TILTING / max(profiles["tilting"].max(), 1e-3), 1.5) ** 2
    return position, position / 20, 1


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
    value = 1.0 if isinstance(value, str) else value
    check_shape(f"cost.{name}", np.shape(value), (), (size,), (size, size))
    return np.array(value) if np.ndim(value) == 2 else sparse.diags(np.ones(size) * value)
