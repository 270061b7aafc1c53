"""Holds the robots' odometry frames together by sightings, and knows how far they may drift."""

import numpy as np

from decomp_lqr_ros.estimation.association import Association
from decomp_lqr_ros.estimation.cooperative import (
    ORDER,
    OdometryFilter,
    out_of_frames,
)
from decomp_lqr_ros.estimation.health import State
from decomp_lqr_ros.estimation.intake import LONGEST_DELAY
from decomp_lqr_ros.estimation.jumps import is_jump
from decomp_lqr_ros.estimation.odometry_history import OdometryHistory
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.state.drift_remarks import DriftRemarks
from decomp_lqr_ros.fleet.coordinator.state.presence import Presence
from decomp_lqr_ros.fleet.messages import Condition, Detections, Verdict
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.setup import Setup

MAX_ROBOTS = 64
"""The filter's work grows with the square of the fleet, for each scan."""
_IDLE_PERIOD = 0.5  # s between steps while there are no scans
_FASTEST = 3.0  # times the speed limit, which no robot exceeds
_SIGNIFICANT = 4.0  # standard deviations, from which the error of a mount is allowed for
_MOST_OFFSET_DEVIATION = 0.1  # m in two robots' offset, for one to tell that the other is missing


class Drift:
    """Cooperative localisation, for planar robots that have scans or count from a ``start``.

    Each array has a row for each robot, and then one for any leader.

    Attributes:
        filter: The Kalman filter on all odometry frames.
        association: What matches a scan's sightings to teammates.
        deviation: The standard deviation in metres of each position, from its drift.
        verdicts: Whether lidars find each robot where it reports to be.
        mounts: The significant errors (x, y, yaw, lag) of each robot's lidar mount.
    """

    def __init__(self, setup: Setup, events: EventLog) -> None:
        count = len(setup.names_with_leader)
        self._setup = setup
        self._events = events
        self._is_supported = setup.dimensions == 2 and count <= MAX_ROBOTS
        placed = any("start" in each for each in setup.robots.each.values())
        self._has_starts = placed and setup.robots.source != "builtin"
        self.filter = OdometryFilter(count if self._is_supported else 0)
        self.association = Association(self.filter, float(setup.world.keep.min()))
        self.deviation = np.zeros(count)
        self.verdicts = np.full(count, Verdict.NONE)
        self.mounts = np.zeros((count, 4))
        self._history = OdometryHistory(count)
        self._presence = Presence(setup.names_with_leader, setup.problem.N, events)
        self._since_followed = np.zeros(count)
        self._initialised = np.zeros(count, bool)
        self._remarks = DriftRemarks(setup.names_with_leader, events)
        self._since_step = 0.0
        ahead = setup.by_robot({kind: np.array([kind.look_ahead]) for kind in setup.kinds()})
        self._look_ahead = np.pad(ahead, (0, count - len(ahead)))

    @property
    def frames(self) -> Array | None:
        """Where each robot is to put its odometry frame, once scans correct any."""
        if self.filter.sighted and self.filter.odometry_only.any():
            return self.filter.frames.copy()
        return None

    def step(self, seconds: float, tracks: Array, scans: list[Detections]) -> None:
        """Follow the ``tracks``, of which any leader's comes last, and take in what scans show."""
        self._since_step += seconds
        if scans and not self._is_supported:
            self._events.warn(f"Scans correct the odometry of at most {MAX_ROBOTS} robots")
        elif scans and not self.filter.sighted:
            self.filter.expect_sightings()
        drifts = self._has_starts and (tracks["adrift"].any() or self.filter.odometry_only.any())
        if not (
            self._is_supported
            and (self.filter.sighted or (drifts and self._since_step >= _IDLE_PERIOD))
        ):
            return
        tracks = np.concatenate(
            [tracks, np.zeros(len(self._initialised) - len(tracks), tracks.dtype)]
        )
        # Points in the plane are complex numbers here.
        axles = tracks["x"][:, :2] @ [1, 1j] - self._look_ahead * np.exp(1j * tracks["heading"])
        missing = (tracks["health"] == State.MISSING) & (tracks["fit"] != Condition.SILENT)
        followed = (tracks["fit"] == Condition.HEALTHY) | missing
        self._follow(tracks, followed, out_of_frames(axles, tracks["frame"]))
        if not followed.any():
            return
        time = tracks["stamp"][followed].max()
        carried = axles + (time - tracks["stamp"]) * (tracks["x"][:, 2:] @ [1, 1j])
        headings = tracks["heading"] - tracks["frame"][:, 2]
        self._history.add(time, out_of_frames(carried, tracks["frame"]), headings)
        for scan in scans:
            self._take_in(scan, tracks, followed)
        self.verdicts = self._presence.verdicts(seconds, stopped=missing)
        self.deviation, miscounts, mounts = self.filter.deviations
        significant = np.abs(self.filter.mounts) > _SIGNIFICANT * mounts
        self.mounts = np.where(significant, self.filter.mounts, 0)[:, :ORDER]
        self._remarks.update(seconds, self.filter.miscounts, miscounts, self.mounts)

    def _take_in(self, scan: Detections, tracks: Array, followed: Array) -> None:
        """Correct the filter by one scan, and note the teammates that it finds or misses."""
        ages = tracks["stamp"] - scan.sightings["stamp"][0]
        usable = followed & (np.abs(ages) < LONGEST_DELAY)
        if not usable[scan.robot]:
            return
        usable[scan.robot] = False
        targets = np.flatnonzero(usable)
        if found := self.association.teammates(scan.sightings, targets, self._history):
            self.filter.correct(found)
        missing = np.intersect1d(scan.missing.astype(int), targets)
        if len(missing):
            missing = missing[
                self.filter.offset_deviations(scan.robot, missing) < _MOST_OFFSET_DEVIATION
            ]
        self._presence.hear(scan.robot, np.array([each.target[0] for each in found], int), missing)

    def _follow(self, tracks: Array, followed: Array, places: Array) -> None:
        """Predict the filter by the odometry. A robot whose odometry jumps is initialised anew."""
        filter = self.filter
        odometry_only = tracks["adrift"] > 0
        headings = tracks["heading"] - tracks["frame"][:, 2]
        self._since_followed = self._since_followed + self._since_step
        moved = np.abs(filter.steps(places, headings)[0])
        beyond_motion = (
            moved - _FASTEST * self._setup.control.max_speed * self._since_followed
        ).clip(0)
        far = is_jump(np.column_stack([beyond_motion, np.zeros_like(moved)]))
        anew = followed & (~self._initialised | far | (odometry_only != filter.odometry_only))
        filter.odometry_only[followed] = odometry_only[followed]
        filter.error = np.where(odometry_only, 0, tracks["error"])
        if anew.any():
            filter.begin(anew, tracks["frame"], places, headings)
            self._presence.placed_anew(anew)
        filter.predict(followed, places, headings, self._since_step)
        self._initialised |= followed
        self._since_followed[followed] = 0
        self._since_step = 0.0
