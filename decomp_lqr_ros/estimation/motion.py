"""The filter's motion model, which a robot's kind fills in.

Each axis, x, y, (z) and the heading, has a position p, a velocity v and a disturbance w:

    ṗ = v,   v̇ = gain·(u + w + white noise) − damping·v,   ẇ = white noise.

The input u is in the world frame, so whatever is not linear in a robot stays in its kind.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array, lengths

P_, V_, W_ = range(3)
"""The places of the position, the velocity and the disturbance in an axis's state."""

_NOISE = 0.1  # √s: the input's noise density, as a share of the input and of a gust
_STEADY_SECONDS = 1.5  # in which w follows a change: slower than the loop, so not a part of it
_LEAST_DAMPING = 1e-6  # 1/s, which is none, and keeps the closed forms finite
_UNKNOWN_DAMPING = 2.0  # 1/s, at which a robot with no model and no disturbance comes to rest
_UNKNOWN_GUST = 10.0  # m/s², for which the filter follows any sensor
_UNKNOWN_TURN_GUST = 30.0  # rad/s², likewise
_UNKNOWN_AGILITY = 12.0  # 1/s: a slow robot's is so many times its top speed
_GUST_SECONDS = 0.3  # in which a gust takes effect
_UNSURE = 0.2  # of the way that a robot runs on, for the error of its velocity
_LONGEST_RUN = 5.0  # s that a robot is allowed to have run on with no command
_SAME_TIME = 1e-9  # s
_REMEMBERED = 3.5  # s of inputs: the longest delay, the oldest reading, and a silence


@dataclass(frozen=True, eq=False)
class RunOn:
    """Where robots that had no commands can be: at some share of a ``way (R, axes)``.

    Each may be ``aside (R,)`` metres off that line, and more if it turns. Their velocities may be
    off by up to ``speed (R, axes)``.
    """

    way: Array
    aside: Array
    speed: Array

    @classmethod
    def nowhere(cls, shape: tuple[int, int]) -> "RunOn":
        """That of robots which have stayed where they were."""
        return cls(np.zeros(shape), np.zeros(shape[0]), np.zeros(shape))

    @property
    def bounds(self) -> Array:
        """Bounds ``(2, R, axes)`` on the errors of position and velocity, in any direction."""
        position = np.abs(self.way)
        position[:, :-1] = (lengths(self.way[:, :-1]) + self.off_line(self.way))[:, None]
        return np.array([position, self.speed])

    def off_line(self, moved: Array) -> Array:
        """The metres by which robots that have ``moved (R, axes)`` may have left their line."""
        most = np.abs(self.way[:, -1])
        turned = np.where(most < np.pi, np.fmin(np.abs(wrapped(moved[:, -1])), most), np.pi)
        gone = np.minimum(lengths(moved[:, :-1]), lengths(self.way[:, :-1]))
        return self.aside + (np.sin(turned / 2) + _UNSURE) * gone

    def put(self, rows: Array, other: "RunOn") -> None:
        """Replace some ``rows`` with all of the ``other``'s."""
        for each in fields(self):
            getattr(self, each.name)[rows] = getattr(other, each.name)

    def part(self, rows: Array) -> "RunOn":
        """That of some robots."""
        return RunOn(self.way[rows], self.aside[rows], self.speed[rows])


@dataclass(frozen=True, eq=False)
class Motion:
    """Arrays ``(R, axes)``. An input acts ``delay`` seconds after it was sent.

    ``gust`` is the size of a passing disturbance, in the input's units, and ``steady`` marks the
    axes that can have a lasting one. Nothing is predicted from the inputs of an axis that is not
    ``known``. Robots that ``coast`` stand still only under feedback, and ``limit (R,)`` is
    the largest input. Whatever it is told, a robot keeps to its ``top_speed``. One that gets no
    commands may go at ``own_speed`` by itself, as a drone does that its autopilot lands.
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
        """The speed that a passing disturbance gives each axis."""
        return self.gain * self.gust * integrals(self.damping, _GUST_SECONDS)[0]

    def completed(self) -> "Motion":
        """With no negative damping, and with a loose model for the axes that are not known."""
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
        """That of some robots, which are in order."""
        if len(rows) == len(self.limit):
            return self
        arrays = {each.name: getattr(self, each.name) for each in fields(self)}
        return replace(self, **{name: a[rows] for name, a in arrays.items() if np.ndim(a)})

    def run_on(self, velocity: Array, u: Array, seconds: Array | float) -> RunOn:
        """Where robots may get to in ``seconds`` with no command.

        Each may keep its ``velocity`` and its last input ``u``, or drop that at any moment.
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
        way = fastest * seconds
        aside = (change + self.own_speed) * seconds[:, 0]
        return RunOn(way, aside, speed=np.abs(fastest) + self.own_speed)

    def transition(self, seconds: Array) -> Array:
        """F ``(3, 3, ..., R, axes)`` over ``seconds (..., R, axes)``."""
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
        """Noise densities ``(3, 2, R, axes)`` under the input ``u``: with gusts, and without."""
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
    """Of two velocities, the larger on each axis, with its sign."""
    return np.where(np.abs(other) > np.abs(one), other, one)


def integrals(damping: Array, seconds: Array | float) -> tuple[Array, Array]:
    """e^(−damping·t), integrated once and twice from 0 to ``seconds``."""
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
        """The forced response of some ``rows`` over a ``step``, and the integral of its inputs."""
        u = self._u.take(self._newest - step.ticks, 0, mode="wrap").take(rows, 1)
        sums = np.einsum("it...,t...->i...", step.weights, u)
        return sums[:-1], sums[-1]

    def step(self, motion: Motion, ago: Array, seconds: Array) -> "Step":
        """The ``seconds`` that ended so long ``ago``. Both are ``(..., k, axes)``."""
        count = min(math.ceil((ago + seconds).max(initial=0) / self._period), len(self._u))
        ticks = np.arange(max(count, 0) + 1)
        edges = self._period * ticks.reshape(-1, *[1] * seconds.ndim) - ago
        edges = np.minimum(np.maximum(edges, 0), seconds)
        speed, travel = integrals(motion.damping, edges)
        sums = np.array([motion.gain * travel, motion.gain * speed, 0 * edges, edges])
        return Step(motion.transition(seconds), sums[:, 1:] - sums[:, :-1], ticks[:-1])


@dataclass(frozen=True, eq=False)
class Step:
    """The transition ``F`` over some time, and how the inputs of so many ``ticks`` ago act in it.

    Their ``weights`` are on each of the three states, and on the integral of the input.
    """

    F: Array
    weights: Array
    ticks: Array


class LastStep:
    """A sensor with a steady rate and delay asks for the same step at each tick, so it is kept."""

    def __init__(self) -> None:
        self._motion: Motion | None = None
        self._times = np.zeros(0)
        self.step: Step

    def holds_for(self, motion: Motion, times: Array) -> bool:
        """Whether ``step`` is the one for these ``times``. If not, the caller must renew it."""
        if motion is self._motion and np.abs(times - self._times).max() < _SAME_TIME:
            return True
        self._motion = motion
        self._times = times
        return False
