"""Simulated robots that take twists, as a lab's wheeled ones do."""

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario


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
        plant, robots, d = scenario.plant, scenario.robots, scenario.dimensions
        self._scenario, self.x, self.heading, self.turn_rate = scenario, x, heading, 0 * heading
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
        self._wind = np.array([*plant.push, 0.0])[:d] / max(plant.drag, 1e-9) * (d == 3)

    def move(self, commands: Array, time: float, seconds: float, gust: Array) -> None:
        """Apply ``commands`` for ``seconds``, with a ``gust`` in m/s."""
        scenario, d = self._scenario, self._scenario.dimensions
        commands = (commands * (np.abs(commands) >= self._dead)).clip(-self._top, self._top)
        if scenario.plant.track:
            rim = np.abs(commands[:, :1]) + np.abs(commands[:, -1:]) * scenario.plant.track / 2
            commands = commands * self._top[:, :1] / np.maximum(rim, self._top[:, :1])
        most = self._most * seconds
        self._ramp += (self._scale * commands - self._ramp).clip(-most, most)
        share = -np.expm1(-seconds / self._lag)
        travel = self._ramp * seconds + (self._speed - self._ramp) * self._lag * share
        self._speed += share * (self._ramp - self._speed)
        in_body, drift = scenario.robots.command_frame == "body", gust + self._wind
        step = turned(travel[:, :d], (self.heading + travel[:, d] / 2) * in_body) + drift * seconds
        self.heading, self.turn_rate = self.heading + travel[:, d], self._speed[:, d]
        self.x = np.hstack(
            [self.x[:, :d] + step, turned(self._speed[:, :d], self.heading * in_body) + drift]
        )

    def halt(self, robots: Array, positions: Array) -> None:
        """Keep ``robots`` at ``positions``."""
        self.x[robots], self._speed[robots] = np.hstack([positions, 0 * positions])[robots], 0
