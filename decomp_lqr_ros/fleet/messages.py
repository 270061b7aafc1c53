"""What the roles say to each other. ``scenario`` is always the sender's fingerprint."""

from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.learning.prior import Prior
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.clusters import Clusters
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.robots.findings import Finding
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Flight, Mode

LEAP_SECONDS = 5.0
"""A longer pause between ticks is taken for a jump of the clock."""

SIGMAS = 2.0
"""The standard deviations of a position that the others keep clear of, and that people are told."""

REPORT_SECONDS = 0.25
"""The time between reports that bring no news."""


FAR = -2.0
"""The ``doubt`` in the track of a robot that is too far from some agents to be told of."""


class OtherScenarioError(ValueError):
    """The message comes from a node with a different scenario."""


class Part(IntEnum):
    """What one robot is to do. A newcomer waits, is calibrated and probes, apart from the rest."""

    MEMBER = 0
    WAITING = 1
    CALIBRATING = 2
    PROBING = 3
    LEAVING = 4
    OUT = 5


class Verdict(IntEnum):
    """Evidence on a robot's health that only the coordinator has."""

    NONE = 0
    SIGHTED = 1  # teammates' lidars find it where it reports to be
    MISSING = 2  # they find that place vacant
    STUCK = 3  # probing has not moved it


@cache
def track_type(dimensions: int) -> np.dtype:
    """What an agent knows of its robot at ``stamp``.

    ``x`` is the state then, and ``ahead`` the state when the input ``u`` acts, which is ``delay``
    later. ``stop`` is where the robot would come to rest. ``fit`` is 1, or 0 if it is silent, or
    −1 if it has a sensor fault. It is within ``doubt`` of ``x``, or of the place ``elsewhere``
    from there. A negative ``doubt`` means that it was never seen. Beyond that, its localiser may be
    off by an ``error``, which is a standard deviation. It has come ``unseen`` metres since its last
    pose, unless it was blocked. It carries out a ``share`` of its commands. One that is ``adrift``
    has only its odometry, which sightings of teammates have moved by ``frame``: x, y and a turn.
    Its input was ``cut`` by its limit if that is 1, and by the safety filter if it is 2.

    The rest is what a restarted agent needs. ``health`` is a ``State`` of ``estimation/health.py``.
    The robot's own frame begins at ``origin``: x, y, z and a heading. It reports ``in_world`` if
    its start is not to be added, and is ``carried`` if odometry bridges its rare poses. An origin
    that was found after a reboot has the standard deviation ``reboot_error``. The robot turns, or
    is told to, at ``turn_rate``, and ``clock_offset`` is added to its stamps. Its localiser's
    corrections suggest the standard deviation ``scatter``.
    """
    d = dimensions
    # Subscribers count on the columns' places, so a new one goes to the end.
    fields: list[Any] = [(name, float) for name in ("robot", "stamp", "fit", "heading", "doubt")]
    fields += [("delay", float), ("x", float, 2 * d), ("ahead", float, 2 * d)]
    fields += [(name, float, d) for name in ("stop", "u", "elsewhere", "unseen")]
    fields += [(name, float) for name in ("error", "share", "adrift", "cut")]
    fields += [("frame", float, 3), ("health", float), ("origin", float, 4)]
    fields += [(name, float) for name in ("in_world", "carried", "reboot_error")]
    fields += [(name, float) for name in ("turn_rate", "clock_offset", "scatter")]
    return np.dtype(fields)


