"""One robot's lidar: NaN → own body → strays → dead sectors → mount check → what it shows."""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from decomp_lqr_ros.estimation.intake import STALE_SECONDS, silence_for
from decomp_lqr_ros.estimation.jumps import is_step
from decomp_lqr_ros.estimation.scan import Scan, View, distances_to
from decomp_lqr_ros.formation.walls import wall_distance
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.perception.free_space import FreeSpace
from decomp_lqr_ros.perception.known import Known, in_plain_view
from decomp_lqr_ros.perception.mount_check import MountCheck, Trust
from decomp_lqr_ros.perception.near_field import NearField, velocities_in
from decomp_lqr_ros.perception.occupancy import Occupancy
from decomp_lqr_ros.perception.own_body import OwnBody
from decomp_lqr_ros.perception.rays import DeadSectors, NanReader, without_strays

_EMPTY_SCANS = 3  # in a row, after which only a return shows that the lidar works
_REMOUNTED = 0.05  # m or rad by which tf must move a lidar, for it to be tested anew
_FEWEST_POINTS = 3  # of a scan that is not empty, and of a thing that cannot vanish at once
_WALKED = 0.3  # m that a thing may move between two scans
_NEARLY_WHOLE = 0.9  # share of a sweep that must have passed between its start and its arrival


class Fault(Enum):
    """Why a lidar shows nothing."""

    SILENT = "has fallen silent"
    UNTIMELY = "is stamped far from this clock"
    FROZEN = "repeats to the last digit while the robot moves"
    INVALID = "has no valid ray"
    EMPTY = "is wholly empty, though a teammate, a wall or what it showed before must be in range"
    SET_ASIDE = "disagrees with the poses"


@dataclass(frozen=True, eq=False)
class Seen:
    """A valid ``view``, and the centres of the obstacle cells that are ``found`` or ``gone``."""

    view: View
    found: Array
    gone: Array


