"""When the agents calibrate: once for each epoch, once their robots are at rest."""

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.estimation.frames import POSITION
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.messages import Setpoint
from decomp_lqr_ros.jobs import Worker
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.calibration import Calibration
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.mistakes import Y_IS_UP
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Mode, Situation
from decomp_lqr_ros.safety.barrier import Sight
from decomp_lqr_ros.scenario.setup import Setup

_KEPT_APART = 0.9  # of the safe distance, which the pulses of two neighbours leave between them
_SAME_SPOT = 0.03  # m; no two robots can stand closer


class Calibrator:
    """``findings`` are those of the calibration ``epoch``, and ``profiles`` once it is over.

    ``wander`` is how much each robot's pose has been seen to, so far. The moves keep clear of
    what is in ``sight``.
    """

    def __init__(self, setup: Setup, kind: Kind, link: CoordinatorLink, worker: Worker) -> None:
        self._setup, self._kind, self._link, self._worker = setup, kind, link, worker
        self.epoch, self._wait, self._driven, self._misled = -1, 0.0, False, False
        self.profiles: Profiles | None = None
        self.findings: list[Finding] = []
        self.sight: Sight | None = None
        self._calibration: Calibration | None = None
        self._heights, self.wander = np.zeros((2, len(kind.spec.members)))

    def begins(self, setpoint: Setpoint) -> bool:
        """Whether the ``setpoint`` calls for a new calibration."""
        self._driven |= setpoint.mode in (Mode.PROBE, Mode.TRACK) and bool(
            setpoint.profiles.measured.any()
        )
        if setpoint.mode != Mode.MEASURE or setpoint.epoch == self.epoch:
            return False
        self._misled = self.epoch < 0 and self._driven and self._setup.saved_gain is not None
        self.epoch, self._wait = setpoint.epoch, self._kind.settling if self._driven else 0.0
        self._driven = False
        self.profiles, self.findings, self._calibration = None, [], None
        return True

    @property
    def blind(self) -> bool:
        """Whether the robots are braking after a saved gain has turned out not to be theirs."""
        return self._misled and self._wait > -self._setup.period

    def under_way(self, setpoint: Setpoint) -> bool:
        """Whether the robots are past braking, so that what was known of them counts no more."""
        return setpoint.mode == Mode.MEASURE and self._wait <= 0

    def command(
        self,
        setpoint: Setpoint,
        situation: Situation,
        poses: Readings,
        interval: Array,
        jump: float,
    ) -> Array | None:
        """Calibration's commands for poses at this ``interval``, or None outside their time."""
        self._heights[poses.agents] = poses.values[:, POSITION][:, 2]
        if not self.under_way(setpoint):
            self._wait -= self._setup.period
            return None
        self._misled = False
        if not self._calibration and not self.profiles:
            self._begin(setpoint, interval)
        if not self._calibration or self.profiles:
            return np.zeros((len(self._heights), self._setup.dimensions + 1))
        self._calibration.shift(jump)
        commands = self._calibration.command(self._link.now, poses, situation.fit & situation.led)
        found, self.wander = self._calibration.findings, self._calibration.wander
        self.findings = [each for each in found if each.cause is Cause.COARSE]
        if self._calibration.done.all():
            self.profiles, self.findings = self._calibration.profiles, found
        return commands

    def _begin(self, setpoint: Setpoint, interval: Array) -> None:
        setup, members, d = self._setup, self._kind.spec.members, self._setup.dimensions
        places, fit = setpoint.traffic["x"][:, :d], np.flatnonzero(setpoint.traffic["fit"])
        distances, others = cKDTree(places[fit]).query(places[members], 2)
        crowded = np.flatnonzero((distances[:, 1] < _SAME_SPOT) & np.isin(members, fit))
        for row in crowded:
            robot, name = int(members[row]), setup.names[members[row]]
            other = next(k for k in fit[others[row]] if k != robot)
            seen = f"{name} reports the same place as {setup.names[other]}"
            remedy = "If its odometry starts at zero, give its start pose in robots.each"
            cause, text = Cause.NO_START, f"{seen}. {remedy}"
            if d == 2 and np.ptp(self._heights[np.isin(members, [robot, other])]) > _SAME_SPOT:
                cause, text = Cause.Y_UP, f"{seen} but another z, {Y_IS_UP}"
            self.findings.append(Finding(robot, cause, text))
        if len(fit) > 1 and cKDTree(places[fit]).query_pairs(_SAME_SPOT):
            self.profiles = Profiles.unknown(len(members), d)  # nobody knows where anybody is
            return
        room = (distances[:, 1] - _KEPT_APART * setup.control.safe_distance) / 2
        for leader in setpoint.outsiders["x"][:, :d]:
            room = np.minimum(room, lengths(places[members] - leader) - setup.control.safe_distance)
        room = np.minimum(room, self._link.walls.clearance(places[members]) - setup.world.keep)
        if sight := self.sight:
            away = np.abs(sight.points - (places[members[sight.rows]] @ [1, 1j])[:, None])
            clear = np.fmin.reduce(away, axis=1, initial=np.inf) - setup.world.keep
            room[sight.rows] = np.minimum(room[sight.rows], clear)
        self._calibration = Calibration(self._kind, room, interval, self._link.now, self._worker)
