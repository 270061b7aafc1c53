"""The filter's motion model, which a robot's kind fills in.

Each axis, x, y, (z) and the heading, has a position p, a velocity v and a disturbance w:

    ṗ = v,   v̇ = gain·(u + w + white noise) − damping·v,   ẇ = white noise.

The input u is in the world frame, so whatever is not linear in a robot stays in its kind.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array, lengths

P_, V_, W_ = range(3)
"""The indices of the position, the velocity and the disturbance in an axis's state."""

_NOISE = 0.1  # √s: the input's noise density, as a share of the input and of a gust
_STEADY_SECONDS = 1.5  # in which w follows a change: slower than the loop, so not a part of it
_LEAST_DAMPING = 1e-6  # 1/s, which is none, and keeps the closed forms finite
_UNKNOWN_DAMPING = 2.0  # 1/s, at which a robot with no model and no disturbance comes to rest
_UNKNOWN_GUST = 10.0  # m/s², for which the filter follows any sensor
_UNKNOWN_TURN_GUST = 30.0  # rad/s², likewise
_UNKNOWN_AGILITY = 12.0  # 1/s: that gust is at most so many times the robot's top speed
_GUST_SECONDS = 0.3  # in which a gust takes effect
_RUN_ON_ERROR = 0.2  # share of the distance that a robot runs on, for the error of its velocity
_LONGEST_RUN = 5.0  # s that a robot is allowed to have run on with no command
_SAME_TIME = 1e-9  # s
_REMEMBERED = 3.5  # s of inputs: the longest delay, the oldest reading, and a silence


@dataclass(frozen=True, eq=False)
class RunOn:
    """Where R robots that got no commands can be: anywhere along a line from where they were.

    Attributes:
        travel: ``(R, axes)`` displacements to the far ends of the lines, in m and rad.
        aside: ``(R,)`` metres by which each may be off its line, and more if it turns.
        speed: ``(R, axes)`` bounds on the errors of the velocities, in m/s and rad/s.
    """

    travel: Array
    aside: Array
    speed: Array

    @classmethod
    def nowhere(cls, shape: tuple[int, int]) -> "RunOn":
        """Return the run-on of robots that have stayed where they were."""
        return cls(np.zeros(shape), np.zeros(shape[0]), np.zeros(shape))

    @property
    def bounds(self) -> Array:
        """Bounds ``(2, R, axes)`` on the errors of position and velocity, in any direction."""
        position = np.abs(self.travel)
        position[:, :-1] = (lengths(self.travel[:, :-1]) + self.off_line(self.travel))[:, None]
        return np.array([position, self.speed])

    def off_line(self, moved: Array) -> Array:
        """Return the metres ``(R,)`` off their lines for robots that have ``moved (R, axes)``."""
        most = np.abs(self.travel[:, -1])
        turned = np.where(most < np.pi, np.fmin(np.abs(wrapped(moved[:, -1])), most), np.pi)
        gone = np.minimum(lengths(moved[:, :-1]), lengths(self.travel[:, :-1]))
        return self.aside + (np.sin(turned / 2) + _RUN_ON_ERROR) * gone

    def put(self, rows: Array, other: "RunOn") -> None:
        """Replace some ``rows`` with all of the ``other``'s."""
        self.travel[rows] = other.travel
        self.aside[rows] = other.aside
        self.speed[rows] = other.speed

    def part(self, rows: Array) -> "RunOn":
        """Return the run-on of some ``rows``."""
        return RunOn(self.travel[rows], self.aside[rows], self.speed[rows])


