"""The tests on the filter's innovations. They give evidence, and ``health.py`` decides.

CUSUMs (Page, 1954) find a pose that does not answer the inputs, or runs against them. Another test
finds one that repeats to the last digit while the robot should move. A sensor that reports motion
backwards, or none, shows none while its robot stands. So a pose that moves on although the robot
is told to stand is true, and something else drives the robot.
"""

from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.estimation.jumps import Comparison, is_step
from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array, dots, lengths

BRIDGED = 0.3
"""Seconds of a glitch that dead reckoning bridges, and of agreement before a robot rejoins."""

_ALARM = 1.0  # s of a CUSUM; a gust of one second stays below
_EARLY_ALARM = 0.2  # likewise, once another test has failed and a fault is likely
_SLACK = 0.05  # of the time, which a CUSUM forgets even at rest
_UNMOVED = 0.04  # m, and m/s, that a robot must have been moved for a frozen pose to count
_OWN_STEPS = 2  # that a standing robot must take, since one may be a correction


def shortfall(impulse: Array, unexplained: Array, seconds: Array, effect: float) -> Array:
    """A CUSUM's increment: the log-likelihood ratio of "the input had 1 less" to this ``effect``.

    ``impulse`` is ∫u, and ``unexplained`` the impulse that the filter's correction amounts to,
    both in gusts. The noise grows with the input, so the first hypothesis adds at most 1 a second.
    """
    u = impulse / seconds[:, None]
    missing = 2 * unexplained + (3 - 2 * effect) * impulse
    return -dots(missing, u) / (1 + dots(u, u)) - _SLACK * seconds


@dataclass(frozen=True, eq=False)
class Observation:
    """One ``pose (k, axes)`` of each of the ``rows``, which came ``seconds`` after the last.

    The filter has made ``filtered`` of it, by a sensor with the variance ``noise`` whose errors
    ``scatter`` so much. ``idle`` and ``backwards`` are the increments of the two CUSUMs. By dead
    reckoning the robot has this ``speed``. Its inputs count only if it is ``commanded``, and it is
    ``standing`` once they have long been zero. A robot that is ``stopped`` has had a fault.
    """

    rows: Array
    seconds: Array
    pose: Array
    filtered: Array
    noise: Array
    scatter: Array
    idle: Array
    backwards: Array
    speed: Array
    commanded: Array
    standing: Array
    stopped: Array


@dataclass(frozen=True, eq=False)
class Evidence(Comparison):
    """The gate's masks, and the other tests'. Most are named after an event in ``health.py``.

    A pose is ``repeated`` if it is the last one to the digit, and ``suspicious`` while the CUSUM
    for an idle input is above zero.
    """

    repeated: Array
    frozen: Array
    thawed: Array
    suspicious: Array
    lags: Array
    ignores: Array
    opposes: Array
    follows: Array
    wanders_off: Array


class Tests:
    """``idle`` and ``backwards`` are each robot's CUSUMs, in seconds."""

    def __init__(self, shape: tuple[int, int]) -> None:
        count, axes = shape
        self.idle = np.zeros(count)
        self.backwards = np.zeros(count)
        self._last = np.zeros((count, axes - 1))
        self._unchanged = np.zeros(count)  # s for which the pose has repeated
        self._missed = np.zeros(count)  # m that the robot should have gone meanwhile
        self._frozen = np.zeros(count, bool)
        self._anchor = np.full(shape, np.nan)  # where a suspect robot's last step ended
        self._own_steps = np.zeros(count, int)

    def clear(self, robots: Array) -> None:
        """Forget the evidence against some ``robots``."""
        for values in (self.idle, self.backwards, self._unchanged, self._missed, self._own_steps):
            values[robots] = 0
        self._anchor[robots] = np.nan

    def update(self, seen: Observation, gate: Comparison, suspect: Array) -> Evidence:
        """Test one pose of each robot. Only those that are ``suspect`` are watched for steps."""
        broken_off = gate.jumped | (gate.stepped & seen.stopped)
        repeated, frozen, thawed = self._repetition(seen)
        idle, opposes = self._cusums(seen, seen.commanded & ~broken_off)
        follows = wanders_off = np.zeros(len(idle), bool)
        if suspect.any():
            moved, wanders_off = self._steps(seen, suspect & ~gate.jumped)
            follows = moved & seen.commanded & (seen.speed > 0) & (idle == 0) & ~gate.stepped
        return Evidence(
            **vars(gate),
            repeated=repeated,
            frozen=frozen,
            thawed=thawed & ~gate.stepped,
            suspicious=idle > 0,
            lags=idle > _EARLY_ALARM,
            ignores=idle > _ALARM,
            opposes=opposes,
            follows=follows,
            wanders_off=wanders_off,
        )

    def _repetition(self, seen: Observation) -> tuple[Array, Array, Array]:
        """Which poses repeat, which of those should have moved, and which have moved at last."""
        rows = seen.rows
        position = seen.pose[:, :-1]
        repeated = (position == self._last[rows]).all(1)
        self._last[rows] = position
        if not (repeated.any() or self._unchanged.any() or self._frozen.any()):
            return repeated, repeated, repeated
        unchanged = np.where(repeated, self._unchanged[rows] + seen.seconds, 0)
        missed = np.where(repeated, self._missed[rows] + seen.speed * seen.seconds, 0)
        self._unchanged[rows] = unchanged
        self._missed[rows] = missed
        should_move = seen.commanded & (np.minimum(missed, seen.speed) > _UNMOVED)
        frozen = should_move & (unchanged > BRIDGED / 2 - 1e-6)
        thawed = self._frozen[rows] & ~repeated
        self._frozen[rows] = repeated & (self._frozen[rows] | frozen)
        return repeated, frozen, thawed

    def _cusums(self, seen: Observation, counted: Array) -> tuple[Array, Array]:
        """The CUSUM for an idle input, and which poses run against theirs."""
        rows = seen.rows
        # One step against the input may be a collision. Motion that goes on so is not.
        persists = (self.backwards[rows] > 0) & (seen.backwards > 0)
        idle = np.where(counted, np.maximum(self.idle[rows] + seen.idle, 0), 0)
        backwards = np.where(counted, np.maximum(self.backwards[rows] + seen.backwards, 0), 0)
        self.idle[rows] = idle
        self.backwards[rows] = backwards
        together = idle + np.where(persists, backwards, 0)
        return idle, (together > _ALARM) & (backwards > _EARLY_ALARM)

    def _steps(self, seen: Observation, watched: Array) -> tuple[Array, Array]:
        """Which ``watched`` robots have come a step further, and which do so with no command."""
        rows = seen.rows
        # A robot that is being stopped takes its steps under its last commands.
        watched = watched & (seen.standing | ~seen.stopped)
        anchor = np.where(watched[:, None], self._anchor[rows], np.nan)
        offsets = seen.filtered - anchor
        offsets[:, -1] = np.where(seen.stopped, wrapped(offsets[:, -1]), 0)
        moved = is_step(offsets, seen.noise, seen.scatter)
        begins = watched & np.isnan(lengths(anchor))
        self._anchor[rows] = np.where((moved | begins)[:, None], seen.filtered, anchor)
        self._own_steps[rows] = np.where(watched & seen.stopped, self._own_steps[rows] + moved, 0)
        return moved, self._own_steps[rows] >= _OWN_STEPS
