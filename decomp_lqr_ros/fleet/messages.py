"""The messages between the coordinator, the agents and the learners.

Each dataclass is the only description of its message. ``fleet/forms.py`` writes, reads and checks
it by the annotations of its fields, so a new field is one line here. A method ``check`` holds any
condition that relates several fields. ``scenario`` is always the sender's fingerprint.

Shapes are in N robots, d dimensions, n = 2d states and m inputs. Times are in seconds.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache
from typing import Annotated, Any

import numpy as np

from decomp_lqr_ros.estimation.association import SIGHTING
from decomp_lqr_ros.fleet.forms import (
    Numbered,
    Numbers,
    Parts,
    PerRobot,
    RobotIndices,
    Scalar,
    Unlabelled,
    check_robots,
)
from decomp_lqr_ros.fleet.special_forms import (
    Flat,
    GainArrays,
    Joined,
    Points,
    PriorRows,
    SampleRows,
    TrackRows,
    WallOutline,
)
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.walls import Walls
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.learning.prior import Prior
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.clusters import Clusters
from decomp_lqr_ros.lqr.gain import Gain
from decomp_lqr_ros.lqr.matrices import Array, check_shape
from decomp_lqr_ros.lqr.model import Model
from decomp_lqr_ros.robots.findings import Finding
from decomp_lqr_ros.robots.profiles import FIELDS, Profiles
from decomp_lqr_ros.robots.situation import Flight, Mode
from decomp_lqr_ros.scenario.setup import Setup

LEAP_SECONDS = 5.0
"""A longer pause between ticks is taken for a jump of the clock."""

SIGMAS = 2.0
"""The standard deviations of a position that other robots keep clear of, and that are shown."""

REPORT_SECONDS = 0.25
"""The time between reports, unless one is urgent."""

NEVER_SEEN = -1.0
"""The ``doubt`` in the track of a robot that has never reported."""

FAR = -2.0
"""The ``doubt`` in the track of a robot that is too far from some agents to be sent to them."""

_LONGEST_DELAY = 10.0  # s, that a report may give
_MOST_SLOWDOWN = 100.0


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


class Condition(IntEnum):
    """The values of a track's column "fit"."""

    FAULTY = -1  # the robot has a sensor fault
    SILENT = 0
    HEALTHY = 1


class Limiter(IntEnum):
    """The values of a track's column "cut", which says what has reduced the robot's input."""

    NOTHING = 0
    SATURATION = 1
    SAFETY_FILTER = 2


@cache
def track_type(dimensions: int) -> np.dtype:
    """Return the NumPy type of a track, which is what an agent knows of its robot at one time.

    Every column holds floats, in metres, seconds and radians.
    """
    d = dimensions
    # Subscribers count on the columns' places, so a new one goes to the end.
    columns: list[Any] = [
        ("robot", float),  # its index in the fleet
        ("stamp", float),  # the time of the estimate
        ("fit", float),  # a Condition
        ("heading", float),
        ("doubt", float),  # the radius of uncertainty of its position, or NEVER_SEEN or FAR
        ("delay", float),  # from the stamp until the input acts
        ("x", float, 2 * d),  # the state at the stamp
        ("ahead", float, 2 * d),  # the state that is predicted for when the input acts
        ("stop", float, d),  # where it would come to rest
        ("u", float, d),  # the input
        ("elsewhere", float, d),  # the offset from x to a second position that it may have
        ("unseen", float, d),  # its displacement since its last pose, unless it was blocked
        ("error", float),  # the standard deviation of its localiser, beyond the doubt
        ("share", float),  # the fraction of its commands that it carries out
        ("adrift", float),  # 1 if it has only its odometry
        ("cut", float),  # a Limiter
        ("frame", float, 3),  # x, y and the turn by which sightings have corrected its odometry
        # A restarted agent needs the rest.
        ("health", float),  # a State of estimation/health.py
        ("origin", float, 4),  # x, y, z and the heading at which its own frame begins
        ("in_world", float),  # 1 if it reports in the world frame, so its start is not added
        ("carried", float),  # 1 if odometry bridges its rare poses
        ("reboot_error", float),  # the standard deviation of an origin found after a reboot
        ("turn_rate", float),  # as measured, or else as commanded
        ("clock_offset", float),  # what is added to its stamps
        ("scatter", float),  # the standard deviation that its localiser's corrections suggest
    ]
    return np.dtype(columns)


