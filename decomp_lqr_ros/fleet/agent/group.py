"""The tick of the robots of one kind: estimate, K* and feed-forward, safety filter, command."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
from decomp_lqr_ros.fleet.messages import Condition, Detections, Part, Setpoint, Verdict, tracks_at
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

NEWCOMER_MODES = {
    Part.WAITING: Mode.BRAKE,
    Part.CALIBRATING: Mode.MEASURE,
    Part.PROBING: Mode.PROBE,
}
"""The mode of a robot at each stage of joining the fleet, whatever the fleet's own mode is."""


@dataclass(frozen=True, eq=False)
class Tick:
    """What every group of a process is given at one tick.

    Attributes:
        periods: The control periods since the last tick, which is 1 unless some were missed.
        jump: The seconds by which the clock has jumped, or 0.
        reports: The robots' states that have come since the last tick.
        scans: Their scans since then.
        feedback: ``(N, dimensions)`` inputs −K*·e of the whole fleet, with NaN for no gain.
        traffic: The robots to keep clear of.
    """

    periods: int
    jump: float
    reports: Readings
    scans: Sequence[Scan]
    feedback: Array
    traffic: Traffic


class Group:
    """Runs the tick for R robots of one ``kind``. ``lidars`` are those of the whole process.

    Attributes:
        members: ``(R,)`` indices of the robots in the fleet.
        own: ``(R,)`` mask of the members that have not been handed over to another group.
        detections: What the last tick's scans showed.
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
        self._learned_model = b""
        self._tracks_to_recall: Array | None = None
        self._tracks = np.zeros(0)

    @property
    def own_members(self) -> Array:
        """The fleet's indices of the robots that this group still commands."""
        return self.members[self.own]

    @property
    def with_slow_poses(self) -> Array:
        """The fleet's indices of the members whose poses come too seldom to show their motion."""
        return self.members[self.tracker.sources.rare(self._link.now)]

    @property
    def findings(self) -> list[Finding]:
        """What is wrong with the robots at present."""
        faults = self.tracker.faults.findings.values()
        found = (*self.calibrator.findings, *faults, *self.kind.findings, *self.perception.findings)
        return [finding for finding in found if finding.robot in self.own_members]

    @property
    def reach(self) -> float:
        """The distance within which other robots matter, in m."""
        return self.guard.reach(self.perception.reach)

    def recall(self, tracks: Array) -> None:
        """Carry on, in the next tick, from the last ``tracks`` that were made of these robots."""
        self._tracks_to_recall = tracks

    def take_over(self, other: "Group") -> None:
        """Take these members from the ``other`` group, with all that it knows of them."""
        rows = np.searchsorted(other.members, self.members)
        other.own[rows] = False
        self.tracker.sources.take_over(other.tracker.sources, rows)
        self.calibrator.take_over(other.calibrator, rows)
        if other._tracks_to_recall is not None:
            self.recall(other._tracks_to_recall)
        elif len(other._tracks):
            self.recall(other._tracks[rows])

    def step(self, tick: Tick) -> tuple[Array, Array, Readings]:
        """Return the own members' commands, their tracks, and their raw states for the learners."""
        setpoint = self._own_setpoint()
        released = ~self.own  # robots that another group has, or that leave the fleet
        if setpoint:
            released |= setpoint.parts[self.members] >= Part.LEAVING
        reports = tick.reports
        scans = tick.scans
        if not self.own.all():
            reports = reports.where(np.isin(reports.agents, self.own_members))
            scans = [scan for scan in scans if scan.robot in self.own_members]

        # Estimate.
        self.sensing.advance(tick.periods, tick.jump)
        if setpoint:
            stalled = tick.periods * self.kind.spec.period + tick.jump > STALE_SECONDS
            self._apply_events(setpoint)
            self._update_model(setpoint, stalled)
        if self._tracks_to_recall is not None:
            self.tracker.recall(self._tracks_to_recall)
            self._tracks_to_recall = None
        commanded = ~released & ~self.calibrator.unproven
        poses, samples = self.sensing.observe(reports, commanded)
        situation, tracks = self.sensing.situation(tick.traffic, setpoint)
        scans = self.sensing.on_this_clock(scans)
        self.detections = self.perception.update(
            scans, tracks, self.tracker.shift, situation, self.own
        )

        # Calibrate.
        moves = None
        if setpoint:
            without_released = situation
            if released.any():
                without_released = replace(situation, healthy=situation.healthy & ~released)
            self.calibrator.update(
                setpoint,
                without_released,
                poses,
                interval=self.tracker.report_interval,
                sight=self.perception.sight,
                jump=tick.jump,
            )
            moves = self.calibrator.moves()

        # Control.
        wanted = self._steering(situation, tick.feedback[self.members], setpoint)
        wanted = self.kind.overrule(wanted, situation)
        commands = self._safe_commands(wanted, moves, situation, tracks, released)
        self._tracks = tracks
        return commands[self.own], tracks_at(tracks, self.own), samples

    def _safe_commands(
        self,
        wanted: Wanted,
        moves: Array | None,
        situation: Situation,
        tracks: Array,
        released: Array,
    ) -> Array:
        """Return the safe commands for what is ``wanted``, with any ``moves`` of calibration.

        This also fills in the ``tracks``' input and turn rate.
        """
        kind = self.kind
        sight = self.perception.sight
        measured = kind.profiles.measured
        if moves is not None and kind.coasts:  # a robot with a first model keeps its feedback
            wanted = replace(wanted, u=wanted.u + np.where(measured[:, None], moves[:, :-1], 0))
        wanted, allowed = self.guard.safe_inputs(wanted, situation, tracks, sight)
        self.perception.update_findings(self.guard.blocked_by_unknown)

        steered = situation.healthy & situation.active
        # A robot with a sensor fault gets its input too, since that is what brakes it.
        has_sensor_fault = tracks["fit"] == Condition.FAULTY
        stopping = situation.healthy & (situation.mode == Mode.STOP)
        braked = (has_sensor_fault | stopping) & (situation.active | ~released)
        gets_input = (measured & (steered | braked)) | wanted.overruled
        gets_input &= np.isfinite(wanted.u).all(1)
        u = np.where(gets_input[:, None], wanted.u, 0)
        if self.calibrator.undoing_wrong_gain:
            u = kind.undo()
        commands = kind.command(replace(wanted, u=u), situation, allowed)
        tracks["u"] = kind.applied
        if moves is not None:
            moves = self.guard.safe_moves(moves, self.calibrator.home, situation, sight)
            commands = kind.calibrating(moves, commands, situation)
            self.calibrator.record(commands - kind.trim(situation))
            heading = situation.heading if kind.in_body else np.zeros(len(commands))
            tracks["u"] = turned(commands[:, :-1], heading)
        turn_rates = commands[:, -1]
        self.sensing.record_turn_rates(turn_rates)
        tracks["turn_rate"] = faster(tracks["turn_rate"], turn_rates)
        return commands

    def _own_setpoint(self) -> Setpoint | None:
        """Return the setpoint. For newcomers it has their own mode, and no learned model."""
        setpoint = self._link.setpoint
        if setpoint is None:
            return None
        first_member = self.members[self.own.argmax()]  # newcomers never share a group with others
        part = setpoint.parts[first_member]
        if part in NEWCOMER_MODES:
            return replace(setpoint, mode=NEWCOMER_MODES[part], response=None)
        return setpoint

    def _apply_events(self, setpoint: Setpoint) -> None:
        """Pass the user's calls and the coordinator's verdicts on to the robots' health."""
        estimator = self.tracker.estimator
        before = self._last_setpoint or setpoint
        self._last_setpoint = setpoint
        if self.calibrator.begins(setpoint):
            estimator.apply(Event.RECALIBRATE, self.own)
        if setpoint.starts > before.starts:
            estimator.apply(Event.START, self.own)
            for robot in self._lidars.keys() & set(self.own_members.tolist()):
                self._lidars[robot].retry()
        verdicts = setpoint.verdicts[self.members]
        if verdicts.any():
            estimator.apply(Event.MISSED, verdicts == Verdict.MISSING)
            estimator.apply(Event.SIGHTED, verdicts == Verdict.SIGHTED)
            estimator.apply(Event.STICKS, verdicts == Verdict.STUCK)
        if setpoint.accepted != before.accepted:
            self.tracker.accept(setpoint.accepted)

    def _update_model(self, setpoint: Setpoint, stalled: bool) -> None:
        """Give the kind and the estimator any new profiles or learned model."""
        kind = self.kind
        table = np.where(self.own[:, None, None], self.calibrator.table(setpoint), 0)
        learned = setpoint.response if setpoint.mode != Mode.MEASURE else None
        model = learned.input_gain.tobytes() + learned.damping.tobytes() if learned else b""
        # Robots that got no commands have come to rest, so the kind begins there as well.
        afresh = stalled or not np.array_equal(table, kind.profiles.table)
        if afresh:
            kind.use(Profiles(table))
        if afresh or model != self._learned_model:
            kind.adopt(learned.part(self.members) if learned else None)
            self.tracker.estimator.use(kind.motion())
            self._learned_model = model
        self.tracker.expect_wander(
            np.maximum(kind.profiles["wander"][:, 0], self.calibrator.wander)
        )
