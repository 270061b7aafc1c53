"""The interface between the controller and one kind of robot, such as differential drives.

A new kind is a subclass of ``Kind``, in a file of its own in this folder. In the shapes below, R is
the number of robots of the kind, and d is the number of dimensions.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from decomp_lqr_ros.estimation.motion import Motion
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.axis_record import AxisFit, Record
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.findings import Finding
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.pulses import Pulses
from decomp_lqr_ros.robots.situation import Flight, Situation, Wanted
from decomp_lqr_ros.safety.barrier import Constraints, Gaps

_TURN_GUST = 1.2  # rad/s, or rad/s², the largest expected disturbance of the turn


@dataclass(frozen=True, eq=False)
class Spec:
    """The scenario's settings for the robots of one kind. Each array has shape ``(R,)``.

    Attributes:
        members: The robots' indices in the fleet.
        has_twist: Whether a robot reports its velocity as well as its pose.
        reverses: Whether a robot may be driven backwards.
        period: The control period, in s.
        floor: The height of the floor, in m.

    The other attributes are the scenario keys of the same names.
    """

    members: Array
    names: Array
    max_speed: Array
    has_twist: Array
    reverses: Array
    period: float
    dimensions: int
    max_force: float
    max_turn_rate: float
    radii: Array
    look_ahead: float
    smoothing: float
    command_frame: str
    twist_frame: str
    altitude: float | None
    floor: float
    shape_tolerance: float | None = None

    def part(self, rows: Array) -> "Spec":
        """Return the settings of the robots ``rows``, which are indices or a mask."""
        arrays = {name: value[rows] for name, value in vars(self).items() if np.ndim(value)}
        return replace(self, **arrays)


@dataclass(frozen=True)
class Identification:
    """The settings for learning a kind's model, and for detecting that it has changed.

    Attributes:
        linear: Whether the robots obey the paper's linear model for any input.
        gap: Probing ends once the data guarantee this relative gap to the optimal cost.
        precision: The relative error at which a learner sends its κ.
        first_try: The seconds of data after which a learner first tries.
        patience: The seconds after which it sends any usable κ.
        tolerance: The relative misfit of the model that counts as a change.
        change_seconds: The seconds for which that misfit must last.
    """

    linear: bool
    gap: float
    precision: float
    first_try: float
    patience: float
    tolerance: float
    change_seconds: int


class Kind(ABC):
    """All robots of one kind in a process, as arrays.

    To the rest of the controller, every robot is the paper's linear agent: v̇ = gain·u − damping·v
    on each axis. The kind turns the input u ``(R, d)`` into the command ``(R, d + 1)`` that the
    real robot takes, whose last column is the turn.

    Attributes:
        gain, damping: The linear agent's parameters, ``(R, d + 1)``.
        delay: The seconds until a command acts, ``(R, d + 1)``.
        limit: The largest length of the input, ``(R,)``.
        braking: The deceleration that each robot can reach, ``(R,)`` in m/s².
        reaction: The seconds until a robot begins to brake.
        coasting: Under ``hold``, a robot goes on for at most these seconds times its speed.
        tempo: The probing signal is played at this multiple of its usual speed.
        applied: The last input, as the learners get it, ``(R, d)``.
        modelled: The input ``(R, d + 1)`` with which the linear agent would move as the real robot
            is expected to. The state filter predicts with it.
        look_ahead: The metres by which the controlled point lies ahead of the robot's centre.
        in_body: Whether commands are in the robot's own frame.
        turned: The mask of the robots that have passed a ``TurnTest``.
        flight: How far the drones are with a take-off or a landing.
        grounded: The mask of the drones that may be standing on the floor.
        ground: The height that each drone's sensor reads on the floor, in m, once that is found.
        findings: What the kind has found wrong with its robots.
    """

    drive: ClassVar[str]
    """The value of ``robots.drive`` that chooses this kind."""
    takes: ClassVar[tuple[str, ...]]
    """The values of ``robots.command`` that it accepts."""
    body: ClassVar[str]
    """The name of its simulated model, in ``sim/bodies.py``."""
    identification: ClassVar[Identification]
    takes_off: ClassVar[bool] = False
    """Whether it is the kind for a scenario with an ``altitude``."""
    coasts: ClassVar[bool] = False
    """Whether a robot that is commanded zero keeps moving."""
    turns_round: ClassVar[bool] = False
    """Whether a robot can get anywhere without reversing."""
    settling: ClassVar[float] = 2.0
    """Seconds in which robots that were driven come to rest, to be calibrated again."""
    downwash: ClassVar[float] = 1.0
    """The multiple of the safe distance that robots keep above each other."""
    own_speed: ClassVar[float] = 0.0
    """The speed at which a robot may go by itself once its commands stop."""

    limit: Array
    braking: Array
    reaction: float
    coasting: float = 0.0
    tempo: float = 1.0
    gain: Array
    damping: Array

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        count = len(spec.members)
        self.look_ahead = 0.0
        self.in_body = False
        self.flight = Flight.NONE
        self.grounded = np.zeros(count, bool)
        self.turned = np.zeros(count, bool)
        self.ground = np.zeros(count)
        self.findings: list[Finding] = []
        self.use(Profiles.unknown(count, spec.dimensions))

    @classmethod
    def refusal(cls, spec: Spec) -> str:
        """Return why robots with this ``spec`` cannot be of this kind, or an empty string."""
        return ""

    # The model: calibrated, then learned.

    def use(self, profiles: Profiles) -> None:
        """Reset the kind to rest, with these calibrated ``profiles``."""
        self.profiles = profiles
        self.delay = profiles["delay"].copy()
        self.applied = np.zeros((len(profiles.table), self.spec.dimensions))
        self.modelled = np.zeros_like(self.delay)
        self.adopt(None)

    @abstractmethod
    def adopt(self, learned: Response | None) -> None:
        """Set the model and the limits from the profiles, and from any ``learned`` response."""

    @property
    def response(self) -> Response:
        """The linear agents' parameters. A robot that is not calibrated has no input gain."""
        input_gain = np.where(self.profiles.measured[:, None], self.gain[:, :-1], 0)
        return Response(input_gain, self.damping[:, :-1])

    def motion(self) -> Motion:
        """Return the motion model for the state filter."""
        gust, steady = self.disturbances()
        d = self.spec.dimensions
        return Motion(
            gain=self.gain,
            damping=self.damping,
            delay=self.delay,
            gust=np.column_stack([*[gust] * d, np.full(len(gust), _TURN_GUST)]),
            steady=np.append(np.full(d, steady), False),
            known=self.profiles["input_gain"] != 0,
            limit=self.limit,
            coasts=self.coasts,
            top_speed=self.spec.max_speed.max(),
            own_speed=self.own_speed,
        )

    @abstractmethod
    def disturbances(self) -> tuple[Array, bool]:
        """Return a gust's size ``(R,)`` in the input's units, and whether one can be constant."""

    # A tick.

    @staticmethod
    @abstractmethod
    def starting_input(error: Array, response: Response) -> Array:
        """Return the input for each robot's own ``error (R, 2d)``, before there is a gain.

        This feedback is weak, so that it does not mask the probing signal.
        """

    @abstractmethod
    def probe(self, waves: Array, heading: Array) -> Array:
        """Return the strongest probing input ``(R, d)``, for ``waves`` of length 1 at most."""

    def settled(self, error: Array, reference: Array, situation: Situation) -> Array:
        """Return the mask of the robots near enough to their ``reference`` to be sent zero."""
        return np.zeros(len(error), bool)

    @abstractmethod
    def hold(self, situation: Situation, robots: Array) -> Array:
        """Return inputs that stop and hold the marked ``robots``, by their own states alone."""

    def undo(self) -> Array:
        """Return inputs that cancel the velocity from earlier ones, whatever the true model is."""
        return np.zeros_like(self.applied)

    def overrule(self, wanted: Wanted, situation: Situation) -> Wanted:
        """Return ``wanted``, changed where the kind takes over, as in a take-off or a landing."""
        return wanted

    def end(self) -> None:  # noqa: B027
        """Begin to bring the robots to a state in which the process may exit."""

    @abstractmethod
    def stopping(self, x: Array) -> tuple[Array, Array]:
        """Return the points that the safety barriers constrain, and where the robots would stop.

        The states ``x`` are ``(R, 2d)``, and both results are ``(R, d)``.
        """

    @abstractmethod
    def constraints(self, gaps: Gaps, situation: Situation) -> tuple[Constraints, Array]:
        """Return the input constraints for stopping within ``gaps``, and the input for braking."""

    @abstractmethod
    def command(self, wanted: Wanted, situation: Situation, allowed: Constraints) -> Array:
        """Return the commands ``(R, d + 1)`` for safe inputs. Set ``applied`` and ``modelled``."""

    # Calibration.

    @abstractmethod
    def pulses(self, reach: Array) -> Pulses:
        """Return calibration's first round, which should move each robot by ``reach`` metres."""

    @abstractmethod
    def stronger(
        self, pulses: Pulses, row: int, growth: float, moved: bool, reach: float
    ) -> tuple[float, float]:
        """Return the level and seconds of pulses that take one robot ``growth`` times as far.

        ``moved`` says whether the last round clearly moved it, and ``reach`` by how many metres at
        most. The new pulses keep it within its speed limit.
        """

    @abstractmethod
    def restrained(self, moves: Array, gaps: Gaps, situation: Situation) -> Array:
        """Return calibration's ``moves``, reduced so that a nominal robot stays within ``gaps``."""

    @classmethod
    @abstractmethod
    def fit(cls, record: Record, earliest: Array, levels: Array) -> AxisFit:
        """Fit the model of one group of axes. The arguments are those of ``fit_axes``."""

    def resolution(self, rows: Array, drift: Array, jitter: Array) -> Array:
        """Return the seconds of probing until the motion of ``rows`` exceeds their pose errors.

        ``drift`` is the density of the errors' random walk in m/√s, and ``jitter`` that of their
        white part in m·√s. The result is 0 where those errors do not slow the learning.
        """
        return np.zeros_like(drift)

    def calibrating(self, moves: Array, commands: Array, situation: Situation) -> Array:
        """Return what calibration sends: ``moves``, or ``commands`` for measured robots."""
        return np.where(self.profiles.measured[:, None], commands, moves)

    def trim(self, situation: Situation) -> Array | float:
        """Return the part of those commands that only holds a robot against the wind."""
        return 0.0

    # What the coordinator asks.

    @abstractmethod
    def motion_limits(self) -> tuple[Array, Array, Array]:
        """Return the limits for the reference, each ``(R,)``.

        They are a speed that leaves room for feedback, the speed along a planned path (both in
        m/s), and the acceleration in m/s².
        """

    def steering(self) -> Array:
        """Return the m/s of top speed that each robot loses for each rad/s at which it turns."""
        return np.zeros(len(self.spec.members))

    def weights(self) -> tuple[float, float, float] | None:
        """Return the cost's weights on position, velocity and input, or None if ones will do."""
        return None

    @abstractmethod
    def parameters(self) -> dict[str, Array]:
        """Return the calibrated parameters, each ``(R,)``, by names such as ``"lag (s)"``."""