def has_position(tracks: Array) -> Array:
    """Return the mask of the ``tracks`` that hold a position: neither NEVER_SEEN nor FAR."""
    return tracks["doubt"] >= 0


def numbers_of(tracks: Array) -> Array:
    """Return a view ``(k, columns)`` of ``tracks``, which NumPy copies ten times as fast."""
    return tracks.view(float).reshape(len(tracks), tracks.itemsize // 8)


def tracks_at(tracks: Array, rows: Array) -> Array:
    """Return a copy of some ``rows`` of ``tracks``, which are given as a mask or as indices."""
    return numbers_of(tracks)[rows].view(tracks.dtype)[:, 0]


def joined_tracks(*parts: Array) -> Array:
    """Return one new array with the tracks of all ``parts``."""
    return np.concatenate([part.view(float) for part in parts]).view(parts[0].dtype)


def carried(x: Array, seconds: float | Array) -> Array:
    """Return the states ``x (N, n)`` as they are after ``seconds`` at constant velocity."""
    dimensions = x.shape[1] // 2
    later = x.copy()
    later[:, :dimensions] += seconds * x[:, dimensions:]
    return later


def tracking_errors(tracks: Array, reference: Array, stamp: float, robots: Array) -> Array:
    """Return the tracking errors ``(N, n)`` from a ``reference (N, n)`` that holds at ``stamp``.

    The rows of robots that the mask ``robots`` leaves out are zero.
    """
    errors = tracks["ahead"] - carried(reference, (tracks["stamp"] - stamp)[:, None])
    return np.where(robots[:, None], errors, 0)


_TRACKS = TrackRows(track_type)
_PROFILES = Parts(Profiles, {"table": "profiles"}, table=Numbers("N", "d + 1", len(FIELDS)))
_RESPONSE = Parts(
    Response, {"input_gain": "authority"}, input_gain=Numbers("N", "d"), damping=Numbers("N", "d")
)
_CLUSTERS = Parts(Clusters, Phi=Numbers(), Psi=Numbers())
_MODEL = Parts(Model, A=Numbers(), B=Numbers())
# NaN marks a missing sample.
_TRAJECTORY = Parts(
    Trajectory,
    {"x": "xi", "u": "v"},
    t=Numbers(limit=None),
    x=Numbers(limit=None),
    u=Numbers(limit=None),
)


@dataclass(frozen=True, eq=False)
class FleetState:
    """Every robot's state ``x (N, n)`` at ``stamp``."""

    stamp: float
    x: Array


@dataclass(frozen=True, eq=False)
class Detections:
    """What one scan has shown.

    Attributes:
        sightings: Blobs that may be teammates. There is at least one row, to name the robot.
        found: The cells of new obstacles, as complex points.
        gone: The cells of obstacles that are there no more.
        missing: The indices of teammates that are not where they report to be.
    """

    sightings: Annotated[Array, Flat(SIGHTING)]
    found: Annotated[Array, Flat(complex)]
    gone: Annotated[Array, Flat(complex)]
    missing: Annotated[Array, Flat(float)]

    @property
    def robot(self) -> int:
        """The index of the robot that has scanned."""
        return int(self.sightings["robot"][0])


@dataclass(frozen=True, eq=False)
class Telemetry:
    """Some agents' ``tracks``, and the raw states that their robots reported in one tick.

    A sample is a state without its localiser's corrections, and then the sum of those.
    """

    scenario: int
    tracks: Annotated[Array, _TRACKS]
    samples: Annotated[Readings, SampleRows()]
    detections: Annotated[tuple[Detections, ...], Joined(Detections)] = ()

    def check(self, setup: Setup) -> None:
        """Raise ``ValueError`` unless each scan names its robot, and each sighting its errors."""
        if not self.detections:
            return
        if not all(len(each.sightings) for each in self.detections):
            raise ValueError("a scan does not say whose it is")
        floats = np.concatenate([each.sightings.view(float) for each in self.detections])
        sightings = floats.view(SIGHTING)
        check_robots(sightings["robot"], setup)
        if not (sightings["along"] * sightings["across"] > 0).all():
            raise ValueError("a sighting has no error")


@dataclass(frozen=True, eq=False)
class Setpoint:
    """What the coordinator sends to the agents at every tick.

    A number or a ``PerRobot`` field reaches the agents with no further code. The tracks are
    chosen in ``fleet/wire.py``, and ``profiles`` and ``response`` travel in the ``Briefing``.

    Attributes:
        stamp: The time for which the reference holds.
        mode: What the agents are to do.
        epoch: A new one begins a new measurement.
        starts: The number of calls of ``formation/start``.
        accepted: When ``formation/accept`` was last called, or 0.
        active: Robots that are not active get no input.
        reference: Each robot's reference state.
        acceleration: The acceleration of that reference.
        traffic: Every agent's track.
        profiles: What calibration has found.
        response: The learned models, or None until there are any.
        outsiders: The track of any leader.
        parts: Each robot's ``Part``.
        errors: The members' tracking errors.
        sensed: The mean stamp of the states that gave those errors.
        verdicts: Each robot's ``Verdict``.
        mounts: The errors of each lidar's x, y, yaw and stamps.
        frames: What each track's ``frame`` should be, once scans correct them.
        last_tracks: The tracks that the agents last sent, for any that have restarted.
        bearings: The heading that a standing robot turns to, or NaN.
        inputs: The inputs from a user's law, with NaN for the robots that it leaves to K*.
    """

    scenario: int
    stamp: float
    mode: Annotated[Mode, Scalar(Mode, sent_as="B")]
    epoch: int
    starts: Annotated[int, Scalar(int, sent_as="I")]
    accepted: float
    active: Annotated[Array, PerRobot(sent_as="?", kind=bool)]
    # Positions need doubles, since a map's origin may be thousands of kilometres away.
    reference: Annotated[Array, PerRobot("n", sent_as=("<f8", "<f4"))]
    acceleration: Annotated[Array, PerRobot("d", sent_as="<f4")]
    traffic: Annotated[Array, _TRACKS]
    profiles: Annotated[Profiles, _PROFILES]
    response: Annotated[Response | None, _RESPONSE]
    outsiders: Annotated[Array, _TRACKS]
    parts: Annotated[Array, PerRobot(sent_as="u1", kind=int, limit=len(Part))]
    errors: Annotated[Array, PerRobot("n", sent_as="<f2", whole_fleet=True)]
    sensed: float
    verdicts: Annotated[Array, PerRobot(sent_as="u1", kind=int, limit=len(Verdict))]
    mounts: Annotated[Array, PerRobot(4, sent_as="<f2")]
    frames: Annotated[Array | None, PerRobot(3, sent_as="<f8")] = None
    last_tracks: Annotated[Array | None, Unlabelled()] = None
    bearings: Annotated[Array | None, PerRobot(sent_as="<f2", fill=np.nan)] = None
    inputs: Annotated[Array | None, PerRobot("d", sent_as="<f4", fill=np.nan)] = None


@dataclass(frozen=True, eq=False)
class Briefing:
    """The part of the setpoint that seldom changes. A placeholder for one has not been ``sent``."""

    scenario: int
    profiles: Annotated[Profiles, _PROFILES]
    response: Annotated[Response | None, _RESPONSE]
    sent: Annotated[bool, Unlabelled()] = True


@dataclass(frozen=True, eq=False)
class Broadcast:
    """The active ``gain`` for the agents ``members``. None withdraws the last one."""

    scenario: int
    version: int
    members: Annotated[Array, RobotIndices()]
    gain: Annotated[Gain | None, GainArrays()]

    def check(self, setup: Setup) -> None:
        """Raise ``ValueError`` unless the gain has the size of these members."""
        if self.gain is not None and self.gain.shape[0] != len(self.members):
            raise ValueError("its gain is for other members")


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The ``walls``, once a map has changed them from the scenario's."""

    scenario: int
    walls: Annotated[Walls, WallOutline()]


@dataclass(frozen=True, eq=False)
class Obstacles:
    """The ``cells`` in which lidars have seen something, as complex points."""

    scenario: int
    cells: Annotated[Array, Points()]


@dataclass(frozen=True, eq=False)
class Samples:
    """ξ and v of one learner's clusters. A new ``epoch`` makes earlier samples void.

    For the neighbour-only gain there is no T and no cluster, and the data are agents' own.
    Robots with coarse sensors are learned with a ``slowdown``, and from the mean robot's ``prior``.
    """

    scenario: int
    epoch: int
    groups: Annotated[tuple[Clusters, ...], Numbered(_CLUSTERS)]
    Q0: Annotated[Array, Numbers("n", "n")]
    R0: Annotated[Array, Numbers("m", "m")]
    data: Annotated[Trajectory, _TRAJECTORY]
    slowdown: float = 1.0
    prior: Annotated[Prior | None, PriorRows()] = None

    def check(self, setup: Setup) -> None:
        """Raise ``ValueError`` unless there are samples, of as many modes as the clusters have."""
        data = self.data
        modes = sum(group.count * group.size for group in self.groups) or data.x.shape[1]
        check_shape("xi", data.x.shape, (max(len(data.t), 1), modes, setup.problem.n))
        check_shape("v", data.u.shape, (len(data.t), modes, setup.problem.m))
        if not 1 <= self.slowdown < _MOST_SLOWDOWN:
            raise ValueError("its slowdown is out of range")


@dataclass(frozen=True, eq=False)
class Kappa:
    """A learner's κ for each of its groups, or its ``model`` if it has no clusters."""

    scenario: int
    epoch: int
    learner: int
    stacks: Annotated[tuple[Array, ...], Numbered(Numbers(), label="kappa")]
    model: Annotated[Model | None, _MODEL]
    uncertainty: Annotated[float, Scalar(float, finite=False)]

    def check(self, setup: Setup) -> None:
        """Raise ``ValueError`` unless the fleet has this learner."""
        if not 0 <= self.learner < setup.learning.learners:
            raise ValueError("it names a learner that is not in the fleet")


@dataclass(frozen=True)
class Report:
    """The status of a process of agents, or of a learner. It is sent as JSON.

    Attributes:
        node: The sender's name.
        problems: Warnings since the last report.
        members: The agents of the process.
        ready: Whether they hear the coordinator, and their robots can hear them.
        stopped: Whether their last setpoint was a stop.
        delay: The age of the states that their inputs were computed from.
        ticks: The number of ticks so far.
        missed: The number of ticks that were missed.
        findings: What is wrong with their robots.
        epoch: The measurement that gave the ``profiles``.
        profiles: The members' rows of ``Profiles.table``, or no rows.
        flight: What their drones have done.
        errors: The standard errors of those profiles.
        heard: The other agents whose references they need.
        reach: The distance in metres within which they need other robots' tracks.
        pending: The robots whose calibration has not ended.
        recalled: False until restarted agents have got their robots' last tracks.
    """

    scenario: int
    node: str
    problems: tuple[str, ...] = ()
    members: Annotated[tuple[int, ...], RobotIndices()] = ()
    ready: bool = False
    stopped: bool = False
    delay: float = 0.0
    ticks: int = 0
    missed: int = 0
    findings: tuple[Finding, ...] = ()
    epoch: int = -1
    profiles: Annotated[list[Any], Numbers(-1, "d + 1", len(FIELDS))] = field(default_factory=list)
    flight: Flight = Flight.NONE
    errors: Annotated[list[Any], Numbers(-1, 2, 4, limit=None)] = field(default_factory=list)
    heard: Annotated[tuple[int, ...], RobotIndices()] = ()
    reach: float = 0.0
    pending: Annotated[tuple[int, ...], RobotIndices()] = ()
    recalled: bool = True

    def check(self, setup: Setup) -> None:
        """Raise ``ValueError`` for an absurd delay, or for rows that are not the members'."""
        if not 0 <= self.delay < _LONGEST_DELAY:
            raise ValueError("its delay is out of range")
        check_robots(np.array([each.robot for each in self.findings], float), setup)
        rows = len(self.members) if self.profiles else 0
        if len(self.profiles) != rows or len(self.errors) != rows:
            raise ValueError("its profiles are not those of its members")
