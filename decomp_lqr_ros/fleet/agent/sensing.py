"""What agents know of their own robots: tracks, the learners' samples, and the kind's situation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from decomp_lqr_ros.estimation.health import Event
from decomp_lqr_ros.estimation.motion import P_, W_
from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.estimation.velocities import Velocities
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.messages import Setpoint
from decomp_lqr_ros.fleet.robot_tracker import RobotTracker
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.situation import Mode, Situation
from decomp_lqr_ros.safety.barrier import Traffic
from decomp_lqr_ros.scenario.setup import Setup

_CANCELLED = 0.5  # of the input limit; the rest is kept for steering
_LASTING = 3.0  # s, after which a disturbance beyond that, or a slow robot, is worth a warning


class Sensing:
    """Joins the robots of one ``kind`` to their ``tracker``."""

    def __init__(self, setup: Setup, kind: Kind, link: CoordinatorLink) -> None:
        spec = kind.spec
        count = len(spec.members)
        self.tracker = RobotTracker(
            setup, spec.members, kind.motion(), link.problems, kind.look_ahead
        )
        self._kind = kind
        self._link = link
        self._velocities = Velocities(spec.dimensions)
        self._rows = np.full(setup.problem.N, -1)
        self._rows[spec.members] = range(count)
        self._overwhelmed_for = np.zeros(count)
        self._slow_for = np.zeros(count)

    def on_this_clock(self, scans: Sequence[Scan]) -> list[Scan]:
        """These robots' ``scans``, with any step of their clocks taken out."""
        if not (scans := [each for each in scans if self._rows[each.robot] >= 0]):
            return []
        rows = self._rows[[each.robot for each in scans]]
        stamps = np.array([each.stamp for each in scans])
        stamps = self.tracker.sources.intake.on_this_clock(rows, stamps)
        pairs = zip(scans, stamps.tolist(), strict=True)
        return [replace(scan, stamp=stamp) for scan, stamp in pairs if np.isfinite(stamp)]

    def advance(self, ticks: int, jump: float) -> None:
        """Move the filters on, by the input that was applied, and heed what the kind has found."""
        kind = self._kind
        if kind.turned.any():
            self.tracker.estimator.apply(Event.TURNS, kind.turned)
        if kind.ground.any():
            self.tracker.lower(kind.ground)
            kind.ground[:] = 0
        self.tracker.advance(self._link.now, kind.modelled, ticks, jump)

    def observe(self, reports: Readings, commanded: Array) -> tuple[Readings, Readings]:
        """Take in reports. Only the motion of ``commanded`` robots must follow their inputs.

        Return the poses that no test has failed, by row, and those robots' raw states.
        """
        kind = self._kind
        spec = kind.spec
        tracker = self.tracker
        setpoint = self._link.setpoint
        rows = self._rows[reports.agents]
        own = Readings(rows, reports.stamps, reports.values).where(rows >= 0)
        if not self._link.recalled:
            tracker.listen(own)
            own = own.where(np.zeros(len(own.agents), bool))
        tracker.watched |= setpoint is not None
        tracker.commanded = commanded & ~kind.grounded
        if kind.grounded.any():  # the floor is no disturbance
            tracker.estimator.filter.forget_disturbance(np.outer(kind.grounded, np.arange(4) == 2))
        by_pose = ~spec.has_twist | (kind.profiles["by_pose"][:, 0] > 0) | bool(kind.look_ahead)
        # Until calibration has checked a twist, it may be in any frame.
        twists = ~by_pose & kind.profiles.measured
        frames = setpoint.frames[spec.members] if setpoint and setpoint.frames is not None else None
        observed = tracker.observe(own, twists, frames)
        interval = tracker.sources.intake.interval
        states = self._velocities.states(observed.points, by_pose, interval)
        return observed.poses, Readings(spec.members[states.agents], states.stamps, states.values)

    def situation(self, traffic: Traffic, setpoint: Setpoint | None) -> tuple[Situation, Array]:
        """What the kind is told, and the tracks but for their ``stop``, ``u`` and ``cut``."""
        kind = self._kind
        link = self._link
        tracker = self.tracker
        estimate = tracker.estimator.estimate()
        tracks = tracker.tracks(estimate)
        tracks["delay"] = kind.delay[:, 0]
        tracker.faults.update(tracker.frames.origins, traffic, link.walls)
        health = tracker.estimator.health
        healthy = tracks["fit"] > 0
        situation = Situation(
            mode=setpoint.mode if setpoint else Mode.WAIT,
            led=link.led,
            steered=link.steers(setpoint),
            active=setpoint.active[kind.spec.members] if setpoint else np.zeros_like(healthy),
            fit=healthy,
            seen=health.seen,
            x=tracks["x"],
            ahead=tracks["ahead"],
            heading=estimate.ahead[P_, :, -1],
            disturbance=self._cancelled(estimate.now[W_, :, :-1], healthy),
            unexplained=tracker.estimator.unexplained,
            stalled=health.stalled,
            driven=health.driven,
            reported_heading=tracker.reported_heading,
            scatter=tracker.scatter,
            traffic=traffic,
            walls=link.walls,
        )
        self._warn_of_slow_robots(tracks["share"] < 1, healthy)
        return situation, tracks

    def _cancelled(self, disturbance: Array, healthy: Array) -> Array:
        """The part of each robot's ``disturbance`` that its input is to make up for."""
        spec = self._kind.spec
        disturbance = self.tracker.estimator.filter.motion.known[:, :-1] * disturbance
        most = _CANCELLED * self._kind.limit
        beyond = lengths(disturbance) > most
        if not beyond.any():
            self._overwhelmed_for[:] = 0
            return disturbance
        self._overwhelmed_for = np.where(healthy & beyond, self._overwhelmed_for + spec.period, 0)
        for name in spec.names[self._overwhelmed_for > _LASTING]:
            self._link.problems.add(
                f"A disturbance of over half the input limit leaves {name} an offset"
            )
        return limited(disturbance, most[:, None])

    def _warn_of_slow_robots(self, slow: Array, healthy: Array) -> None:
        if not slow.any():
            self._slow_for[:] = 0
            return
        spec = self._kind.spec
        self._slow_for = np.where(slow, self._slow_for + spec.period, 0)
        for name in spec.names[healthy & (self._slow_for > _LASTING)]:
            self._link.problems.add(
                f"{name} goes far slower than it is told to. The fleet waits for it"
            )
