"""Runs simulated fleets for the tests, and keeps what happened."""

import copy
from concurrent.futures import Executor, Future
from functools import lru_cache
from unittest import mock

import numpy as np
from scipy.spatial.distance import pdist

from decomp_lqr_ros.estimation.reports import SOURCE, Source, padded_reports
from decomp_lqr_ros.jobs import Immediate
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.sim.plant import Bodies
from decomp_lqr_ros.sim.simulation import Simulation
from support import full_cost, full_riccati


class Late(Executor):
    """Works at once while it is ``open``, and otherwise when it is told to catch up."""

    def __init__(self):
        self.open, self._jobs = True, []

    def submit(self, *task):
        self._jobs.append((future := Future(), task))
        if self.open:
            self.catch_up()
        return future

    def catch_up(self):
        while self._jobs:
            future, task = self._jobs.pop(0)
            done = Immediate().submit(*task)
            if future.set_running_or_notify_cancel():
                error = done.exception()
                future.set_exception(error) if error else future.set_result(done.result())


class Flight(Simulation):
    def __init__(self, *words, law=None):
        self.scenario = load_scenario([word for some in words for word in some.split("  ")])
        self.setup = resolve(self.scenario)
        super().__init__(self.scenario, self.setup, law)
        self.events, self.gains, self.closest, self.fastest, self.strongest = [], [], np.inf, 0, 0

    def run(self, seconds, until=lambda flight: False):
        for _ in range(round(seconds / self.setup.period)):
            outbox = self.step()
            self.outbox = outbox
            self.status = outbox.status
            self.events += outbox.events
            if outbox.broadcast and outbox.broadcast.gain:
                self.gains.append(outbox.broadcast)
            self.closest = min(self.closest, pdist(self.true_positions()).min(initial=np.inf))
            self.fastest = max(self.fastest, self.speeds.max())
            self.strongest = max(self.strongest, np.linalg.norm(self.inputs, axis=1).max())
            if until(self):
                break
        return self

    def until_ended(self, command, seconds=60):
        return self.run(seconds, lambda _: not command.open)

    def restart(self):
        """Kill the coordinator, and start another from its checkpoint."""
        self.restart_coordinator(self.coordinator.checkpoint())
        return self

    def tell_pose(self, robot, position, heading):
        """Publish on a robot's ``initialpose``, for a tick."""
        told = padded_reports(
            np.array([[*position, 0, 0, 0, np.sin(heading / 2), np.cos(heading / 2)]])
        )
        told[:, SOURCE] = Source.INITIAL
        initial = Readings(np.array([robot]), np.zeros(1), told)
        sense = self.robots.sense
        with mock.patch.object(
            self.robots, "sense", lambda t: Readings.joined([sense(t), initial])
        ):
            return self.run(self.setup.period)

    def unheard(self, seconds):
        """Go on while nothing from the coordinator gets to the agents."""
        with mock.patch.object(self, "_send_to_agents"):
            return self.run(seconds)

    @property
    def commands(self):
        return self.coordinator.commands

    @property
    def centre(self):
        return self.positions.mean(0)

    @property
    def positions(self):
        return self.robots.x[:, : self.setup.dimensions]

    @property
    def speeds(self):
        return np.linalg.norm(self.robots.x[:, self.setup.dimensions :], axis=1)

    @property
    def errors(self):
        """Each robot's true distance from its slot."""
        return np.linalg.norm(self.positions - self.status.slots, axis=1)

    @property
    def misplaced(self):
        """How far each robot truly is from where the status has it."""
        return np.linalg.norm(self.positions - self.status.positions, axis=1)

    @property
    def inputs(self):
        return self.output.telemetry.tracks["u"]

    @property
    def silent(self):
        return self.robots.silent

    def events_of(self, kind):
        return [event for event in self.events if event.kind == kind]

    def said(self, *kinds):
        return " ".join(event.text for event in self.events if event.kind in kinds)

    def gap(self, broadcast=None):
        """A broadcast gain's gap on the true robots, by SciPy's full Riccati solution."""
        sent = broadcast or self.gains[-1]
        true = (
            Bodies.of(self.scenario, self.status.time).model(self.setup.dimensions).of(sent.members)
        )
        problem = self.setup.problem_of(sent.members)
        ours = full_cost(problem, sent.gain.matrix(), true.A, true.B)
        if np.linalg.eigvalsh(ours + ours.T)[0] < 0:
            return np.inf
        return np.trace(ours) / np.trace(full_riccati(problem, true.A, true.B)[1]) - 1


def holding(flight):
    """Whether the fleet stands in its shape, with no command open."""
    status = flight.status
    return status.phase == "holding" and status.guided.settled and not flight.commands.log.open


@lru_cache(maxsize=24)
def _formed(kind, words):
    return kind(*words).run(60, holding)


def formed(*words, kind=Flight):
    """A fleet that has learned and stands in shape. A copy costs far less than learning does."""
    return copy.deepcopy(_formed(kind, words))


def fault(kind, time, agents="agent_1", **more):
    """The word for one of ``plant.faults``."""
    rest = "".join(f", {key}: {value}" for key, value in more.items())
    return f"plant.faults:=[{{agents: [{agents}], kind: {kind}, time: {time}{rest}}}]"


def pose(x, y=0, heading=0):
    return np.array([x, y, 0, heading], float)
