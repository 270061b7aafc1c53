"""Three tests on the filter's innovations, and the verdict on each robot.

The gate finds a pose that jumps. CUSUMs (Page, 1954) find a robot whose measured motion does not
answer its inputs, or runs against them. The stuck test finds a pose that repeats to the last digit
while the robot should move. The filter follows the sensor in any case, and dead reckoning from
before the fault says where the robot is if the sensor is wrong.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, dots, lengths

GATE = 5.0
"""Standard deviations of an innovation. Noise passes it once in a million readings."""

BRIDGED = 0.3
"""Seconds of a glitch that dead reckoning bridges, and of agreement before a robot rejoins."""

SMALL_CORRECTION, LARGE_CORRECTION = 0.016, 0.06
"""Standard deviations, in m, of a correction that is hardly noticed, and of any honest one."""

_TURNED = 0.06  # rad: the standard deviation of a correction of the heading
_ALARM = 1.0  # s of the CUSUM; a gust of one second stays below
_ALARM_IN_DOUBT = 0.2  # likewise, once another test has failed and a fault is likely
_SLACK = 0.05  # of the time, which the CUSUM forgets even at rest
_UNMOVED = 0.04  # m, and m/s, that a robot must have been moved for a stuck pose to count
_LONGEST_WAIT = 1.5  # s that dead reckoning runs on, beside a pose that repeats or has surprised
_ONSET, _ALARMED, _CHANGE, _SOUND = range(4)  # the moments that the monitor counts seconds from


class Fault(IntEnum):
    """What the tests have found."""

    NONE = 0
    UNRESPONSIVE = 1  # the robot does not obey, and nothing speaks against its sensor
    JUMP = 2  # the pose is off, and the motion may still be true
    STUCK = 3
    FALSE_MOTION = 4


def gated(innovation: Array, variance: Array | float, correction: Array) -> Array:
    """Whether poses ``(..., axes)`` are further from a prediction than a correction explains.

    That has the standard deviation ``correction (...)``.
    """
    allowed = np.repeat(correction[..., None], innovation.shape[-1], axis=-1)
    allowed[..., -1] = _TURNED
    return dots(innovation, innovation / (variance + allowed**2)) > GATE**2


def shortfall(impulse: Array, unexplained: Array, seconds: Array, effect: float) -> Array:
    """A CUSUM's increment: the log-likelihood ratio of "the input had 1 less" to this ``effect``.

    ``impulse`` is ∫u, and ``unexplained`` the impulse that the filter's correction amounts to,
    both in gusts. The noise grows with the input, so the first hypothesis adds at most 1 a second.
    """
    u, missing = impulse / seconds[:, None], 2 * unexplained + (3 - 2 * effect) * impulse
    return -dots(missing, u) / (1 + dots(u, u)) - _SLACK * seconds


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the latest reading of some robots shows. Tests count only where they are ``armed``.

    The ``pose`` has ``jumped`` from the filter's prediction, or not. It lies ``apart`` from dead
    reckoning, by which the robot has this ``speed``. It is ``near`` if a correction would explain
    that, and ``plausible`` if dead reckoning's own error would.
    """

    armed: Array
    pose: Array
    jumped: Array
    apart: Array
    speed: Array
    near: Array
    plausible: Array