def numbers_of(tracks: Array) -> Array:
    """A plain view ``(k, numbers)``. NumPy copies that ten times as fast as field by field."""
    return tracks.view(float).reshape(len(tracks), tracks.itemsize // 8)


def tracks_at(tracks: Array, rows: Array) -> Array:
    """A copy of some ``rows``, which are a mask or numbers."""
    return numbers_of(tracks)[rows].view(tracks.dtype)[:, 0]


def joined_tracks(*parts: Array) -> Array:
    """A copy of all ``parts``, as one."""
    return np.concatenate([part.view(float) for part in parts]).view(parts[0].dtype)


def carried(x: Array, seconds: float | Array) -> Array:
    """States ``(N, n)`` after ``seconds`` at constant velocity."""
    dimensions = x.shape[1] // 2
    later = x.copy()
    later[:, :dimensions] += seconds * x[:, dimensions:]
    return later


def errors_of(tracks: Array, reference: Array, stamp: float, robots: Array) -> Array:
    """Those of the marked ``robots`` from a ``reference`` at ``stamp``, and zero for the others."""
    errors = tracks["ahead"] - carried(reference, (tracks["stamp"] - stamp)[:, None])
    return np.where(robots[:, None], errors, 0)


@dataclass(frozen=True, eq=False)
class FleetState:
    """Every robot's state ``(N, n)`` at ``stamp``."""

    stamp: float
    x: Array


@dataclass(frozen=True, eq=False)
class Detections:
    """One scan's ``sightings``, of which there is at least one row, and its other news.

    Obstacles' cells are ``found`` or ``gone``, as complex points. Some teammates are ``missing``
    from their places.
    """

    sightings: Array
    found: Array
    gone: Array
    missing: Array

    @property
    def robot(self) -> int:
        """The one that has scanned."""
        return int(self.sightings["robot"][0])


@dataclass(frozen=True, eq=False)
class Telemetry:
    """Some agents' ``tracks``, and the raw states that their robots reported in one tick.

    A sample is a state without its localiser's corrections, and then the sum of those.
    """

    scenario: int
    tracks: Array
    samples: Readings
    detections: tuple[Detections, ...] = ()


@dataclass(frozen=True, eq=False)
class Setpoint:
    """The reference ``(N, n)`` and its acceleration at ``stamp``, sent every tick.

    Robots that are not ``active`` get no input. ``response`` is None until a model is learned,
    ``traffic`` holds every agent's track, and ``outsiders`` any leader's.
    A new ``epoch`` begins a new measurement. ``starts`` counts the calls of ``formation/start``,
    and ``formation/accept`` was last called at the time ``accepted``, or 0. ``frames`` are the
    tracks' own as they should be, once scans correct them. ``parts`` has each robot's ``Part``.
    ``errors`` are the members' from the reference, by states that were ``sensed`` at that time.
    ``verdicts`` has each robot's ``Verdict``, and ``mounts`` the errors of its lidar's x, y, yaw
    and stamps. ``last_tracks`` are those that the agents have sent, for any that have restarted.
    A robot that stands turns to its one of any ``bearings``, unless that is NaN. A user's law
    gives ``inputs (N, d)``, which are NaN for the robots that it leaves to K*.
    """

    scenario: int
    stamp: float
    mode: Mode
    epoch: int
    starts: int
    accepted: float
    active: Array
    reference: Array
    acceleration: Array
    traffic: Array
    profiles: Profiles
    response: Response | None
    outsiders: Array
    parts: Array
    errors: Array
    sensed: float
    verdicts: Array
    mounts: Array
    frames: Array | None = None
    last_tracks: Array | None = None
    bearings: Array | None = None
    inputs: Array | None = None


@dataclass(frozen=True, eq=False)
class Briefing:
    """The part of the setpoint that seldom changes. A stand-in for one has not been ``sent``."""

    scenario: int
    profiles: Profiles
    response: Response | None
    sent: bool = True


@dataclass(frozen=True, eq=False)
class Broadcast:
    """The active gain for the agents ``members``; None withdraws the last one."""

    scenario: int
    version: int
    members: Array
    gain: Gain | None


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The ``walls``, once a map has changed them from the scenario's."""

    scenario: int
    walls: Walls


@dataclass(frozen=True, eq=False)
class Obstacles:
    """The ``cells`` in which lidars have seen something, as complex points."""

    scenario: int
    cells: Array


@dataclass(frozen=True, eq=False)
class Samples:
    """ξ and v of one learner's clusters. A new ``epoch`` makes earlier samples void.

    For the neighbour-only gain there is no T and no cluster, and the data are agents' own.
    Robots with coarse sensors are learned with a ``slowdown``, and from the mean robot's ``prior``.
    """

    scenario: int
    epoch: int
    groups: tuple[Clusters, ...]
    Q0: Array
    R0: Array
    data: Trajectory
    slowdown: float = 1.0
    prior: Prior | None = None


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
    ``delay`` is the age of the states that its inputs were computed from. ``profiles`` is the
    members' table from the measurement ``epoch``, and ``errors`` their standard errors. They
    need the references of the agents ``heard`` too, and the tracks of robots within ``reach``.
    The calibration of some robots is still ``pending``. Until the agents have ``recalled`` what is
    known of their robots, they are sent that.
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
    findings: tuple[Finding, ...] = ()
    epoch: int = -1
    profiles: list[Any] = field(default_factory=list)
    flight: Flight = Flight.NONE
    errors: list[Any] = field(default_factory=list)
    heard: tuple[int, ...] = ()
    reach: float = 0.0
    pending: tuple[int, ...] = ()
    recalled: bool = True
