"""What the agents make of their robots' scans: barriers, sightings of teammates, and obstacles."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from decomp_lqr_ros.estimation.association import no_sighting, sightings_in
from decomp_lqr_ros.estimation.health import State
from decomp_lqr_ros.estimation.intake import LASTING, LONGEST_DELAY, STALE_SECONDS
from decomp_lqr_ros.estimation.odometry_history import OdometryHistory
from decomp_lqr_ros.estimation.scan import Scan, View
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.messages import Condition, Detections, has_position
from decomp_lqr_ros.lqr.matrices import Array, halves
from decomp_lqr_ros.perception.free_space import CLEAR_FLOOR, CREEP, line_of_sight
from decomp_lqr_ros.perception.known import Known, Teammates
from decomp_lqr_ros.perception.lidar import Fault, Lidar
from decomp_lqr_ros.robots.findings import Cause, Finding
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.robots.situation import Mode, Situation
from decomp_lqr_ros.safety.barrier import SECTORS, Sight, Traffic

_FARTHEST = 4.0  # m, up to which teammates are looked for
_TURNING_ROUND = 6.0  # s that a robot may take to look where it is to go
_STARTING = 10.0  # s that a driver may take to send its first scan
_MOST_AHEAD = STALE_SECONDS  # s by which a stamp may lie in the future, as clocks differ
_REMEDIES = {
    Fault.UNTIMELY: "Synchronise the clocks, and check use_sim_time",
    Fault.SET_ASIDE: (
        "The likely cause is the lidar's mount in tf. It may also be the scan's topic or stamps, "
        "or the robot's own pose. Then call formation/start"
    ),
}
_REMEDY = "Check the lidar and call formation/start, or set robots.scan to false"


class Perception:
    """Processes the scans of the R robots of one ``kind``. ``lidars`` is keyed by robot.

    Attributes:
        sight: What the lidars show to the safety filter, or None if no robot has one.
        reach: The metres within which other robots must be known, or they would pass for obstacles.
        findings: What is wrong with the lidars at present.
    """

    def __init__(self, kind: Kind, link: CoordinatorLink, lidars: dict[int, Lidar]) -> None:
        count = len(kind.spec.members)
        self.sight: Sight | None = None
        self.reach = 0.0
        self.findings: list[Finding] = []
        self._kind = kind
        self._link = link
        self._lidars = lidars
        self._rows = {robot: row for row, robot in enumerate(kind.spec.members.tolist())}
        self._history = OdometryHistory(count)
        self._starts = np.full(count, np.nan, complex)
        self._blind_for = np.zeros(count)  # s for which a lidar has had a fault
        self._blocked_for = np.zeros(count)  # s for which a robot was kept out of unknown space

    def update(
        self, scans: Sequence[Scan], tracks: Array, shift: Array, situation: Situation, own: Array
    ) -> list[Detections]:
        """Renew the ``sight`` of the robots in the mask ``own``. Return what the ``scans`` show.

        ``tracks (R,)`` has the columns of ``track_type`` in ``fleet/messages.py``.
        ``shift (R, 3)`` sums the corrections of each robot's x, y and heading, which are no motion.
        """
        lidars = {
            self._rows[robot]: lidar
            for robot, lidar in self._lidars.items()
            if robot in self._rows and own[self._rows[robot]]
        }
        if not lidars:
            self.sight = None
            return []
        now = self._link.now
        headings = tracks["heading"]
        corrections = shift[:, :2] @ [1, 1j]
        axles = tracks["x"][:, :2] @ [1, 1j] - self._kind.look_ahead * np.exp(1j * headings)
        ever_seen = has_position(tracks)
        self._starts = np.where(
            np.isnan(self._starts) & ever_seen, axles - corrections, self._starts
        )
        self._history.add(now, axles - corrections, headings - shift[:, 2])

        detections = []
        newest_scans = {self._rows[scan.robot]: scan for scan in scans}
        for row, scan in newest_scans.items():
            age = now - scan.stamp
            timely = -_MOST_AHEAD < age < LONGEST_DELAY
            lidars[row].note_arrival(now, timely)
            if timely and ever_seen[row]:
                detections.append(
                    self._detections_in(scan, tracks[row], shift[row], situation.traffic)
                )
                self.reach = max(self.reach, min(scan.reach, _FARTHEST))
        self.sight = self._sight(lidars, axles, corrections, situation.mode)
        return detections

    def update_findings(self, blocked: Array) -> None:
        """Renew the ``findings``, given the mask of robots that unknown space has ``blocked``."""
        self.findings = []
        if self.sight is None:
            return
        spec = self._kind.spec
        self._blocked_for = np.where(blocked, self._blocked_for + spec.period, 0)
        for row, facing in zip(self.sight.rows.tolist(), self.sight.facing, strict=True):
            robot = int(spec.members[row])
            lidar = self._lidars[robot]
            self._blind_for[row] = self._blind_for[row] + spec.period if lidar.fault else 0.0
            if lidar.sectors.confirmed and not lidar.fault:
                seen = f"A sector of {spec.names[row]}'s scan has no return where a surface stands"
                self.findings.append(Finding(robot, Cause.DEAD_SECTOR, f"{seen}. {_REMEDY}"))
            text = self._why_blocked(row, lidar, facing)
            if text:
                self.findings.append(Finding(robot, Cause.BLIND, text))

    def _detections_in(
        self, scan: Scan, track: Array, shift: Array, traffic: Traffic
    ) -> Detections:
        """Pass a scan through its robot's lidar, and return what the coordinator is to learn.

        Sightings use the mount as tf gives it, since the errors of that mount are found from them.
        A robot that its teammates miss goes on looking for them, so that it can be found.
        """
        link = self._link
        lidar = self._lidars[scan.robot]
        pose_at = partial(self._pose_at, self._rows[scan.robot], shift)
        middle = lidar.middle_of(scan, link.now)
        raw = View.of(scan, middle, pose_at)
        as_mounted = lidar.screen(raw, shift=complex(*shift[:2]), turn=shift[2])
        view = as_mounted
        if link.setpoint and link.setpoint.mounts[scan.robot].any():
            x, y, yaw, lag = link.setpoint.mounts[scan.robot]
            view = View.of(as_mounted.scan.remounted(x, y, yaw), middle - lag, pose_at)
        known = self._known(view, track, shift, traffic)
        seen = lidar.see(view, known)
        if seen is None or not (known.located or track["health"] == State.MISSING):
            none = np.zeros(0, complex)
            return Detections(no_sighting(view), found=none, gone=none, missing=np.zeros(0))
        if lidar.scan_is_repeated:
            # The same ranges as before are no new evidence of where teammates are.
            return Detections(no_sighting(view), seen.found, seen.gone, missing=np.zeros(0))
        teammates = known.teammates
        return Detections(
            sightings=sightings_in(as_mounted, track["frame"], teammates.places, teammates.sizes),
            found=seen.found,
            gone=seen.gone,
            missing=teammates.missing_from(seen.view).astype(float),
        )

    def _why_blocked(self, row: int, lidar: Lidar, facing: float) -> str:
        """Return why a robot cannot go on, as a message, or an empty string if it can.

        ``facing`` is the angle in rad from its heading to the middle of its lidar's view. It is
        NaN if turning would show nothing more.
        """
        name = self._kind.spec.names[row]
        if lidar.fault and not lidar.has_reported:
            waits = self._blocked_for[row] > LASTING or self._blind_for[row] > _STARTING
            return f"No scan of {name} has come, so it waits. {_REMEDY}" if waits else ""
        if lidar.fault and self._blind_for[row] > LASTING:
            seen = lidar.fault.value
            if lidar.fault is Fault.SET_ASIDE:
                seen = f"{seen}: {lidar.check.evidence}"
            remedy = _REMEDIES.get(lidar.fault, _REMEDY)
            return f"{name} is blind, and waits: its scan {seen}. {remedy}"
        # A robot whose lidar looks ahead gets the time to turn towards its path.
        looks_ahead = not math.isnan(facing) and abs(facing) < math.pi / 2
        if self._blocked_for[row] > (_TURNING_ROUND if looks_ahead else LASTING):
            return f"{name} is held up, since its scan shows nothing in the direction of its way"
        return ""

    def _sight(
        self, lidars: dict[int, Lidar], axles: Array, corrections: Array, mode: Mode
    ) -> Sight:
        """Return what the ``lidars`` show, for robots whose ``axles (R,)`` are complex points."""
        now = self._link.now
        rows = np.array([*lidars])
        views = [lidar.view_at(now) for lidar in lidars.values()]
        depths = np.array(
            [
                lidar.free_space.depths(view, now, axles[row])
                for (row, lidar), view in zip(lidars.items(), views, strict=True)
            ]
        )
        if mode in (Mode.MEASURE, Mode.PROBE):
            # Users keep the floor clear around each start, so a robot may creep there unseeing.
            # SECTORS are complex unit vectors, so this is where a creep along each would end.
            from_start = (axles - corrections - self._starts)[rows, None] + CREEP * SECTORS
            depths = np.maximum(depths, np.where(np.abs(from_start) < CLEAR_FLOOR, CREEP, 0))
        points = np.array([lidar.near_field.points for lidar in lidars.values()])
        facing = np.array([line_of_sight(view) for view in views])
        return Sight(rows, points=points + corrections[rows, None], depths=depths, facing=facing)

    def _pose_at(self, row: int, shift: Array, time: float) -> tuple[complex, float]:
        """Return one robot's position (complex, m) and heading (rad) in the world at ``time``."""
        places, headings = self._history.at(time)
        return complex(places[row] + complex(*shift[:2])), float(headings[row] + shift[2])

    def _known(self, view: View, track: Array, shift: Array, traffic: Traffic) -> Known:
        """Return what is known of a robot's surroundings at the time of its ``view``."""
        link = self._link
        others = traffic.robots != view.scan.robot
        position, velocity = halves(traffic.x[others])
        teammates = Teammates(
            robots=traffic.robots[others],
            places=(position + (view.stamp - link.now) * velocity) @ [1, 1j],
            radii=traffic.radius[others],
            margins=traffic.margin[others],
            healthy=traffic.healthy[others],
        )
        return Known(
            teammates=teammates,
            walls=link.walls,
            cells=link.obstacles,
            shift=complex(*shift[:2]),
            turn=float(shift[2]),
            error=float(track["error"]),
            located=bool(link.hears_coordinator and track["fit"] == Condition.HEALTHY),
        )
