"""The agent nodes of one process: one node for each robot, ticked together."""

import time

import numpy as np

from decomp_lqr_ros.fleet.agent.agents import Agents
from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.agent.fleet_topics import FleetTopics
from decomp_lqr_ros.nodes.agent.parameters import ParameterServices
from decomp_lqr_ros.nodes.agent.robots import BuiltinRobots, ExternalRobots
from decomp_lqr_ros.nodes.robots.robot_topics import CommandOutlets
from decomp_lqr_ros.nodes.runtime.claims import Claim
from decomp_lqr_ros.nodes.runtime.process import background_worker, keep_ticking, make_node
from decomp_lqr_ros.nodes.runtime.reporter import Reporter
from decomp_lqr_ros.robots.situation import Flight, Mode
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.terminal import say

_DISCOVERY_SECONDS = 10.0  # from the first state, after which a subscriber is not waited for
_OUTAGE = 2.0  # s without the coordinator, which is more than a glitch of the network
_LINGERING = 1.0  # s on the floor after Ctrl-C, in which the coordinator hears of the landing
_FINAL_ZEROS = 5  # commands at the end, since one may be lost on a best-effort subscription
_FINAL_ZERO_INTERVAL = 0.03  # s


class AgentNodes:
    """The nodes of the agents ``members``. Each robot's topics belong to its own node."""

    def __init__(self, scenario: Scenario, setup: Setup, members: Array) -> None:
        self._setup = setup
        self._worker = background_worker()
        self._simulated = scenario.robots.source == "builtin"
        self._agents = Agents(setup, members, self._worker, remember=not self._simulated)
        names = [setup.names[robot] for robot in members]
        # The first node's clock ticks them all.
        nodes = [make_node(name, scenario, clocked=name == names[0]) for name in names]
        self._first_node = nodes[0]
        self._claim = Claim(nodes[0], names)
        self._fleet_topics = FleetTopics(setup, members, nodes, self._agents.link)
        own = list(zip(members.tolist(), nodes, strict=True))
        self._robots: BuiltinRobots | ExternalRobots
        if self._simulated:
            self._robots = BuiltinRobots(scenario, setup, self._agents, own)
        else:
            self._robots = ExternalRobots(scenario, self._agents, own)
        self._command_outlets = CommandOutlets(scenario, own)
        self._parameters = ParameterServices(nodes)
        self._reporter = Reporter(nodes[0], self._agents.link)
        self._commands = np.zeros((len(members), setup.dimensions + 1))  # the last is the turn
        self._last_tick: float | None = None
        self._landing = False
        self._seconds_landed = 0.0
        self._coordinator_gone = False
        self._first_state_at = time.monotonic()

    def run(self, interrupts: Interrupts) -> int:
        """Drive the robots until the run ends, and leave them with a zero command."""
        try:
            land = self._land if self._setup.takes_off else None
            keep_ticking(
                self._first_node, self._setup.period, self._tick, interrupts, wind_down=land
            )
        finally:
            self._send_final_zeros()
            self._worker.shutdown(wait=False, cancel_futures=True)
        return 0

    def _land(self) -> None:
        self._agents.end()
        self._landing = True

    def _tick(self, now: float) -> bool:
        """Take the inputs, step the agents, and publish. Returns whether the run is over."""
        if not self._claim.holds():
            return False
        link = self._agents.link
        reports, scans = self._robots.sense(now, self._commands)
        output = self._agents.step(now, reports, self._fleet_topics, scans)
        self._last_tick = now
        self._commands = output.commands
        inputs = output.telemetry.tracks["u"]
        self._command_outlets.send(now, inputs, output.commands, self._agents.commanded)
        self._fleet_topics.send(output.telemetry)
        if link.setpoint is None:
            # Commands that nobody hears would be learned from as if they had been applied.
            link.connected = self._robots_have_subscribed()
        self._announce_outage(link.seconds_without_setpoint)
        self._parameters.serve()
        self._reporter.tick(at_work=link.setpoint is not None, urgent=link.report_is_due)
        if self._landing and self._agents.flight == Flight.DOWN:
            self._seconds_landed += self._setup.period
        finished = link.setpoint is not None and link.setpoint.mode == Mode.FINISH
        return finished or self._seconds_landed > _LINGERING

    def _robots_have_subscribed(self) -> bool:
        """Return whether the robots that report have subscribed, or the wait has timed out."""
        wall_time = time.monotonic()
        reporting = self._agents.heard
        if not reporting.any():
            self._first_state_at = wall_time
        subscribed = self._command_outlets.heard(wall_time, reporting)
        return subscribed or wall_time - self._first_state_at > _DISCOVERY_SECONDS

    def _announce_outage(self, silent_seconds: float) -> None:
        """Print when the coordinator goes or returns: this may be the only console near a robot."""
        gone = silent_seconds > _OUTAGE
        if gone != self._coordinator_gone and not self._landing:
            names = self._setup.named(self._agents.members)
            if gone:
                say(f"The coordinator is gone: it is not heard. Holding {names} until it is back")
            else:
                say(f"The coordinator is back, and leads {names} again")
        self._coordinator_gone = gone

    def _send_final_zeros(self) -> None:
        if self._last_tick is None:  # another process may be commanding these robots
            return
        stamp = self._last_tick + self._setup.period
        commands = np.zeros_like(self._commands)
        inputs = np.zeros((len(commands), self._setup.dimensions))
        for _ in range(1 if self._simulated else _FINAL_ZEROS):
            self._command_outlets.send(stamp, inputs, commands, self._agents.commanded)
            time.sleep(_FINAL_ZERO_INTERVAL)
