"""Calibration: rounds of small moves that find what safe motion needs of each robot.

Pulses take a robot a few centimetres out and back, with no feedback, so that even one that is
wired backwards stays near. Precise poses show its signs, limits, dead band and delay. Poses that
are coarse (infrequent or noisy) get a longer round, as far as there is room, for the signs and for
bounds on the delay and on braking. Each robot has its own rounds, as ``rounds.py`` decides.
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
from decomp_lqr_ros.robots.rounds import TAIL, Next, Rounds, waiting_time, what_next

LEAST_MOVE = 0.02
"""Metres that a pulse aims at among close neighbours."""

FARTHEST_MOVE = 0.3
"""Metres that a pulse aims at for coarse poses."""

KEPT_APART = 0.9
"""The share of the safe distance that the pulses of two neighbours leave between them."""

_USUAL_MOVE = 0.08  # m
_UNSEEN_GROWTH = (5.0, 16.0)  # times the last round, if that moved the robot less than its noise
_LONGEST_STRETCH = 3.0  # of a round's duration
_FIT_INTERVAL = 0.3  # s between fits, while a robot's response may be yet to come
_LONG_WAIT = 2.0  # s of a round that are still to come, for which other robots do not wait


class Calibration:
    """Calibrates the marked ``robots`` of one kind. The fits run on ``worker``.

    ``room (R,)`` is the metres that each robot may move, and ``interval (R,)`` the seconds between
    its poses.

    Attributes:
        busy: The mask of the robots that are not finished.
        profiles: The profiles of the robots that are finished.
        findings: What was found wrong with them.
        models: Those profiles, and a rough one for each robot that drifts, to hold it by.
        wander: The slowly varying error of each pose in the latest fit, in m.
        moves: The commands ``(R, d + 1)`` for this tick.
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
        self._round_start = np.zeros(count)  # s since calibration began, as are all times here
        self._round_end = np.zeros(count)
        self._next_fit = np.zeros(count)
        self._valid_from = np.full(count, -np.inf)  # earlier poses are from a spoiled round
        self._lost = np.zeros(count, bool)
        self._start_position = np.zeros((count, kind.spec.dimensions))  # of the round
        self._commands: list[Array] = []
        self._poses: list[Readings] = []
        self._least_age = np.full(count, np.inf)
        self._job: Job[Measurement] = Job()
        self._fitted_rows = np.zeros(0, int)
        self._fitted_at = 0.0

    @property
    def lagging(self) -> Array:
        """The mask of the robots with coarse poses that are far from the end of a further round."""
        further = [each.coarse and each.number > 1 for each in self._rounds]
        return self.busy & further & (self._round_end - self._time > _LONG_WAIT)

    def shift(self, seconds: float) -> None:
        """Follow a clock that has jumped by ``seconds``."""
        self._began += seconds

    def update(self, now: float, poses: Readings, position: Array, active: Array) -> None:
        """Advance to ``now`` with the new ``poses``. Only ``active`` robots move."""
        period = self._kind.spec.period
        time = now - self._began
        if time - self._time > BRIDGED + period:
            self._after_stall(time)
        self._time = time
        np.minimum.at(self._least_age, poses.agents, now - poses.stamps)
        self._poses.append(poses.shifted(-self._began))
        self._play_pulses(active)
        self._start_due_fit(position)
        if measurement := self._job.take():
            self._conclude(measurement)

    def _play_pulses(self, active: Array) -> None:
        """Set ``moves``, and give up on the robots that are no longer ``active``."""
        time = self._time
        period = self._kind.spec.period
        moves, seconds = self._pulses.at(time + period / 2 - self._round_start, period)
        self._round_end = self._round_start + seconds
        self._lost |= ~active
        # Pulses that were cut off halfway would leave a robot coasting.
        halfway = (time > self._round_start) & (time < self._round_end) & self._kind.coasts
        self.busy &= ~self._lost | halfway
        moves[~self.busy] = 0
        if self._pulses.slew < np.inf:
            moves = self.moves + limited(moves - self.moves, self._pulses.slew * period)
        self.moves = moves

    def _start_due_fit(self, position: Array) -> None:
        """Fit the robots whose round is over, and those that drift off and need a model now."""
        time = self._time
        self._start_position = np.where(
            (time <= self._round_start)[:, None], position, self._start_position
        )
        drifting = (
            lengths(position - self._start_position) > 2 * self._reach
        ) & ~self.models.measured
        drifting &= time > (self._round_start + self._round_end) / 2  # one axis has had its pulses
        tail = self._pulses.tail + self._pose_lag
        ready = (time >= self._round_end + tail) | (drifting & self._kind.coasts)
        due = self.busy & ready & (time >= self._next_fit)
        if not self._job.running and due.any() and self._commands:
            self._fitted_rows = np.flatnonzero(due)
            self._fitted_at = time
            self._job.start(self._worker, measure, self._kind, self._recording(self._fitted_rows))

    def record(self, commands: Array) -> None:
        """Note the ``commands`` that were sent in this tick."""
        missed = round(self._time / self._kind.spec.period) - len(self._commands)
        self._commands += self._commands[-1:] * missed
        self._commands.append(commands)

    @property
    def _pose_lag(self) -> Array:
        """The seconds that an infrequent pose may take to show the end of a round."""
        return np.where(slowdown_for(self._interval) > 1, self._interval, 0)

    def _after_stall(self, time: float) -> None:
        """Begin every round again, since it is unknown which commands acted during the stall."""
        self._job.cancel()
        self._round_start[:] = time + self._kind.settling / 2
        self._valid_from[:] = self._round_start - TAIL

    def _recording(self, rows: Array) -> Recording:
        """Return the commands and poses of ``rows``, from shortly before their first valid pose."""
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
            least_age=self._least_age[rows].clip(-1, 2),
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
            carried_off = self._kind.coasts and result.displacement > self._reach[row] / 2
            if carried_off and found.first_models.measured[k]:
                self.models.put([row], found.first_models.part(np.array([k])))
            if self._pulses.one_way is not None:
                self._pulses.one_way[row] |= found.profiles["forwards"][k, 0] > 0
            waited = self._fitted_at - self._round_end[row] - self._pose_lag[row]
            round_seconds = self._round_end[row] - self._round_start[row]
            left = waiting_time(rounds, result, self._pulses, round_seconds) - waited
            if left > 1e-9:
                wait = left if rounds.coarse else min(left, _FIT_INTERVAL)
                self._next_fit[row] = self._time + wait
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
        self._add_findings(mistakes or findings)
        self.profiles.put([row], profile)
        self.models.put([row], profile)

    def _next_round(self, row: int, step: Next, result: Result) -> None:
        pulses = self._pulses
        rounds = self._rounds[row]
        self._round_start[row] = self._time + self._kind.spec.period
        self._round_end[row] = np.inf
        if step is Next.REPEAT or (step is Next.LENGTHEN and not rounds.coarse):
            self._valid_from[row] = self._time - TAIL
        if step is Next.REPEAT:
            rounds.repeats += 1
            pulses.separate_axes[row] |= result.untried_on_spot
            return
        rounds.number += 1
        if step is Next.LENGTHEN:
            # The user learns at once why this robot takes longer.
            self._add_findings([each for each in result.findings if each.cause is Cause.COARSE])
            rounds.coarse = True
            self._reach[row] = self._room[row]
            if not self._kind.coasts:
                pulses.lengthen(row, self._reach[row], self._kind.spec.max_speed[row])
                return
        growth = self._reach[row] / max(result.reach, 1e-6)
        growth = growth if result.moved else float(np.clip(growth, *_UNSEEN_GROWTH))
        level, seconds = self._kind.stronger(pulses, row, growth, result.moved, result.reach)
        pulses.level[row] = level
        pulses.seconds[row] *= np.clip(seconds / pulses.seconds[row], 1, _LONGEST_STRETCH)

    def _add_findings(self, findings: list[Finding]) -> None:
        known = {(each.robot, each.cause) for each in self.findings}
        self.findings += [each for each in findings if (each.robot, each.cause) not in known]
