"""The simulated fleet as its agents meet it: commands go in late, and noisy reports come out."""

import math
from collections import deque

import numpy as np

from decomp_lqr_ros.estimation.frames import ODOMETRY_WIDTH
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup, origins_of, pose_from
from decomp_lqr_ros.sim.bodies import body_for
from decomp_lqr_ros.sim.faults import Faults, Sighting
from decomp_lqr_ros.sim.plant import start_positions
from decomp_lqr_ros.sim.wheels import varied

_STEP = 0.01  # s, where latency, a rate limit or a sensor's own rate call for small steps
_USUAL_LATENCY = 0.08  # s, for robots that take twists
_LEVER = 0.5  # m; a heading is as noisy as a position this far from the robot's centre


class SimulatedRobots:
    """The robots ``members``, as ``robots.*`` and ``plant.*`` describe them.

    They wait until first driven. Those marked ``silent`` report nothing.
    """

    def __init__(self, scenario: Scenario, setup: Setup, members: Array) -> None:
        plant, d, names = scenario.plant, setup.dimensions, [setup.names[i] for i in members]
        self._scenario, self._members, self._period = scenario, members, setup.period
        self._rng = np.random.default_rng([scenario.seed, 4, members[0]])
        positions = start_positions(scenario, setup)[members]
        headings = np.random.default_rng([scenario.seed, 9]).uniform(-np.pi, np.pi, scenario.count)
        self._twists = np.array([scenario.robots.of(name).command != "wrench" for name in names])
        self._odometry = np.array([scenario.robots.of(name).state == "odometry" for name in names])
        heading = np.where(self._twists, headings[members], 0)
        for row, name in enumerate(names):
            if start := scenario.robots.each.get(name, {}).get("start"):
                heading[row] = pose_from(start, d)[3]
        x = np.hstack([positions, 0 * positions])
        self.body = body_for(scenario, setup.kinds(members), members, x, heading)
        self._origins = origins_of(scenario.robots, names, d)
        self._faults = Faults(scenario, setup, members)
        latency = _USUAL_LATENCY * self._twists if plant.latency is None else plant.latency
        fine = self._twists.any() or plant.latency or plant.state_rate
        self._step = setup.period / (math.ceil(setup.period / _STEP - 1e-9) if fine else 1)
        self._late = np.round(varied(scenario, members, 4, 1) * latency / self._step).astype(int)
        self._commands, self._steps = np.zeros((self._late.max() + 1, len(members), d + 1)), 0
        self._sightings: deque[tuple[float, Readings]] = deque()
        self._time, self._sensed, self.silent = 0.0, -math.inf, np.zeros(len(members), bool)

    @property
    def x(self) -> Array:
        """The true states."""
        return self.body.x

    def advance(self, commands: Array, seconds: float) -> None:
        """Hold ``commands`` for ``seconds``."""
        body, rows, rate = self.body, np.arange(len(commands)), self._scenario.plant.state_rate
        for _ in range(max(round(seconds / self._step), 1)):
            self._commands[self._steps % len(self._commands)] = commands
            acting = self._commands[(self._steps - self._late) % len(self._commands), rows]
            acting, gust, blocked = self._faults.on_commands(self._time, acting, body.heading)
            before = body.x[:, : self._scenario.dimensions].copy()
            body.move(acting, self._time, self._step, gust)
            if blocked.any():
                body.halt(blocked, before)
            self._steps += 1
            self._time = self._steps * self._step
            if rate and math.floor(self._time * rate + 1e-9) > math.floor(
                (self._time - self._step) * rate + 1e-9
            ):
                self._sightings.append((self._time, self._sighted()))

    def sense(self, now: float) -> Readings:
        """What the robots have reported since the last call."""
        if not self._scenario.plant.state_rate or self._time == self._sensed or not self._steps:
            self._sightings.append((self._time, self._sighted()))
        self._sensed, reports = self._time, [Readings.none(ODOMETRY_WIDTH)]
        while self._sightings:
            time, seen = self._sightings.popleft()
            reports.append(seen.shifted(now + time - self._time))
        return Readings.joined(reports)

    def _sighted(self) -> Readings:
        """The reports of this moment, stamped by how far each robot's clock is off."""
        body = self.body
        d = self._scenario.dimensions
        origins = self._origins
        count = len(self._members)
        noise = self._scenario.plant.noise
        x = body.x + np.repeat(noise, d) * self._rng.standard_normal(body.x.shape)
        heading, turn_rate = body.heading - origins[:, 3], body.turn_rate.copy()
        if self._twists.any():
            errors = np.outer(noise, self._twists) / _LEVER * self._rng.standard_normal((2, count))
            heading, turn_rate = heading + errors[0], turn_rate + errors[1]
        position, velocity = turned(np.stack([x[:, :d] - origins[:, :d], x[:, d:]]), -origins[:, 3])
        seen = Sighting(np.zeros(count), position, heading, velocity, turn_rate, ~self.silent)
        self._faults.on_sighting(self._time, seen)
        numbers = self._faults.reports(self._time, seen)
        numbers[~self._odometry, 7:] = 0
        return Readings(self._members, seen.stamps, numbers).where(seen.sent)
