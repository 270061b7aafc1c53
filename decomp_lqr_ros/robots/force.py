"""Robots that take a force in the world frame: the paper's double integrators, with drag."""

import numpy as np

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.learning.axis_fit import fit_axes
from decomp_lqr_ros.learning.axis_record import AxisFit, Record
from decomp_lqr_ros.learning.axis_response import lagged
from decomp_lqr_ros.lqr.matrices import Array, dots, halves, lengths
from decomp_lqr_ros.robots.kind import Identification, Kind, Spec
from decomp_lqr_ros.robots.profiles import BODY, Profiles
from decomp_lqr_ros.robots.pulses import Group, Pulses
from decomp_lqr_ros.robots.situation import Mode, Situation, Wanted
from decomp_lqr_ros.safety.barrier import Constraints, Gaps

_MOST_ACCELERATION = 25.0  # m/s² beside drag; a tick of more would break the speed limit
_GUST_SHARE = 0.3  # of the force limit
_MOST_GUST = 1.5  # m/s², however strong the robot is
_PROBING_ACCELERATION = 5.0  # m/s² that count as the limit for probing, however strong the robot is
_REACTION = 0.1  # s until a robot brakes
_BARRIER_GAIN = 6.0  # 1/s
_BARRIER_GAIN_PER_TICK = 0.3  # at most, which keeps a barrier slow beside the control rate
_DEEPEST = 0.1  # m; a robot that is further inside a barrier is eased out no faster

# Calibration.
_MOST_AGILE = 170.0  # m/s² that control.max_force may give a robot
_FIRST_FORCE = 0.04  # of control.max_force, which moves such a robot 10 cm
_LAST_FORCE = 0.7  # of control.max_force, in any later round
_SHORTEST_PULSE = 0.12  # s, in the first round
_LONGEST_PULSE = 0.3  # s, in the first round and for a low speed limit
_FURTHER_SECONDS = 0.2  # at least, in any later round
_MOST_GROWTH = 20.0  # times as far as the last round, which friction may have held back
_PEAK_SPEED = 0.7  # of the speed limit, which a pulse may reach
_FRICTION = 0.25  # of the motion, by which a floor's friction may spoil a fit
_LATEST_RESPONSE = 2.6  # s from a round's start, since the next round is far stronger

# The reference's share of each limit, which leaves the rest for feedback.
_SPEED_SHARE = 0.8
_TERMINAL_SPEED_SHARE = 0.7
_ACCELERATION_SHARE = 0.3

# The default cost suits 0.2 to 5 kg. This range is wider, since the first estimate is rough.
_LIGHTEST = 0.13  # kg
_HEAVIEST = 8.0  # kg


