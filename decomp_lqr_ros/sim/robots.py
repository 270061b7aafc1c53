"""The simulated fleet as its agents meet it: commands go in late, and noisy reports come out."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from decomp_lqr_ros.estimation.frames import HEADING
from decomp_lqr_ros.estimation.reports import (
    FRAME,
    POSE,
    REPORT_WIDTH,
    SOURCE,
    TWIST,
    VARIANCE,
    Source,
    padded_reports,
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
from decomp_lqr_ros.sim.faults import Faults
from decomp_lqr_ros.sim.lidars import Lidars, has_lidars
from decomp_lqr_ros.sim.localisers import Localisers
from decomp_lqr_ros.sim.samples import SensorSample
from decomp_lqr_ros.sim.starts import start_places
from decomp_lqr_ros.sim.wheels import LATENCY_STREAM, varied

_STEP = 0.01  # s, where latency, a rate limit or a sensor's own rate call for small steps
_USUAL_LATENCY = 0.08  # s, for robots that take twists
_LEVER = 0.5  # m; a heading is as noisy as a position this far from the robot's centre


class SimulatedRobots:
    """The robots ``members``, as ``robots.*`` and ``plant.*`` describe them.

    Their time stands still until they are first driven.

    Attributes:
        body: Their true dynamics and states: a ``Body``, or another simulator's robots.
        clutter: The obstacles and people around them.
        silent: A mask, which can be set to stop some robots' reports and scans.
    """

    def __init__(self, scenario: Scenario, setup: Setup, members: Array) -> None:
        plant = scenario.plant
        d = setup.dimensions
        names = [setup.names[i] for i in members]
        self._scenario = scenario
        self._members = members
        self._period = setup.period
        self._rng = np.random.default_rng([scenario.seed, 4, members[0]])
        self._takes_twists = np.array(
            [scenario.robots.of(name).command != "wrench" for name in names]
        )
        self._has_odometry = np.array(
            [scenario.robots.of(name).state == "odometry" for name in names]
        )
        self._starts = start_places(scenario, setup)[members]
        self._kinds = setup.kinds(members)
        self.reset()
        self._origins = origins_of(scenario.robots, names, d)
        self._faults = Faults(scenario, setup, members)
        if plant.latency is None:
            latencies = np.where(self._takes_twists, _USUAL_LATENCY, 0.0)
        else:
            latencies = np.full(len(members), plant.latency, float)
        latencies *= varied(scenario, members, LATENCY_STREAM, 1)
        self._step = setup.period
        if self._takes_twists.any() or plant.latency or plant.state_rate:
            self._step /= math.ceil(setup.period / _STEP - 1e-9)
        self._latency_steps = np.round(latencies / self._step).astype(int)
        # A ring buffer, with a row for each step.
        self._recent_commands = np.zeros((self._latency_steps.max() + 1, len(members), d + 1))
        self._steps = 0
        self._time = 0.0
        self._last_sensed = -math.inf
        self.silent = np.zeros(len(members), bool)
        self._idle_seconds = 0.0  # for which they were sensed, but not driven
        self._last_sampled = 0.0
        self._no_gust = np.zeros((len(members), d))
        self.clutter = Clutter(scenario, setup.world)
        self._lidars = Lidars(scenario, self.clutter) if has_lidars(scenario) else None
        self._odometry_frames = padded_reports(np.zeros((len(members), 0)))[:, FRAME]

    def reset(self) -> None:
        """Put the robots at their starts, at rest, as a simulator's reset does."""
        positions = self._starts[:, :-1]
        heading = self._starts[:, -1].copy()
        x = np.hstack([positions, np.zeros_like(positions)])
        self.body: Any = body_for(self._scenario, self._kinds, self._members, x, heading)
        self._localisers = Localisers(self._scenario, self._members, self._starts.copy())
        self._pending_reports: deque[tuple[float, Readings]] = deque()

    @property
    def x(self) -> Array:
        """The true states, ``(R, 2·dimensions)``."""
        return self.body.x

    @property
    def time(self) -> float:
        """The seconds since they were first driven, by which faults begin."""
        return self._time

    def advance(self, commands: Array, seconds: float) -> None:
        """Hold ``commands`` for ``seconds``."""
        rows = np.arange(len(commands))
        ring = self._recent_commands
        for _ in range(max(round(seconds / self._step), 1)):
            ring[self._steps % len(ring)] = commands
            acting = ring[(self._steps - self._latency_steps) % len(ring), rows]
            if self._scenario.plant.faults:
                self._move_with_faults(acting)
            else:
                self.body.move(acting, self._time, self._step, self._no_gust)
            self._steps += 1
            self._time = self._steps * self._step
            if self._sensor_is_due(self._time, self._step):
                self._pending_reports.append((self._time, self._reports(localiser_due=True)))

    def sense(self, now: float) -> Readings:
        """Return the reports since the last call, stamped by a clock that reads ``now``."""
        plant = self._scenario.plant
        idle = self._time == self._last_sensed or not self._steps
        if idle:
            self._idle_seconds += self._period
        due = not plant.state_rate or (
            idle and self._sensor_is_due(self._idle_seconds, self._period)
        )
        if due or plant.localiser != "merged":
            self._pending_reports.append((self._time, self._reports(due)))
        self._last_sensed = self._time
        reports = []
        while self._pending_reports:
            time, pending = self._pending_reports.popleft()
            reports.append(pending.shifted(now + time - self._time))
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
        faults = [(each.kind, each.rows, each.size) for each in self._faults.active(self._time)]
        faults.append(("no_scan", np.flatnonzero(self.silent), 0.0))
        return self._lidars.scans(self._time + self._idle_seconds, now, places, faults)

    def _move_with_faults(self, commands: Array) -> None:
        body = self.body
        before = body.x[:, : self._scenario.dimensions].copy()
        taken, gust, blocked = self._faults.on_commands(self._time, commands, before, body.heading)
        body.move(taken, self._time, self._step, gust)
        if blocked.any():
            body.halt(blocked, before)

    def _sensor_is_due(self, time: float, seconds: float) -> bool:
        """Whether a sensor with a rate of its own reports in the ``seconds`` up to ``time``."""
        rate = self._scenario.plant.state_rate or 0
        return math.floor(time * rate + 1e-9) > math.floor((time - seconds) * rate + 1e-9)

    def _reports(self, localiser_due: bool) -> Readings:
        """Return the reports of this moment, stamped by how far each robot's clock is off.

        A localiser that is not merged into the state reports only if it is due.
        """
        plant = self._scenario.plant
        localisers = self._localisers
        true = np.column_stack([self.x[:, : self._scenario.dimensions], self.body.heading])
        localisers.follow(true, self._time - self._last_sampled)
        self._last_sampled = self._time

        merged = plant.localiser == "merged"
        places = localisers.odometry + localisers.error if merged else localisers.odometry
        sample = self._sample(places, noisy_pose=merged)
        self._faults.on_sample(self._time, sample)
        numbers = padded_reports(self._faults.reports(self._time, sample))
        numbers[:, VARIANCE] = plant.stated**2
        if plant.localiser != "separate":
            numbers[~self._has_odometry, TWIST] = 0
        reports = Readings(self._members, sample.stamps, numbers)
        if merged:
            return reports.where(sample.sent)
        return self._with_localiser(reports, sample.sent, true, localiser_due)

    def _with_localiser(self, odometry: Readings, sent: Array, true: Array, due: bool) -> Readings:
        """Return the ``odometry`` that is ``sent``, with the localisers' poses or frames."""
        plant = self._scenario.plant
        localisers = self._localisers
        # A localiser that corrects after some motion is silent at rest.
        publishing = due & (localisers.corrected | (not plant.corrections))
        localisers.corrected &= ~publishing
        numbers = odometry.values
        in_map = self._sample(true + localisers.error, noisy_pose=True)
        poses = numbers.copy()
        poses[:, POSE] = in_map.numbers(in_body=False)[:, POSE]
        if plant.localiser == "frame":
            for row in np.flatnonzero(publishing):
                frame = composed(poses[row, POSE], inverted(numbers[row, POSE]))
                self._odometry_frames[row] = frame[0]
            numbers[:, FRAME] = self._odometry_frames
            return odometry.where(sent)
        numbers[:, SOURCE] = Source.ODOMETRY
        poses[:, TWIST] = 0
        localisations = Readings(self._members, odometry.stamps, poses)
        return Readings.joined([odometry.where(sent), localisations.where(sent & publishing)])

    def _sample(self, places: Array, noisy_pose: bool) -> SensorSample:
        """Return these places and the true motion with noise, in each robot's own frame."""
        body = self.body
        origins = self._origins
        d = self._scenario.dimensions
        count = len(places)
        pose_noise, twist_noise = self._scenario.plant.noise
        noise = [pose_noise if noisy_pose else 0.0, twist_noise]
        velocity = turned(body.x[:, d:], places[:, -1] - body.heading)
        x = np.hstack([places[:, :d], self._localisers.scale[:, None] * velocity])
        x += np.repeat(noise, d) * self._rng.standard_normal(x.shape)
        heading = places[:, -1] - origins[:, HEADING]
        turn_rate = body.turn_rate.copy()
        if self._takes_twists.any():
            sigmas = np.where(self._takes_twists, np.reshape(noise, (2, 1)) / _LEVER, 0)
            heading_error, turn_rate_error = sigmas * self._rng.standard_normal((2, count))
            heading += heading_error
            turn_rate += turn_rate_error
        in_world = np.stack([x[:, :d] - origins[:, :d], x[:, d:]])
        position, velocity = turned(in_world, -origins[:, HEADING])
        return SensorSample(
            stamps=np.zeros(count),
            position=position,
            heading=heading,
            velocity=velocity,
            turn_rate=turn_rate,
            sent=~self.silent,
        )
