"""The tests on the filter's innovations. They give evidence, and ``health.py`` decides.

Two CUSUMs (Page, 1954) find a pose that does not respond to the inputs, and one that runs against
them. Another test finds a pose that repeats to the last digit while the robot should move.

A sensor that reports motion backwards, or none, shows no motion while its robot stands. So a pose
that moves on although the robot is commanded to stand is true, and something else drives the robot.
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
_OWN_STEPS = 2  # steps that show a standing robot to be driven; one may be a correction


def shortfall(impulse: Array, unexplained: Array, seconds: Array, effect: float) -> Array:
    """Return a CUSUM's increments ``(k,)`` in s: the evidence that an input had too little effect.

    This is the log-likelihood ratio of the input acting with the factor ``effect`` − 1 to its
    acting with the factor ``effect``. So an ``effect`` of 1 tests for an idle input, and 0 for a
    backwards one. The noise grows with the input, so the increments are at most 1 a second under
    the first hypothesis.

    Args:
        impulse: ``(k, axes)`` integrals of the input, divided by the size of a gust.
        unexplained: ``(k, axes)`` impulses that the filter's correction amounts to, likewise.
        seconds: ``(k,)`` times over which those were taken.
    """
    u = impulse / seconds[:, None]
    missing = 2 * unexplained + (3 - 2 * effect) * impulse
    return -dots(missing, u) / (1 + dots(u, u)) - _SLACK * seconds


@dataclass(frozen=True, eq=False)
class Observation:
    """One new pose of each of k robots, with all that the tests need to judge it.

    Attributes:
        rows: ``(k,)`` indices of the robots.
        seconds: ``(k,)`` times since their last poses.
        pose: ``(k, axes)`` poses as they were measured.
        filtered: ``(k, axes)`` poses as the filter has them now.
        noise: ``(k, axes)`` variances of the sensors.
        scatter: ``(k,)`` standard deviations of the localisers' slow errors, in m.
        idle: ``(k,)`` increments of the CUSUM for an input with no effect, in s.
        backwards: ``(k,)`` increments of the CUSUM for an input with the opposite effect, in s.
        speed: ``(k,)`` speeds by dead reckoning, in m/s.
        commanded: ``(k,)`` mask of the robots whose motion must follow their inputs.
        standing: ``(k,)`` mask of those whose inputs have long been zero.
        stopped: ``(k,)`` mask of those that are stopped for a fault, or are on dead reckoning.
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
    """The gate's comparison, and a mask ``(k,)`` for each outcome of the other tests.

    Attributes:
        repeated: The position is the last one, to the digit.
        frozen: It has stayed so while the robot should have moved.
        thawed: A frozen pose has moved on from where it stood.
        suspicious: The CUSUM for an idle input is above zero.
        lags: That CUSUM is above its early alarm.
        ignores: That CUSUM is above its alarm.
        opposes: The pose runs against the inputs.
        follows: A suspect robot has come a step as commanded.
        wanders_off: A stopped robot keeps moving with no input.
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


class PoseTests:
    """The tests' state for R robots. ``idle`` and ``backwards (R,)`` are the CUSUMs, in s."""

    def __init__(self, shape: tuple[int, int]) -> None:
        count, axes = shape
        self.idle = np.zeros(count)
        self.backwards = np.zeros(count)
        self._last_position = np.zeros((count, axes - 1))
        self._unchanged_for = np.zeros(count)  # s for which the pose has repeated
        self._missed_travel = np.zeros(count)  # m that the robot should have gone meanwhile
        self._frozen = np.zeros(count, bool)
        self._last_step_end = np.full(shape, np.nan)  # where a suspect robot's last step ended
        self._own_steps = np.zeros(count, int)

    def clear(self, robots: Array) -> None:
        """Forget the evidence against some ``robots``."""
        self.idle[robots] = 0
        self.backwards[robots] = 0
        self._unchanged_for[robots] = 0
        self._missed_travel[robots] = 0
        self._own_steps[robots] = 0
        self._last_step_end[robots] = np.nan

    def update(self, observation: Observation, gate: Comparison, suspect: Array) -> Evidence:
        """Test one pose of each robot. Only those that are ``suspect`` are watched for steps."""
        interrupted = gate.jumped | (gate.stepped & observation.stopped)
        repeated, frozen, thawed = self._repetition(observation)
        idle, opposes = self._cusums(observation, observation.commanded & ~interrupted)
        follows = np.zeros(len(idle), bool)
        wanders_off = np.zeros(len(idle), bool)
        if suspect.any():
            moved, wanders_off = self._steps(observation, suspect & ~gate.jumped)
            follows = (
                moved
                & observation.commanded
                & (observation.speed > 0)
                & (idle == 0)
                & ~gate.stepped
            )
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

    def _repetition(self, observation: Observation) -> tuple[Array, Array, Array]:
        """Return the masks ``(k,)`` of the poses that are repeated, frozen and thawed."""
        rows = observation.rows
        position = observation.pose[:, :-1]
        repeated = (position == self._last_position[rows]).all(1)
        self._last_position[rows] = position
        if not (repeated.any() or self._unchanged_for.any() or self._frozen.any()):
            none = np.zeros(len(rows), bool)
            return none, none, none
        unchanged = np.where(repeated, self._unchanged_for[rows] + observation.seconds, 0)
        missed = np.where(
            repeated, self._missed_travel[rows] + observation.speed * observation.seconds, 0
        )
        self._unchanged_for[rows] = unchanged
        self._missed_travel[rows] = missed
        should_move = observation.commanded & (np.minimum(missed, observation.speed) > _UNMOVED)
        frozen = should_move & (unchanged > BRIDGED / 2 - 1e-6)
        thawed = self._frozen[rows] & ~repeated
        self._frozen[rows] = repeated & (self._frozen[rows] | frozen)
        return repeated, frozen, thawed

    def _cusums(self, observation: Observation, counted: Array) -> tuple[Array, Array]:
        """Add up the ``counted`` robots' CUSUMs. Return the idle one, and the mask ``opposes``."""
        rows = observation.rows
        # One step against the input may be a collision. Motion that goes on so is not.
        persists = (self.backwards[rows] > 0) & (observation.backwards > 0)
        idle = np.where(counted, np.maximum(self.idle[rows] + observation.idle, 0), 0)
        backwards = np.where(
            counted, np.maximum(self.backwards[rows] + observation.backwards, 0), 0
        )
        self.idle[rows] = idle
        self.backwards[rows] = backwards
        together = idle + np.where(persists, backwards, 0)
        return idle, (together > _ALARM) & (backwards > _EARLY_ALARM)

    def _steps(self, observation: Observation, watched: Array) -> tuple[Array, Array]:
        """Return masks of the ``watched`` robots that have come a step, and that wander off."""
        rows = observation.rows
        # A robot that is being stopped takes its steps under its last commands.
        watched = watched & (observation.standing | ~observation.stopped)
        anchor = np.where(watched[:, None], self._last_step_end[rows], np.nan)
        offsets = observation.filtered - anchor
        offsets[:, -1] = np.where(observation.stopped, wrapped(offsets[:, -1]), 0)
        moved = is_step(offsets, observation.noise, observation.scatter)
        begins = watched & np.isnan(lengths(anchor))
        self._last_step_end[rows] = np.where(
            (moved | begins)[:, None], observation.filtered, anchor
        )
        self._own_steps[rows[moved]] += 1
        self._own_steps[rows[~(watched & observation.stopped)]] = 0
        return moved, self._own_steps[rows] >= _OWN_STEPS
