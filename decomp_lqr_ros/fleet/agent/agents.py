"""The agent role: one tick takes the robots' reports through a line of stages to their commands."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from decomp_lqr_ros.fleet.agent.drive import drive_for
from decomp_lqr_ros.fleet.agent.flight import FlightStage
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink, Message
from decomp_lqr_ros.fleet.agent.safety import SafetyStage
from decomp_lqr_ros.fleet.agent.senses import Senses
from decomp_lqr_ros.fleet.agent.start_timing import StartTiming
from decomp_lqr_ros.fleet.agent.steering import Steering, Wanted
from decomp_lqr_ros.fleet.messages import Mode, Orders, Telemetry
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.profiles import Profiles
from decomp_lqr_ros.scenario.setup import Setup


@dataclass(frozen=True, eq=False)
class Output:
    """The ``commands``, each ``(x, y, (z,) turn)``, and what the coordinator is told."""

    commands: Array
    telemetry: Telemetry


class Agents:
    """The agents ``members``, which share a process and are computed as arrays.

    Long work goes to ``worker``.
    """

    def __init__(self, setup: Setup, members: Array, worker: Executor) -> None:
        self.members, self._setup, self._starts = members, setup, np.inf
        self.link = link = CoordinatorLink(setup, members)
        self.senses = Senses(setup, members, link)
        self._measuring = StartTiming(setup, members, link, worker)
        self._steering = Steering(setup, members, link)
        self.flight = FlightStage(setup, members, link)
        self._safety = SafetyStage(setup, members, link)
        self.drive = drive_for(setup, Profiles.unknown(len(members), setup.dimensions))

    def step(self, now: float, reports: Readings, messages: Iterable[Message]) -> Output:
        """The commands from ``now`` until the next tick, given what came since the last."""
        link, senses, measuring = self.link, self.senses, self._measuring
        ticks, jump = link.tick(now)
        senses.advance(self.drive, ticks, jump)
        link.hear(messages)
        orders, response = link.orders, self._obey(link.orders)

        poses = senses.in_the_world(reports)
        poses = senses.believable(poses, bool(orders) and not measuring.blind, self.flight.grounded)
        samples = senses.estimate(poses, self.drive)
        own = senses.tracks(self.drive)
        wanted = self._steering(orders, own, response, senses.push, self.drive)
        wanted = self.flight(wanted, own, senses.push)
        u, allowed = self._safety(wanted, samples, response, senses.push, self.drive)
        u = np.where(self._driven(orders, wanted, u)[:, None], u, 0)
        commands = self.drive.command(u, senses.heading_ahead, allowed, wanted.bend)

        pulses = measuring.command(orders, own, poses, jump, senses.undoing) if orders else None
        return self._output(self._with_pulses(commands, pulses, own), own, samples)

    def neighbours(self) -> tuple[Array, Array]:
        """With hops: the other robots that these agents listen to, and the members that they do."""
        inside = np.isin(self._setup.everyone, self.members)
        reached = np.column_stack([inside, ~inside])
        for _ in range(self._setup.control.hops or 0):
            reached |= abs(self._setup.links) @ reached > 0
        return np.flatnonzero(reached[:, 0] & ~inside), np.flatnonzero(reached[:, 1] & inside)

    def _obey(self, orders: Orders | None) -> Response:
        """Take over the profiles and the model in ``orders``, and return the model."""
        if orders is None:
            return self.drive.response
        started = orders.starts > self._starts
        if self._measuring.begins(orders) or started:
            self.senses.check.accept(jumps=started or self._measuring.blind)
            self._safety.findings.clear()
        self._starts, profiles = orders.starts, orders.profiles.part(self.members)
        if self._measuring.under_way(orders):
            profiles = Profiles.unknown(len(self.members), self._setup.dimensions)
        if not np.array_equal(profiles.table, self.drive.profiles.table):
            self.drive = drive_for(self._setup, profiles)
        learned = orders.response if orders.mode != Mode.MEASURE else None
        response = learned.part(self.members) if learned else self.drive.response
        # A drive for twists makes its robot the very agent that it has measured.
        made = self._setup.by_velocity
        self.senses.expect(self.drive.response if made else response, self.drive.delay)
        self.senses.check.rough = not (made or learned)  # friction misleads the gentle start
        return response

    def _driven(self, orders: Orders | None, wanted: Wanted, u: Array) -> Array:
        """Which robots get their input. One that is not believed gets it to brake."""
        active = orders.active[self.members] | ~self.senses.check.believed if orders else False
        steered = active & self.senses.heard & self.drive.profiles.measured
        return (steered | wanted.flown) & np.isfinite(u).all(1)

    def _with_pulses(self, commands: Array, pulses: Array | None, own: Array) -> Array:
        """The commands of the gentle start if it is under way, which no drive stands behind yet."""
        if pulses is None or self.flight.overrules:
            return commands
        heading = own["heading"] * (
            self._setup.by_velocity and self._setup.robots.command_frame == "body"
        )
        if self._setup.flying:
            pulses = pulses + np.pad(turned(self.flight.trim, -heading), ((0, 0), (0, 1)))
            pulses = np.where(own["fit"][:, None] > 0, pulses, commands)
        self.drive.applied = turned(pulses[:, :-1], heading)
        return pulses

    def _output(self, commands: Array, own: Array, samples: Readings) -> Output:
        measuring, own["u"] = self._measuring, self.drive.applied
        doubted = self.senses.check.suspects.findings
        findings = [*measuring.findings, *doubted.values(), *self._safety.findings.values()]
        findings += self.flight.findings.values()
        self.link.tell(findings, self.flight.state, measuring.epoch, measuring.profiles)
        samples = Readings(self.members[samples.agents], samples.stamps, samples.values)
        return Output(commands, Telemetry(self._setup.fingerprint, own, samples))
