"""Calibration: rounds of small moves that find each robot's signs, limits, dead band and delay.

Pulses take a robot a few centimetres out and back, with no feedback, so that even one that is
wired backwards stays near. A robot that shows too little gets another, stronger round. One
whose poses are rare or rough gets more and longer rounds, as far as there is room.
"""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.estimation.intake import LONGEST_DELAY
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.jobs import Job, Worker
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.calibration_fit import (
    CLEAR,
    SPOILED,
    Measurement,
    Recording,
    measure,
    slowdown_for,
)
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.profiles import Profiles

_REACH = (0.02, 0.08)  # m that a pulse aims at: among close neighbours, and with room
_FARTHEST, _MOST_ROUNDS = 0.3, 5  # m, and rounds, for poses that are rare or rough
_SHARP = 15.0  # standard errors that such poses must show, since they are less sure themselves
_BLIND_GROWTH = (5.0, 20.0)  # times the last round, if that moved the robot less than its noise
_LONGEST_STRETCH = 3.0  # of a round's duration
_TAIL, _LOOK_EVERY = 0.1, 0.3  # s of data after the last pulse has acted, and between fits


class Calibration:
    """Calibrates a ``kind``'s robots, each with ``room`` to spare and poses at an ``interval``.

    Fits run on ``worker``. ``profiles`` and ``findings`` fill up as robots are ``done``, and
    ``wander`` is that of the latest fit.
    """

    def __init__(
        self, kind: Kind, room: Array, interval: Array, now: float, worker: Worker
    ) -> None:
        self._kind, self._worker, self._began, count = kind, worker, now, len(room)
        self.profiles = Profiles.unknown(count, kind.spec.dimensions)
        self.findings: list[Finding] = []
        self.done, self._lost, self._coarse = np.zeros((3, count), bool)
        self._room, self._interval = room.clip(_REACH[0], _FARTHEST), interval
        stretch = slowdown_for(interval)
        self._reach, self._slow = np.minimum(self._room, _REACH[1] * stretch), stretch > 1
        usual = kind.pulses(self._reach / stretch)
        level = usual.level / stretch if kind.coasts else usual.level
        self._pulses = replace(usual, level=level, seconds=usual.seconds * stretch, stretch=stretch)
        self.wander = np.zeros(count)
        self._round, self._from, self._due = np.ones(count, int), np.zeros(count), np.zeros(count)
        self._repeats, self._sound = np.zeros(count, int), np.full(count, -np.inf)
        self._commands: list[Array] = []
        self._poses: list[Readings] = []
        self._youngest = np.full(count, np.inf)
        self._job: Job[Measurement] = Job()
        self._fitted_rows = np.zeros(0, int)
        self._fitted_at = 0.0

    def command(self, now: float, poses: Readings, active: Array) -> Array:
        """The commands from ``now`` on, given the poses that came since the last tick."""
        period, time, slew = self._kind.spec.period, now - self._began, self._pulses.slew
        np.minimum.at(self._youngest, poses.agents, now - poses.stamps)
        self._poses.append(poses.shifted(-self._began))
        commands, ends = self._pulses.at(time + period / 2 - self._from, period)
        self._lost |= ~active
        # Pulses that were cut off halfway would leave a robot coasting.
        halfway = (time > self._from) & (time < self._from + ends) & self._kind.coasts
        self.done |= self._lost & ~halfway
        commands[self.done] = 0
        if slew < np.inf:
            before = self._commands[-1] if self._commands else 0 * commands
            commands = before + limited(commands - before, slew * period)
        self._commands += self._commands[-1:] * (round(time / period) - len(self._commands))
        self._commands.append(commands)
        tail = _TAIL + self._slow * self._interval
        due = ~self.done & (time >= np.maximum(self._from + ends + tail, self._due))
        # Long records are dear to fit, so robots with coarse sensors wait for each other.
        due &= ~self._coarse | (due | ~self._coarse | self.done).all()
        if not self._job.running and len(rows := np.flatnonzero(due)):
            self._fitted_rows = rows
            self._fitted_at = time
            self._job.start(self._worker, measure, self._kind, self._recording(rows))
        if found := self._job.take():
            round_ends = (self._from + ends + tail - _TAIL)[self._fitted_rows]
            self._conclude(found, self._fitted_rows, self._fitted_at - round_ends, time)
        return commands

    def shift(self, seconds: float) -> None:
        """Follow a clock that jumped."""
        self._began += seconds

    def _recording(self, rows: Array) -> Recording:
        poses = Readings.joined(self._poses)
        recent = poses.stamps > self._sound[poses.agents]
        poses = poses.where(np.isin(poses.agents, rows) & recent)
        poses = Readings(np.searchsorted(rows, poses.agents), poses.stamps, poses.values)
        commands = np.array(self._commands)[:, rows].swapaxes(0, 1)
        youngest = self._youngest[rows].clip(-1, 2)
        return Recording(rows, self._pulses, commands, poses, youngest, self._interval[rows])

    def _conclude(self, found: Measurement, rows: Array, after: Array, time: float) -> None:
        """Finish, wait or try harder, ``after`` seconds past the end of each robot's round."""
        pulses, spec = self._pulses, self._kind.spec
        patience = pulses.patience - len(pulses.pattern) * pulses.seconds[rows]
        listening = np.where(found.moved, 0, np.maximum(LONGEST_DELAY - _TAIL, patience))
        needed = np.maximum(found.delay + _TAIL / 2, listening)
        soon = np.where(self._coarse[rows], np.inf, _LOOK_EVERY)
        self._due[rows] = time + np.clip(needed - after, 0, soon)
        coarse, robots = found.rough | self._slow[rows], spec.members[rows]
        last = self._round[rows] >= np.where(coarse, _MOST_ROUNDS, pulses.rounds)
        last |= coarse & (found.strayed > _FARTHEST)  # no feedback would bring it back
        self.wander[rows] = found.profiles["wander"][:, 0]
        fatal = [each for each in found.findings if each.fatal]
        faulty = np.isin(robots, [each.robot for each in fatal])
        certain = np.isin(robots, [each.robot for each in fatal if each.cause != Cause.NO_MOTION])
        far = found.reach > self._reach[rows] / 3
        enough = (found.clarity > pulses.sharp) | ((found.clarity > CLEAR) & far) | certain
        enough = np.where(coarse, (found.clarity > _SHARP) | (certain & ~found.moved), enough)
        # A gust, a knock or a stalled network spoils a round. Rough poses spoil every one.
        repeats = np.where(found.rough, min(pulses.repeats, 1), pulses.repeats)
        spoiled = found.moved & (found.misfit > SPOILED) & (self._repeats[rows] < repeats)
        first, fine = self._round[rows] == 1, ~self._coarse[rows] & (self._repeats[rows] == 0)
        spoiled = np.where(found.rough & ~first, fine, spoiled)  # the poses were fine a round ago
        over = after >= needed
        done = over & (enough | last) & ~spoiled
        self.done[rows[done]] = True
        self.profiles.put(rows[done & ~faulty], found.profiles.part(done & ~faulty))
        again = over & ~done & ~spoiled
        # That a robot takes longer is said once, and as soon as it is so.
        longer = robots[(again | (done & self._slow[rows])) & ~self._coarse[rows]]
        self._coarse[rows[again & coarse]] = True
        self.findings += [
            each
            for each in found.findings
            if each.robot in (longer if each.cause is Cause.COARSE else robots[done])
        ]
        if pulses.one_way is not None:
            pulses.one_way[rows] |= found.profiles["forwards"][:, 0] > 0
        self._from[rows[over & ~done]] = time + spec.period
        self._repeats[rows[over & spoiled]] += 1
        self._sound[rows[over & spoiled]] = time - _TAIL
        self._reach[rows[again & coarse]] = self._room[rows[again & coarse]]
        self._strengthen(rows[again], found.moved[again], found.reach[again], coarse[again])

    def _strengthen(self, rows: Array, moved: Array, reach: Array, coarse: Array) -> None:
        """Scale the next round, so that it takes the robots about as far as there is room."""
        pulses, growth = self._pulses, np.ones(len(self.done))
        steady = coarse & (not self._kind.coasts)  # a speed that is above any dead band will do
        moved, wanted = moved | steady, self._reach[rows] / np.maximum(reach, 1e-6)
        growth[rows] = np.where(moved, wanted, wanted.clip(*_BLIND_GROWTH))
        level, seconds = self._kind.stronger(
            pulses, growth, np.isin(range(len(growth)), rows[moved])
        )
        within = self._reach[rows] / level[rows]
        seconds[rows] = np.where(steady, np.minimum(seconds[rows], within), seconds[rows])
        seconds = seconds.clip(pulses.seconds, _LONGEST_STRETCH * pulses.seconds)
        pulses.level[rows], pulses.seconds[rows] = level[rows], seconds[rows]
        self._round[rows] += 1
