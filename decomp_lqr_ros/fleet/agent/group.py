"""The tick of the robots of one kind: filter, K* and feed-forward, safety filter, command."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.fleet.agent.calibrator import Calibrator
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.agent.lookout import Lookout
from decomp_lqr_ros.fleet.agent.senses import Senses
from decomp_lqr_ros.fleet.agent.steering import Steering
from decomp_lqr_ros.fleet.messages import Detections, Orders
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.findings import Finding
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Mode, Situation, Wanted
from decomp_lqr_ros.safety.barrier import BRAKING_SHARE, Constraints, Scene, Traffic
from decomp_lqr_ros.safety.filter import gaps_in, safe_inputs
from decomp_lqr_ros.scenario.setup import Setup

_FORESIGHT = 1.5  # times the top speed, from which a gap must stop a robot to be of no concern


class Group:
    """The ``members`` of a process that are of one ``kind``, and their last ``detections``."""

    def __init__(self, setup: Setup, kind: Kind, link: CoordinatorLink, worker: Executor) -> None:
        self._setup, self.kind, self._link, self.members = setup, kind, link, kind.spec.members
        self.senses = Senses(setup, kind, link)
        self.calibrator = Calibrator(setup, kind, link, worker)
        self._steering = Steering(setup, kind, link)
        self._lookout, self.detections = Lookout(setup, kind, link), list[Detections]()
        self._starts, self._learned = np.inf, b""

    @property
    def findings(self) -> list[Finding]:
        """What is wrong with the robots at present."""
        faults = self.senses.faults.findings.values()
        return [*self.calibrator.findings, *faults, *self.kind.findings]

    def step(
        self,
        reports: Readings,
        scans: Sequence[Scan],
        optimal: Array,
        traffic: Traffic,
        ticks: int,
        jump: float,
    ) -> tuple[Array, Array, Readings]:
        """The commands, the tracks, and the raw states for the learners."""
        kind, senses, orders = self.kind, self.senses, self._link.orders
        senses.advance(ticks, jump)
        if orders:
            self._obey(orders)
        poses, samples = senses.observe(reports, bool(orders) and not self.calibrator.blind)
        situation, tracks = senses.situation(traffic, self.calibrator.wander)
        if jump:
            self._lookout.forget()
        self.detections = self._lookout.look(scans, tracks, senses.shift, traffic)
        self.calibrator.sight = self._lookout.sight
        wanted = kind.overrule(self._steering(situation, optimal[self.members]), situation)
        points, tracks["stop"] = kind.stopping(situation.ahead)
        # A robot with a sensor fault gets its input too, since that is what brakes it.
        obeys = np.where(tracks["fit"] < 0, senses.heard, situation.active & situation.fit)
        driven = (obeys & kind.profiles.measured) | wanted.overruled
        u, allowed = self._safe(wanted, situation, points, tracks)
        u = np.where((driven & np.isfinite(u).all(1))[:, None], u, 0)
        interval = senses.estimator.interval
        pulses = (
            self.calibrator.command(orders, situation, poses, interval, jump) if orders else None
        )
        u = kind.undo() if self.calibrator.blind else u
        commands = kind.command(replace(wanted, u=u), situation, allowed)
        tracks["u"] = kind.applied
        if pulses is not None:
            commands = kind.calibrating(pulses, commands, situation)
            tracks["u"] = turned(commands[:, :-1], situation.heading * kind.in_body)
        return commands, tracks, samples

    def _obey(self, orders: Orders) -> None:
        """Take over the profiles and the learned model in ``orders``."""
        kind, started = self.kind, orders.starts > self._starts
        if self.calibrator.begins(orders) or started:
            self.senses.accept(jumps=started or self.calibrator.blind)
        self._starts, table = orders.starts, orders.profiles.table[self.members]
        if self.calibrator.under_way(orders):
            table = 0 * table
        learned: Response | None = orders.response if orders.mode != Mode.MEASURE else None
        model = learned.authority.tobytes() + learned.damping.tobytes() if learned else b""
        if other := not np.array_equal(table, kind.profiles.table):
            kind.use(Profiles(table))
        if other or model != self._learned:
            kind.adopt(learned.part(self.members) if learned else None)
            self.senses.estimator.use(kind.motion())
            self._learned = model

    def _safe(
        self, wanted: Wanted, situation: Situation, points: Array, tracks: Array
    ) -> tuple[Array, Constraints]:
        """The safe inputs, and all that are allowed."""
        kind, traffic, fast = self.kind, situation.traffic, _FORESIGHT * self.kind.spec.max_speed
        reaction = kind.reaction + 2 * traffic.age.max(initial=0)
        scene = Scene(
            members=self.members,
            points=points,
            margin=tracks["doubt"].clip(0) + lengths(tracks["elsewhere"]),
            horizon=(fast * (reaction + fast / (2 * BRAKING_SHARE * kind.braking))).max(),
            traffic=traffic,
            walls=situation.walls,
            safe_distance=kind.spec.safe_distance,
            wall_distance=self._setup.world.keep,
            downwash=kind.downwash,
            landing=np.broadcast_to(wanted.landing, len(points)),
            steered=situation.steered and situation.led,
            sight=self._lookout.sight,
        )
        allowed, brake = kind.constraints(gaps_in(scene), situation)
        safe = safe_inputs(wanted.u, allowed, kind.limit, brake, wanted.astray)
        # A robot that is not fit has only a guess to dodge by, so it just stops.
        unfiltered = limited(wanted.u, kind.limit[:, None])
        return np.where(situation.fit[:, None], safe, unfiltered), allowed