class FaultMonitor:
    """Holds each robot's ``fault``, and whether it has lasted and is ``confirmed``.

    ``first`` is the fault that it began as. ``pose``, ``apart`` and ``seconds`` are the reading
    that raised it, how far that was from dead reckoning, and for how long that had run.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        count = shape[0]
        (self.fault, self.first), self.cusum = np.zeros((2, count), int), np.zeros((count, 2))
        self.confirmed, self._agrees, self._repeated, self._surprised = np.zeros((4, count), bool)
        self.pose, self.apart = np.zeros((2, *shape))
        self.seconds, self._last = np.zeros(count), np.zeros((count, shape[1] - 1))
        self._since = np.zeros((4, count))

    def clear(self, robots: Array) -> None:
        """Trust these robots' sensors."""
        self.fault[robots], self.cusum[robots], self.confirmed[robots] = Fault.NONE, 0, False

    def surprise(self, rows: Array) -> None:
        """Let dead reckoning run on beside these robots' poses for a while."""
        self._surprised[rows] = True

    def judge(
        self, rows: Array, seconds: Array, seen: Evidence, increments: Array, surprised: Array
    ) -> Array:
        """Take in a reading, ``seconds`` after the last. Return whose motion is beyond doubt.

        ``increments (k, 2)`` are those for an input that does nothing, and that acts backwards.
        A reading that ``surprised`` the filter may be the start of a fault that shows only later.
        """
        repeated = (seen.pose[:, :-1] == self._last[rows]).all(1)
        resumed = self._repeated[rows] & ~repeated
        self._last[rows], self._repeated[rows] = seen.pose[:, :-1], repeated
        self._since[:, rows] += seconds
        self._since[_CHANGE, rows[~repeated]] = 0
        counted = (seen.armed & ~seen.jumped)[:, None]
        # One step may be a collision. Motion that goes on against the input is not.
        persists = (self.cusum[rows, 1] > 0) & (increments[:, 1] > 0)
        self.cusum[rows] = np.where(counted, np.maximum(self.cusum[rows] + increments, 0), 0)
        if (found := self._alarms(rows, seen, persists)).any() or self.fault.any():
            self._decide(rows, seen, found, resumed)

        since, fault = self._since[:, rows], self.fault[rows]
        waiting = seen.armed & (repeated | self._surprised[rows] | surprised)
        waited = ~waiting | ((fault == Fault.NONE) & (since[_SOUND] > _LONGEST_WAIT))
        trusted = (fault == Fault.NONE) | ((fault <= Fault.JUMP) & (since[_ALARMED] > BRIDGED))
        sound = trusted & waited & (self.cusum[rows, 0] == 0)
        self._since[_SOUND, rows[sound]] = 0
        self._surprised[rows] = (self._surprised[rows] | surprised) & ~sound & (fault == Fault.NONE)
        return sound

    def _alarms(self, rows: Array, seen: Evidence, persists: Array) -> Array:
        """The fault that each reading shows by itself."""
        fault, (idle, backwards) = self.fault[rows], self.cusum[rows].T
        moved = np.minimum(lengths(seen.apart[:, :-1]), seen.speed) > _UNMOVED
        stuck = seen.armed & moved & (self._since[_CHANGE, rows] > BRIDGED / 2 - 1e-6)
        # After a jump the frame may be turned, or the pose another robot's.
        doubted = idle + persists * backwards > _ALARM
        false = np.where(fault == Fault.JUMP, idle, backwards * doubted)
        found = np.where(idle > _ALARM, Fault.UNRESPONSIVE, Fault.NONE)
        found[false > _ALARM_IN_DOUBT], found[stuck] = Fault.FALSE_MOTION, Fault.STUCK
        found[seen.jumped] = Fault.JUMP
        return found

    def _decide(self, rows: Array, seen: Evidence, found: Array, resumed: Array) -> None:
        """Raise, confirm and clear faults. One is over once the pose has returned."""
        fault, alarm = self.fault[rows], found != Fault.NONE
        new = alarm & (fault == Fault.NONE)
        self.pose[rows[new]], self.apart[rows[new]] = seen.pose[new], seen.apart[new]
        self.first[rows[new]], self.seconds[rows[new]] = found[new], self._since[_SOUND, rows[new]]
        self._since[_ONSET, rows[new]] = self._since[_ALARMED, rows[alarm]] = 0
        agrees = self._agrees[rows] | (seen.near & ~self._repeated[rows])
        agrees |= resumed & (fault == Fault.STUCK)  # with no jump, the robot really stood
        agrees = np.where(seen.jumped, seen.plausible & ~new, agrees & ~alarm)
        over = agrees & (~self.confirmed[rows] | (self._since[_ALARMED, rows] > BRIDGED))
        # A pose that repeats after a jump is still that jump. A new jump may end any false motion.
        worse = np.where(self._repeated[rows] & ~new, fault, np.maximum(fault, found))
        fault = np.where(over, Fault.NONE, np.where(seen.jumped, Fault.JUMP, worse))
        glitch = (fault == Fault.JUMP) | (fault == Fault.STUCK)
        bridged = glitch & (self._since[_ONSET, rows] < BRIDGED - 1e-6) & ~self.confirmed[rows]
        self.fault[rows], self._agrees[rows] = fault, agrees & ~over
        self.confirmed[rows] = (fault != Fault.NONE) & ~bridged
