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
from decomp_lqr_ros.robots.pulses import Pulses
from decomp_lqr_ros.robots.situation import Mode, Situation, Wanted
from decomp_lqr_ros.safety.barrier import Constraints, Gaps

_STRONGEST = 25.0  # m/s² beside drag; a tick of more would take a robot past its speed limit
_GUST = 0.3, 1.5  # of the force limit, and m/s² at most however strong the robot is
_PROBED = 5.0  # m/s² that count as the limit for probing, however strong the robot is
_REACTION = 0.1  # s until a robot brakes
_DEEPEST = 0.1  # m; a robot that is further inside a barrier is eased out no faster
_MOST_AGILE = 170.0  # m/s² that control.max_force may give a robot
_FIRST_FORCE, _LAST_FORCE = 0.04, 0.7  # of control.max_force; the first moves such a robot 10 cm
_PULSE_SECONDS = (0.12, 0.3)  # at first: the longer ones are for a low speed limit
_FURTHER_SECONDS = 0.2  # at least, in any later round
_MOST_GROWTH = 20.0  # times as far as the last round, which friction may have held back
_PEAK_SPEED = 0.7  # of the speed limit, which a pulse may reach
_FRICTION = 0.25  # of the motion, by which a floor's friction may spoil a fit
_LATEST_ANSWER = 2.6  # s from a round's start, since the next round is far stronger
_SERVED = (0.13, 8.0)  # kg: the 0.2 to 5 that the default cost suits, and a rough first estimate


