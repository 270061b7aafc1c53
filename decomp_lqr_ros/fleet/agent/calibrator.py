"""Decides when the agents calibrate: once for each epoch, as soon as their robots are at rest.

A robot that coasts cannot be kept still without a model. So one that drifts off before it has a
model, as in a wind during an early stop, is calibrated at once.
"""

from enum import Enum, auto

import numpy as np
from scipy.spatial import cKDTree

from decomp_lqr_ros.estimation import jumps
from decomp_lqr_ros.estimation.frames import POSITION
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.messages import Setpoint, has_position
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

_DRIFT_STEPS = 2  # steps that make a drift, since one may be a nudge, or a correction of the pose
_DRIFTING = 0.02  # m/s that a drifting robot has at least
_NEIGHBOURS = 8  # nearest robots, of which a wider one may leave less room than the first
_SAME_SPOT = 0.03  # m; no two robots can stand closer


class _Phase(Enum):
    IDLE = auto()
    SETTLING = auto()  # the epoch's calibration is due, once the robots are at rest
    CALIBRATING = auto()  # for the epoch
    CATCHING = auto()  # for robots that drift, so that they can be stopped


class Calibrator:
    """Starts and runs the calibrations of the R robots of one kind.

    Attributes:
        epoch: The number of the coordinator's latest call for a calibration, or −1 before any.
        profiles: What that calibration has measured so far.
        findings: What it has found wrong.
        wander: ``(R,)`` standard deviations of the slow errors seen in the poses, in m.
        home: ``(R, dimensions)`` positions that the robots set out from, in m, or NaN.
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
        self._phase = _Phase.IDLE
        self._settling_left = 0.0  # s that the robots still get to come to rest
        self._has_driven = False  # whether they have driven since the last calibration
        self._had_wrong_gain = False  # whether that was under a saved gain for other robots
        self._drift_steps = np.zeros(count, int)
        self._heights = np.zeros(count)

    @property
    def undoing_wrong_gain(self) -> bool:
        """Whether the robots are braking after a saved gain has turned out not to be theirs."""
        return self._had_wrong_gain and self._phase is _Phase.SETTLING

    @property
    def unproven(self) -> Array:
        """The mask ``(R,)`` of robots whose model is too uncertain to test their motion by."""
        calibrating = self._calibration.busy if self._calibration else False
        return self._kind.profiles.measured & (calibrating | (self._phase is _Phase.SETTLING))

    @property
    def pending(self) -> Array | None:
        """The mask ``(R,)`` of robots that need further long rounds, or None until the rest end."""
        if self._phase is _Phase.SETTLING:
            return None
        if not (self._calibration and self._phase is _Phase.CALIBRATING):
            return np.zeros(len(self.home), bool)
        busy = self._calibration.busy
        return None if (busy & ~self._calibration.lagging).any() else busy

    def take_over(self, other: "Calibrator", rows: Array) -> None:
        """Carry on with what ``other`` has found of some ``rows``, which are not calibrating."""
        self.epoch = other.epoch
        self.profiles = other.profiles.part(rows)
        self.findings = [each for each in other.findings if each.robot in self._kind.spec.members]

    def begins(self, setpoint: Setpoint) -> bool:
        """Return whether the ``setpoint`` calls for a new calibration, and if so prepare for it."""
        if setpoint.mode in (Mode.PROBE, Mode.TRACK) and setpoint.profiles.measured.any():
            self._has_driven = True
        if setpoint.mode != Mode.MEASURE or setpoint.epoch == self.epoch:
            return False
        self._had_wrong_gain = (
            self.epoch < 0 and self._has_driven and self._setup.saved_gain is not None
        )
        self._settling_left = self._kind.settling if self._has_driven else 0.0
        self._has_driven = False
        self._phase = _Phase.SETTLING
        self._calibration = None
        self.epoch = setpoint.epoch
        self.findings = []
        self.profiles = Profiles.unknown(len(self.home), self._setup.dimensions)
        return True

    def table(self, setpoint: Setpoint) -> Array:
        """Return the table of profiles to drive by: the coordinator's, or else those found here.

        Once robots are being calibrated anew, the coordinator's no longer count.
        """
        from_coordinator = setpoint.profiles.table[self._kind.spec.members]
        own = self._calibration.models.table if self._calibration else self.profiles.table
        if setpoint.mode == Mode.MEASURE and self._settling_left <= 0:
            return own
        return np.where(from_coordinator.any((1, 2), keepdims=True), from_coordinator, own)

    def update(
        self,
        setpoint: Setpoint,
        situation: Situation,
        poses: Readings,
        interval: Array,
        sight: Sight | None,
        jump: float,
    ) -> None:
        """Go on by a tick, with new ``poses`` that come at ``interval (R,)`` seconds."""
        self._heights[poses.agents] = poses.values[:, POSITION][:, 2]
        position, _ = halves(situation.x)
        measuring = setpoint.mode == Mode.MEASURE
        if self._phase is _Phase.SETTLING and measuring:
            if self._settling_left > 0 or not situation.seen.any():
                self._settling_left -= self._setup.period
            elif self._have_own_places(setpoint):
                self._begin(setpoint, position, interval, sight, situation.healthy)
                self._phase = _Phase.CALIBRATING
            else:
                self._phase = _Phase.IDLE
        elif not (self._calibration or measuring):
            drifting = self._drifting(situation)
            if drifting.any():
                self._begin(setpoint, position, interval, sight, drifting)
                self._phase = _Phase.CATCHING

        calibration = self._calibration
        if calibration:
            called_off = self._phase is _Phase.CALIBRATING and not (
                measuring and situation.hears_coordinator
            )
            may_move = np.zeros_like(situation.healthy) if called_off else situation.healthy
            calibration.shift(jump)
            calibration.update(self._link.now, poses, position, may_move)
            self._take_results(calibration)

    def moves(self) -> Array | None:
        """Return calibration's commands ``(R, dimensions + 1)``, or None if none is under way."""
        return self._calibration.moves if self._calibration else None

    def record(self, commands: Array) -> None:
        """Note the ``commands`` that were sent, which the safety filter may have cut."""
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
            self._phase = _Phase.IDLE
            self.home[:] = np.nan
        if calibration.lagging.any():
            found = calibration.findings
        self.findings += [each for each in found if each not in self.findings]

    def _drifting(self, situation: Situation) -> Array:
        """Return the mask ``(R,)`` of healthy robots that coast with no model, and keep moving."""
        members = self._kind.spec.members
        uncontrolled = situation.healthy & ~self._kind.profiles.measured & self._kind.coasts
        if not uncontrolled.any():
            return uncontrolled
        uncontrolled &= ~np.isin(members, [each.robot for each in self.findings if each.fatal])
        position, velocity = halves(situation.x)
        offsets = np.column_stack([position - self.home, np.zeros(len(position))])  # and no turn
        stepped = uncontrolled & jumps.is_step(offsets, scatter=situation.scatter)
        stays = (uncontrolled & ~stepped)[:, None] & np.isfinite(self.home)
        self.home = np.where(stays, self.home, position)
        self._drift_steps[stepped] += 1
        self._drift_steps[~uncontrolled] = 0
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
            self._kind, robots, room, interval, now=self._link.now, worker=self._worker
        )

    def _room(self, setpoint: Setpoint, position: Array, sight: Sight | None) -> Array:
        """Return the metres ``(R,)`` that each robot can go, while its neighbours do the same."""
        setup = self._setup
        radii = self._kind.spec.radii
        ever_seen = has_position(setpoint.traffic)
        tracks = setpoint.traffic[ever_seen]
        places = tracks["x"][:, : setup.dimensions]
        distances, nearest = cKDTree(places).query(position, _NEIGHBOURS)
        # For a neighbour that is lacking, the tree gives an index past the end, infinitely far.
        robots = np.append(tracks["robot"], 0).astype(int)[nearest]
        gaps = distances - KEPT_APART * (radii[:, None] + setup.radii[robots])
        is_itself = robots == self._kind.spec.members[:, None]
        room = np.where(is_itself, np.inf, gaps).min(1) / 2
        for leader in setpoint.outsiders["x"][:, : setup.dimensions]:
            room = np.minimum(room, lengths(position - leader) - radii - setup.radii[-1])
        clearance = wall_distance(radii)
        room = np.minimum(room, self._link.walls.clearance(position) - clearance)
        if sight:
            away = np.abs(sight.points - (position[sight.rows] @ [1, 1j])[:, None])
            clear = np.fmin.reduce(away, axis=1, initial=np.inf) - clearance[sight.rows]
            unseen = np.where(sight.depths.min(1) > CREEP, np.inf, CLEAR_FLOOR)
            room[sight.rows] = np.minimum(room[sight.rows], np.minimum(clear, unseen))
        return room

    def _have_own_places(self, setpoint: Setpoint) -> bool:
        """Return whether all robots report different places. Add findings for any that do not."""
        members = self._kind.spec.members
        names = self._setup.names
        dimensions = self._setup.dimensions
        healthy = np.flatnonzero(setpoint.traffic["fit"])
        tree = cKDTree(setpoint.traffic["x"][healthy, :dimensions])
        pairs = healthy[tree.query_pairs(_SAME_SPOT, output_type="ndarray")]
        partners = dict(np.vstack([pairs, pairs[:, ::-1]]).tolist())
        for robot in sorted(set(partners) & set(members.tolist())):
            other = partners[robot]
            seen = f"{names[robot]} reports the same place as {names[other]}"
            heights = self._heights[np.isin(members, [robot, other])]
            if dimensions == 2 and np.ptp(heights) > _SAME_SPOT:
                finding = Finding(robot, Cause.Y_UP, f"{seen} but another z, {Y_IS_UP}")
            else:
                remedy = "If its odometry starts at zero, give its start pose in robots.each"
                finding = Finding(robot, Cause.NO_START, f"{seen}. {remedy}")
            self.findings.append(finding)
        return not partners
