"""The whole fleet in one process: the nodes' three roles, connected by calls."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.fleet.agent.agents import Agents
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator, Outbox
from decomp_lqr_ros.fleet.learner import Learner
from decomp_lqr_ros.fleet.messages import REPORT_SECONDS
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.leader import SimulatedLeader
from decomp_lqr_ros.sim.robots import SimulatedRobots


class Immediate(Executor):
    """Does the coordinator's long work at once, which makes a run repeatable."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except DecompLqrError as error:
            future.set_exception(error)
        return future


class Simulation:
    """Steps the ``robots``, their ``agents``, the ``learners`` and the ``coordinator``.

    Whatever agents send or hear takes ``delay`` seconds, and suffers ``plant.loss`` unless it is
    reliable on ROS. No robot knows of another but by such messages. A reset turns the roles' clock
    back to zero, and not ``now``.
    """

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        self._setup, self._plant, self.delay = setup, scenario.plant, scenario.plant.delay
        self.robots = SimulatedRobots(scenario, setup, setup.everyone)
        self.leader = SimulatedLeader(scenario, setup.leader) if setup.leader else None
        self.agents = Agents(setup, setup.everyone, Immediate())
        self.coordinator = Coordinator(setup, Immediate(), Immediate())
        self.learners = [Learner(setup, k) for k in range(setup.learning.learners)]
        self.now, self._ticks, self._reset_at = 0.0, 0, 0.0
        self._resets = [fault for fault in scenario.plant.faults if fault["kind"] == "reset"]
        self._rng = np.random.default_rng([scenario.seed, 5])
        self._up, self._down, self._reports = (deque[tuple[int, Any]]() for _ in range(3))

    def true_positions(self) -> Array:
        """Those of the agents, and then that of any leader."""
        d = self._setup.dimensions
        return np.vstack([self.robots.x[:, :d], *([self.leader.place[:d]] if self.leader else [])])

    def step(self) -> Outbox:
        """One control period. As on ROS, the coordinator ticks half a period after the agents."""
        period, link, coordinator = self._setup.period, self.agents.link, self.coordinator
        if any(self._reset_at < fault.get("time", 0) <= self.now for fault in self._resets):
            self._reset_at = self.now
            self.robots.reset()
        clock = self.now - self._reset_at
        reports = self.robots.sense(clock)
        reports = reports.where(self._rng.random(len(reports.agents)) >= self._plant.loss)
        scans = self.robots.scans(clock, [self.leader.place[[0, 1, 3]]] if self.leader else [])
        self.output = self.agents.step(clock, reports, self._arrived(self._down), scans)
        self._send(self._up, self.output.telemetry)
        if self._ticks % round(REPORT_SECONDS / period) == 0 or link.has_news or not link.setpoint:
            for report in (link.report(), *(learner.report() for learner in self.learners)):
                self._send(self._reports, report, reliable=True)
        for report in self._arrived(self._reports):
            coordinator.hear(report)
        seen = self.leader.sense(clock) if self.leader else None
        outbox = coordinator.step(clock + period / 2, self._arrived(self._up), seen)
        for learner, samples in zip(self.learners, outbox.samples, strict=False):
            if kappa := learner.step(samples):
                coordinator.hear(kappa)
        if link.setpoint:
            self.robots.advance(self.output.commands, period)
        if self.leader:
            self.leader.advance(self.now, period)
        self._ticks += 1
        self.now += period
        for latched in filter(None, [outbox.broadcast, outbox.surroundings, outbox.obstacles]):
            self._send(self._down, latched, reliable=True)
        self._send(self._down, outbox.setpoint)
        if self._setup.control.hops is not None:
            self._send(self._down, self.output.telemetry)
        return outbox

    def _send(self, queue: deque[tuple[int, Any]], message: Any, reliable: bool = False) -> None:
        """A reliable message waits for the end of a stall, and none overtakes another."""
        (every, lasting), delay = self._plant.stalls, self.delay
        left = every - self.now % every if every else 0.0
        stalled = left * (left < lasting)
        if reliable or (self._rng.random() >= self._plant.loss and not stalled):
            delay += self._rng.uniform(-1, 1) * self._plant.jitter if self._plant.jitter else 0
            queue.append((self._ticks + round((stalled + delay) / self._setup.period), message))

    def _arrived(self, queue: deque[tuple[int, Any]]) -> list[Any]:
        arrived = []
        while queue and queue[0][0] <= self._ticks:
            arrived.append(queue.popleft()[1])
        return arrived
