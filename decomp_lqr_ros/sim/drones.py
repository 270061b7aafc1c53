"""Simulated drones: a velocity loop of second order, a wind, and a floor."""

import numpy as np

from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.sim.wheels import LAG_STREAM, varied, wind_velocity

_DAMPING_RATIO = 0.8
_GRAVITY = 9.81  # m/s²


class Drones:
    """A ``Body`` whose velocity follows its command by a loop of second order.

    Attributes:
        tilt: Each drone's present tilt, ``(R,)`` in rad.
        touchdowns: The speed of every touch-down so far, in m/s.
    """

    def __init__(self, scenario: Scenario, members: Array, x: Array, heading: Array) -> None:
        plant = scenario.plant
        self._scenario = scenario
        self.x = x
        self.heading = heading
        self.turn_rate = np.zeros_like(heading)
        self._bandwidth = varied(scenario, members, LAG_STREAM, np.repeat(plant.bandwidth, [2, 1]))
        backwards = np.isin(np.array(scenario.names)[members], plant.reversed)
        self._scale = plant.scale * np.where(backwards[:, None], [-1, -1, 1], 1)
        self._wind = wind_velocity(scenario)
        self._floor = scenario.floor
        self._acceleration = np.zeros((len(x), 3))
        self.tilt = np.zeros(len(x))
        self.touchdowns: list[float] = []

    def move(self, commands: Array, time: float, seconds: float, gust: Array) -> None:
        """Apply ``commands`` for ``seconds``, with a ``gust`` in m/s."""
        position, velocity = halves(self.x)
        aloft = position[:, 2:] > self._floor
        target = self._scale * commands[:, :3]
        if self._scenario.robots.command_frame == "body":
            target = turned(target, self.heading)
        error = target + np.where(aloft, self._wind + gust, 0) - velocity
        omega = self._bandwidth
        self._acceleration += (
            seconds * omega * (omega * error - 2 * _DAMPING_RATIO * self._acceleration)
        )
        after = velocity + seconds * self._acceleration
        self.x = np.hstack([position + seconds * (velocity + after) / 2, after])
        down = self.x[:, 2] <= self._floor
        if down.any():
            self.touchdowns += lengths(after[down & aloft[:, 0]]).tolist()
            self.halt(down, np.column_stack([position[:, :2], np.full(len(down), self._floor)]))
        self.tilt = np.arctan2(
            lengths(self._acceleration[:, :2]), _GRAVITY + self._acceleration[:, 2]
        )

    def halt(self, robots: Array, positions: Array) -> None:
        """Keep ``robots`` at ``positions``."""
        self.x[robots] = np.hstack([positions, np.zeros_like(positions)])[robots]
        self._acceleration[robots] = 0
