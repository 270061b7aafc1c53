"""Simulated robots that take twists, as a lab's wheeled ones do."""

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario

# The random streams of ``varied``.
_DEAD_BAND_STREAM = 0
_ACCELERATION_STREAM = 1
LAG_STREAM = 2
_SCALE_STREAM = 3
LATENCY_STREAM = 4

_MIDWAY_AND_AFTER = np.array([[0.5], [1.0]])  # shares of a step


def varied(scenario: Scenario, members: Array, stream: int, value: float | Array) -> Array:
    """Return ``value`` for each of the ``members``, varied by up to ± ``plant.spread``.

    Each parameter has its own random ``stream``. The shape is ``(len(members), *value.shape)``.
    """
    draws = np.random.default_rng([scenario.seed, 7, stream]).uniform(-1, 1, scenario.count)
    return np.multiply.outer(1 + scenario.plant.spread * draws[members], value)


def wind_velocity(scenario: Scenario) -> Array:
    """Return the velocity ``(3,)`` at which ``plant.push`` balances the drag, in m/s."""
    plant = scenario.plant
    return np.array([*plant.push, 0.0])[:3] / max(plant.drag, 1e-9)


class WheeledRobots:
    """A ``Body`` whose twist passes a dead band, speed limits, a rate limit and a lag.

    ``sideways`` says whether the wheels can move a robot along its y axis.
    """

    def __init__(
        self, scenario: Scenario, members: Array, x: Array, heading: Array, sideways: bool
    ) -> None:
        plant = scenario.plant
        robots = scenario.robots
        d = scenario.dimensions
        self._scenario = scenario
        self.x = x
        self.heading = heading
        self.turn_rate = np.zeros_like(heading)
        names = np.array(scenario.names)[members]
        tops = [[scenario.max_speed(name), robots.max_turn_rate] for name in names]
        self._top = np.repeat(tops, [d, 1], axis=1)
        dead_band = np.repeat(plant.dead_band, [d, 1])
        self._dead_band = varied(scenario, members, _DEAD_BAND_STREAM, dead_band)
        acceleration = np.repeat(plant.acceleration, [d, 1])
        self._acceleration = varied(scenario, members, _ACCELERATION_STREAM, acceleration)
        self._lag = np.maximum(varied(scenario, members, LAG_STREAM, plant.lag), 1e-9)[:, None]
        backwards = np.isin(names, plant.reversed)
        # Motor drivers control the speed, so the scale has only half of the spread.
        scale = plant.scale * (1 + varied(scenario, members, _SCALE_STREAM, 1.0)) / 2
        self._scale = (scale * np.where(backwards, -1, 1))[:, None] * np.ones(d + 1)
        if not sideways:
            self._scale[:, 1] = 0
        self._ramp = np.zeros((len(members), d + 1))  # the twist after the rate limit
        self._speed = np.zeros((len(members), d + 1))  # and after the lag
        self._seconds = 0.0
        self._last_commands = b""
        self._wind = wind_velocity(scenario) if d == 3 else np.zeros(d)  # wheels hold against it

    def move(self, commands: Array, time: float, seconds: float, gust: Array) -> None:
        """Apply ``commands`` for ``seconds``, with a ``gust`` in m/s."""
        d = self._scenario.dimensions
        if seconds != self._seconds:
            self._seconds = seconds
            self._most_change = self._acceleration * seconds
            self._lag_share = -np.expm1(-seconds / self._lag)
        if commands.tobytes() != self._last_commands:  # each is held for several steps
            self._last_commands = commands.tobytes()
            self._target = self._scale * self._within_limits(commands)
        change = np.maximum(self._target - self._ramp, -self._most_change)
        self._ramp += np.minimum(change, self._most_change)
        speed_up = self._lag_share * (self._ramp - self._speed)
        travel = self._ramp * seconds - self._lag * speed_up
        self._speed += speed_up
        turn = travel[:, d]
        step_and_velocity = np.array([travel[:, :d], self._speed[:, :d]])
        if self._scenario.robots.command_frame == "body":
            step_and_velocity = turned(step_and_velocity, self.heading + _MIDWAY_AND_AFTER * turn)
        step, velocity = step_and_velocity
        self.heading = self.heading + turn
        self.turn_rate = self._speed[:, d]
        drift = gust + self._wind
        position = self.x[:, :d] + drift * seconds + step
        self.x = np.concatenate([position, velocity + drift], axis=1)

    def _within_limits(self, commands: Array) -> Array:
        """Return the commands after the dead band, the top speeds and each wheel's limit."""
        commands = np.where(np.abs(commands) >= self._dead_band, commands, 0)
        commands = commands.clip(-self._top, self._top)
        if track := self._scenario.plant.track:
            outer_wheel = np.abs(commands[:, :1]) + np.abs(commands[:, -1:]) * track / 2
            commands = commands * self._top[:, :1] / np.maximum(outer_wheel, self._top[:, :1])
        return commands

    def halt(self, robots: Array, positions: Array) -> None:
        """Keep ``robots`` at ``positions``."""
        self.x[robots] = np.hstack([positions, np.zeros_like(positions)])[robots]
        self._speed[robots] = 0
