"""Multicopters whose autopilot takes a velocity, and follows it with a loop of second order."""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.shapes import DOWNWASH
from decomp_lqr_ros.learning.axis_record import AxisFit, Record
from decomp_lqr_ros.learning.velocity_loop import fit_loops, stepped
from decomp_lqr_ros.lqr.matrices import Array, halves
from decomp_lqr_ros.robots.calibration_fit import SIGNIFICANT
from decomp_lqr_ros.robots.flight import FlightStage
from decomp_lqr_ros.robots.kind import Spec
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.pulses import HORIZONTAL, VERTICAL, Pulses
from decomp_lqr_ros.robots.situation import Mode, Situation, Wanted
from decomp_lqr_ros.robots.twist import SHORTEST_LAG, TwistDriven
from decomp_lqr_ros.safety.barrier import Constraints
from decomp_lqr_ros.safety.qp import safe_change

_SLEW = 1.5  # m/s² by which a command may change, which tilts a drone by 9°
_PULSE_SPEED = 0.2  # m/s
_PULSE_SECONDS = 0.55  # which moves a drone by about 0.1 m
_STRETCH = 1.6  # times as long, which about doubles a slow drone's reach
_USUAL_TILTING = 0.25  # s to tilt, at which a drone bears the default cost's stiffness
_MOST_STIFFNESS = 1.5  # times that of the default cost
_POSITION_OVER_VELOCITY = 20  # the ratio of their weights in the cost

# The state of the modelled velocity loop, on each axis, begins with the distance travelled.
_VELOCITY = 1
_ACCELERATION = 2
_COMMAND = 3


class Drone(TwistDriven):
    """A multicopter. Its commands change only as fast as keeps its tilt small."""

    drive = "holonomic"
    body = "multicopter"
    takes_off = True
    downwash = DOWNWASH
    settling = 6.0
    own_speed = 0.7  # as its autopilot lands it

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._stage = FlightStage(spec)

    @classmethod
    def refusal(cls, spec: Spec) -> str:
        if spec.smoothing:
            return "robots.smoothing is not for drones, whose own loop is measured"
        return "altitude needs dimensions 3" if spec.dimensions == 2 else ""

    def use(self, profiles: Profiles) -> None:
        super().use(profiles)
        self._lag = np.where(profiles.measured[:, None], self.own_lag, 1 / self.damping)[:, :-1]
        self._tilting = np.maximum(profiles["tilting"][:, :-1], 1e-3)
        self._transition = stepped(self._lag, self._tilting, self.spec.period)
        self._loop = np.zeros((*self._lag.shape, 4, 1))
        # To a model of first order the time to tilt is a delay, which the stability check adds.
        self._tilt_delay = np.minimum(self._tilting, self._lag)
        shortest = SHORTEST_LAG * profiles.slowdown
        added = np.where(profiles.measured[:, None], shortest - self._lag + self._tilt_delay, 0)
        self._added_lag = added.clip(1e-9)
        ticks = int(self._tilt_delay.max() / self.spec.period) + 2
        self._recent_inputs = np.zeros((ticks, *self._lag.shape))  # the newest first

    def adopt(self, learned: Response | None) -> None:
        """An autopilot reaches the velocity that it is given, so there is no scale to learn."""
        super().adopt(None)

    def overrule(self, wanted: Wanted, situation: Situation) -> Wanted:
        stage = self._stage
        wanted = stage.step(wanted, situation)
        self.flight = stage.state
        self.grounded = stage.grounded
        self.findings = stage.findings
        self.ground = stage.floor.found
        return wanted

    def end(self) -> None:
        self._stage.ending = True

    def stopping(self, x: Array) -> tuple[Array, Array]:
        position, velocity = halves(x)
        point = position + (self._lag + self._added_lag) * velocity
        return point, point + self._lag * self._tilting * self._loop[..., _ACCELERATION, 0]

    def command(self, wanted: Wanted, situation: Situation, allowed: Constraints) -> Array:
        period = self.spec.period
        last = self._recent_inputs[0]
        most = np.full(len(last), _SLEW * period)
        u = last + safe_change(last, wanted.u - last, allowed, most)
        self._recent_inputs = np.concatenate([u[None], self._recent_inputs[:-1]])
        self.applied = self._delayed_input()

        previous = self._loop[..., _COMMAND, 0]
        command = u + (previous - u) * np.exp(-period / self._added_lag)
        no_turn = np.zeros(len(u))
        before = np.column_stack([self._loop[..., _VELOCITY, 0], no_turn])
        self._loop[..., _COMMAND, 0] = command
        self._loop = self._transition @ self._loop
        after = np.column_stack([self._loop[..., _VELOCITY, 0], no_turn])
        self.modelled = self._input_for_step(before, after)
        return np.column_stack([self._in_command_frame(command, situation.heading), no_turn])

    def _delayed_input(self) -> Array:
        """Return the input ``(R, 3)`` of one tilt delay ago, interpolated between ticks."""
        ages = np.arange(len(self._recent_inputs))[:, None, None]
        weights = (1 - np.abs(ages - self._tilt_delay / self.spec.period)).clip(0)
        return (weights * self._recent_inputs).sum(0)

    def pulses(self, reach: Array) -> Pulses:
        # A pulse climbs and flies across at once.
        level = np.minimum(_PULSE_SPEED, self.spec.max_speed / np.sqrt(2))
        return Pulses(
            pattern=np.array([[1.0, 0, 1, 0], [-1, 0, -1, 0], [0, 1, 0, 0], [0, -1, 0, 0]]),
            level=level,
            seconds=np.full(len(reach), _PULSE_SECONDS),
            tops=np.zeros((len(reach), 4)),
            groups=[HORIZONTAL, VERTICAL],  # it climbs by other means than it flies across
            axes=("x", "y", "z"),
            rounds=3,
            may_drift=True,
            slew=_SLEW,
            enough_significance=SIGNIFICANT,
        )

    def stronger(
        self, pulses: Pulses, row: int, growth: float, moved: bool, reach: float
    ) -> tuple[float, float]:
        return pulses.level[row], _STRETCH * pulses.seconds[row]

    @classmethod
    def fit(cls, record: Record, earliest: Array, levels: Array) -> AxisFit:
        return replace(fit_loops(record, earliest), rate=np.full(len(earliest), _SLEW))

    def calibrating(self, moves: Array, commands: Array, situation: Situation) -> Array:
        """Hovering and landing come before the pulses, and the trim against wind is kept."""
        if self._stage.mode == Mode.LAND or not situation.hears_coordinator:
            return commands
        moving = situation.healthy & ~self.profiles.measured
        return np.where(moving[:, None], moves + self.trim(situation), commands)

    def trim(self, situation: Situation) -> Array:
        return np.pad(self._in_command_frame(self._stage.trim, situation.heading), ((0, 0), (0, 1)))

    def weights(self) -> tuple[float, float, float]:
        """Weigh velocities little, and positions less for drones that are slow to tilt.

        The autopilot controls the velocity, and more feedback of it would only excite the attitude.
        """
        position = min(_USUAL_TILTING / self._tilting.max(), _MOST_STIFFNESS) ** 2
        return position, position / _POSITION_OVER_VELOCITY, 1

    def parameters(self) -> dict[str, Array]:
        return {
            "lag across (s)": self._lag[:, 0],
            "lag up (s)": self._lag[:, 2],
            "tilting (s)": self.profiles["tilting"][:, 0],
            "delay (s)": self.profiles["delay"][:, 0],
        }