@dataclass(frozen=True, eq=False)
class Motion:
    """The model of R robots. Arrays are ``(R, axes)`` unless said otherwise.

    Attributes:
        gain: The acceleration for a unit of input.
        damping: The rate at which the velocity decays, in 1/s.
        delay: The seconds after which an input acts.
        gust: The size of a passing disturbance, in the input's units.
        steady: The mask of the axes that can have a lasting disturbance.
        known: The mask of the axes that have a model. The others' inputs predict nothing.
        limit: ``(R,)`` largest lengths of the inputs.
        coasts: Whether the robots stand still only under feedback.
        top_speed: The speed that no command makes a robot exceed, in m/s.
        own_speed: The speed that a robot may have with no commands, in m/s, as a drone does that
            its autopilot lands.
    """

    gain: Array
    damping: Array
    delay: Array
    gust: Array
    steady: Array
    known: Array
    limit: Array
    coasts: bool
    top_speed: float = np.inf
    own_speed: float = 0.0

    @cached_property
    def gust_speed(self) -> Array:
        """The speed ``(R, axes)`` that a passing disturbance gives, in m/s and rad/s."""
        return self.gain * self.gust * integrals(self.damping, _GUST_SECONDS)[0]

    def completed(self) -> "Motion":
        """Return this model with no negative damping, and a loose one for the unknown axes."""
        known = self.known
        level = min(_UNKNOWN_GUST, _UNKNOWN_AGILITY * self.top_speed)
        loose = np.append(np.full(known.shape[1] - 1, level), _UNKNOWN_TURN_GUST)
        return replace(
            self,
            gain=np.where(known, self.gain, 1),
            damping=np.where(known, self.damping, _UNKNOWN_DAMPING).clip(_LEAST_DAMPING),
            gust=np.where(known, self.gust, loose),
            steady=~known | self.steady,
        )

    def part(self, rows: Array) -> "Motion":
        """Return the model of some ``rows``, which are in ascending order."""
        if len(rows) == len(self.limit):
            return self
        return replace(
            self,
            gain=self.gain[rows],
            damping=self.damping[rows],
            delay=self.delay[rows],
            gust=self.gust[rows],
            steady=self.steady[rows],
            known=self.known[rows],
            limit=self.limit[rows],
        )

    def run_on(self, velocity: Array, u: Array, seconds: Array | float) -> RunOn:
        """Return where the robots may get to in ``seconds`` with no command.

        Each may keep its ``velocity (R, axes)`` and its last input ``u (R, axes)``, or drop that
        input at any moment.
        """
        seconds = np.minimum(np.reshape(seconds, (-1, 1)), _LONGEST_RUN)
        pushed = self.gain * u * integrals(self.damping, seconds)[0]
        if self.coasts:
            final = velocity + pushed
            change = lengths(pushed[:, :-1])
        else:
            final = np.where(self.known, pushed, u)
            change = lengths((final - velocity)[:, :-1])
        fastest = faster(velocity, final)
        travel = fastest * seconds
        aside = (change + self.own_speed) * seconds[:, 0]
        return RunOn(travel, aside, speed=np.abs(fastest) + self.own_speed)

    def transition(self, seconds: Array) -> Array:
        """Return the transition matrices F ``(3, 3, ..., R, axes)`` over ``seconds``."""
        once, twice = integrals(self.damping, seconds)
        F = np.zeros((3, 3, *seconds.shape))
        F[P_, P_] = 1
        F[P_, V_] = once
        F[P_, W_] = self.gain * twice
        F[V_, V_] = 1 - self.damping * once
        F[V_, W_] = self.gain * once
        F[W_, W_] = 1
        return F

    def noise(self, u: Array) -> Array:
        """Return the process noise's densities ``(3, 2, R, axes)`` under the input ``u``.

        The second index is 0 for the Kalman filter, which allows for gusts, and 1 for dead
        reckoning, which does not.
        """
        per_input, at_rest = self._noise_terms
        return per_input * u**2 + at_rest

    @cached_property
    def _noise_terms(self) -> tuple[Array, Array]:
        per_input = np.zeros((3, 2, *self.gain.shape))
        per_input[V_] = (_NOISE * self.gain) ** 2
        per_input[W_, 0] = np.where(self.steady, (_NOISE / _STEADY_SECONDS) ** 2, 0)
        at_rest = per_input * self.gust**2
        at_rest[:, 1] = 0
        return per_input, at_rest


def faster(one: Array, other: Array) -> Array:
    """Return the larger of two velocities on each axis, with its sign."""
    return np.where(np.abs(other) > np.abs(one), other, one)


def integrals(damping: Array, seconds: Array | float) -> tuple[Array, Array]:
    """Return e^(−damping·t), integrated once and twice from 0 to ``seconds``."""
    once = -np.expm1(-damping * seconds) / damping
    return once, (seconds - once) / damping


class InputHistory:
    """The inputs that were sent, each held for a period.

    With them the filter steps from one stamp to the next however late a reading comes, and on
    from there to the present.
    """

    def __init__(self, shape: tuple[int, int], period: float) -> None:
        self._u = np.zeros((math.ceil(_REMEMBERED / period), *shape))
        self._period = period
        self._newest = 0

    def add(self, u: Array, periods: int) -> None:
        """Note the input of the last ``periods``."""
        for _ in range(min(periods, len(self._u))):
            self._newest = (self._newest + 1) % len(self._u)
            self._u[self._newest] = u

    def effect(self, step: "Step", rows: Array) -> tuple[Array, Array]:
        """Return the forced response ``(3, ..., k, axes)`` over a ``step``, and ∫u over it."""
        u = self._u.take(self._newest - step.ticks, 0, mode="wrap").take(rows, 1)
        sums = np.einsum("it...,t...->i...", step.weights, u)
        return sums[:-1], sums[-1]

    def step(self, motion: Motion, ago: Array, seconds: Array) -> "Step":
        """Return the step over ``seconds`` that ended ``ago`` s ago, both ``(..., k, axes)``."""
        count = min(math.ceil((ago + seconds).max(initial=0) / self._period), len(self._u))
        ticks = np.arange(max(count, 0) + 1)
        # For each past tick, how long before the end of the step its input began to act.
        edges = self._period * ticks.reshape(-1, *[1] * seconds.ndim) - ago
        edges = np.minimum(np.maximum(edges, 0), seconds)
        speed, travel = integrals(motion.damping, edges)
        sums = np.array([motion.gain * travel, motion.gain * speed, np.zeros_like(edges), edges])
        return Step(
            F=motion.transition(seconds), weights=sums[:, 1:] - sums[:, :-1], ticks=ticks[:-1]
        )


@dataclass(frozen=True, eq=False)
class Step:
    """The model, discretised over one stretch of time in which T past inputs act.

    Attributes:
        F: ``(3, 3, ..., k, axes)`` transition matrices.
        weights: ``(4, T, ..., k, axes)`` effects of each input on the three states, and on ∫u.
        ticks: ``(T,)`` how many ticks ago each of those inputs was sent.
    """

    F: Array
    weights: Array
    ticks: Array


class StepCache:
    """Keeps the last step, since a sensor with a steady rate and delay needs it at every tick."""

    def __init__(self) -> None:
        self._motion: Motion | None = None
        self._times = np.zeros(0)
        self._step: Step | None = None

    def get(self, motion: Motion, times: Array) -> Step | None:
        """Return the step that is kept for this model and these ``times``, or None."""
        if motion is self._motion and np.abs(times - self._times).max() < _SAME_TIME:
            return self._step
        return None

    def put(self, motion: Motion, times: Array, step: Step) -> None:
        """Keep this ``step`` in place of the last."""
        self._motion = motion
        self._times = times
        self._step = step
