"""When the agents calibrate: once for each epoch, once their robots are at rest.

A robot that coasts cannot be held without a model. So one that drifts off before it has any, as
in a wind during an early stop, is calibrated there and then.
"""

from enum import Enum, auto

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.estimation import jumps
from decomp_lqr_ros.estimation.frames import POSITION
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.messages import Setpoint
from decomp_lqr_ros.formation.walls import wall_distance
from decomp_lqr_ros.jobs import Worker
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array, halves, lengths
from decomp_lqr_ros.perception.free_space import CLEAR_FLOOR, CREEP
from decomp_lqr_ros.robots.calibration import KEPT_APART, Calibration
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.mistakes import Y_IS_UP
from decomp_lqr_ros.robots.profiles import Profiles
from decomp_lqr_ros.robots.situation import Mode, Situation
from decomp_lqr_ros.safety.barrier import Sight
from decomp_lqr_ros.scenario.setup import Setup

_DRIFT_STEPS = 2  # since one may be a nudge, or a correction of the pose
_DRIFTING = 0.02  # m/s
_NEIGHBOURS = 8  # nearest robots, of which a wider one may leave less room than the first
_SAME_SPOT = 0.03  # m; no two robots can stand closer


class _Step(Enum):
    IDLE = auto()
    SETTLING = auto()  # the epoch's calibration is due, once the robots are at rest
    CALIBRATING = auto()  # for the epoch
    CATCHING = auto()  # for robots that drift, to hold them