class ForceDriven(Kind):
    """Point masses with v̇ = (u − drag·v)/mass, whose command is the input itself."""

    drive = "holonomic"
    takes = ("wrench",)
    body = "point mass"
    coasts = True
    identification = Identification(
        linear=True,
        gap=0.001,
        precision=0.005,
        first_try=1.5,
        patience=2.4,
        tolerance=0.2,
        change_seconds=2,
    )

    @classmethod
    def refusal(cls, spec: Spec) -> str:
        if spec.smoothing:
            return "robots.smoothing needs robots.command twist or twist_stamped"
        return ""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._rest_position = np.full_like(self.applied, np.nan)
        self._mode = Mode.WAIT

    def use(self, profiles: Profiles) -> None:
        super().use(profiles)
        self._barrier_gain = min(_BARRIER_GAIN, _BARRIER_GAIN_PER_TICK / self.spec.period)
        self.coasting = 2 / self._barrier_gain
        self._commanded_velocity = np.zeros_like(self.applied)

    def adopt(self, learned: Response | None) -> None:
        spec = self.spec
        self.gain = self.profiles["input_gain"].copy()
        self.damping = self.profiles["damping"].copy()
        if learned:
            self.gain[:, :-1] = learned.input_gain
            self.damping[:, :-1] = learned.damping
        self.reaction = _REACTION
        self.tempo = 1 / self.profiles.slowdown
        self._least_input_gain = np.maximum(np.abs(self.gain[:, :-1]).min(1), 1e-12)
        strongest = np.minimum(_MOST_ACCELERATION, spec.max_speed / (3 * spec.period))
        drag = self.damping[:, :-1].max(1) * spec.max_speed
        self.limit = np.minimum(spec.max_force, (strongest + drag) / self._least_input_gain)
        self.braking = np.where(
            self.profiles.measured, self.limit * self._least_input_gain, _MOST_ACCELERATION
        )

    def disturbances(self) -> tuple[Array, bool]:
        return np.minimum(
            _GUST_SHARE * self.spec.max_force, _MOST_GUST / self._least_input_gain
        ), True

    @staticmethod
    def starting_input(error: Array, response: Response) -> Array:
        position, velocity = halves(error)
        return -response.input_for(position / 3, position + 1.5 * velocity)

    def probe(self, waves: Array, heading: Array) -> Array:
        gentle = self.response.input_for(_PROBING_ACCELERATION / 3, _PROBING_ACCELERATION)
        return np.minimum(self.limit[:, None], gentle) * self.tempo * waves

    def hold(self, situation: Situation, robots: Array) -> Array:
        """Hold each robot by a critically damped loop about the place where it comes to rest.

        A faulty robot is only damped, since a force towards a false pose would never end.
        """
        if not robots.any() or situation.mode != self._mode:
            self._rest_position[:] = np.nan
            self._mode = situation.mode
        if not robots.any():
            return np.zeros_like(self.applied)
        position, velocity = halves(situation.ahead)
        pole = 1 / self.coasting
        seconds = np.maximum(self.coasting, np.abs(velocity) / (2 * self.braking[:, None]))
        rest = np.where(
            np.isnan(self._rest_position), position + velocity * seconds, self._rest_position
        )
        held = (robots & situation.healthy)[:, None]
        self._rest_position = np.where(held, rest, np.nan)
        damper = np.maximum(2 * pole - self.damping[:, :-1], 0)
        u = self.response.input_for(0, pole**2 * (rest - position) - damper * velocity)
        return u - np.where(held, situation.disturbance, 0)

    def undo(self) -> Array:
        u = self.response.input_for(0, -self._barrier_gain / 2 * self._commanded_velocity)
        return limited(u, self.spec.max_force)

    def stopping(self, x: Array) -> tuple[Array, Array]:
        position, velocity = halves(x)
        return position, position + velocity * (lengths(velocity) / (2 * self.braking))[:, None]

    def constraints(self, gaps: Gaps, situation: Situation) -> tuple[Constraints, Array]:
        """Barriers b = ḣ + α(h) of second order, held to ḃ ≥ −stiffness·b, and the speed limit."""
        response = self.response
        stiffness = self._barrier_gain
        velocity = halves(situation.ahead)[1]
        allowed, slope = gaps.speeds(self.braking, self.reaction)
        allowed = allowed + slope * gaps.sizes.clip(-_DEEPEST, 0)
        opening = dots(gaps.normals, velocity[gaps.rows])
        speed = lengths(velocity)
        # The least acceleration along each normal: first for the gaps, then for the speed limit.
        needed = -stiffness * (opening + allowed) - slope * (opening - gaps.approach)
        needed = np.concatenate([needed, stiffness * (speed - self.spec.max_speed)])
        rows = np.concatenate([gaps.rows, np.arange(len(speed))])
        normals = np.concatenate([gaps.normals, -velocity / np.maximum(speed, 1e-9)[:, None]])
        drift = response.input_gain * situation.disturbance - response.damping * velocity
        floors = needed - dots(normals, drift[rows])
        brake = response.input_for(velocity, -stiffness * velocity) - situation.disturbance
        return Constraints.scaled(rows, normals * response.input_gain[rows], floors), brake

    def command(self, wanted: Wanted, situation: Situation, allowed: Constraints) -> Array:
        self.applied = wanted.u
        self.modelled = np.column_stack([wanted.u, np.zeros(len(wanted.u))])
        forced = self.gain[:, :-1] * wanted.u
        damping = self.damping[:, :-1]
        self._commanded_velocity = lagged(
            self._commanded_velocity, forced, damping, self.spec.period
        )[1]
        return self.modelled

    def pulses(self, reach: Array) -> Pulses:
        """The first round keeps even the lightest robot within its speed limit."""
        spec = self.spec
        d = spec.dimensions
        seconds = np.clip(reach / spec.max_speed, _SHORTEST_PULSE, _LONGEST_PULSE)
        first = _FIRST_FORCE * (_SHORTEST_PULSE / seconds) ** 2
        return Pulses(
            pattern=np.kron(np.eye(d, d + 1), [[1], [-1], [-1], [1]]),
            level=spec.max_force * np.minimum(first, spec.max_speed / (_MOST_AGILE * seconds)),
            seconds=seconds,
            tops=np.zeros((len(reach), d + 1)),
            groups=[Group(list(range(d)), [0, 1, 2])],
            axes=tuple("xyz"[:d]),
            rounds=4,
            may_drift=True,
            tolerance=_FRICTION,
            patience=_LATEST_RESPONSE,
        )

    def stronger(
        self, pulses: Pulses, row: int, growth: float, moved: bool, reach: float
    ) -> tuple[float, float]:
        """Friction may have hidden the last round, so the next is stronger as well as longer.

        A brief, hard pulse would do most harm if a stall held it, so none is used.
        """
        level = pulses.level[row]
        seconds = pulses.seconds[row]
        growth = min(growth, _MOST_GROWTH)
        longer = max(seconds, _FURTHER_SECONDS)
        strongest = _LAST_FORCE * self.spec.max_force
        stronger = min(level * max(growth * (seconds / longer) ** 2, 1), strongest)
        if stronger < 1.5 * level:
            # Pulses last whole periods, so a smaller stretch than one would be rounded away.
            longer = np.clip(seconds * np.sqrt(growth), seconds + self.spec.period, 3 * seconds)
        # A pulse and its reverse take a robot as far as its peak speed does in one of them.
        peak_speed = max(reach, 1e-9) / seconds
        most_impulse = level * seconds * _PEAK_SPEED * self.spec.max_speed[row] / peak_speed
        return min(stronger, most_impulse / longer), longer

    def restrained(self, moves: Array, gaps: Gaps, situation: Situation) -> Array:
        """Drop each pulse that pushes into a gap which is used up, as there is no model yet."""
        closed = gaps.where(gaps.sizes <= 0)
        pushing = closed.rows[dots(closed.normals, moves[closed.rows, :-1]) < 0]
        return np.where(np.isin(range(len(moves)), pushing)[:, None], 0, moves)

    @classmethod
    def fit(cls, record: Record, earliest: Array, levels: Array) -> AxisFit:
        return fit_axes(record, earliest, None)

    def motion_limits(self) -> tuple[Array, Array, Array]:
        acceleration = self.spec.max_force * np.abs(self.gain[:, :-1])
        terminal = (acceleration / np.maximum(self.damping[:, :-1], 1e-9)).min(1)
        speed = np.minimum(_SPEED_SHARE * self.spec.max_speed, _TERMINAL_SPEED_SHARE * terminal)
        return speed, speed, _ACCELERATION_SHARE * acceleration.min(1)

    def weights(self) -> tuple[float, float, float] | None:
        """Scale the cost to robots that are very light or very heavy.

        The input's unit becomes the force that moves the robot a metre in about a second. The
        velocity's weight falls as drag, rather than mass, resists the motion.
        """
        known = self.profiles.part(self.profiles.measured)
        gain = np.median(known["input_gain"][:, :-1])
        damping = np.median(known["damping"][:, :-1])
        mass = 1 / gain
        drag = max(damping, 0) / gain
        if _LIGHTEST < mass < _HEAVIEST:
            return None
        return 1, (mass / (mass + drag)) ** 2, 1 / (mass + drag) ** 2

    def parameters(self) -> dict[str, Array]:
        mass, drag = BODY
        gain = self.profiles["input_gain"][:, 0]
        return {
            mass: 1 / gain,
            drag: self.profiles["damping"][:, 0] / gain,
            "delay (s)": self.profiles["delay"][:, 0],
        }
