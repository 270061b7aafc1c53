"""Simulated drones: a velocity loop of second order, a wind, and a floor."""

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.sim.wheels import varied

_DAMPING = 0.8
_GRAVITY = 9.81


class Drones:
    """``tilt`` is each one's at present, in rad, and ``touchdowns`` lists the speed of each."""

    def __init__(self, scenario: Scenario, members: Array, x: Array, heading: Array) -> None:
        plant = scenario.plant
        arena = scenario.arena or ()
        self._scenario = scenario
        self.x = x
        self.heading = heading
        self.turn_rate = 0 * heading
        self._rates = varied(scenario, members, 2, np.repeat(plant.bandwidth, [2, 1]))
        backwards = np.isin(np.array(scenario.names)[members], plant.reversed)
        self._scale = plant.scale * np.where(backwards[:, None], [-1, -1, 1], 1)
        self._wind = np.array([*plant.push, 0.0])[:3] / max(plant.drag, 1e-9)
        self._floor = arena[4] if arena[4:] else 0.0
        self._acceleration = np.zeros((len(x), 3))
        self.tilt = np.zeros(len(x))
        self.touchdowns: list[float] = []

    def move(self, commands: Array, time: float, seconds: float, gust: Array) -> None:
        """Apply ``commands`` for ``seconds``, with a ``gust`` in m/s."""
        in_body = self._scenario.robots.command_frame == "body"
        (position, velocity) = halves(self.x)
        aloft = position[:, 2:] > self._floor
        wanted = turned(self._scale * commands[:, :3], self.heading * in_body)
        error = wanted + (self._wind + gust) * aloft - velocity
        self._acceleration += (
            seconds * self._rates * (self._rates * error - 2 * _DAMPING * self._acceleration)
        )
        after = velocity + seconds * self._acceleration
        self.x = np.hstack([position + seconds * (velocity + after) / 2, after])
        if (down := self.x[:, 2] <= self._floor).any():
            self.touchdowns += lengths(after[down & aloft[:, 0]]).tolist()
            self.halt(down, np.column_stack([position[:, :2], np.full(len(down), self._floor)]))
        self.tilt = np.arctan2(
            lengths(self._acceleration[:, :2]), _GRAVITY + self._acceleration[:, 2]
        )

    def halt(self, robots: Array, positions: Array) -> None:
        """Keep ``robots`` at ``positions``."""
        self.x[robots] = np.hstack([positions, 0 * positions])[robots]
        self._acceleration[robots] = 0