class Calibrator:
    """``profiles`` and ``findings`` are what the calibration ``epoch`` has found so far.

    ``wander`` is how much each robot's pose has been seen to. The robots set out from ``home``.
    """

    def __init__(self, setup: Setup, kind: Kind, link: CoordinatorLink, worker: Worker) -> None:
        count = len(kind.spec.members)
        self.epoch = -1
        self.profiles = Profiles.unknown(count, setup.dimensions)
        self.findings: list[Finding] = []
        self.wander = np.zeros(count)
        self.home = np.full((count, setup.dimensions), np.nan)
        self._setup = setup
        self._kind = kind
        self._link = link
        self._worker = worker
        self._calibration: Calibration | None = None
        self._step = _Step.IDLE
        self._settling = 0.0  # s that the robots still get to come to rest
        self._driven = False  # whether they have driven since the last calibration
        self._misled = False  # whether that was under a saved gain for other robots
        self._drift_steps = np.zeros(count, int)
        self._heights = np.zeros(count)

    @property
    def misled(self) -> bool:
        """Whether the robots are braking after a saved gain has turned out not to be theirs."""
        return self._misled and self._step is _Step.SETTLING

    @property
    def unproven(self) -> Array:
        """The robots whose motion cannot be tested, as their model is a first one or in doubt."""
        calibrating = self._calibration.busy if self._calibration else False
        return self._kind.profiles.measured & (calibrating | (self._step is _Step.SETTLING))

    @property
    def pending(self) -> Array | None:
        """The robots that need further long rounds; None while any others are not done."""
        if self._step is _Step.SETTLING:
            return None
        if not (self._calibration and self._step is _Step.CALIBRATING):
            return np.zeros(len(self.home), bool)
        busy = self._calibration.busy
        return None if (busy & ~self._calibration.lagging).any() else busy

    def take_over(self, other: "Calibrator", rows: Array) -> None:
        """Carry on with what ``other`` has found of some ``rows``, which are not calibrating."""
        self.epoch = other.epoch
        self.profiles = other.profiles.part(rows)
        self.findings = [each for each in other.findings if each.robot in self._kind.spec.members]

    def begins(self, setpoint: Setpoint) -> bool:
        """Whether the ``setpoint`` calls for a new calibration."""
        if setpoint.mode in (Mode.PROBE, Mode.TRACK) and setpoint.profiles.measured.any():
            self._driven = True
        if setpoint.mode != Mode.MEASURE or setpoint.epoch == self.epoch:
            return False
        self._misled = self.epoch < 0 and self._driven and self._setup.saved_gain is not None
        self._settling = self._kind.settling if self._driven else 0.0
        self._driven = False
        self._step = _Step.SETTLING
        self._calibration = None
        self.epoch = setpoint.epoch
        self.findings = []
        self.profiles = Profiles.unknown(len(self.home), self._setup.dimensions)
        return True

    def table(self, setpoint: Setpoint) -> Array:
        """The profiles to drive by: the coordinator's, or else what has been found here.

        Once robots are calibrated anew, what was known of them counts no more.
        """
        told = setpoint.profiles.table[self._kind.spec.members]
        own = self._calibration.models.table if self._calibration else self.profiles.table
        if setpoint.mode == Mode.MEASURE and self._settling <= 0:
            return own
        return np.where(told.any((1, 2), keepdims=True), told, own)

    def update(
        self,
        setpoint: Setpoint,
        situation: Situation,
        poses: Readings,
        interval: Array,
        sight: Sight | None,
        jump: float,
    ) -> None:
        """Go on by a tick, with ``poses`` that come at this ``interval``."""
        self._heights[poses.agents] = poses.values[:, POSITION][:, 2]
        position = halves(situation.x)[0]
        measuring = setpoint.mode == Mode.MEASURE
        if self._step is _Step.SETTLING and measuring:
            if self._settling > 0 or not situation.seen.any():
                self._settling -= self._setup.period
            elif self._have_own_places(setpoint):
                self._begin(setpoint, position, interval, sight, situation.fit)
                self._step = _Step.CALIBRATING
            else:
                self._step = _Step.IDLE
        elif not (self._calibration or measuring) and (drifting := self._drifting(situation)).any():
            self._begin(setpoint, position, interval, sight, drifting)
            self._step = _Step.CATCHING

        if calibration := self._calibration:
            called_off = self._step is _Step.CALIBRATING and not (measuring and situation.led)
            calibration.shift(jump)
            calibration.update(self._link.now, poses, position, situation.fit & (not called_off))
            self._take_results(calibration)

    def moves(self) -> Array | None:
        """This tick's commands of calibration, or None outside its time."""
        return self._calibration.moves if self._calibration else None

    def record(self, commands: Array) -> None:
        """Note what was sent in place of those ``moves``."""
        if self._calibration:
            self._calibration.record(commands)

    def _take_results(self, calibration: Calibration) -> None:
        self.wander = calibration.wander
        measured = calibration.profiles.measured
        self.profiles.put(measured, calibration.profiles.part(measured))
        if calibration.busy.any():
            found = [each for each in calibration.findings if each.cause is Cause.COARSE]
        else:
            found = calibration.findings
            self._calibration = None
            self._step = _Step.IDLE
            self.home[:] = np.nan
        if calibration.lagging.any():
            found = calibration.findings
        self.findings += [each for each in found if each not in self.findings]

    def _drifting(self, situation: Situation) -> Array:
        """The healthy robots that coast with no model, and keep moving away."""
        members = self._kind.spec.members
        unheld = situation.fit & ~self._kind.profiles.measured & self._kind.coasts
        if not unheld.any():
            return unheld
        unheld &= ~np.isin(members, [each.robot for each in self.findings if each.fatal])
        position, velocity = halves(situation.x)
        offsets = np.pad(position - self.home, ((0, 0), (0, 1)))
        stepped = unheld & jumps.is_step(offsets, scatter=situation.scatter)
        stays = (unheld & ~stepped)[:, None] & np.isfinite(self.home)
        self.home = np.where(stays, self.home, position)
        self._drift_steps = np.where(unheld, self._drift_steps + stepped, 0)
        return (self._drift_steps >= _DRIFT_STEPS) & (lengths(velocity) > _DRIFTING)

    def _begin(
        self,
        setpoint: Setpoint,
        position: Array,
        interval: Array,
        sight: Sight | None,
        robots: Array,
    ) -> None:
        self.home = position.copy()
        room = self._room(setpoint, position, sight)
        self._calibration = Calibration(
            self._kind, robots, room, interval, self._link.now, self._worker
        )

    def _room(self, setpoint: Setpoint, position: Array, sight: Sight | None) -> Array:
        """How far each robot can go in any direction, while its neighbours do the same."""
        setup = self._setup
        radii = self._kind.spec.radii
        tracks = setpoint.traffic[setpoint.traffic["doubt"] >= 0]
        places = tracks["x"][:, : setup.dimensions]
        distances, nearest = cKDTree(places).query(position, _NEIGHBOURS)
        robots = np.append(tracks["robot"], 0).astype(int)[nearest]
        gaps = distances - KEPT_APART * (radii[:, None] + setup.radii[robots])
        room = np.where(robots == self._kind.spec.members[:, None], np.inf, gaps).min(1) / 2
        for leader in setpoint.outsiders["x"][:, : setup.dimensions]:
            room = np.minimum(room, lengths(position - leader) - radii - setup.radii[-1])
        keep = wall_distance(radii)
        room = np.minimum(room, self._link.walls.clearance(position) - keep)
        if sight:
            away = np.abs(sight.points - (position[sight.rows] @ [1, 1j])[:, None])
            clear = np.fmin.reduce(away, axis=1, initial=np.inf) - keep[sight.rows]
            unseen = np.where(sight.depths.min(1) > CREEP, np.inf, CLEAR_FLOOR)
            room[sight.rows] = np.minimum(room[sight.rows], np.minimum(clear, unseen))
        return room

    def _have_own_places(self, setpoint: Setpoint) -> bool:
        """Name the robots that report the same place. If any do, nobody knows where anybody is."""
        members = self._kind.spec.members
        names = self._setup.names
        d = self._setup.dimensions
        healthy = np.flatnonzero(setpoint.traffic["fit"])
        tree = cKDTree(setpoint.traffic["x"][healthy, :d])
        pairs = healthy[tree.query_pairs(_SAME_SPOT, output_type="ndarray")]
        partners = dict(np.vstack([pairs, pairs[:, ::-1]]).tolist())
        for robot in sorted(set(partners) & set(members.tolist())):
            other = partners[robot]
            seen = f"{names[robot]} reports the same place as {names[other]}"
            if d == 2 and np.ptp(self._heights[np.isin(members, [robot, other])]) > _SAME_SPOT:
                finding = Finding(robot, Cause.Y_UP, f"{seen} but another z, {Y_IS_UP}")
            else:
                remedy = "If its odometry starts at zero, give its start pose in robots.each"
                finding = Finding(robot, Cause.NO_START, f"{seen}. {remedy}")
            self.findings.append(finding)
        return not partners
