"""The tick of the robots of one kind: filter, K* and feed-forward, safety filter, command."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.fleet.agent.calibrator import Calibrator
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.agent.lookout import Lookout
from decomp_lqr_ros.fleet.agent.senses import Senses
from decomp_lqr_ros.fleet.agent.steering import Steering
from decomp_lqr_ros.fleet.messages import Detections, Part, Setpoint
from decomp_lqr_ros.formation.response import Response
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.jobs import Worker
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.findings import Finding
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Mode, Situation, Wanted
from decomp_lqr_ros.safety.barrier import BRAKING_SHARE, Constraints, Scene, Traffic
from decomp_lqr_ros.safety.filter import gaps_in, safe_inputs
from decomp_lqr_ros.scenario.setup import Setup

APART = {Part.WAITING: Mode.BRAKE, Part.CALIBRATING: Mode.MEASURE, Part.PROBING: Mode.PROBE}
"""The modes of newcomers."""
_UNCHANGED = 1e-6  # of the input limit
_CALIBRATING = 0.7  # m that two robots' moves can take up between them
_FORESIGHT = 1.5  # times the top speed, from which a gap must stop a robot to be of no concern


class Group:
    """The ``members`` of a process that are of one ``kind``, and their last ``detections``.

    Newcomers get a group of their own, and are then no longer this one's ``own``.
    """

    def __init__(self, setup: Setup, kind: Kind, link: CoordinatorLink, worker: Worker) -> None:
        self._setup, self.kind, self._link, self.members = setup, kind, link, kind.spec.members
        self.senses = Senses(setup, kind, link)
        self.calibrator = Calibrator(setup, kind, link, worker)
        self._steering = Steering(setup, kind, link)
        self._lookout, self.detections = Lookout(setup, kind, link), list[Detections]()
        self._starts, self._learned, self.own = np.inf, b"", np.ones(len(self.members), bool)
        self.reach = 0.0

    @property
    def findings(self) -> list[Finding]:
        """What is wrong with the robots at present."""
        faults = self.senses.faults.findings.values()
        found = (*self.calibrator.findings, *faults, *self.kind.findings)
        return [each for each in found if each.robot in self.members[self.own]]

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
        kind, senses, setpoint = self.kind, self.senses, self._own_setpoint()
        let_go = setpoint.parts[self.members] >= Part.LEAVING if setpoint else ~self.own
        if not self.own.all():
            reports = reports.where(np.isin(reports.agents, self.members[self.own]))
            scans = [each for each in scans if each.robot in self.members[self.own]]
        senses.advance(ticks, jump)
        if setpoint:
            self._obey(setpoint)
        poses, samples = senses.observe(
            reports, ~let_go & (bool(setpoint) and not self.calibrator.blind)
        )
        situation, tracks = senses.situation(traffic, self.calibrator.wander, setpoint)
        if jump:
            self._lookout.forget()
        self.detections = self._lookout.look(
            senses.on_this_clock(scans), tracks, senses.shift, traffic
        )
        self.calibrator.sight = self._lookout.sight
        wanted = kind.overrule(
            self._steering(situation, optimal[self.members], setpoint), situation
        )
        points, tracks["stop"] = kind.stopping(situation.ahead)
        # A robot with a sensor fault gets its input too, since that is what brakes it.
        obeys = (tracks["fit"] < 0) | (situation.active & situation.fit)
        driven = (obeys & kind.profiles.measured & (situation.active | ~let_go)) | wanted.overruled
        u, allowed = self._safe(wanted, situation, points, tracks)
        u = np.where((driven & np.isfinite(u).all(1))[:, None], u, 0)
        interval = senses.estimator.interval
        heeded = replace(situation, fit=situation.fit & ~let_go) if let_go.any() else situation
        pulses = (
            self.calibrator.command(setpoint, heeded, poses, interval, jump) if setpoint else None
        )
        u = kind.undo() if self.calibrator.blind else u
        commands = kind.command(replace(wanted, u=u), situation, allowed)
        tracks["u"] = kind.applied
        if pulses is not None:
            commands = kind.calibrating(pulses, commands, situation)
            tracks["u"] = turned(commands[:, :-1], situation.heading * kind.in_body)
        return commands[self.own], tracks[self.own], samples

    def _own_setpoint(self) -> Setpoint | None:
        """Newcomers have a mode of their own, and nothing is learned of them yet."""
        setpoint = self._link.setpoint
        if setpoint and (mode := APART.get(setpoint.parts[self.members[self.own.argmax()]])):
            return replace(setpoint, mode=mode, response=None)
        return setpoint

    def _obey(self, setpoint: Setpoint) -> None:
        """Take over the profiles and the learned model in ``setpoint``."""
        kind, started = self.kind, setpoint.starts > self._starts
        if self.calibrator.begins(setpoint) or started:
            self.senses.accept(jumps=started or self.calibrator.blind)
        self._starts, table = setpoint.starts, setpoint.profiles.table[self.members]
        table = table * (self.own & (not self.calibrator.under_way(setpoint)))[:, None, None]
        learned: Response | None = setpoint.response if setpoint.mode != Mode.MEASURE else None
        model = learned.input_gain.tobytes() + learned.damping.tobytes() if learned else b""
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
            acceleration=kind.braking.max(),
            speed=self._setup.control.max_speed,
            sight=self._lookout.sight,
        )
        closing = 2 * STALE_SECONDS * self._setup.control.max_speed
        heeded = max(scene.horizon + closing, self._lookout.reach, _CALIBRATING)
        self.reach = float(heeded) + kind.spec.safe_distance * kind.downwash
        allowed, brake = kind.constraints(gaps_in(scene), situation)
        safe = safe_inputs(wanted.u, allowed, kind.limit, brake, wanted.astray)
        # A robot that is not fit has only a guess to dodge by, so it just stops.
        unfiltered = limited(wanted.u, kind.limit[:, None])
        changed = np.array([lengths(safe - unfiltered), lengths(unfiltered - wanted.u)])
        tracks["cut"] = np.select(changed > _UNCHANGED * kind.limit, [2, 1]) * situation.fit
        return np.where(situation.fit[:, None], safe, unfiltered), allowed
