"""What agents know of their own robots: tracks, the learners' samples, and the kind's situation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from decomp_lqr_ros.estimation.health import Event
from decomp_lqr_ros.estimation.motion import P_, W_
from decomp_lqr_ros.estimation.scan import Scan
from decomp_lqr_ros.estimation.velocities import Velocities
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.messages import Condition, Setpoint
from decomp_lqr_ros.fleet.robot_tracker import RobotTracker
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.situation import Mode, Situation
from decomp_lqr_ros.safety.barrier import Traffic
from decomp_lqr_ros.scenario.setup import Setup

_MOST_CANCELLED = 0.5  # share of the input limit for a disturbance; the rest is kept for steering
_WARN_AFTER = 3.0  # s of a disturbance beyond that, or of a slow robot
_Z_AXIS = np.array([False, False, True, False])  # among x, y, z and the heading


class Sensing:
    """Feeds the ``tracker`` of the R robots of one ``kind``, and passes on its estimates."""

    def __init__(self, setup: Setup, kind: Kind, link: CoordinatorLink) -> None:
        spec = kind.spec
        count = len(spec.members)
        self.tracker = RobotTracker(
            setup, spec.members, kind.motion(), link.problems, kind.look_ahead
        )
        self._kind = kind
        self._link = link
        self._velocities = Velocities(spec.dimensions)
        self._rows = np.full(setup.problem.N, -1)  # each robot's row here, or −1 for none
        self._rows[spec.members] = range(count)
        self._overwhelmed_for = np.zeros(count)  # s of a disturbance too large to cancel
        self._slow_for = np.zeros(count)  # s for which a robot has been far slower than commanded
        self._turn_rates = np.zeros(count)  # rad/s of the last commands

    def on_this_clock(self, scans: Sequence[Scan]) -> list[Scan]:
        """Return those ``scans`` that are of these robots, with steps of their clocks taken out."""
        scans = [scan for scan in scans if self._rows[scan.robot] >= 0]
        if not scans:
            return []
        rows = self._rows[[scan.robot for scan in scans]]
        stamps = np.array([scan.stamp for scan in scans])
        stamps = self.tracker.on_this_clock(rows, stamps)
        pairs = zip(scans, stamps.tolist(), strict=True)
        return [replace(scan, stamp=stamp) for scan, stamp in pairs if np.isfinite(stamp)]

    def record_turn_rates(self, turn_rates: Array) -> None:
        """Note the ``turn_rates (R,)`` that were just commanded, in rad/s."""
        self._turn_rates = turn_rates

    def advance(self, ticks: int, jump: float) -> None:
        """Predict under the applied input, after any test turn or ground height of the kind's."""
        kind = self._kind
        if kind.turned.any():
            self.tracker.estimator.apply(Event.TURNS, kind.turned)
        if kind.ground.any():
            self.tracker.lower(kind.ground)
            kind.ground[:] = 0
        self.tracker.advance(self._link.now, kind.modelled, ticks, jump, self._turn_rates)

    def observe(self, reports: Readings, commanded: Array) -> tuple[Readings, Readings]:
        """Take in reports. Only the motion of the ``commanded (R,)`` robots must follow the inputs.

        Return the poses that have passed every test, by row, and the same robots' raw states, by
        their index in the fleet.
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
        tracker.set_tested(watched=setpoint is not None, commanded=commanded & ~kind.grounded)
        if kind.grounded.any():  # the floor is no disturbance
            tracker.forget_disturbance(kind.grounded[:, None] & _Z_AXIS)
        velocity_from_poses = ~spec.has_twist | (kind.profiles["by_pose"][:, 0] > 0)
        if kind.look_ahead:  # a twist is the axle's, and not that of the point ahead of it
            velocity_from_poses[:] = True
        # Until calibration has checked a twist, it may be in any frame.
        twists = ~velocity_from_poses & kind.profiles.measured
        frames = None
        if setpoint and setpoint.frames is not None:
            frames = setpoint.frames[spec.members]
        observed = tracker.observe(own, twists, frames)
        states = self._velocities.states(
            observed.points, velocity_from_poses, tracker.report_interval
        )
        return observed.poses, Readings(spec.members[states.agents], states.stamps, states.values)

    def situation(self, traffic: Traffic, setpoint: Setpoint | None) -> tuple[Situation, Array]:
        """Return the kind's situation, and the tracks but for ``stop``, ``u`` and ``cut``."""
        kind = self._kind
        link = self._link
        tracker = self.tracker
        estimate = tracker.estimator.estimate()
        tracks = tracker.tracks(estimate)
        tracks["delay"] = kind.delay[:, 0]
        tracker.faults.update(tracker.frames.origins, traffic, link.walls)
        health = tracker.estimator.health
        healthy = tracks["fit"] == Condition.HEALTHY
        situation = Situation(
            mode=setpoint.mode if setpoint else Mode.WAIT,
            hears_coordinator=link.hears_coordinator,
            steered=link.steers(setpoint),
            active=setpoint.active[kind.spec.members] if setpoint else np.zeros_like(healthy),
            healthy=healthy,
            seen=health.seen,
            x=tracks["x"],
            ahead=tracks["ahead"],
            heading=estimate.ahead[P_, :, -1],
            disturbance=self._disturbance_to_cancel(estimate.now[W_, :, :-1], healthy),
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

    def _disturbance_to_cancel(self, disturbance: Array, healthy: Array) -> Array:
        """Return the part of the ``disturbance (R, dimensions)`` that the inputs make up for."""
        spec = self._kind.spec
        disturbance = np.where(self.tracker.motion.known[:, :-1], disturbance, 0)
        most = _MOST_CANCELLED * self._kind.limit
        beyond = lengths(disturbance) > most
        if not beyond.any():
            self._overwhelmed_for[:] = 0
            return disturbance
        self._overwhelmed_for = np.where(healthy & beyond, self._overwhelmed_for + spec.period, 0)
        for name in spec.names[self._overwhelmed_for > _WARN_AFTER]:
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
        for name in spec.names[healthy & (self._slow_for > _WARN_AFTER)]:
            self._link.problems.add(
                f"{name} goes far slower than it is told to. The fleet waits for it"
            )
