"""What the agents make of their robots' scans: a barrier, sightings of teammates, and obstacles."""

import math
from collections import deque
from collections.abc import Sequence
from functools import partial

import numpy as np

from decomp_lqr_ros.estimation import occupancy
from decomp_lqr_ros.estimation.association import SIGHTING, sightings_in
from decomp_lqr_ros.estimation.intake import LONGEST_DELAY, STALE_SECONDS, silence_for
from decomp_lqr_ros.estimation.scan import Scan, View
from decomp_lqr_ros.fleet.agent.link import CoordinatorLink
from decomp_lqr_ros.fleet.messages import Detections
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.kind import Kind
from decomp_lqr_ros.safety.barrier import SECTORS, Sight, Traffic
from decomp_lqr_ros.scenario.setup import Setup

_POINTS = 180  # that the barrier keeps: the nearest for every 2°
_BLIND = 0.03  # m within which a robot must be able to stop where it sees nothing
_OWN = 0.35  # of the safe distance, within which a point is the robot's own body
_FARTHEST = 4.0  # m, up to which teammates are looked for
_PERSON = 0.7  # m, the width up to which a blob may be walking
_SPEEDS = (0.25, 2.0)  # m/s that a blob's noise amounts to, and that nobody exceeds indoors
_FORESIGHT = np.linspace(0.25, 1, 4)  # s ahead, at which a moving blob's points count as well


class Lookout:
    """For the robots of one kind. It does nothing until a scan has come.

    Robots within ``reach`` must be known, or they would pass for obstacles.
    """

    def __init__(self, setup: Setup, kind: Kind, link: CoordinatorLink) -> None:
        self._setup, self._kind, self._link, count = setup, kind, link, len(kind.spec.members)
        self._rows = {robot: row for row, robot in enumerate(kind.spec.members.tolist())}
        self._path: deque[Array] = deque(maxlen=math.ceil(2 * LONGEST_DELAY / setup.period))
        self._views: dict[int, View] = {}
        self._mapped: dict[int, View] = {}
        self._points = np.full((count, _POINTS), np.nan, complex)
        self._depths = np.full((count, len(SECTORS)), _BLIND)
        self._heard, self._interval = np.full(count, -np.inf), np.zeros(count)
        self.sight: Sight | None = None
        self.reach = 0.0

    def forget(self) -> None:
        """Drop all that has a stamp or a place, since the clock has jumped."""
        for kept in (self._path, self._views, self._mapped):
            kept.clear()
        self._points[:], self._heard[np.isfinite(self._heard)] = np.nan, self._link.now

    def look(
        self, scans: Sequence[Scan], tracks: Array, shift: Array, traffic: Traffic
    ) -> list[Detections]:
        """Renew the ``sight``, and return what the ``scans`` show.

        ``shift`` sums the corrections of each robot's x, y and heading, which are no motion.
        """
        newest = {self._rows[scan.robot]: scan for scan in scans}
        if not (newest or self.sight):
            return []
        now, headings, moved = self._link.now, tracks["heading"], shift[:, :2] @ [1, 1j]
        axles = tracks["x"][:, :2] @ [1, 1j] - self._kind.look_ahead * np.exp(1j * headings)
        self._path.append(np.array([0 * headings + now, axles - moved, headings - shift[:, 2]]))
        found = []
        for row, scan in newest.items():
            self._interval[row] = min(now - self._heard[row], STALE_SECONDS)
            self._heard[row] = now
            if not -STALE_SECONDS < now - scan.stamp < LONGEST_DELAY:
                self._depths[row] = _BLIND
                self._complain(row, f"is stamped {now - scan.stamp:.1f} s before this clock")
            elif tracks["doubt"][row] >= 0:
                view = View.of(scan, now, partial(self._poses, row, shift[row]))
                found.append(self._take_in(row, view, tracks[row], moved[row], traffic))
        rows = np.flatnonzero(np.isfinite(self._heard))
        for row in rows[now - self._heard[rows] > silence_for(self._interval[rows])]:
            self._depths[row] = _BLIND
            self._complain(row, "has fallen silent")
        self.sight = Sight(rows, self._points[rows] + moved[rows, None], self._depths[rows])
        return found

    def _complain(self, row: int, seen: str) -> None:
        self._link.problems.add(
            f"The scan of {self._kind.spec.names[row]} {seen}, so it goes slowly"
        )

    def _poses(self, row: int, shift: Array, times: Array) -> tuple[Array, Array]:
        stamps, positions, headings = np.array([each[:, row] for each in self._path]).T
        position = np.interp(times, stamps.real, positions) + complex(*shift[:2])
        return position, np.interp(times, stamps.real, np.unwrap(headings.real)) + shift[2]

    def _take_in(
        self, row: int, view: View, track: Array, moved: complex, traffic: Traffic
    ) -> Detections:
        size, before = max(self._kind.spec.safe_distance, 0.2), self._views.get(row)
        others = traffic.robots != view.scan.robot
        then = traffic.x[others] @ [1, 1j, *(view.stamp - self._link.now) * np.array([1, 1j])]
        beside = np.abs(view.points[:, None] - then) - traffic.margin[others].clip(max=size / 2)
        from_mates = beside.min(1, initial=np.inf)
        foreign = np.abs(view.points - view.origin) > _OWN * size
        strange = foreign & (from_mates > size / 2)
        velocities = _velocities(view, before)[view.blobs.label]
        walking = strange & (velocities != 0)
        swept = view.points[walking] + np.outer(_FORESIGHT, velocities[walking])
        points = np.append(view.points[strange], swept)
        self._points[row] = _nearest_by_bearing(points, view.origin) - moved
        self._depths[row] = _depths(view, self._setup.world.keep)
        self.reach = max(self.reach, min(view.scan.reach, _FARTHEST))
        self._views[row], changes = view, [np.zeros(0, complex)] * 2
        earlier, known = self._mapped.setdefault(row, view), self._link.obstacles
        # Only the coordinator says where the teammates are, which would pass for obstacles.
        if self._link.led and track["fit"] > 0 and view.stamp - earlier.stamp > occupancy.BETWEEN:
            standing = view.points[foreign & (from_mates > size) & (velocities == 0)]
            new = occupancy.found(standing, view, earlier, known, self._link.walls)
            self._mapped[row], changes = view, [new, occupancy.gone(view, earlier, known)]
        sound = track["fit"] > 0
        sightings = (
            sightings_in(view, track["frame"], then, size) if sound else np.zeros(0, SIGHTING)
        )
        return Detections(sightings, *changes)