class Lidar:
    """The state of the lidar of one robot, which has this ``radius`` in m.

    For each scan, call ``note_arrival``, ``screen`` and ``see``, in that order.

    Attributes:
        fault: Why the last scan showed nothing, or None.
        repeats: Whether the last scan equals the one before, and so says nothing of what has moved.
        body: The parts of the robot that show in the scans.
        sectors: The directions in which the lidar is dead.
        check: The test of the lidar's mount.
        near_field: The points to keep clear of.
        free_space: How far the robot may go.
    """

    def __init__(self, radius: float) -> None:
        self.fault: Fault | None = Fault.SILENT
        self.body = OwnBody(radius)
        self.sectors = DeadSectors()
        self._nan = NanReader()
        self._stamps_the_end = False
        self.check = MountCheck()
        self._radius = radius
        self._arrived_at = -np.inf
        self._interval = 0.0
        self._empty_scans = 0
        self._mount: Array | None = None
        self._first_of_repeats: View | None = None
        self.scan_is_repeated = False
        self._frozen = False
        self._with_strays: View | None = None
        self.forget()

    def forget(self) -> None:
        """Drop all that has a stamp or a place."""
        self.near_field = NearField(self._radius)
        self.free_space = FreeSpace(float(wall_distance(np.array(self._radius))))
        self._occupancy = Occupancy()
        self._previous_view: View | None = None
        self._view: View | None = None
        self._view_arrived_at = -np.inf

    def retry(self) -> None:
        """Give a lidar that has failed a test another chance, as after a repair."""
        self.sectors = DeadSectors()
        self._nan.forget_crops()
        self._empty_scans = 0
        self._previous_view = None
        self._first_of_repeats = None
        if self.check.trust is Trust.SET_ASIDE:
            self.check = MountCheck()

    @property
    def has_reported(self) -> bool:
        """Whether any scan has come."""
        return bool(np.isfinite(self._arrived_at))

    def view_at(self, now: float) -> View | None:
        """Return the last valid view, or None if it is stale. This also notes a silent lidar."""
        silence = silence_for(np.array(self._interval))
        if abs(now - self._arrived_at) > silence:
            self.fault = Fault.SILENT
        return self._view if abs(now - self._view_arrived_at) <= silence else None

    def note_arrival(self, now: float, timely: bool) -> None:
        """Note that a scan has come at ``now``, and whether its stamp is ``timely``."""
        self._interval = min(abs(now - self._arrived_at), STALE_SECONDS)
        self._arrived_at = now
        if not timely:
            self.fault = Fault.UNTIMELY

    def middle_of(self, scan: Scan, now: float) -> float:
        """Return the time of the middle of a scan's sweep, in s.

        Stamps are taken to be of a sweep's start, unless one scan has ever come too soon for that.
        """
        self._stamps_the_end |= scan.stamp + _NEARLY_WHOLE * scan.sweep > now
        return scan.stamp + (-0.5 if self._stamps_the_end else 0.5) * scan.sweep

    def screen(self, view: View, shift: complex = 0j, turn: float = 0.0) -> View:
        """Return a new ``view`` without the robot's own body and without stray returns.

        ``shift`` and ``turn`` are as in ``Known``.
        """
        self._follow_mount(view)
        view = self._nan.read(self._as_first_taken(view, shift, turn))
        with_strays = self.body.hidden_in(view)
        view = without_strays(with_strays, self._with_strays)
        self._with_strays = with_strays
        return view

    def see(self, view: View, known: Known) -> Seen | None:
        """Take in a screened view. Return what it shows the fleet, or None if it is not trusted."""
        self.fault = Fault.FROZEN if self._frozen else self._fault_if_empty(view, known)
        if self.fault:
            return None
        view = self.sectors.hidden_in(view, known.teammates)
        velocities = velocities_in(view, self._previous_view)
        self._previous_view = view
        self.check.update(view, known)
        if self.check.trust is Trust.SET_ASIDE:
            self.forget()
            self.fault = Fault.SET_ASIDE
            return None

        self._view = view
        self._view_arrived_at = self._arrived_at
        self.free_space.remember(view)
        not_teammate = ~known.teammates.explain(view.points)
        self.near_field.update(view, not_teammate, velocities, known.shift)
        if not self.check.believed:
            return None
        if not known.located:
            return Seen(view, found=np.zeros(0, complex), gone=np.zeros(0, complex))
        standing = view.points[(velocities == 0) & ~known.teammates.explain(view.points, times=2)]
        found, gone = self._occupancy.changes(view, standing, known)
        return Seen(view, found, gone)

    def _follow_mount(self, view: View) -> None:
        """Test the lidar anew if tf has put it somewhere else."""
        mount = np.array([view.scan.mount, view.scan.forward])
        if self._mount is not None and np.abs(mount - self._mount).max() > _REMOUNTED:
            self.body = OwnBody(self._radius)
            self.check = MountCheck()
            self.retry()
        self._mount = mount

    def _as_first_taken(self, view: View, shift: complex, turn: float) -> View:
        """Return the view, placed where its scan was first taken if that repeats to the last digit.

        Such a scan counts as frozen once the robot has moved by a step.
        """
        first = self._first_of_repeats
        returns = view.scan.returns
        uncorrected = replace(view, position=view.position - shift, heading=view.heading - turn)
        self.scan_is_repeated = bool(
            first and len(returns) and np.array_equal(first.scan.returns, returns)
        )
        if not (first and self.scan_is_repeated):
            self._first_of_repeats = uncorrected
            self._frozen = False
            return view
        step = uncorrected.position - first.position
        turned = np.angle(uncorrected.turn / first.turn)
        self._frozen |= bool(is_step(np.array([step.real, step.imag, turned])))
        return replace(view, position=first.position + shift, heading=first.heading + turn)

    def _fault_if_empty(self, view: View, known: Known) -> Fault | None:
        """Return the fault of a scan with next to no returns, or None if that may be free space."""
        if len(view.points) >= _FEWEST_POINTS or known.teammates.explain(view.points).any():
            self._empty_scans = 0
            return None
        if not view.coverage.any():
            return Fault.INVALID
        earlier = self._previous_view.points if self._previous_view else view.points
        vanished = in_plain_view(view, earlier) & (distances_to(earlier, view.points) > _WALKED)
        must_show = known.teammates.unseen_in(view).any() or known.has_wall_in(view)
        if must_show or vanished.sum() >= _FEWEST_POINTS or self._empty_scans >= _EMPTY_SCANS:
            self._empty_scans += 1
            return Fault.EMPTY
        self._empty_scans = 0
        return None