class ForceDriven(Kind):
    """v̇ = (u − drag·v)/mass."""

    drive = "holonomic"
    takes = ("wrench",)
    body = "point mass"
    coasts = True
    identification = Identification(
        linear=True, gap=0.001, precision=0.005, first_try=1.5, patience=2.4, tolerance=0.2, looks=2
    )

    @classmethod
    def refusal(cls, spec: Spec) -> str:
        needs = "robots.smoothing needs robots.command twist or twist_stamped"
        return needs if spec.smoothing else ""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._rest = np.full_like(self.applied, np.nan)
        self._mode = Mode.WAIT

    def use(self, profiles: Profiles) -> None:
        super().use(profiles)
        self._stiffness = min(6.0, 0.3 / self.spec.period)  # 1/s: brisk, but slow beside the ticks
        self.coasting = 2 / self._stiffness
        self._commanded = np.zeros_like(self.applied)

    def adopt(self, learned: Response | None) -> None:
        spec = self.spec
        self.gain, self.damping = (self.profiles[name].copy() for name in ("input_gain", "damping"))
        if learned:
            self.gain[:, :-1] = learned.input_gain
            self.damping[:, :-1] = learned.damping
        self.reaction, self.tempo = _REACTION, 1 / self.profiles.slowdown
        self._agility = np.maximum(np.abs(self.gain[:, :-1]).min(1), 1e-12)
        strongest = np.minimum(_STRONGEST, spec.max_speed / (3 * spec.period))
        drag = self.damping[:, :-1].max(1) * spec.max_speed
        self.limit = np.minimum(spec.max_force, (strongest + drag) / self._agility)
        self.braking = np.where(self.profiles.measured, self.limit * self._agility, _STRONGEST)

    def disturbances(self) -> tuple[Array, bool]:
        return np.minimum(_GUST[0] * self.spec.max_force, _GUST[1] / self._agility), True

    @staticmethod
    def starting_input(error: Array, response: Response) -> Array:
        position, velocity = halves(error)
        return -response.input_for(position / 3, position + 1.5 * velocity)

    def probe(self, waves: Array, heading: Array) -> Array:
        gentle = self.response.input_for(_PROBED / 3, _PROBED)
        return np.minimum(self.limit[:, None], gentle) * self.tempo * waves

    def hold(self, situation: Situation, robots: Array) -> Array:
        """A critically damped loop about the place where each robot comes to rest.

        One that is not fit is only damped, since a steady force on a false pose would never end.
        """
        if not robots.any() or situation.mode != self._mode:
            self._rest[:] = np.nan
            self._mode = situation.mode
        if not robots.any():
            return 0 * self.applied
        (position, velocity) = halves(situation.ahead)
        pole = 1 / self.coasting
        seconds = np.maximum(self.coasting, np.abs(velocity) / (2 * self.braking[:, None]))
        rest = np.where(np.isnan(self._rest), position + velocity * seconds, self._rest)
        held = (robots & situation.fit)[:, None]
        self._rest = np.where(held, rest, np.nan)
        damper = np.maximum(2 * pole - self.damping[:, :-1], 0)
        u = self.response.input_for(0, pole**2 * (rest - position) - damper * velocity)
        return u - np.where(held, situation.disturbance, 0)

    def undo(self) -> Array:
        u = self.response.input_for(0, -self._stiffness / 2 * self._commanded)
        return limited(u, self.spec.max_force)

    def stopping(self, x: Array) -> tuple[Array, Array]:
        position, velocity = halves(x)
        return position, position + velocity * (lengths(velocity) / (2 * self.braking))[:, None]

    def constraints(self, gaps: Gaps, situation: Situation) -> tuple[Constraints, Array]:
        """Barriers b = ḣ + α(h) of second order, held to ḃ ≥ −stiffness·b, and the speed limit."""
        response = self.response
        stiffness = self._stiffness
        velocity = halves(situation.ahead)[1]
        allowed, slope = gaps.speeds(self.braking, self.reaction)
        allowed = allowed + slope * gaps.sizes.clip(-_DEEPEST, 0)
        opening = dots(gaps.normals, velocity[gaps.rows])
        speed = lengths(velocity)
        needed = -stiffness * (opening + allowed) - slope * (opening - gaps.approach)
        needed = np.concatenate([needed, stiffness * (speed - self.spec.max_speed)])
        rows = np.concatenate([gaps.rows, np.arange(len(speed))])
        normals = np.concatenate([gaps.normals, -velocity / np.maximum(speed, 1e-9)[:, None]])
        drift = response.input_gain * situation.disturbance - response.damping * velocity
        floors = needed - dots(normals, drift[rows])
        brake = response.input_for(velocity, -stiffness * velocity) - situation.disturbance
        return Constraints.scaled(rows, normals * response.input_gain[rows], floors), brake

    def command(self, wanted: Wanted, situation: Situation, allowed: Constraints) -> Array:
        self.applied, self.modelled = wanted.u, np.column_stack([wanted.u, 0 * self.limit])
        forced = self.gain[:, :-1] * wanted.u
        damping = self.damping[:, :-1]
        self._commanded = lagged(self._commanded, forced, damping, self.spec.period)[1]
        return self.modelled

    def pulses(self, reach: Array) -> Pulses:
        """The first round keeps even the lightest robot within its speed limit."""
        spec = self.spec
        d = spec.dimensions
        seconds = np.clip(reach / spec.max_speed, *_PULSE_SECONDS)
        first = _FIRST_FORCE * (_PULSE_SECONDS[0] / seconds) ** 2
        return Pulses(
            pattern=np.kron(np.eye(d, d + 1), [[1], [-1], [-1], [1]]),
            level=spec.max_force * np.minimum(first, spec.max_speed / (_MOST_AGILE * seconds)),
            seconds=seconds,
            tops=np.zeros((len(reach), d + 1)),
            groups=[(list(range(d)), [0, 1, 2])],
            axes=tuple("xyz"[:d]),
            rounds=4,
            adrift=True,
            tolerance=_FRICTION,
            patience=_LATEST_ANSWER,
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
        """With no model of what a force does, none pushes a robot on where its gap is used up."""
        closed = gaps.where(gaps.sizes <= 0)
        pushing = closed.rows[dots(closed.normals, moves[closed.rows, :-1]) < 0]
        return np.where(np.isin(range(len(moves)), pushing)[:, None], 0, moves)

    @classmethod
    def fit(cls, record: Record, earliest: Array, levels: Array) -> AxisFit:
        return fit_axes(record, earliest, None)

    def pace(self) -> tuple[Array, Array, Array]:
        agility = self.spec.max_force * np.abs(self.gain[:, :-1])
        cruise = (agility / np.maximum(self.damping[:, :-1], 1e-9)).min(1)
        speed = np.minimum(0.8 * self.spec.max_speed, 0.7 * cruise)
        return speed, speed, 0.3 * agility.min(1)

    def weights(self) -> tuple[float, float, float] | None:
        """Inputs are priced by the force that moves the robot a metre in about a second, and
        velocities only as far as mass, not drag, resists."""
        known = self.profiles.part(self.profiles.measured)
        gain, damping = (np.median(known[name][:, :-1]) for name in ("input_gain", "damping"))
        mass = 1 / gain
        drag = max(damping, 0) / gain
        if _SERVED[0] < mass < _SERVED[1]:
            return None
        return 1, (mass / (mass + drag)) ** 2, 1 / (mass + drag) ** 2

    def parameters(self) -> dict[str, Array]:
        gain, damping, delay = (self.profiles[n][:, 0] for n in ("input_gain", "damping", "delay"))
        return {BODY[0]: 1 / gain, BODY[1]: damping / gain, "delay (s)": delay}
