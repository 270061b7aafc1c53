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
from decomp_lqr_ros.fleet.messages import REPORT_SECONDS, Telemetry
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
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
    """Steps the ``robots``, their ``agents``, the learners and the ``coordinator``.

    Messages suffer ``plant.loss``, and ``plant.delay`` between agents and coordinator, except
    that those which are reliable on ROS are only delayed.
    """

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        self._setup, self._loss = setup, scenario.plant.loss
        self.robots = SimulatedRobots(scenario, setup, setup.everyone)
        self.agents = Agents(setup, setup.everyone, Immediate())
        self.coordinator = Coordinator(setup, Immediate(), Immediate())
        self.now = 0.0
        self._learners = [Learner(setup, k) for k in range(setup.learning.learners)]
        self._rng = np.random.default_rng([scenario.seed, 5])
        self._ticks, late = 0, round(scenario.plant.delay / setup.period)
        self._up: deque[list[Telemetry]] = deque([[]] * late)
        self._down: deque[list[Any]] = deque([[]] * (late + 1))

    def step(self) -> Outbox:
        """One control period. As on ROS, the coordinator ticks half a period after the agents."""
        period, link, coordinator = self._setup.period, self.agents.link, self.coordinator
        reports = self.robots.sense(self.now)
        reports = reports.where(self._rng.random(len(reports.agents)) >= self._loss)
        output = self.agents.step(self.now, reports, self._down.popleft())
        self._up.append(self._arriving(output.telemetry))
        if self._ticks % round(REPORT_SECONDS / period) == 0 or link.has_news or not link.orders:
            for report in (link.report(), *(learner.report() for learner in self._learners)):
                coordinator.hear(report)
        outbox = coordinator.step(self.now + period / 2, self._up.popleft())
        for learner, samples in zip(self._learners, outbox.samples, strict=False):
            if kappa := learner.step(samples):
                coordinator.hear(kappa)
        self._down.append(
            [*filter(None, [outbox.broadcast, outbox.surroundings]), *self._arriving(outbox.orders)]
        )
        if link.orders:
            self.robots.advance(output.commands, period)
        self._ticks += 1
        self.now += period
        return outbox

    def _arriving(self, message: Any) -> list[Any]:
        return [message] * (self._rng.random() >= self._loss)
