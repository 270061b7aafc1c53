"""Calibration: rounds of small moves that find what safe motion needs of each robot.

Pulses take a robot a few centimetres out and back, with no feedback, so that even one that is
wired backwards stays near. Precise poses show its signs, limits, dead band and delay. Poses that
are rare or rough get a longer round, as far as there is room, for the signs and for bounds on the
delay and on braking. Each robot goes through its own rounds, as ``rounds.py`` decides.
"""

from dataclasses import replace

import numpy as np

from decomp_lqr_ros.estimation.evidence import BRIDGED
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.jobs import Job, Worker
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.calibration_fit import (
    Measurement,
    Recording,
    Result,
    measure,
    slowdown_for,
)
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.rounds import TAIL, Next, Rounds, listening_time, what_next

LEAST_MOVE = 0.02
FARTHEST_MOVE = 0.3
"""Metres that a pulse aims at: among close neighbours, and for poses that are rare or rough."""

KEPT_APART = 0.9
"""The share of the safe distance that the pulses of two neighbours leave between them."""

_USUAL_MOVE = 0.08  # m
_BLIND_GROWTH = (5.0, 16.0)  # times the last round, if that moved the robot less than its noise
_LONGEST_STRETCH = 3.0  # of a round's duration
_LOOK_EVERY = 0.3  # s between fits, while a robot's answer may be yet to come
_LONG_WAIT = 2.0  # s of a round that are still to come, for which other robots do not wait


