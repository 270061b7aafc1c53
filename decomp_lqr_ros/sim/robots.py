"""The simulated fleet as its agents meet it: commands go in late, and noisy reports come out."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from decomp_lqr_ros.estimation.reports import (
    FRAME,
    POSE,
    REPORT_WIDTH,
    SOURCE,
    TWIST,
    VARIANCE,
    Source,
    widened,
)
from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import composed, inverted
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup, origins_of
from decomp_lqr_ros.sim.bodies import body_for
from decomp_lqr_ros.sim.clutter import Clutter
from decomp_lqr_ros.sim.faults import Faults, Sighting
from decomp_lqr_ros.sim.lidars import Lidars, has_lidars
from decomp_lqr_ros.sim.localisers import Localisers
from decomp_lqr_ros.sim.plant import start_places
from decomp_lqr_ros.sim.wheels import varied

_STEP = 0.01  # s, where latency, a rate limit or a sensor's own rate call for small steps
_USUAL_LATENCY = 0.08  # s, for robots that take twists
_LEVER = 0.5  # m; a heading is as noisy as a position this far from the robot's centre


class SimulatedRobots:
    """The robots ``members``, as ``robots.*`` and ``plant.*`` describe them.

    They wait until first driven. Those marked ``silent`` report nothing.
    """

    def __init__(self, scenario: Scenario, setup: Setup, members: Array) -> None:
        plant = scenario.plant
        d = setup.dimensions
        names = [setup.names[i] for i in members]
        self._scenario = scenario
        self._members = members
        self._period = setup.period
        self._rng = np.random.default_rng([scenario.seed, 4, members[0]])
        self._twists = np.array([scenario.robots.of(name).command != "wrench" for name in names])
        self._odometry = np.array([scenario.robots.of(name).state == "odometry" for name in names])
        self._starts = start_places(scenario, setup)[members]
        self._kinds = setup.kinds(members)
        self.reset()
        self._origins = origins_of(scenario.robots, names, d)
        self._faults = Faults(scenario, setup, members)
        latency = _USUAL_LATENCY * self._twists if plant.latency is None else plant.latency
        fine = self._twists.any() or plant.latency or plant.state_rate
        self._step = setup.period / (math.ceil(setup.period / _STEP - 1e-9) if fine else 1)
        self._late = np.round(varied(scenario, members, 4, 1) * latency / self._step).astype(int)
        self._commands = np.zeros((self._late.max() + 1, len(members), d + 1))
        self._steps = 0
        self._time = 0.0
        self._sensed = -math.inf
        self.silent = np.zeros(len(members), bool)
        self._waited = self._followed = 0.0
        self._calm = np.zeros((len(members), d))
        self.clutter = Clutter(scenario, setup.world)
        self._lidars = Lidars(scenario, self.clutter) if has_lidars(scenario) else None
        self._frames = widened(np.zeros((len(members), 0)))[:, FRAME]

    def reset(self) -> None:
        """Put the robots at their starts, at rest, as a simulator's reset does."""
        positions = self._starts[:, :-1]
        heading = self._starts[:, -1].copy()
        x = np.hstack([positions, 0 * positions])
        self.body = body_for(self._scenario, self._kinds, self._members, x, heading)
        self._localisers = Localisers(self._scenario, self._members, self._starts.copy())
        self._sightings: deque[tuple[float, Readings]] = deque()

    @property
    def x(self) -> Array:
        """The true states."""
        return self.body.x

    @property
    def time(self) -> float:
        """The seconds since they were first driven, by which faults begin."""
        return self._time

    def advance(self, commands: Array, seconds: float) -> None:
        """Hold ``commands`` for ``seconds``."""
        rows = np.arange(len(commands))
        for _ in range(max(round(seconds / self._step), 1)):
            self._commands[self._steps % len(self._commands)] = commands
            acting = self._commands[(self._steps - self._late) % len(self._commands), rows]
            if self._scenario.plant.faults:
                self._move_with_faults(acting)
            else:
                self.body.move(acting, self._time, self._step, self._calm)
            self._steps += 1
            self._time = self._steps * self._step
            if self._due(self._time, self._step):
                self._sightings.append((self._time, self._sighted(True)))

    def sense(self, now: float) -> Readings:
        """What the robots have reported since the last call."""
        plant = self._scenario.plant
        idle = self._time == self._sensed or not self._steps
        self._waited += self._period * idle
        due = not plant.state_rate or (idle and self._due(self._waited, self._period))
        if due or plant.localiser != "merged":
            self._sightings.append((self._time, self._sighted(due)))
        self._sensed = self._time
        reports = []
        while self._sightings:
            time, seen = self._sightings.popleft()
            reports.append(seen.shifted(now + time - self._time))
        return Readings.joined(reports) if reports else Readings.none(REPORT_WIDTH)

    def scans(self, now: float, others: Sequence[Array] = ()) -> list[Scan]:
        """Let a period pass for the people, and return the scans that are due.

        ``others`` are the x, y and heading of robots that are no members.
        """
        if not (self._lidars or len(self.clutter.walkers)):
            return []
        places = np.vstack([np.column_stack([self.x[:, :2], self.body.heading]), *others])
        self.clutter.advance(self._time, self._period, places[:, :2] @ [1, 1j])
        if not self._lidars:
            return []
        faults = [(kind, rows, size) for _, kind, rows, size in self._faults.acting(self._time)]
        faults.append(("no_scan", np.flatnonzero(self.silent), 0.0))
        return self._lidars.scans(self._time + self._waited, now, places, faults)

    def _move_with_faults(self, commands: Array) -> None:
        body = self.body
        before = body.x[:, : self._scenario.dimensions].copy()
        taken, gust, blocked = self._faults.on_commands(self._time, commands, before, body.heading)
        body.move(taken, self._time, self._step, gust)
        if blocked.any():
            body.halt(blocked, before)

    def _due(self, time: float, seconds: float) -> bool:
        """Whether a sensor with a rate of its own reports in the ``seconds`` up to ``time``."""
        rate = self._scenario.plant.state_rate or 0
        return math.floor(time * rate + 1e-9) > math.floor((time - seconds) * rate + 1e-9)

    def _sighted(self, localised: bool) -> Readings:
        """The reports of this moment, stamped by how far each robot's clock is off.

        Unless it is merged into them, a localiser has its say only when it has ``localised``.
        """
        plant = self._scenario.plant
        body = self.body
        localisers = self._localisers
        true = np.column_stack([body.x[:, : self._scenario.dimensions], body.heading])
        localisers.follow(true, self._time - self._followed)
        self._followed = self._time
        merged = plant.localiser == "merged"
        seen = self._seen(localisers.odometry + merged * localisers.error, merged)
        self._faults.on_sighting(self._time, seen)
        numbers = widened(self._faults.reports(self._time, seen))
        numbers[:, VARIANCE] = plant.stated**2
        numbers[~self._odometry & (plant.localiser != "separate"), TWIST] = 0
        reports = Readings(self._members, seen.stamps, numbers)
        if merged:
            return reports.where(seen.sent)
        # A localiser that corrects after some motion is silent at rest.
        speaks = localised & (localisers.corrected | (not plant.corrections))
        localisers.corrected &= ~speaks
        poses = numbers.copy()
        poses[:, POSE] = self._faults.reports(-1, self._seen(true + localisers.error, True))[
            :, POSE
        ]
        if plant.localiser == "frame":
            for row in np.flatnonzero(speaks):
                self._frames[row] = composed(poses[row, POSE], inverted(numbers[row, POSE]))[0]
            numbers[:, FRAME] = self._frames
            return reports.where(seen.sent)
        numbers[:, SOURCE] = Source.ODOMETRY
        poses[:, TWIST] = 0
        localisations = Readings(self._members, seen.stamps, poses).where(seen.sent & speaks)
        return Readings.joined([reports.where(seen.sent), localisations])

    def _seen(self, places: Array, noisy: bool) -> Sighting:
        """These places and the true motion, in each robot's own frame of reference."""
        body = self.body
        origins = self._origins
        d = self._scenario.dimensions
        count = len(places)
        noise = np.multiply(self._scenario.plant.noise, [noisy, 1])
        velocity = turned(body.x[:, d:], places[:, -1] - body.heading)
        x = np.hstack([places[:, :d], self._localisers.scale[:, None] * velocity])
        x += np.repeat(noise, d) * self._rng.standard_normal(x.shape)
        heading = places[:, -1] - origins[:, 3]
        turn_rate = body.turn_rate.copy()
        if self._twists.any():
            errors = np.outer(noise, self._twists) / _LEVER * self._rng.standard_normal((2, count))
            heading = heading + errors[0]
            turn_rate = turn_rate + errors[1]
        position, velocity = turned(np.stack([x[:, :d] - origins[:, :d], x[:, d:]]), -origins[:, 3])
        return Sighting(np.zeros(count), position, heading, velocity, turn_rate, ~self.silent)
