"""Multicopters whose autopilot takes a velocity, and follows it with a loop of second order."""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.shapes import DOWNWASH
from decomp_lqr_ros.learning.axis_record import AxisFit, Record
from decomp_lqr_ros.learning.velocity_loop import fit_loops, stepped
from decomp_lqr_ros.lqr.matrices import Array, halves
from decomp_lqr_ros.robots.calibration_fit import CLEAR
from decomp_lqr_ros.robots.flight import FlightStage
from decomp_lqr_ros.robots.kind import Spec
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.pulses import Pulses
from decomp_lqr_ros.robots.situation import Mode, Situation, Wanted
from decomp_lqr_ros.robots.twist import SHORTEST_LAG, TwistDriven
from decomp_lqr_ros.safety.barrier import Constraints
from decomp_lqr_ros.safety.qp import safe_change

_SLEW = 1.5  # m/s² by which a command may change, which tilts a drone by 9°
_PULSE = 0.2, 0.55  # m/s and s, which is about 0.1 m
_STRETCH = 1.6  # times as long, which about doubles a slow drone's reach
_USUAL_TILTING = 0.25  # s to tilt, at which a drone bears the default cost's stiffness


class Drone(TwistDriven):
    """Changes its commands only as fast as keeps the tilt small."""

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
        self._step = stepped(self._lag, self._tilting, self.spec.period)
        self._loop = np.zeros((*self._lag.shape, 4, 1))  # travel, velocity, its rate, and command
        # To a model of first order the time to tilt is a delay, which the stability check adds.
        self._late = np.minimum(self._tilting, self._lag)
        shortest = SHORTEST_LAG * profiles.slowdown
        added = np.where(profiles.measured[:, None], shortest - self._lag + self._late, 0)
        self._added = added.clip(1e-9)
        self._asked = np.zeros((int(self._late.max() / self.spec.period) + 2, *self._lag.shape))

    def adopt(self, learned: Response | None) -> None:
        """An autopilot reaches the velocity that it is given, so there is no scale to learn."""
        super().adopt(None)

    def overrule(self, wanted: Wanted, situation: Situation) -> Wanted:
        stage = self._stage
        wanted = stage(wanted, situation)
        self.flight = stage.state
        self.grounded = stage.grounded
        self.findings = stage.findings
        self.ground = stage.floor.found
        return wanted

    def end(self) -> None:
        self._stage.ending = True

    def stopping(self, x: Array) -> tuple[Array, Array]:
        position, velocity = halves(x)
        point = position + (self._lag + self._added) * velocity
        return point, point + self._lag * self._tilting * self._loop[..., 2, 0]

    def command(self, wanted: Wanted, situation: Situation, allowed: Constraints) -> Array:
        (_, before, _, sent) = np.moveaxis(self._loop[..., 0], 2, 0)
        period = self.spec.period
        last = self._asked[0]
        most = np.full(len(last), _SLEW * period)
        asked = last + safe_change(last, wanted.u - last, allowed, most)
        self._asked = np.concatenate([asked[None], self._asked[:-1]])
        ticks = np.arange(len(self._asked))[:, None, None] - self._late / period
        self.applied = ((1 - np.abs(ticks)).clip(0) * self._asked).sum(0)
        self._loop[..., 3, 0] = sent = asked + (sent - asked) * np.exp(-period / self._added)
        self._loop = self._step @ self._loop
        level = 0 * situation.heading
        steps = (np.column_stack([v, level]) for v in (before, self._loop[..., 1, 0]))
        self.modelled = self._input_for_step(*steps)
        return np.column_stack([self._in_command_frame(sent, situation.heading), level])

    def pulses(self, reach: Array) -> Pulses:
        level, seconds = np.outer(_PULSE, np.ones_like(reach))
        level = np.minimum(level, self.spec.max_speed / np.sqrt(2))  # it climbs as it flies across
        return Pulses(
            pattern=np.array([[1.0, 0, 1, 0], [-1, 0, -1, 0], [0, 1, 0, 0], [0, -1, 0, 0]]),
            level=level,
            seconds=seconds,
            tops=np.zeros((len(reach), 4)),
            groups=[([0, 1], [0, 1]), ([2], [2])],  # it climbs by other means than it flies across
            axes=("x", "y", "z"),
            rounds=3,
            adrift=True,
            slew=_SLEW,
            sharp=CLEAR,
        )

    def stronger(
        self, pulses: Pulses, row: int, growth: float, moved: bool, reach: float
    ) -> tuple[float, float]:
        return pulses.level[row], _STRETCH * pulses.seconds[row]

    @classmethod
    def fit(cls, record: Record, earliest: Array, levels: Array) -> AxisFit:
        return replace(fit_loops(record, earliest), rate=np.full(len(earliest), _SLEW))

    def calibrating(self, moves: Array, commands: Array, situation: Situation) -> Array:
        """Hovering and landing come first, and what held a drone against the wind goes on."""
        if self._stage.mode == Mode.LAND or not situation.led:
            return commands
        moving = situation.fit & ~self.profiles.measured
        return np.where(moving[:, None], moves + self.trim(situation), commands)

    def trim(self, situation: Situation) -> Array:
        return np.pad(self._in_command_frame(self._stage.trim, situation.heading), ((0, 0), (0, 1)))

    def weights(self) -> tuple[float, float, float]:
        """An autopilot sees to the velocity, and feeding it back again would only excite the
        attitude. Positions weigh less for drones that are slow to tilt."""
        position = min(_USUAL_TILTING / self._tilting.max(), 1.5) ** 2
        return position, position / 20, 1

    def parameters(self) -> dict[str, Array]:
        return {
            "lag across (s)": self._lag[:, 0],
            "lag up (s)": self._lag[:, 2],
            "tilting (s)": self.profiles["tilting"][:, 0],
            "delay (s)": self.profiles["delay"][:, 0],
        }
