"""The short, gentle start in which each robot is measured.

Pulses take a robot a few centimetres out and back, with no feedback, so that even one that is
wired backwards stays near. A robot that shows too little gets another, stronger round.
"""

from concurrent.futures import Executor, Future

import numpy as np

from decomp_lqr_ros.fleet.agent.dead_band import WIDEST_DEAD_BAND
from decomp_lqr_ros.fleet.agent.profile_fit import CLEAR, TILTING, Measurement, Recording, measure
from decomp_lqr_ros.fleet.findings import Finding
from decomp_lqr_ros.fleet.messages import LONGEST_DELAY
from decomp_lqr_ros.formation.projection import limited
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.profiles import Profiles
from decomp_lqr_ros.scenario.setup import Setup

_REACH = (0.02, 0.08)  # m that a pulse aims at: among close neighbours, and with room
_FIRST_FORCE, _LAST_FORCE = 0.04, 0.7  # of control.max_force; at 170 m/s² the first moves 10 cm
_PUSH_SECONDS = 0.12  # of one force pulse, at first
_PULSE_SECONDS = 0.35  # of one velocity pulse, which outlasts most lags
_PULSE_SPEED = (0.25, 0.9)  # of the top speed; the first is above any dead band
_DRONE_PULSE, _DRONE_ROUNDS = (0.2, 0.55), 3  # m/s and s, which is about 0.1 m
_DRONE_STRETCH = 1.6  # times as long, which about doubles a slow drone's reach
_SPOILED, _REPEATS = 0.05, 2  # of a pulse's reach that is unexplained, and the tries after that
_PULSE_TURN = 0.35  # of robots.max_turn_rate, and so of the wheels' speed
_STAIRS = np.array([WIDEST_DEAD_BAND, -0.11, 0.06, -0.03])  # of the top speed, to find the band
_STAIR_SECONDS = 0.15  # each, which moves a robot by a few times its sensor's noise
_BLIND_GROWTH = (5.0, 20.0)  # times the last round, if that moved the robot less than its noise
_LONGEST_STRETCH = 3.0  # of a round's duration
_ROUNDS = {True: 2, False: 4}  # for velocities and for forces, which start far smaller
_SHARP = 40.0  # standard errors, beyond which a larger motion would add little
_TAIL, _LOOK_EVERY = 0.1, 0.3  # s of data after the last pulse has acted, and between fits
_LISTENING = LONGEST_DELAY - 0.1  # s after a round until silence counts as no answer
_LATEST_ANSWER = 2.6  # s from a round's start that forces wait, since the next is far larger


