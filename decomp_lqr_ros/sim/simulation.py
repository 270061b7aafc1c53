"""The whole fleet in one process: the nodes' three roles, connected by calls."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np

from decomp_lqr_ros.fleet.agent.agents import Agents
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator, Outbox
from decomp_lqr_ros.fleet.learner import Learner
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.plant import SimulatedRobots


class Immediate(Executor):
    """Does the coordinator's long work at once, which makes a run repeatable."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


class Simulation:
    """Steps the ``robots``, their ``agents``, the learners and the ``coordinator``.

    Messages between agents and coordinator suffer ``plant.loss`` and ``plant.delay``, except
    that those which are reliable on ROS are only delayed. Robots marked ``silent`` report nothing.
    """

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        self._setup, self._loss = setup, scenario.plant.loss
        self.robots = SimulatedRobots(scenario, setup, setup.everyone)
        self.agents = Agents(setup, setup.everyone)
        self.coordinator = Coordinator(setup, Immediate())
        self.silent = np.zeros(setup.problem.N, bool)
        self.now = 0.0
        self._learners = [Learner(setup, k) for k in range(setup.learning.learners)]
        self._rng = np.random.default_rng([scenario.seed, 5])
        self._ticks, late = 0, round(scenario.plant.delay / setup.period)
        nothing = (Readings.none(setup.problem.n), Readings.none(setup.problem.m))
        self._up: deque[tuple[Readings, Readings]] = deque([nothing] * late)
        self._down: deque[list[Any]] = deque([[]] * (late + 1))

    def step(self) -> Outbox:
        """One control period. As on ROS, the coordinator ticks half a period after the agents."""
        period, agents, coordinator = self._setup.period, self.agents, self.coordinator
        states = self.robots.sense(self.now)
        u = agents.step(self.now, states.where(~self.silent), self._down.popleft())
        forces = Readings(states.agents, states.stamps, u)
        self._up.append((states.where(self._arrive() & ~self.silent), forces.where(self._arrive())))
        if self._ticks % round(0.5 / period) == 0 or not agents.link.orders:
            for report in (agents.link.report(), *(learner.report() for learner in self._learners)):
                coordinator.hear(report)
        outbox = coordinator.step(self.now + period / 2, *self._up.popleft())
        for learner, samples in zip(self._learners, outbox.samples, strict=False):
            if kappa := learner.step(samples):
                coordinator.hear(kappa)
        sent = (outbox.orders, outbox.state if self._setup.control.hops is None else None)
        kept = [message for message in sent if self._rng.random() >= self._loss]
        self._down.append([message for message in (outbox.broadcast, *kept) if message])
        if agents.link.orders:
            self.robots.advance(u, period)
        self._ticks += 1
        self.now += period
        return outbox

    def _arrive(self) -> np.ndarray:
        return self._rng.random(len(self.silent)) >= self._loss
