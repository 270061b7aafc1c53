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
_REMOUNTED = 0.05  # m or rad
_FEWEST_POINTS = (
    3  # of a thing that cannot vanish between two scans, and of a scan that is not empty
)
_WALKED = 0.3  # m that a thing may move between two scans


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
    """A ``view`` that is believed, and the obstacles' cells that are ``found`` or ``gone``."""

    view: View
    found: Array
    gone: Array


class Lidar:
    """That of a robot with this ``radius``. ``fault`` is why its last scan showed nothing.

    That scan ``repeats`` if it was the one before, and so says nothing of what has moved since.
    """

    def __init__(self, radius: float) -> None:
        self.fault: Fault | None = Fault.SILENT
        self.body = OwnBody(radius)
        self.sectors = DeadSectors()
        self._nan = NanReader()
        self._stamps_the_end = False
        self.check = MountCheck()
        self._radius = radius
        self._heard = -np.inf
        self._interval = 0.0
        self._empty_scans = 0
        self._mount: Array | None = None
        self._first_alike: View | None = None
        self.repeats = False
        self._frozen = False
        self._with_strays: View | None = None
        self.forget()

    def forget(self) -> None:
        """Drop all that has a stamp or a place."""
        self.near_field = NearField(self._radius)
        self.free_space = FreeSpace(float(wall_distance(np.array(self._radius))))
        self._occupancy = Occupancy()
        self._last: View | None = None
        self._view: View | None = None
        self._viewed = -np.inf

    def retry(self) -> None:
        """Give a lidar that has failed a test another chance, as when it has been seen to."""
        self.sectors = DeadSectors()
        self._nan.forget_crops()
        self._empty_scans = 0
        self._last = None
        self._first_alike = None
        if self.check.trust is Trust.SET_ASIDE:
            self.check = MountCheck()

    @property
    def was_heard(self) -> bool:
        """Whether any scan has come."""
        return bool(np.isfinite(self._heard))

    def view_at(self, now: float) -> View | None:
        """The last view that showed anything, while it is up to date."""
        silence = silence_for(np.array(self._interval))
        if abs(now - self._heard) > silence:
            self.fault = Fault.SILENT
        return self._view if abs(now - self._viewed) <= silence else None

    def hear(self, now: float, timely: bool) -> None:
        """Note that a scan has come."""
        self._interval = min(abs(now - self._heard), STALE_SECONDS)
        self._heard = now
        if not timely:
            self.fault = Fault.UNTIMELY

    def middle_of(self, scan: Scan, now: float) -> float:
        """The time of a sweep's middle. Stamps are of its start, unless one has come too soon."""
        self._stamps_the_end |= scan.stamp + 0.9 * scan.sweep > now
        return scan.stamp + (-0.5 if self._stamps_the_end else 0.5) * scan.sweep

    def screen(self, view: View, shift: complex = 0j, turn: float = 0.0) -> View:
        """The scan that was last heard, without the robot's own body and stray returns.

        ``shift`` and ``turn`` are as in ``Known``.
        """
        self._heed_mount(view)
        view = self._nan.read(self._as_first_taken(view, shift, turn))
        with_strays = self.body.hidden_in(view)
        view = without_strays(with_strays, self._with_strays)
        self._with_strays = with_strays
        return view

    def see(self, view: View, known: Known) -> Seen | None:
        """Take in that scan once it is screened. Only one that is believed tells the fleet more."""
        self.fault = Fault.FROZEN if self._frozen else self._emptiness(view, known)
        if self.fault:
            return None
        view = self.sectors.hidden_in(view, known.teammates)
        velocities = velocities_in(view, self._last)
        self._last = view
        self.check.update(view, known)
        if self.check.trust is Trust.SET_ASIDE:
            self.forget()
            self.fault = Fault.SET_ASIDE
            return None

        self._view = view
        self._viewed = self._heard
        self.free_space.remember(view)
        strange = ~known.teammates.explain(view.points)
        self.near_field.update(view, strange, velocities, known.shift)
        if not self.check.believed:
            return None
        if not known.located:
            return Seen(view, view.points[:0], view.points[:0])
        standing = view.points[(velocities == 0) & ~known.teammates.explain(view.points, times=2)]
        return Seen(view, *self._occupancy.changes(view, standing, known))

    def _heed_mount(self, view: View) -> None:
        """A lidar that tf puts somewhere else is tested anew."""
        mount = np.array([view.scan.mount, view.scan.forward])
        if self._mount is not None and np.abs(mount - self._mount).max() > _REMOUNTED:
            self.body = OwnBody(self._radius)
            self.check = MountCheck()
            self.retry()
        self._mount = mount

    def _as_first_taken(self, view: View, shift: complex, turn: float) -> View:
        """A scan that repeats to the last digit is the old one, and frozen once the robot moves."""
        first = self._first_alike
        returns = view.scan.returns
        uncorrected = replace(view, position=view.position - shift, heading=view.heading - turn)
        self.repeats = bool(first and len(returns) and np.array_equal(first.scan.returns, returns))
        if not (first and self.repeats):
            self._first_alike = uncorrected
            self._frozen = False
            return view
        step = uncorrected.position - first.position
        turned = np.angle(uncorrected.turn / first.turn)
        self._frozen |= bool(is_step(np.array([step.real, step.imag, turned])))
        return replace(view, position=first.position + shift, heading=first.heading + turn)

    def _emptiness(self, view: View, known: Known) -> Fault | None:
        """A scan with next to no returns shows free space only if nothing known must show in it."""
        if len(view.points) >= _FEWEST_POINTS or known.teammates.explain(view.points).any():
            self._empty_scans = 0
            return None
        if not view.coverage.any():
            return Fault.INVALID
        earlier = self._last.points if self._last else view.points
        vanished = in_plain_view(view, earlier) & (distances_to(earlier, view.points) > _WALKED)
        must_show = known.teammates.unseen_in(view).any() or known.has_wall_in(view)
        if must_show or vanished.sum() >= _FEWEST_POINTS or self._empty_scans >= _EMPTY_SCANS:
            self._empty_scans += 1
            return Fault.EMPTY
        self._empty_scans = 0
        return None
