"""Simulated robots that take twists, as a lab's wheeled ones do."""

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario

_MIDWAY_AND_AFTER = np.array([[0.5], [1.0]])  # shares of a step


def varied(scenario: Scenario, members: Array, stream: int, value: float | Array) -> Array:
    """A parameter of the ``members``, each with its own share of ``plant.spread``."""
    draws = np.random.default_rng([scenario.seed, 7, stream]).uniform(-1, 1, scenario.count)
    return np.multiply.outer(1 + scenario.plant.spread * draws[members], value)


class WheeledRobots:
    """A twist passes a dead band, the top speed, the wheels' limit, a rate limit and a lag.

    Only some wheels can move a robot ``sideways``.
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
        self.turn_rate = 0 * heading
        names = np.array(scenario.names)[members]
        tops = [[scenario.max_speed(name), robots.max_turn_rate] for name in names]
        self._top = np.repeat(tops, [d, 1], axis=1)
        self._dead, self._most = (
            varied(scenario, members, k, np.repeat(pair, [d, 1]))
            for k, pair in enumerate((plant.dead_band, plant.acceleration))
        )
        self._lag = np.maximum(varied(scenario, members, 2, plant.lag), 1e-9)[:, None]
        backwards = np.isin(names, plant.reversed)
        # Drivers keep speeds closer to the command than makers keep other parameters to each other.
        scale = plant.scale * (1 + varied(scenario, members, 3, 1.0)) / 2
        self._scale = (scale * np.where(backwards, -1, 1))[:, None] * np.ones(d + 1)
        self._scale[:, 1] *= sideways
        self._ramp, self._speed = np.zeros((2, len(members), d + 1))
        self._seconds = 0.0
        self._command = b""
        self._wind = np.array([*plant.push, 0.0])[:d] / max(plant.drag, 1e-9) * (d == 3)

    def move(self, commands: Array, time: float, seconds: float, gust: Array) -> None:
        """Apply ``commands`` for ``seconds``, with a ``gust`` in m/s."""
        d = self._scenario.dimensions
        if seconds != self._seconds:
            self._seconds = seconds
            self._most_change = self._most * seconds
            self._share = -np.expm1(-seconds / self._lag)
        if (key := commands.tobytes()) != self._command:  # each is held for several steps
            self._command = key
            self._aim = self._scale * self._within_limits(commands)
        change = np.maximum(self._aim - self._ramp, -self._most_change)
        self._ramp += np.minimum(change, self._most_change)
        speed_up = self._share * (self._ramp - self._speed)
        travel = self._ramp * seconds - self._lag * speed_up
        self._speed += speed_up
        turn = travel[:, d]
        motion = np.array([travel[:, :d], self._speed[:, :d]])
        if self._scenario.robots.command_frame == "body":
            motion = turned(motion, self.heading + _MIDWAY_AND_AFTER * turn)
        self.heading = self.heading + turn
        self.turn_rate = self._speed[:, d]
        drift = gust + self._wind
        motion[0] += self.x[:, :d] + drift * seconds
        motion[1] += drift
        self.x = np.concatenate(motion, axis=1)

    def _within_limits(self, commands: Array) -> Array:
        commands = (commands * (np.abs(commands) >= self._dead)).clip(-self._top, self._top)
        if track := self._scenario.plant.track:
            rim = np.abs(commands[:, :1]) + np.abs(commands[:, -1:]) * track / 2
            commands = commands * self._top[:, :1] / np.maximum(rim, self._top[:, :1])
        return commands

    def halt(self, robots: Array, positions: Array) -> None:
        """Keep ``robots`` at ``positions``."""
        self.x[robots] = np.hstack([positions, 0 * positions])[robots]
        self._speed[robots] = 0
