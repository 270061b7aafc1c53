"""From the reports of the robots of one kind to their tracks, and to words for a sensor fault."""

import numpy as np

from decomp_lqr_ros.estimation.estimator import Estimator
from decomp_lqr_ros.estimation.faults import Fault
from decomp_lqr_ros.estimation.frames import HEADING, Frames, measurements
from decomp_lqr_ros.estimation.intake import Intake
from decomp_lqr_ros.estimation.motion import P_, W_
from decomp_lqr_ros.estimation.velocities import Velocities
from decomp_lqr_ros.fleet.agent.fault_reports import fault_report
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.messages import track_type
from decomp_lqr_ros.formation.transforms import facing, limited, wrapped
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.findings import Finding
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.situation import Mode, Situation
from decomp_lqr_ros.safety.barrier import Traffic
from decomp_lqr_ros.scenario.setup import Setup, origins_of

_SIGMAS = 2.0  # standard deviations of a position that the others keep clear of
_WIDEST = 0.5  # m; a larger doubt would push the others about more than it protects them
_CANCELLED = 0.5  # of the input limit; the rest is kept for steering
_LASTING = 3.0  # s, after which a disturbance beyond that is worth a warning


class Senses:
    """What agents know of their own robots. ``findings`` holds the sensor faults, by row."""

    def __init__(self, setup: Setup, kind: Kind, link: CoordinatorLink) -> None:
        self._setup, self._kind, self._link, spec = setup, kind, link, kind.spec
        names = spec.names.tolist()
        origins = origins_of(setup.robots, names, spec.dimensions)
        self._frames = Frames(names, origins, spec.twist_frame)
        self._intake, self._velocities = Intake(names, link.problems), Velocities(spec.dimensions)
        self.estimator = Estimator(kind.motion(), spec.period)
        self.findings: dict[int, Finding] = {}
        self._rows, self._overwhelmed = np.full(setup.problem.N, -1), np.zeros(len(names))
        self._rows[spec.members] = range(len(names))

    @property
    def heard(self) -> Array:
        """Which robots have reported lately."""
        return self._intake.heard(self._link.now)

    def accept(self, jumps: bool) -> None:
        """Trust the sensors again: of all robots, or of those whose pose has not jumped."""
        monitor = self.estimator.monitor
        self.estimator.accept(jumps | (monitor.fault == Fault.NONE) | (monitor.first != Fault.JUMP))

    def advance(self, ticks: int, jump: float) -> None:
        """Move the filters on, by the input that was applied."""
        if jump:
            self._intake.shift(jump)
        self.estimator.advance(self._link.now, self._kind.modelled, ticks, jump)

    def observe(self, reports: Readings, armed: bool) -> tuple[Readings, Readings]:
        """Take in reports, with the tests ``armed`` or not.

        Return the poses that no test has failed, by row, and those robots' raw states.
        """
        kind, estimator, spec = self._kind, self.estimator, self._kind.spec
        rows = self._rows[reports.agents]
        own = Readings(rows, reports.stamps, reports.values).where(rows >= 0)
        poses = self._intake.sound(self._frames.poses(own), self._link.now)
        while self._frames.remarks:
            self._link.problems.add(self._frames.remarks.pop())
        points, by_pose = poses, ~spec.has_twist | (kind.profiles["by_pose"][:, 0] > 0)
        if kind.look_ahead:
            points = Readings(poses.agents, poses.stamps, poses.values.copy())
            points.values[:, :2] += kind.look_ahead * facing(poses.values[:, HEADING], 2)
            by_pose[:] = True
        if kind.grounded.any():  # the floor is no disturbance
            estimator.forget_disturbance(np.outer(kind.grounded, np.arange(4) == 2))
        newest = np.full(len(by_pose), -1)
        newest[points.agents] = range(len(points.agents))
        if len(rows := np.flatnonzero(newest >= 0)):
            # Until calibration has checked a twist, it may be in any frame.
            twists = ~by_pose[rows] & kind.profiles.measured[rows]
            z = measurements(points.values[newest[rows]], twists, spec.dimensions)
            estimator.observe(rows, points.stamps[newest[rows]], z, armed & ~kind.grounded[rows])
        if not (trusted := estimator.monitor.fault[poses.agents] == Fault.NONE).all():
            poses, points = poses.where(trusted), points.where(trusted)
        states = self._velocities.states(points, by_pose)
        return poses, Readings(spec.members[states.agents], states.stamps, states.values)

    def situation(self, traffic: Traffic) -> tuple[Situation, Array]:
        """What the kind is told, and the tracks but for their ``stop`` and ``u``."""
        kind, link, estimator, orders = self._kind, self._link, self.estimator, self._link.orders
        estimate, members = estimator.estimate(), kind.spec.members
        x, ahead = (np.hstack([*each[:W_, :, :-1]]) for each in (estimate.now, estimate.ahead))
        tracks = np.zeros(len(x), track_type(kind.spec.dimensions))
        tracks["robot"], tracks["stamp"], tracks["delay"] = members, link.now, kind.delay[:, 0]
        tracks["x"], tracks["ahead"], tracks["elsewhere"] = x, ahead, estimate.elsewhere
        tracks["heading"] = wrapped(estimate.now[P_, :, -1])
        tracks["fit"] = np.where(estimator.monitor.confirmed, -1, self.heard & estimator.seen)
        doubt = np.minimum(_SIGMAS * estimate.deviation, _WIDEST)
        tracks["doubt"] = np.where(estimator.seen, doubt, -1)
        self._name_faults(traffic)
        situation = Situation(
            mode=orders.mode if orders else Mode.WAIT,
            led=link.led,
            steered=link.steered,
            active=orders.active[members] if orders else np.zeros(len(x), bool),
            fit=tracks["fit"] > 0,
            seen=estimator.seen,
            x=x,
            ahead=ahead,
            heading=estimate.ahead[P_, :, -1],
            disturbance=self._cancelled(estimate.now[W_, :, :-1], tracks["fit"] > 0),
            unexplained=estimator.unexplained,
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
            self._link.problems.add(f"A push of over half the input limit leaves {name} an offset")
        return limited(disturbance, most[:, None])

    def _name_faults(self, traffic: Traffic) -> None:
        monitor, origins = self.estimator.monitor, self._frames.origins
        members = self._kind.spec.members
        self.findings = {
            row: self.findings.get(row)
            or fault_report(monitor, row, members[row], origins[row], traffic, self._setup.names)
            for row in np.flatnonzero(monitor.confirmed).tolist()
        }