class Calibration:
    """Calibrates a ``kind``'s marked ``robots``, with ``room`` to spare and poses at ``interval``.

    Fits run on ``worker``. ``profiles`` and ``findings`` fill up as robots cease to be ``busy``.
    ``models`` also holds a first, rough profile of a robot that drifts, to hold it by. ``wander``
    is that of the latest fit, and ``moves`` are the commands for this tick.
    """

    def __init__(
        self, kind: Kind, robots: Array, room: Array, interval: Array, now: float, worker: Worker
    ) -> None:
        count = len(room)
        self.busy = robots.copy()
        self.profiles = Profiles.unknown(count, kind.spec.dimensions)
        self.models = Profiles.unknown(count, kind.spec.dimensions)
        self.findings: list[Finding] = []
        self.wander = np.zeros(count)
        self.moves = np.zeros((count, kind.spec.dimensions + 1))
        self._kind = kind
        self._worker = worker
        self._began = now
        self._time = 0.0
        self._room = room.clip(LEAST_MOVE, FARTHEST_MOVE)
        self._interval = interval.copy()
        stretch = slowdown_for(interval)
        self._rounds = [Rounds(coarse=bool(each > 1)) for each in stretch]
        self._reach = np.minimum(self._room, _USUAL_MOVE * stretch)
        self._pulses = kind.pulses(self._reach / stretch).stretched(stretch, kind.coasts)
        self._from = np.zeros(count)  # when each robot's present round began
        self._until = np.zeros(count)  # and when its pulses end
        self._due = np.zeros(count)  # no fit is made before this
        self._valid_from = np.full(count, -np.inf)  # earlier poses are from a spoiled round
        self._lost = np.zeros(count, bool)
        self._home = np.zeros((count, kind.spec.dimensions))  # where each round began
        self._commands: list[Array] = []
        self._poses: list[Readings] = []
        self._youngest = np.full(count, np.inf)
        self._job: Job[Measurement] = Job()
        self._fitted_rows = np.zeros(0, int)
        self._fitted_at = 0.0

    @property
    def lagging(self) -> Array:
        """The robots with coarse poses that are in a further round, and far from its end."""
        further = [each.coarse and each.number > 1 for each in self._rounds]
        return self.busy & further & (self._until - self._time > _LONG_WAIT)

    def shift(self, seconds: float) -> None:
        """Follow a clock that jumped."""
        self._began += seconds

    def update(self, now: float, poses: Readings, position: Array, active: Array) -> None:
        """Go on to ``now``, with the ``poses`` since the last tick. Only ``active`` robots move."""
        period = self._kind.spec.period
        time = now - self._began
        if time - self._time > BRIDGED + period:
            self._after_stall(time)
        self._time = time
        np.minimum.at(self._youngest, poses.agents, now - poses.stamps)
        self._poses.append(poses.shifted(-self._began))
        moves, seconds = self._pulses.at(time + period / 2 - self._from, period)
        self._until = self._from + seconds
        self._lost |= ~active
        # Pulses that were cut off halfway would leave a robot coasting.
        halfway = (time > self._from) & (time < self._until) & self._kind.coasts
        self.busy &= ~self._lost | halfway
        moves[~self.busy] = 0
        if self._pulses.slew < np.inf:
            moves = self.moves + limited(moves - self.moves, self._pulses.slew * period)
        self.moves = moves

        self._home = np.where((time <= self._from)[:, None], position, self._home)
        adrift = (lengths(position - self._home) > 2 * self._reach) & ~self.models.measured
        adrift &= time > (self._from + self._until) / 2  # by when one axis has had its pulses
        ready = (time >= self._until + self._tail) | (adrift & self._kind.coasts)
        due = self.busy & ready & (time >= self._due)
        if not self._job.running and due.any() and self._commands:
            self._fitted_rows = np.flatnonzero(due)
            self._fitted_at = time
            self._job.start(self._worker, measure, self._kind, self._recording(self._fitted_rows))
        if found := self._job.take():
            self._conclude(found)

    def record(self, commands: Array) -> None:
        """Note the ``commands`` that were sent in this tick."""
        missed = round(self._time / self._kind.spec.period) - len(self._commands)
        self._commands += self._commands[-1:] * missed
        self._commands.append(commands)

    @property
    def _tail(self) -> Array:
        return self._pulses.tail + self._pose_lag

    @property
    def _pose_lag(self) -> Array:
        """The time that a rare sensor may take to show the end of a round."""
        return np.where(slowdown_for(self._interval) > 1, self._interval, 0)

    def _after_stall(self, time: float) -> None:
        """Nobody knows which commands acted meanwhile, so every round begins again."""
        self._job.cancel()
        self._from[:] = time + self._kind.settling / 2
        self._valid_from[:] = self._from - TAIL

    def _recording(self, rows: Array) -> Recording:
        """What some ``rows`` have done, from shortly before the first of their valid poses."""
        period = self._kind.spec.period
        first = int(max(self._valid_from[rows].min() - self._kind.settling, 0) / period)
        poses = Readings.joined(self._poses)
        valid = poses.stamps > self._valid_from[poses.agents]
        poses = poses.where(np.isin(poses.agents, rows) & valid).shifted(-first * period)
        return Recording(
            rows=rows,
            pulses=self._pulses.copy(),
            commands=np.array(self._commands[first:])[:, rows].swapaxes(0, 1),
            poses=replace(poses, agents=np.searchsorted(rows, poses.agents)),
            youngest=self._youngest[rows].clip(-1, 2),
            interval=self._interval[rows],
            coarse=np.array([self._rounds[row].coarse for row in rows]),
        )

    def _conclude(self, found: Measurement) -> None:
        """Let each robot of the last fit finish, wait, or go on to another round."""
        for k, row in enumerate(self._fitted_rows.tolist()):
            if not self.busy[row]:
                continue
            result = found.results[k]
            rounds = self._rounds[row]
            self.wander[row] = found.profiles["wander"][k, 0]
            carried_off = self._kind.coasts and result.strayed > self._reach[row] / 2
            if carried_off and found.first_models.measured[k]:
                self.models.put([row], found.first_models.part(np.array([k])))
            if self._pulses.one_way is not None:
                self._pulses.one_way[row] |= found.profiles["forwards"][k, 0] > 0
            waited = self._fitted_at - self._until[row] - self._pose_lag[row]
            left = (
                listening_time(rounds, result, self._pulses, self._until[row] - self._from[row])
                - waited
            )
            if left > 1e-9:
                self._due[row] = self._time + (left if rounds.coarse else min(left, _LOOK_EVERY))
                continue
            step = what_next(rounds, result, self._pulses, self._reach[row], self._room[row])
            if step is Next.DONE:
                self._finish(row, result.findings, found.profiles.part(np.array([k])))
            else:
                self._next_round(row, step, result)

    def _finish(self, row: int, findings: list[Finding], profile: Profiles) -> None:
        self.busy[row] = False
        if mistakes := [each for each in findings if each.fatal]:
            profile = Profiles.unknown(1, self._kind.spec.dimensions)
        self._note(mistakes or findings)
        self.profiles.put([row], profile)
        self.models.put([row], profile)

    def _next_round(self, row: int, step: Next, result: Result) -> None:
        pulses = self._pulses
        rounds = self._rounds[row]
        self._from[row] = self._time + self._kind.spec.period
        self._until[row] = np.inf
        if step is Next.REPEAT or (step is Next.LENGTHEN and not rounds.coarse):
            self._valid_from[row] = self._time - TAIL
        if step is Next.REPEAT:
            rounds.repeats += 1
            pulses.apart[row] |= result.untried_on_spot
            return
        rounds.number += 1
        if step is Next.LENGTHEN:
            # That a robot takes longer is said once, and as soon as it is so.
            self._note([each for each in result.findings if each.cause is Cause.COARSE])
            rounds.coarse = True
            self._reach[row] = self._room[row]
            if not self._kind.coasts:
                pulses.lengthen(row, self._reach[row], self._kind.spec.max_speed[row])
                return
        growth = self._reach[row] / max(result.reach, 1e-6)
        growth = growth if result.moved else float(np.clip(growth, *_BLIND_GROWTH))
        level, seconds = self._kind.stronger(pulses, row, growth, result.moved, result.reach)
        pulses.level[row] = level
        pulses.seconds[row] *= np.clip(seconds / pulses.seconds[row], 1, _LONGEST_STRETCH)

    def _note(self, findings: list[Finding]) -> None:
        told = {(each.robot, each.cause) for each in self.findings}
        self.findings += [each for each in findings if (each.robot, each.cause) not in told]
