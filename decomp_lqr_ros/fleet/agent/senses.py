"""From the reports of the robots of one kind to their tracks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from decomp_lqr_ros.estimation.estimator import FILTERED, Estimator
from decomp_lqr_ros.estimation.faults import Fault
from decomp_lqr_ros.estimation.frames import HEADING, SHIFT, measurements
from decomp_lqr_ros.estimation.motion import P_, W_
from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.estimation.sources import Sources
from decomp_lqr_ros.estimation.takeover import Takeover
from decomp_lqr_ros.estimation.velocities import Velocities
from decomp_lqr_ros.fleet.agent.fault_reports import FaultReports
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.messages import SIGMAS, Setpoint, track_type
from decomp_lqr_ros.formation.transforms import facing, limited, wrapped
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.situation import Mode, Situation
from decomp_lqr_ros.safety.barrier import Traffic
from decomp_lqr_ros.scenario.setup import Setup, origins_of

_WIDEST = 0.5  # m; a larger doubt would push the others about more than it protects them
_ROOM = 0.5  # of the safe distance, at most, for a localiser's error: shapes must still fit
_CANCELLED = 0.5  # of the input limit; the rest is kept for steering
_LASTING = 3.0  # s, after which a disturbance beyond that, or a slow robot, is worth a warning


class Senses:
    """What agents know of their own robots. ``faults`` has the words for what is wrong.

    ``shift`` sums the corrections of each robot's frame that its filter has followed.
    """

    def __init__(self, setup: Setup, kind: Kind, link: CoordinatorLink) -> None:
        self._kind, self._link, spec = kind, link, kind.spec
        names, count = spec.names.tolist(), len(spec.names)
        origins = origins_of(setup.robots, names, spec.dimensions)
        self._sources = Sources(names, spec.has_twist, origins, spec.twist_frame, link.problems)
        self._velocities = Velocities(spec.dimensions)
        self.estimator = Estimator(kind.motion(), spec.period)
        self.estimator.interval = self._sources.intake.interval
        self.estimator.corrections.stated = self._sources.stated
        self._takeover = Takeover(self.estimator)
        self.faults = FaultReports(setup, spec.members, self.estimator, self._takeover)
        self._rows, self._axes = np.full(setup.problem.N, -1), [*range(spec.dimensions), HEADING]
        self._rows[spec.members] = range(count)
        self._overwhelmed, self._slow, self._reckoned = np.zeros((3, count))
        self.shift = np.zeros((count, spec.dimensions + 1))

    @property
    def heard(self) -> Array:
        """Which robots have reported lately."""
        return self._sources.intake.heard(self._link.now)

    @property
    def rare(self) -> Array:
        """Which robots' poses are so rare that their odometry would help."""
        return self._sources.rare(self._link.now)

    def take_over(self, other: "Senses", rows: Array) -> None:
        """Carry on with what ``other`` knows of its ``rows``' frames and clocks."""
        self._sources.take_over(other._sources, rows)
        self.shift[:] = self._sources.frames.shift[:, self._axes]

    def accept(self, jumps: bool) -> None:
        """Trust the sensors again: of all robots, or of those whose pose has not jumped.

        A pose that cannot be true is never trusted.
        """
        monitor = self.estimator.monitor
        chosen = jumps | (monitor.fault == Fault.NONE) | (monitor.first != Fault.JUMP)
        self.estimator.accept(chosen & ~self.faults.impossible)
        self._takeover.held[:] = False

    def on_this_clock(self, scans: Sequence[Scan]) -> list[Scan]:
        """These robots' ``scans``, with any step of their clocks taken out."""
        members = self._kind.spec.members
        if not (scans := [each for each in scans if each.robot in members]):
            return []
        rows = np.array([(members == each.robot).argmax() for each in scans])
        stamps = self._sources.intake.on_this_clock(rows, np.array([s.stamp for s in scans]))
        pairs = zip(scans, stamps.tolist(), strict=True)
        return [replace(scan, stamp=stamp) for scan, stamp in pairs if np.isfinite(stamp)]

    def advance(self, ticks: int, jump: float) -> None:
        """Move the filters on, by the input that was applied, and heed what the kind has found."""
        kind, estimator = self._kind, self.estimator
        if jump:
            self._sources.shift(jump)
        if jump < 0:  # a simulator's reset puts the robots somewhere else
            estimator.restart(self._sources.intake.interval >= 0)
        if kind.excused.any():
            estimator.accept(kind.excused)
            self._takeover.held[kind.excused] = False
        if kind.ground.any():
            self._sources.frames.lower(kind.ground)
            estimator.restart(kind.ground != 0)
            kind.ground[:] = 0
        estimator.advance(self._link.now, kind.modelled, ticks, jump)
        self._takeover.look(kind.modelled, ticks * kind.spec.period)

    def observe(self, reports: Readings, armed: Array) -> tuple[Readings, Readings]:
        """Take in reports, with the tests ``armed`` for some robots.

        Return the poses that no test has failed, by row, and those robots' raw states.
        """
        kind, estimator, spec = self._kind, self.estimator, self._kind.spec
        rows = self._rows[reports.agents]
        own = Readings(rows, reports.stamps, reports.values).where(rows >= 0)
        frames = self._link.setpoint and self._link.setpoint.frames
        wanted = frames[spec.members] if isinstance(frames, np.ndarray) else None
        poses, placed = self._sources.poses(own, self._link.now, self._expected, wanted)
        if placed.any():
            estimator.restart(placed)
        points = Readings(poses.agents, poses.stamps, poses.values.copy())
        by_pose = ~spec.has_twist | (kind.profiles["by_pose"][:, 0] > 0)
        if kind.look_ahead:
            points.values[:, :2] += kind.look_ahead * facing(poses.values[:, HEADING], 2)
            by_pose[:] = True
        if kind.grounded.any():  # the floor is no disturbance
            estimator.forget_disturbance(np.outer(kind.grounded, np.arange(4) == 2))
        # Until calibration has checked a twist, it may be in any frame.
        twists, tested = ~by_pose & kind.profiles.measured, ~(kind.grounded | self._takeover.held)
        sound = self._filter(points, twists, armed & tested)
        points.values[:, SHIFT][:, : spec.dimensions] += estimator.corrections.found[points.agents]
        if not sound.all():
            poses, points = poses.where(sound), points.where(sound)
        states = self._velocities.states(points, by_pose, estimator.interval)
        return poses, Readings(spec.members[states.agents], states.stamps, states.values)

    def _filter(self, points: Readings, twists: Array, armed: Array) -> Array:
        """Give the filter each robot's newest pose. Return which poses show the true motion."""
        estimator, newest = self.estimator, np.full(len(armed), -1)
        newest[points.agents], found = range(len(points.agents)), estimator.corrections.found.copy()
        if len(rows := np.flatnonzero(newest >= 0)):
            values = points.values[newest[rows]]
            shift = values[:, SHIFT][:, self._axes]
            if (shift != self.shift[rows]).any():
                estimator.shift(rows, shift - self.shift[rows])
                self.shift[rows] = shift
            z = measurements(values, twists[rows], self._kind.spec.dimensions)
            estimator.observe(rows, points.stamps[newest[rows]], z, armed[rows])
        trusted = (estimator.monitor.fault == Fault.NONE) & ~self._takeover.held
        # Nothing says which of a tick's earlier poses came before a correction.
        corrected = (estimator.corrections.found != found).any(1)[points.agents]
        return trusted[points.agents] & (
            ~corrected | (newest[points.agents] == range(len(corrected)))
        )

    def _expected(self) -> tuple[Array, Array]:
        """Each robot's place by the filter, for one whose odometry begins anew."""
        estimate, places = self.estimator.estimate(), np.zeros((len(self._reckoned), 4))
        places[:, self._axes] = estimate.now[P_]
        places[:, :2] -= self._kind.look_ahead * facing(places[:, HEADING], 2)
        rebooted = self._sources.frames.rebooted
        self._reckoned = np.where(rebooted, self._reckoned, estimate.deviation)
        return places, np.column_stack([estimate.deviation, estimate.heading_deviation])

    def situation(
        self, traffic: Traffic, wander: Array, setpoint: Setpoint | None
    ) -> tuple[Situation, Array]:
        """What the kind is told, and the tracks but for their ``stop`` and ``u``.

        ``wander`` stands in for the profiles' while calibration is under way.
        """
        kind, link, estimator = self._kind, self._link, self.estimator
        estimate, members = estimator.estimate(), kind.spec.members
        x, ahead = (np.hstack([*each[:W_, :, :-1]]) for each in (estimate.now, estimate.ahead))
        tracks = np.zeros(len(x), track_type(kind.spec.dimensions))
        tracks["robot"], tracks["stamp"], tracks["delay"] = members, link.now, kind.delay[:, 0]
        tracks["x"], tracks["ahead"], tracks["elsewhere"] = x, ahead, estimate.elsewhere
        tracks["unseen"], tracks["share"] = estimate.unseen, estimator.effectiveness.share
        tracks["heading"] = wrapped(estimate.now[P_, :, -1])
        tracks["adrift"], tracks["frame"] = self._sources.adrift, self._sources.moved
        monitor, corrections = estimator.monitor, estimator.corrections
        faulty = monitor.confirmed | self._takeover.held
        tracks["fit"] = np.where(faulty & self.heard, -1, self.heard & estimator.seen)
        corrections.wander = np.max(
            [kind.profiles["wander"][:, 0], wander, self._sources.scatter], 0
        )
        scatter = np.maximum(corrections.scatter, corrections.wander)
        reckoned = self._reckoned * self._sources.frames.rebooted
        tracks["error"] = np.hypot(np.maximum(scatter, corrections.stated), reckoned)
        room = np.minimum(SIGMAS * tracks["error"], _ROOM * kind.spec.safe_distance)
        doubt = np.minimum(SIGMAS * estimate.deviation, _WIDEST) + room
        tracks["doubt"] = np.where(estimator.seen, doubt, -1)
        self.faults.update(self._sources.frames.origins, traffic, link.walls)
        situation = Situation(
            mode=setpoint.mode if setpoint else Mode.WAIT,
            led=link.led,
            steered=link.steers(setpoint),
            active=setpoint.active[members] if setpoint else np.zeros(len(x), bool),
            fit=tracks["fit"] > 0,
            seen=estimator.seen,
            x=x,
            ahead=ahead,
            heading=estimate.ahead[P_, :, -1],
            disturbance=self._cancelled(estimate.now[W_, :, :-1], tracks["fit"] > 0),
            unexplained=estimator.unexplained,
            stalled=monitor.confirmed
            & ((monitor.fault == Fault.UNRESPONSIVE) | (monitor.fault == Fault.STUCK)),
            driven=self._takeover.held,
            reported_heading=estimator.x[P_, FILTERED, :, -1],
            scatter=scatter,
            traffic=traffic,
            walls=link.walls,
        )
        return situation, tracks

    def _cancelled(self, disturbance: Array, fit: Array) -> Array:
        disturbance = np.where(self.estimator.motion.known[:, :-1], disturbance, 0)
        most, spec = _CANCELLED * self._kind.limit, self._kind.spec
        beyond = fit & (lengths(disturbance) > most)
        self._overwhelmed = np.where(beyond, self._overwhelmed + spec.period, 0)
        for name in spec.names[self._overwhelmed > _LASTING]:
            self._link.problems.add(
                f"A disturbance of over half the input limit leaves {name} an offset"
            )
        self._slow = np.where(self.estimator.effectiveness.share < 1, self._slow + spec.period, 0)
        for name in spec.names[fit & (self._slow > _LASTING)]:
            self._link.problems.add(
                f"{name} goes far slower than it is told to. The fleet waits for it"
            )
        return limited(disturbance, most[:, None])
