"""The whole fleet in one process: the nodes' three roles, connected by calls.

It has the limits that the nodes have on DDS. Setpoints pass through the wire's bytes, agents know
of each other only by messages, and long work takes time.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from decomp_lqr_ros.estimation.frames import HEADING
from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.fleet.agent.agents import Agents, Output
from decomp_lqr_ros.fleet.agent.link import Message
from decomp_lqr_ros.fleet.coordinator.checkpoint import Checkpoint
from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator, Outbox
from decomp_lqr_ros.fleet.coordinator.law.loading import law_of
from decomp_lqr_ros.fleet.coordinator.law.runner import Controller
from decomp_lqr_ros.fleet.coordinator.law.view import Law
from decomp_lqr_ros.fleet.learner import LEARNER_PERIOD, Learner
from decomp_lqr_ros.fleet.messages import REPORT_SECONDS, Briefing, Telemetry
from decomp_lqr_ros.fleet.wire import Dispatcher, no_briefing, read_setpoint
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.computing import Clock, SimulatedFuture, SimulatedWorker
from decomp_lqr_ros.sim.leader import SimulatedLeader
from decomp_lqr_ros.sim.lidars import has_lidars
from decomp_lqr_ros.sim.network import Network, Queue
from decomp_lqr_ros.sim.robots import SimulatedRobots


class AgentProcess:
    """One simulated process of ``agents``.

    Attributes:
        mail: The messages that are on their way to it.
        resumes_at: The time until which it is stalled, or is restarting.
        output: The output of its last tick.
        commanded_at: The time of its last tick with a setpoint.
    """

    def __init__(self, setup: Setup, members: Array, clock: Clock) -> None:
        self.agents = Agents(setup, members, SimulatedWorker(clock))
        self.mail = Queue()
        self.resumes_at = -math.inf
        self.output: Output | None = None
        self.commanded_at = -math.inf
        self._setup = setup
        self._briefing = no_briefing(setup)

    def decoded(self, messages: list[Any]) -> Iterator[Message]:
        """Yield the messages as the agents take them, with setpoints read from their bytes."""
        for message in messages:
            if isinstance(message, Briefing):
                self._briefing = message
            elif isinstance(message, bytes):
                yield read_setpoint(message, self._setup, self._briefing)
            else:
                yield message


class Simulation:
    """Steps the ``robots``, their agents' ``processes``, the ``learners`` and the coordinator.

    A reset turns the roles' clock back to zero, and not ``now``. Robots that get no commands stop
    after their ``time_out``, as behind a watchdog. A ``law`` takes the place of ``controller``.
    """

    def __init__(self, scenario: Scenario, setup: Setup, law: Law | type | None = None) -> None:
        self._setup = setup
        self._law = law or scenario.controller
        self.now = 0.0
        self.robots = SimulatedRobots(scenario, setup, setup.everyone)
        self.leader = SimulatedLeader(scenario, setup.leader) if setup.leader else None
        self.network = Network(scenario)
        self._clock = Clock()
        count = math.ceil(scenario.count / (scenario.robots.per_process or scenario.count))
        shares = np.array_split(setup.everyone, count)
        self.processes = [AgentProcess(setup, members, self._clock) for members in shares]
        self.learners = [Learner(setup, k) for k in range(setup.learning.learners)]
        self._learners_workers = [SimulatedWorker(self._clock) for _ in self.learners]
        self._kappas: list[SimulatedFuture] = []
        self._telemetry = Queue()
        self._reports = Queue()
        self._resets = [fault for fault in scenario.plant.faults if fault["kind"] == "reset"]
        self._reset_at = 0.0
        self._has_lidars = has_lidars(scenario)
        self.time_out = STALE_SECONDS
        self._latched: dict[type, Any] = {}
        self._coordinator_resumes_at = -math.inf
        self._outbox: Outbox | None = None
        self.restart_coordinator(None)

    @property
    def agents(self) -> Agents:
        """The agents of the first process, which are all unless ``robots.per_process`` is set."""
        return self.processes[0].agents

    def restart_coordinator(self, checkpoint: Checkpoint | None) -> None:
        """Put a new coordinator in place, which carries on from ``checkpoint``."""
        thread = SimulatedWorker(self._clock)
        process = SimulatedWorker(self._clock)
        law = law_of(self._law)
        controller = Controller(law, live=False) if law else None
        self.coordinator = Coordinator(self._setup, thread, process, checkpoint, controller)
        self._dispatcher = Dispatcher(self._setup)

    def restart_agents(self, seconds: float, process: int = 0) -> None:
        """Kill a ``process`` of agents. A new one is up after ``seconds``."""
        old = self.processes[process]
        new = AgentProcess(self._setup, old.agents.members, self._clock)
        self.processes[process] = new
        new.resumes_at = self.now + seconds
        new.output = old.output
        new.commanded_at = old.commanded_at
        for message in self._latched.values():
            self.network.send(new.mail, message, reliable=True)

    def restart_learner(self, index: int) -> None:
        """Put a new learner in the place of one."""
        self.learners[index] = Learner(self._setup, index)

    def stall_agents(self, seconds: float, process: int = 0) -> None:
        """Keep a ``process`` of agents from running for ``seconds``."""
        self.processes[process].resumes_at = self.now + seconds

    def stall_coordinator(self, seconds: float) -> None:
        """Keep the coordinator from running for ``seconds``. Its last status stands meanwhile."""
        self._coordinator_resumes_at = self.now + seconds

    @property
    def in_outage(self) -> bool:
        """Whether some process was stalled in the last step, or was not up again yet."""
        resumes_at = max(
            self._coordinator_resumes_at, *(each.resumes_at for each in self.processes)
        )
        return self.now < resumes_at + self._setup.period

    def true_positions(self, ahead: float = 0.0) -> Array:
        """Return the agents' positions, extrapolated ``ahead`` seconds, and then any leader's."""
        d = self._setup.dimensions
        agents = self.robots.x[:, :d] + ahead * self.robots.x[:, d:]
        return np.vstack([agents, self.leader.place[:d]]) if self.leader else agents

    def step(self) -> Outbox:
        """Run one period. As on ROS, the coordinator ticks half a period after the agents."""
        period = self._setup.period
        if any(self._reset_at < fault.get("time", 0) <= self.now for fault in self._resets):
            self._reset_at = self.now
            self.robots.reset()
        time = self.now - self._reset_at
        outputs = self._step_agents(time)
        if self._outbox and self.now < self._coordinator_resumes_at:
            stalled = True
            outbox = _status_only(self._outbox)
        else:
            stalled = False
            outbox = self._step_coordinator(time)
        self._outbox = outbox
        self._step_learners(outbox)

        if any(math.isfinite(process.commanded_at) for process in self.processes):
            self.robots.advance(self.output.commands, period)
        if self.leader:
            self.leader.advance(self.now, period)
        self.network.ticks += 1
        self.now += period
        self._clock.now += period
        if not stalled:
            self._send_to_agents(outbox, outputs)
        return outbox

    def _step_agents(self, time: float) -> list[Output]:
        network = self.network
        reports = self.robots.sense(time)
        reports = reports.where(network.survives(len(reports.agents)))
        others = [self.leader.place[[0, 1, HEADING]]] if self.leader else []
        scans = self.robots.scans(time, others)
        reports_due = network.ticks % round(REPORT_SECONDS / self._setup.period) == 0
        outputs = []
        for process in self.processes:
            if process.output and self.now < process.resumes_at:
                if self.now - process.commanded_at > self.time_out:
                    idle = np.zeros_like(process.output.commands)
                    process.output = replace(process.output, commands=idle)
                continue
            link = process.agents.link
            messages = process.decoded(network.arrived(process.mail))
            if self._has_lidars:
                process.agents.expect_scans(process.agents.members.tolist())
            process.output = process.agents.step(time, reports, messages, scans)
            if link.setpoint:
                process.commanded_at = self.now
            outputs.append(process.output)
            network.send(self._telemetry, process.output.telemetry)
            if reports_due or link.report_is_due or not link.setpoint:
                network.send(self._reports, link.report(), reliable=True)
        if reports_due:
            for learner in self.learners:
                network.send(self._reports, learner.report(), reliable=True)
        self.output = _merged([process.output for process in self.processes if process.output])
        return outputs

    def _step_coordinator(self, time: float) -> Outbox:
        for report in self.network.arrived(self._reports):
            self.coordinator.hear(report)
            self._dispatcher.hear(report)
        for future in [future for future in self._kappas if future.done()]:
            self._kappas.remove(future)
            self.coordinator.hear(future.result())
        telemetry = self.network.arrived(self._telemetry)
        leader = self.leader.sense(time) if self.leader else None
        return self.coordinator.step(time + self._setup.period / 2, telemetry, leader)

    def _step_learners(self, outbox: Outbox) -> None:
        """Give the learners their samples. Their κ comes late, as a learner's node polls."""
        learners = zip(self.learners, self._learners_workers, outbox.samples, strict=False)
        for learner, worker, samples in learners:
            future = worker.submit(learner.step, samples)
            if future.outcome:
                future.due += LEARNER_PERIOD
                self._kappas.append(future)

    def _send_to_agents(self, outbox: Outbox, outputs: list[Output]) -> None:
        briefing = self._dispatcher.briefing(outbox.setpoint)
        latched = [briefing, outbox.broadcast, outbox.surroundings, outbox.obstacles]
        self._latched |= {type(message): message for message in latched if message}
        setpoints = self._dispatcher.messages(outbox.setpoint)
        for process in self.processes:
            for message in filter(None, latched):
                self.network.send(process.mail, message, reliable=True)
            if setpoint := setpoints.get(int(process.agents.members[0])):
                self.network.send(process.mail, setpoint)
            if self._setup.control.hops is not None:
                for output in outputs:
                    self.network.send(
                        process.mail, _for_neighbours(output.telemetry, process.agents)
                    )


def _status_only(outbox: Outbox) -> Outbox:
    """Return the outbox without what is sent only once, for a coordinator that is stalled."""
    return replace(
        outbox, broadcast=None, samples=[], surroundings=None, obstacles=None, log=None, events=[]
    )


def _for_neighbours(telemetry: Telemetry, agents: Agents) -> Telemetry:
    """Return the part of ``telemetry`` that these agents get under ``control.hops``."""
    wanted = np.append(agents.members, agents.link.neighbours[0])
    tracks = telemetry.tracks[np.isin(telemetry.tracks["robot"], wanted)]
    return Telemetry(telemetry.scenario, tracks, telemetry.samples)


def _merged(outputs: list[Output]) -> Output:
    """Return the processes' outputs as one. The processes hold the agents in order."""
    if len(outputs) == 1:
        return outputs[0]
    parts = [output.telemetry for output in outputs]
    telemetry = Telemetry(
        scenario=parts[0].scenario,
        tracks=np.concatenate([part.tracks for part in parts]),
        samples=Readings.joined([part.samples for part in parts]),
        detections=tuple(each for part in parts for each in part.detections),
    )
    return Output(np.concatenate([output.commands for output in outputs]), telemetry)