def _velocities(view: View, before: View | None) -> Array:
    """Each blob's, from the nearest one in the scan before. What noise explains is left out."""
    blobs, still = view.blobs, np.zeros(len(view.blobs.centre), complex)
    if not before or not (seconds := view.stamp - before.stamp) > 0:
        return still
    if not len(earlier := before.blobs.centre[before.blobs.width < _PERSON]):
        return still
    steps = blobs.centre[:, None] - earlier
    velocities = steps[np.arange(len(steps)), np.abs(steps).argmin(1)] / seconds
    blurred = (view.blur + before.blur) * np.abs(blobs.centre - view.origin) / seconds
    speeds = np.abs(velocities)
    moving = (blobs.width < _PERSON) & (speeds > _SPEEDS[0] + blurred) & (speeds < _SPEEDS[1])
    return np.where(moving, velocities, 0)


def _nearest_by_bearing(points: Array, origin: complex) -> Array:
    points = points[np.argsort(-np.abs(points - origin))]
    kept = np.full(_POINTS, np.nan, complex)
    kept[(np.angle(points - origin) * _POINTS / math.tau).astype(int) % _POINTS] = points
    return kept


def _depths(view: View, keep: float) -> Array:
    """A sector counts as seen if most of it is in the field of view."""
    seen = np.isfinite(view.depths)
    bearings = -np.exp(1j * math.tau * (np.arange(len(seen)) + 0.5) / len(seen))
    sector = (bearings[:, None] * SECTORS.conj()).real.argmax(1)
    shares = np.bincount(sector, seen, len(SECTORS)) / np.bincount(sector, None, len(SECTORS)).clip(
        1
    )
    return np.where(shares > 0.5, max(view.scan.reach - keep, _BLIND), _BLIND)
