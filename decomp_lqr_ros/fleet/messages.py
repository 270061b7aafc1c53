"""What the roles say to each other. ``scenario`` is always the sender's fingerprint."""

from dataclasses import dataclass
from enum import IntEnum

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.clusters import Clusters
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model


class Mode(IntEnum):
    """What the agents are to do."""

    WAIT = 0
    PROBE = 1
    TRACK = 2
    BRAKE = 3
    STOP = 4
    FINISH = 5


@dataclass(frozen=True, eq=False)
class FleetState:
    """Every robot's state ``(N, n)`` at ``stamp``."""

    stamp: float
    x: Array


@dataclass(frozen=True, eq=False)
class Orders:
    """The reference ``(N, n)`` and its acceleration at ``stamp``, sent every tick.

    Robots that are not ``active`` get no input. ``response`` is None until a model is learned.
    Agents with the neighbour-only gain do not listen to the fleet's state, so ``traffic``
    carries it for their safety filter alone.
    """

    scenario: int
    stamp: float
    mode: Mode
    active: Array
    reference: Array
    acceleration: Array
    response: Response | None
    traffic: FleetState | None


@dataclass(frozen=True, eq=False)
class Broadcast:
    """The gain in force for the agents ``members``; None withdraws the last one."""

    scenario: int
    version: int
    members: Array
    gain: Gain | None


@dataclass(frozen=True, eq=False)
class Samples:
    """ξ and v of one learner's clusters. A new ``epoch`` makes earlier samples void.

    For the neighbour-only gain there is no T and no cluster, and the data are agents' own.
    """

    scenario: int
    epoch: int
    groups: tuple[Clusters, ...]
    data: Trajectory


@dataclass(frozen=True, eq=False)
class Kappa:
    """A learner's κ for each of its groups, or its ``model`` if it has no clusters."""

    scenario: int
    epoch: int
    learner: int
    stacks: tuple[Array, ...]
    model: Model | None
    uncertainty: float


@dataclass(frozen=True)
class Report:
    """How a process of agents, or a learner, is doing.

    Agents are ``ready`` once they hear the coordinator and their robots can hear them.
    ``delay`` is the age of the states that its inputs were computed from.
    """

    scenario: int
    node: str
    problems: tuple[str, ...] = ()
    members: tuple[int, ...] = ()
    ready: bool = False
    stopped: bool = False
    delay: float = 0.0
    ticks: int = 0
    missed: int = 0
