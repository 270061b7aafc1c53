"""Finds rays that mean something else than they say: NaN for free space, strays, dead sectors."""

import math
from collections import deque

import numpy as np
from scipy import ndimage

from decomp_lqr_ros.estimation.scan import View, bins_of, distances_to
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.perception.known import PERSON, Teammates, in_plain_view

_NOISE = 0.04  # m between two returns from one thing, beyond the space between rays
_SECTORS = 72  # of bearing, 5° each
_GRAZING = 3  # times the space between two rays, which a slanting surface puts between returns
_NEIGHBOURING = 2.5  # steps of bearing within which two returns are neighbours, with one ray lost
_MISSES = 3  # scans in which a surface does not show, after which a sector is dead
_REMEMBERED = 4  # scans whose surfaces must show
_SHARP = math.tau / _SECTORS  # rad of blur, beyond which a surface may be in another sector
_AT_ONCE = 5  # neighbouring sectors, which no turn between two scans empties
_ISLANDS = 0.25  # share of the rays that have a return on an open floor, at most
_WALL = 2 * PERSON  # m of a surface that is no group of people
_FARTHEST = 6.5  # m: a wall that has just shown still does, whatever range a driver states
_TURNED = 0.3  # rad that the robot must turn, to confirm a dead sector
_STILL = 0.05  # m by which a surface that stands may seem to move between two scans


class NanReader:
    """Reads NaN as no return where that is what it means, as from an LD19.

    Such a driver writes no zero or infinity, and NaN for a cropped sector too. So NaN is free space
    only on an open floor or in a sector that has had returns, unless many lost theirs at once.
    """

    def __init__(self) -> None:
        self._has_other_code = False
        self._has_returned = np.zeros(_SECTORS, bool)
        self._cropped = np.zeros(_SECTORS, bool)
        self._returned = np.zeros(_SECTORS, bool)

    def forget_crops(self) -> None:
        """Take it that what vanished at once has truly gone."""
        self._cropped[:] = False

    def read(self, view: View) -> View:
        """Return the ``view``, with infinite ranges for the NaN rays that mean free space."""
        scan = view.scan
        self._has_other_code |= bool(np.isinf(scan.ranges).any())
        if self._has_other_code:
            return view
        sectors = bins_of(scan.directions, _SECTORS)
        returned = np.bincount(sectors, scan.hit, _SECTORS) > 0
        lost = (self._returned & ~returned).view(np.uint8)
        at_once = ndimage.grey_opening(lost, _AT_ONCE, mode="wrap") > 0
        self._has_returned |= returned
        self._cropped = (self._cropped | at_once) & ~returned
        self._returned = returned
        is_open = 0 < scan.hit.mean() < _ISLANDS and view.blobs.width.max() < _WALL
        free = (self._has_returned | is_open) & ~self._cropped
        return view.with_range(~scan.hit & free[sectors], np.inf)


def without_strays(view: View, before: View | None) -> View:
    """Return the ``view`` without returns that neither the next rays nor the view ``before`` have.

    A thing may have stayed where it was, or have come along with the robot.
    """
    scan = view.scan
    points = view.points
    if not len(points):
        return view
    ranges = scan.ranges[scan.hit]
    allowed = _NOISE + _GRAZING * scan.step * ranges
    steps = np.abs(points - np.roll(points, 1))
    turns = np.abs(np.angle(scan.returns / np.roll(scan.returns, 1)))
    linked = (steps < allowed) & (turns < _NEIGHBOURING * scan.step) & (len(points) > 1)
    lone = np.flatnonzero(~(linked | np.roll(linked, -1)))
    if before and len(lone):
        stayed = distances_to(points[lone], before.points)
        came_along = distances_to(scan.returns[lone], before.scan.returns)
        lone = lone[np.minimum(stayed, came_along) > allowed[lone]]
    return view.without(np.flatnonzero(scan.hit)[lone])


class DeadSectors:
    """Finds the directions in which a lidar writes "no return" though a surface stands there.

    A sector is ``dead`` until it has a return again. So are its neighbours that never had one.
    A door that opens looks the same at first, so the fault is ``confirmed`` only once more has
    vanished there after a turn.
    """

    def __init__(self) -> None:
        self.dead = np.zeros(_SECTORS, bool)
        self.confirmed = False
        self._died_at = 1 + 0j  # the robot's heading when the first sector died
        self._misses = np.zeros(_SECTORS, int)
        self._has_returned = np.zeros(_SECTORS, bool)
        self._surfaces: deque[Array] = deque(maxlen=_REMEMBERED)
        self._before: View | None = None

    def hidden_in(self, view: View, teammates: Teammates) -> View:
        """Learn from the ``view``, and return it without the rays of the dead sectors."""
        sectors = bins_of(view.scan.directions, _SECTORS)
        returned = np.bincount(sectors, view.scan.hit, _SECTORS) > 0
        self._has_returned |= returned
        self._misses[returned] = 0
        empty = (np.bincount(sectors, np.isinf(view.scan.ranges), _SECTORS) > 0) & ~returned
        if view.blur < _SHARP:
            missed = self._must_show(view) & empty & np.roll(empty, 1) & np.roll(empty, -1)
            self._misses[missed] += 1
            has_turned = abs(np.angle(view.turn / self._died_at)) > _TURNED
            self.confirmed |= bool(has_turned and (missed & self.dead).any())
            self._remember(view, teammates)
        else:
            self._surfaces.clear()
        self._before = view

        self.dead = self._misses >= _MISSES
        if not self.dead.any():
            self.confirmed = False
            self._died_at = view.turn
            return view
        unproven = np.tile(self.dead | ~self._has_returned, 3)  # three turns, to cross the seam
        spread = ndimage.binary_propagation(np.tile(self.dead, 3), mask=unproven)
        self.dead = ndimage.binary_dilation(spread)[_SECTORS : 2 * _SECTORS] & ~returned
        return view.without(self.dead[sectors])

    def _must_show(self, view: View) -> Array:
        """Return the mask of the sectors in which a remembered surface must have a return."""
        points = np.concatenate([np.zeros(0, complex), *self._surfaces])
        points = points[in_plain_view(view, points, _FARTHEST)]
        sectors = bins_of((points - view.origin) / view.turn, _SECTORS)
        return np.bincount(sectors, minlength=_SECTORS) > 0

    def _remember(self, view: View, teammates: Teammates) -> None:
        """Keep the points of what has stood still, and is too wide for people or a robot."""
        points = view.points[view.blobs.width[view.blobs.label] > _WALL][::2]
        points = points[in_plain_view(view, points, _FARTHEST) & ~teammates.explain(points)]
        earlier = self._before.points if self._before else points[:0]
        allowed = _STILL + view.scan.step * np.abs(points - view.origin)
        self._surfaces.append(points[distances_to(points, earlier) < allowed])
