"""Where each robot is now, and where it will be when a command that is sent now acts.

A shadow of each robot obeys the model at once. The real robot follows it by the measured delay,
and readings only have to keep the *residual* between the two up to date (Smith, 1957).
"""

import numpy as np

from decomp_lqr_ros.fleet.agent.frames import HEADING, wrapped
from decomp_lqr_ros.fleet.agent.push import PushObserver
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.learning.axis_response import lagged
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

TURNED, TRAVELLED, SWEPT = -3, -2, -1
"""The shadow's last numbers, after its state: its heading, and all it has moved and turned."""

_REMEMBERED = 3.0  # s of the shadow's past: the longest delay, the oldest reading, and a margin
_AVERAGED = 0.1  # s over which the poses of robots that take velocities are smoothed


class Estimator:
    """``belief`` holds, for each robot, the residual at the time of its latest believed reading.

    ``delay (M, 2)`` is that of motion and that of turning. A robot that was once ``seen`` is
    ``known`` unless its next pose is to be taken as it comes.
    """

    def __init__(self, setup: Setup, count: int) -> None:
        self._setup, d = setup, setup.dimensions
        self._shadow = np.zeros((round(_REMEMBERED / setup.period), count, 2 * d + 3))
        self._head, self._everyone, self.now = 0, np.arange(count), 0.0
        self.response = Response(*np.zeros((2, count, d)))
        self.delay = np.zeros((count, 2))
        self.observer = PushObserver(count, d, setup.limit)
        fields = [("stamp", float), ("x", float, 2 * d), ("heading", float), ("push", float, d)]
        self.belief = np.zeros(count, [*fields, ("travelled", float), ("swept", float)])
        self.known, self.seen = np.zeros((2, count), bool)

    def advance(self, now: float, u: Array, turned: Array, ticks: int) -> None:
        """Move the shadow on to ``now``, by ``ticks`` periods with the input ``u``."""
        d, response, self.now = self._setup.dimensions, self.response, now
        for _ in range(min(ticks, len(self._shadow))):
            before = self._shadow[self._head]
            travel, v = lagged(
                before[:, d : 2 * d], response.authority * u, response.damping, self._setup.period
            )
            self._head = (self._head + 1) % len(self._shadow)
            lengths = np.sqrt((travel**2).sum(1))
            self._shadow[self._head] = before + np.column_stack(
                [travel, v - before[:, d : 2 * d], turned, lengths, np.abs(turned)]
            )

    def shadow(self, robots: Array, stamps: Array, axis: int = 0) -> Array:
        """The shadow that ``robots`` show at ``stamps``, by the delay of motion or of turning."""
        d, period, length = self._setup.dimensions, self._setup.period, len(self._shadow)
        back = ((self.now - stamps + self.delay[robots, axis]) / period).clip(0, length - 2)
        whole = back.astype(int)
        newer, older = (self._shadow[(self._head - whole - k) % length, robots] for k in (0, 1))
        share = (back - whole)[:, None]
        shown = newer + share * (older - newer)
        shown[:, :d] -= share * (1 - share) * period / 2 * (newer - older)[:, d : 2 * d]
        return shown

    def carried(self, belief: Array, robots: Array, stamps: Array, pushed: bool = True) -> Array:
        """The residuals ``(..., k, 2·dimensions)`` at ``stamps``, from beliefs ``(..., k)``."""
        d, response = self._setup.dimensions, self.response.part(robots)
        push = response.authority * belief["push"] * pushed
        seconds = (stamps - belief["stamp"]).clip(0)[..., None]
        travel, v = lagged(belief["x"][..., d:], push, response.damping.clip(0), seconds)
        return np.concatenate([belief["x"][..., :d] + travel, v], axis=-1)

    def observe(self, poses: Readings, states: Readings) -> None:
        """Take in believed readings, in the order of their stamps."""
        setup, d, belief = self._setup, self._setup.dimensions, self.belief
        turned = self.shadow(poses.agents, poses.stamps, 1)[:, TURNED]
        belief["heading"][poses.agents] = wrapped(poses.values[:, HEADING] - turned)
        newest = np.full(len(belief), -1)
        newest[states.agents] = np.arange(len(states.agents))
        robots = np.flatnonzero(newest >= 0)
        stamps, x = states.stamps[newest[robots]], states.values[newest[robots]]
        shadow = self.shadow(robots, stamps)
        residual, modelled = x - shadow[:, : 2 * d], self.response.authority[robots, 0] != 0
        if not setup.differential:  # its wheels hold it, and it could not lean against a push
            chosen = robots[modelled]
            self.observer.update(
                chosen, stamps[modelled], residual[modelled, d:], self.response.part(chosen)
            )
        if setup.by_velocity:  # such a robot's own loop sees to its velocity
            expected = self.carried(belief[robots], robots, stamps)
            share = -np.expm1((belief["stamp"][robots] - stamps).clip(max=0) / _AVERAGED)
            smoothed = expected + share[:, None] * np.repeat([1, 0], d) * (residual - expected)
            residual = np.where((modelled & self.known[robots])[:, None], smoothed, residual)
        belief["stamp"][robots], belief["x"][robots], self.known[robots] = stamps, residual, True
        belief["travelled"][robots] = shadow[:, TRAVELLED]
        belief["swept"][robots] = shadow[:, SWEPT]
        belief["push"], self.seen[robots] = self.observer.push, True

    def restore(self, robots: Array, belief: Array) -> None:
        """Forget what was read of ``robots`` since an earlier ``belief``."""
        self.belief[robots], self.observer.push[robots] = belief, belief["push"]

    @property
    def commanded_velocity(self) -> Array:
        """What the inputs alone have made of each robot's velocity."""
        return self._shadow[self._head, :, self._setup.dimensions : 2 * self._setup.dimensions]

    def states(self, ahead: bool) -> tuple[Array, Array]:
        """The states and headings now, or ``ahead`` by the delay."""
        robots, d = self._everyone, self._setup.dimensions
        stamps = self.now + (self.delay if ahead else self.delay.clip(max=0))
        x = self.shadow(robots, stamps[:, 0])[:, : 2 * d] + self.carried(
            self.belief, robots, stamps[:, 0]
        )
        turned = self.shadow(robots, stamps[:, 1], 1)[:, TURNED] if self._setup.differential else 0
        return x, wrapped(turned + self.belief["heading"])
