"""What a kind of robot must say about itself. A new kind is a subclass, in a file of its own."""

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

_TURN_GUST = 1.2  # rad/s, or rad/s², by which a robot may be turned off its command


@dataclass(frozen=True, eq=False)
class Spec:
    """What the scenario says of the robots ``members``. Arrays have a row for each of them."""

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
        """That of some of the robots."""
        return replace(self, **{name: a[rows] for name, a in vars(self).items() if np.ndim(a)})


@dataclass(frozen=True)
class Identification:
    """How robots of a kind are learned, and watched for a change.

    Those that are ``linear`` obey the paper's model for any input. Probing ends once the data
    would guarantee the optimal gain this ``gap``. A learner tries after ``first_try`` seconds. It
    sends κ at a relative error of ``precision``, and any usable one after ``patience``. A relative
    misfit over ``tolerance``, for ``looks`` seconds, is a change.
    """

    linear: bool
    gap: float
    precision: float
    first_try: float
    patience: float
    tolerance: float
    looks: int


class Kind(ABC):
    """All robots of one kind in a process, as arrays. A command is ``(x, y, (z,) turn)``.

    A scenario chooses the kind by its ``drive``, by a command type that it ``takes``, and by
    whether it ``takes_off``. ``body`` names the model that ``simulate`` plays it with.

    Above its kind, every robot is the paper's linear agent: v̇ = gain·u − damping·v on each axis,
    with an input u of at most ``limit``. ``applied`` is the last input, as the learners get it.
    ``modelled`` is the input with which that agent would move as the robot is expected to.
    A robot can slow down by ``braking`` m/s², ``reaction`` seconds after there is reason to.
    One that is merely held goes further, by at most ``coasting`` seconds times its speed.
    The probing signal is played at ``tempo`` times its usual speed. For the filter, a kind marks
    the robots that it has seen to be ``turned`` by a test, and sets the height that a sensor reads
    on the ``ground`` once it has found that.
    """

    drive: ClassVar[str]
    takes: ClassVar[tuple[str, ...]]
    body: ClassVar[str]
    identification: ClassVar[Identification]
    takes_off: ClassVar[bool] = False
    coasts: ClassVar[bool] = False
    """Whether a robot that is commanded zero keeps moving."""
    turns_round: ClassVar[bool] = False
    """Whether a robot can get anywhere without reversing."""
    settling: ClassVar[float] = 2.0
    """Seconds in which robots that were driven come to rest, to be calibrated again."""
    downwash: ClassVar[float] = 1.0
    """Times the safe distance that robots keep above each other."""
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
        """Why such robots cannot be of this kind, or nothing."""
        return ""

    # The model: calibrated, then learned.

    def use(self, profiles: Profiles) -> None:
        """Begin at rest, with these calibrated ``profiles``."""
        self.profiles = profiles
        self.delay = profiles["delay"].copy()
        self.applied = np.zeros((len(profiles.table), self.spec.dimensions))
        self.modelled = np.zeros_like(self.delay)
        self.adopt(None)

    @abstractmethod
    def adopt(self, learned: Response | None) -> None:
        """Set the attributes above from the profiles, and from any ``learned`` model."""

    @property
    def response(self) -> Response:
        """The linear agents, which are zero for robots that are not calibrated."""
        return Response(self.gain[:, :-1] * self.profiles.measured[:, None], self.damping[:, :-1])

    def motion(self) -> Motion:
        """The filter's model."""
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
        """The size of a gust in the input's units, and whether a disturbance can last."""

    # A tick.

    @staticmethod
    @abstractmethod
    def starting_input(error: Array, response: Response) -> Array:
        """Feedback on each robot's own error until there is a gain, too weak to mask probing."""

    @abstractmethod
    def probe(self, waves: Array, heading: Array) -> Array:
        """The largest probing input, from ``waves`` of length 1 at most."""

    def settled(self, error: Array, reference: Array, situation: Situation) -> Array:
        """Which robots are near enough to their ``reference`` to be commanded zero."""
        return np.zeros(len(error), bool)

    @abstractmethod
    def hold(self, situation: Situation, robots: Array) -> Array:
        """The inputs that stop the marked ``robots`` and keep them there, with no other's state."""

    def undo(self) -> Array:
        """Inputs that take back the speed that earlier ones gave, whatever the true model is."""
        return 0 * self.applied

    def overrule(self, wanted: Wanted, situation: Situation) -> Wanted:
        """``wanted``, but for what the kind does by itself, such as taking off and landing."""
        return wanted

    def end(self) -> None:  # noqa: B027
        """Bring the robots to where the process may leave them."""

    @abstractmethod
    def stopping(self, x: Array) -> tuple[Array, Array]:
        """For states ``x``: the points that the barriers hold, and where the robots would stop."""

    @abstractmethod
    def constraints(self, gaps: Gaps, situation: Situation) -> tuple[Constraints, Array]:
        """The inputs with which the robots can stop within ``gaps``, and those that brake them."""

    @abstractmethod
    def command(self, wanted: Wanted, situation: Situation, allowed: Constraints) -> Array:
        """The commands for safe inputs. This sets ``applied`` and ``modelled``."""

    # Calibration.

    @abstractmethod
    def pulses(self, reach: Array) -> Pulses:
        """The first round of moves, which should take each robot about so far."""

    @abstractmethod
    def stronger(
        self, pulses: Pulses, row: int, growth: float, moved: bool, reach: float
    ) -> tuple[float, float]:
        """The level and seconds with which a robot goes ``growth`` times as far, and not too fast.

        The last round has ``moved`` it clearly or not, and by at most ``reach``.
        """

    @abstractmethod
    def restrained(self, moves: Array, gaps: Gaps, situation: Situation) -> Array:
        """Calibration's ``moves``, as far as ``gaps`` allow them if commands mean what they say."""

    @classmethod
    @abstractmethod
    def fit(cls, record: Record, earliest: Array, levels: Array) -> AxisFit:
        """The fit of one group of axes, as ``fit_axes`` gives it."""

    def resolution(self, rows: Array, drift: Array, jitter: Array) -> Array:
        """The seconds in which probing takes some robots clear of their poses' errors, or 0.

        ``drift`` is the density of their random walk, and ``jitter`` that of their white part.
        """
        return 0 * drift

    def calibrating(self, moves: Array, commands: Array, situation: Situation) -> Array:
        """What is sent while calibration's ``moves`` are due. A robot with a model is held."""
        return np.where(self.profiles.measured[:, None], commands, moves)

    def trim(self, situation: Situation) -> Array | float:
        """The part of those commands that only holds a robot against the wind."""
        return 0.0

    # What the coordinator asks.

    @abstractmethod
    def pace(self) -> tuple[Array, Array, Array]:
        """A reference's speed with room for feedback, its speed on a plan, and its acceleration."""

    def steering(self) -> Array:
        """The m/s of speed that each rad/s of a bend in its path takes from a robot."""
        return np.zeros(len(self.spec.members))

    def weights(self) -> tuple[float, float, float] | None:
        """The weights on position, velocity and input, if 1 does not suit these robots."""
        return None

    @abstractmethod
    def parameters(self) -> dict[str, Array]:
        """The calibrated parameters as a data sheet has them, by their names and units."""