class GentleStart:
    """Measures the ``members``, each with ``room`` to spare. The fits run on ``worker``.

    ``profiles`` and ``findings`` fill up as robots are ``done``.
    """

    def __init__(
        self, setup: Setup, members: Array, room: Array, now: float, worker: Executor
    ) -> None:
        self._setup, self._members, self._worker, self._began = setup, members, worker, now
        count, top = len(members), setup.limit
        self.profiles = Profiles.unknown(count, setup.dimensions)
        self.findings: list[Finding] = []
        self.done, self._lost = np.zeros((2, count), bool)
        self._reach = room.clip(*_REACH)
        self._stairs = _STAIRS * (setup.by_velocity and not setup.flying)  # only wheels stick
        self._level = np.full(count, _FIRST_FORCE * top)
        self._seconds = np.full(count, _PUSH_SECONDS)
        # Each pattern ends where it began. A reversal is a double step, which shows a rate limit.
        axes = np.eye(setup.dimensions, setup.dimensions + 1)
        self._pulses = np.kron(axes, [[1], [-1]] if setup.by_velocity else [[1], [-1], [-1], [1]])
        if setup.differential:
            self._pulses = np.array([[1.0, 0, 1], [-1, 0, 1], [-1, 0, -1], [1, 0, -1]])
        if setup.by_velocity:
            low, high = _PULSE_SPEED[0], _PULSE_SPEED[1] - 0.9 * _PULSE_TURN * setup.differential
            self._level = (self._reach / _PULSE_SECONDS).clip(low * top, high * top)
            self._seconds = np.minimum(self._reach / self._level, _PULSE_SECONDS)
        if setup.flying:
            self._pulses = np.array([[1.0, 0, 1, 0], [-1, 0, -1, 0], [0, 1, 0, 0], [0, -1, 0, 0]])
            self._level, self._seconds = np.outer(_DRONE_PULSE, np.ones(count))
        self._rounds = _DRONE_ROUNDS if setup.flying else _ROUNDS[setup.by_velocity]
        self._round, self._from, self._due = np.ones(count, int), np.zeros(count), np.zeros(count)
        self._repeats, self._sound = np.zeros(count, int), np.full(count, -np.inf)
        self._commands: list[Array] = []
        self._poses: list[Readings] = []
        self._youngest = np.full(count, np.inf)
        self._job: tuple[Future[Measurement], Array, float] | None = None

    def command(self, now: float, poses: Readings, active: Array) -> Array:
        """The commands from ``now`` on, given the poses that came since the last tick."""
        period, time = self._setup.period, now - self._began
        np.minimum.at(self._youngest, poses.agents, now - poses.stamps)
        self._poses.append(poses.shifted(-self._began))
        commands, ends = self._script(time + period / 2 - self._from)
        # Forces that were cut off halfway would leave a robot coasting.
        self._lost |= ~active
        self.done |= self._lost & (self._setup.by_velocity | (time >= self._from + ends))
        commands *= ~self.done[:, None]
        if self._setup.flying:  # a step would tilt a drone far over
            before = self._commands[-1] if self._commands else 0 * commands
            commands = before + limited(commands - before, TILTING * period)
        self._commands += self._commands[-1:] * (round(time / period) - len(self._commands))
        self._commands.append(commands)
        due = np.flatnonzero(
            ~self.done & (time >= np.maximum(self._from + ends + _TAIL, self._due))
        )
        if not self._job and len(due):
            self._job = self._worker.submit(measure, self._setup, self._recording(due)), due, time
        if self._job and self._job[0].done():
            (future, rows, looked), self._job = self._job, None
            self._conclude(future.result(), rows, looked - (self._from + ends)[rows], time)
        return commands

    def shift(self, seconds: float) -> None:
        """Follow a clock that jumped."""
        self._began += seconds

    def _script(self, time: Array) -> tuple[Array, Array]:
        """The commands ``time`` seconds into each robot's round, and the round's length."""
        setup, d, period = self._setup, self._setup.dimensions, self._setup.period
        seconds = period * np.maximum(np.round(self._seconds / period), 1)
        pulses = np.vstack([self._pulses, np.zeros(d + 1)])
        commands = pulses[np.clip(time // seconds, -1, len(self._pulses)).astype(int)]
        commands[:, :d] *= self._level[:, None]
        commands[:, d] *= _PULSE_TURN * setup.robots.max_turn_rate
        ends = len(self._pulses) * seconds
        if not self._stairs.any():
            return commands, ends
        each = period * max(round(_STAIR_SECONDS / period), 1)
        stair = ((time - ends) // each).astype(int)
        level = _STAIRS[stair % len(_STAIRS)] * (stair >= 0) * (stair < len(_STAIRS))
        commands[:, 0] += level * setup.limit
        commands[:, d] += level * setup.robots.max_turn_rate * setup.differential
        return commands, ends + len(_STAIRS) * each

    def _recording(self, rows: Array) -> Recording:
        poses = Readings.joined(self._poses)
        recent = poses.stamps > self._sound[poses.agents]
        poses = poses.where(np.isin(poses.agents, rows) & recent)
        poses = Readings(np.searchsorted(rows, poses.agents), poses.stamps, poses.values)
        commands = np.array(self._commands)[:, rows].swapaxes(0, 1)
        last = self._round[rows] == self._rounds
        youngest = self._youngest[rows].clip(-1, 2)
        return Recording(self._members[rows], commands, poses, youngest, np.abs(self._stairs), last)

    def _conclude(self, found: Measurement, rows: Array, after: Array, time: float) -> None:
        """Finish, wait or try harder, ``after`` seconds past the end of each robot's round."""
        setup = self._setup
        lengths = len(self._pulses) * self._seconds[rows]
        listening = np.maximum(_LISTENING, (_LATEST_ANSWER - lengths) * (not setup.by_velocity))
        needed = np.maximum(found.delay + _TAIL / 2, ~found.moved * listening)
        self._due[rows] = time + np.maximum(np.minimum(needed - after, _LOOK_EVERY), 0)
        faulty = np.isin(self._members[rows], [each.robot for each in found.findings if each.fatal])
        last = self._round[rows] == self._rounds
        enough = (found.clarity > CLEAR) & (
            (found.clarity > _SHARP) | (found.reach > self._reach[rows] / 3)
        )
        # A gust, a knock or a stalled network spoils a round. Friction spoils every force's.
        spoiled = found.moved & (found.misfit > _SPOILED) & setup.by_velocity
        spoiled &= self._repeats[rows] < _REPEATS
        enough = found.clarity > CLEAR if setup.flying else enough
        over = after >= needed
        done = over & (enough | last | faulty) & ~spoiled
        self.done[rows[done]] = True
        self.profiles.table[rows[done & ~faulty]] = found.profiles.table[done & ~faulty]
        self.profiles.errors[rows[done & ~faulty]] = found.profiles.errors[done & ~faulty]
        self.findings += [
            each for each in found.findings if each.robot in self._members[rows[done]]
        ]
        self._from[rows[over & ~done]] = time + setup.period
        self._repeats[rows[over & spoiled]] += 1
        self._sound[rows[over & spoiled]] = time - _TAIL
        again = over & ~done & ~spoiled
        if setup.flying:  # a slow drone needs longer pulses
            self._seconds[rows[again]] *= _DRONE_STRETCH
        else:
            self._strengthen(rows[again], found.moved[again], found.reach[again])
        self._round[rows[again]] += 1

    def _strengthen(self, rows: Array, moved: Array, reach: Array) -> None:
        """Scale the next round, so that it takes the robots about as far as there is room."""
        top, before = self._setup.limit, self._level[rows]
        growth = self._reach[rows] / np.maximum(reach, 1e-6)
        growth = np.where(moved, growth, growth.clip(*_BLIND_GROWTH))
        if self._setup.by_velocity:
            level = np.minimum(before * np.where(moved, 1, np.minimum(growth, 2)), top)
            stretch = np.where(moved, np.sqrt(growth), 1)
        else:  # friction may have hidden the last round, so force comes before duration
            level = np.minimum(before * growth, _LAST_FORCE * top)
            stretch = np.where(level > before, 1, np.sqrt(growth * before / level))
        self._level[rows] = level
        self._seconds[rows] *= stretch.clip(1, _LONGEST_STRETCH)
