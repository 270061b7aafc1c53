"""The tick of the robots of one kind: estimate, K* and feed-forward, safety filter, command."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from decomp_lqr_ros.estimation.health import Event
from decomp_lqr_ros.estimation.intake import STALE_SECONDS
from decomp_lqr_ros.estimation.motion import faster
from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.fleet.agent.calibrator import Calibrator
from decomp_lqr_ros.fleet.agent.guard import Guard
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.agent.perception import Perception
from decomp_lqr_ros.fleet.agent.sensing import Sensing
from decomp_lqr_ros.fleet.agent.steering import Steering
from decomp_lqr_ros.fleet.messages import Detections, Part, Setpoint, Verdict, tracks_at
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.jobs import Worker
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.perception.lidar import Lidar
from decomp_lqr_ros.robots.findings import Finding
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Mode, Situation, Wanted
from decomp_lqr_ros.safety.barrier import Traffic
from decomp_lqr_ros.scenario.setup import Setup

APART = {Part.WAITING: Mode.BRAKE, Part.CALIBRATING: Mode.MEASURE, Part.PROBING: Mode.PROBE}
"""The modes of newcomers."""


class Group:
    """The ``members`` of a process that are of one ``kind``, and their last ``detections``.

    Some may be handed over to another group, and are then no longer this one's ``own``.
    ``lidars`` are those of all robots of the process.
    """

    def __init__(
        self,
        setup: Setup,
        kind: Kind,
        link: CoordinatorLink,
        worker: Worker,
        lidars: dict[int, Lidar],
    ) -> None:
        self.kind = kind
        self.members = kind.spec.members
        self.own = np.ones(len(self.members), bool)
        self.detections: list[Detections] = []
        self.sensing = Sensing(setup, kind, link)
        self.tracker = self.sensing.tracker
        self.calibrator = Calibrator(setup, kind, link, worker)
        self.guard = Guard(setup, kind)
        self._link = link
        self._steering = Steering(setup, kind, link)
        self._lidars = lidars
        self.perception = Perception(kind, link, lidars)
        self._last_setpoint: Setpoint | None = None
        self._learned = b""
        self._inherited: Array | None = None
        self._tracks = np.zeros(0)

    @property
    def findings(self) -> list[Finding]:
        """What is wrong with the robots at present."""
        faults = self.tracker.faults.findings.values()
        found = (*self.calibrator.findings, *faults, *self.kind.findings, *self.perception.findings)
        return [each for each in found if each.robot in self.members[self.own]]

    @property
    def reach(self) -> float:
        """The distance within which other robots matter."""
        return self.guard.reach(self.perception.reach)

    def recall(self, tracks: Array) -> None:
        """Carry on, in the next tick, from the last ``tracks`` that were made of these robots."""
        self._inherited = tracks

    def take_over(self, other: "Group") -> None:
        """Take these members from the ``other`` group, with all that it knows of them."""
        rows = np.searchsorted(other.members, self.members)
        other.own[rows] = False
        self.tracker.sources.take_over(other.tracker.sources, rows)
        self.calibrator.take_over(other.calibrator, rows)
        if other._inherited is not None:
            self.recall(other._inherited)
        elif len(other._tracks):
            self.recall(other._tracks[rows])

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
        setpoint = self._own_setpoint()
        let_go = ~self.own
        if setpoint:
            let_go |= setpoint.parts[self.members] >= Part.LEAVING
        if not self.own.all():
            reports = reports.where(np.isin(reports.agents, self.members[self.own]))
            scans = [each for each in scans if each.robot in self.members[self.own]]

        self.sensing.advance(ticks, jump)
        stalled = ticks * self.kind.spec.period + jump > STALE_SECONDS
        if setpoint:
            self._obey(setpoint, stalled)
        if self._inherited is not None:
            self.tracker.recall(self._inherited)
            self._inherited = None
        poses, samples = self.sensing.observe(reports, ~let_go & ~self.calibrator.unproven)
        situation, tracks = self.sensing.situation(traffic, setpoint)
        scans = self.sensing.on_this_clock(scans)
        self.detections = self.perception.look(
            scans, tracks, self.tracker.shift, situation, self.own
        )

        moves = None
        if setpoint:
            interval = self.tracker.sources.intake.interval
            heeded = replace(situation, fit=situation.fit & ~let_go) if let_go.any() else situation
            self.calibrator.update(setpoint, heeded, poses, interval, self.perception.sight, jump)
            moves = self.calibrator.moves()
        wanted = self._steering(situation, optimal[self.members], setpoint)
        commands = self._commands(
            self.kind.overrule(wanted, situation), moves, situation, tracks, let_go
        )
        self._tracks = tracks
        return commands[self.own], tracks_at(tracks, self.own), samples

    def _commands(
        self,
        wanted: Wanted,
        moves: Array | None,
        situation: Situation,
        tracks: Array,
        let_go: Array,
    ) -> Array:
        """The safe commands for what is ``wanted``, with any ``moves`` of calibration."""
        kind = self.kind
        sight = self.perception.sight
        measured = kind.profiles.measured
        if moves is not None and kind.coasts:  # a robot with a first model is held as it moves
            wanted = replace(wanted, u=wanted.u + np.where(measured[:, None], moves[:, :-1], 0))
        wanted, allowed = self.guard.safe_inputs(wanted, situation, tracks, sight)
        self.perception.note(self.guard.held)
        u = wanted.u
        steered = situation.fit & situation.active
        # A robot with a sensor fault gets its input too, since that is what brakes it.
        faulty = tracks["fit"] < 0
        held = faulty | (situation.fit & (situation.mode == Mode.STOP))
        gets_input = measured & (steered | (held & (situation.active | ~let_go)))
        gets_input |= wanted.overruled
        u = np.where((gets_input & np.isfinite(u).all(1))[:, None], u, 0)
        if self.calibrator.misled:
            u = kind.undo()
        commands = kind.command(replace(wanted, u=u), situation, allowed)
        tracks["u"] = kind.applied
        if moves is not None:
            moves = self.guard.safe_moves(moves, self.calibrator.home, situation, sight)
            commands = kind.calibrating(moves, commands, situation)
            self.calibrator.record(commands - kind.trim(situation))
            heading = situation.heading if kind.in_body else np.zeros(len(commands))
            tracks["u"] = turned(commands[:, :-1], heading)
        self.tracker.turn_rate = commands[:, -1]
        tracks["turn_rate"] = faster(tracks["turn_rate"], commands[:, -1])
        return commands

    def _own_setpoint(self) -> Setpoint | None:
        """Newcomers have a mode of their own, and nothing is learned of them yet."""
        setpoint = self._link.setpoint
        if setpoint and (mode := APART.get(setpoint.parts[self.members[self.own.argmax()]])):
            return replace(setpoint, mode=mode, response=None)
        return setpoint

    def _obey(self, setpoint: Setpoint, stalled: bool) -> None:
        """Take over the user's calls in ``setpoint``, the profiles and the learned model."""
        estimator = self.tracker.estimator
        before = self._last_setpoint or setpoint
        self._last_setpoint = setpoint
        if self.calibrator.begins(setpoint):
            estimator.apply(Event.RECALIBRATE, self.own)
        if setpoint.starts > before.starts:
            estimator.apply(Event.START, self.own)
            for robot in self._lidars.keys() & set(self.members[self.own].tolist()):
                self._lidars[robot].retry()
        if (verdicts := setpoint.verdicts[self.members]).any():
            estimator.apply(Event.MISSED, verdicts == Verdict.MISSING)
            estimator.apply(Event.SIGHTED, verdicts == Verdict.SIGHTED)
            estimator.apply(Event.STICKS, verdicts == Verdict.STUCK)
        if setpoint.accepted != before.accepted:
            self.tracker.accept(setpoint.accepted)

        kind = self.kind
        table = np.where(self.own[:, None, None], self.calibrator.table(setpoint), 0)
        learned = setpoint.response if setpoint.mode != Mode.MEASURE else None
        model = learned.input_gain.tobytes() + learned.damping.tobytes() if learned else b""
        # Robots that got no commands have come to rest, so the kind begins there as well.
        afresh = stalled or not np.array_equal(table, kind.profiles.table)
        if afresh:
            kind.use(Profiles(table))
        if afresh or model != self._learned:
            kind.adopt(learned.part(self.members) if learned else None)
            estimator.use(kind.motion())
            self._learned = model
        self.tracker.wander = np.maximum(kind.profiles["wander"][:, 0], self.calibrator.wander)
