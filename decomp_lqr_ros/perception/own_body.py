"""The robot's own body: what stays fixed in the scan while the robot moves.

Whatever is close in the first scans is presumed to be the body, so that posts do not box a robot
in. It is dropped as soon as it moves in the scan, so a robot gets at most a few centimetres nearer
to anything else. A part that appears later must first stay fixed through a turn or a drive.
"""

import numpy as np

from decomp_lqr_ros.estimation.scan import View, distances_to
from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array

_FIXED = 0.035  # m within which a return is the same part, for a centimetre of noise
_BEYOND = 0.15  # m beyond the radius, within which a first return may be the body
_PRESUMING = 0.5  # s of first scans
_MISSED = 3  # scans without a part, after which it was none
_TURN = 1.5  # rad through which no wall stays fixed
_DRIVE = 0.3  # m through which only a wall beside the path does
_SLIM = 0.15  # m of a blob, which is then no such wall


class OwnBody:
    """``parts`` are complex points in the frame of a robot that has this ``radius``."""

    def __init__(self, radius: float) -> None:
        self.parts = np.zeros(0, complex)
        self._radius = radius
        self._missed = np.zeros(0, int)
        self._first_stamp: float | None = None
        self._candidates = np.zeros(0, complex)  # which have been fixed since a view
        self._since: View | None = None

    def hidden_in(self, view: View) -> View:
        """Learn from the ``view``, and return it without the rays that meet the body."""
        if not len(view.points):  # as while a lidar spins up
            return view
        if self._first_stamp is None:
            self._first_stamp = view.stamp
        points = view.scan.mount + view.scan.returns
        close = np.abs(points) < self._radius + _BEYOND
        if not (close.any() or len(self.parts)):
            self._since = None
            return view
        self._drop_missing(points[close])
        if 0 <= view.stamp - self._first_stamp < _PRESUMING:
            self._add(points[close])
        own = close.copy()
        own[close] = distances_to(points[close], self.parts) < _FIXED
        self._watch_candidates(view, points, close & ~own)
        return view.without(np.flatnonzero(view.scan.hit)[own])

    def _drop_missing(self, points: Array) -> None:
        self._missed = np.where(distances_to(self.parts, points) < _FIXED, 0, self._missed + 1)
        kept = self._missed < _MISSED
        self.parts = self.parts[kept]
        self._missed = self._missed[kept]

    def _add(self, points: Array) -> None:
        new = points[distances_to(points, self.parts) > _FIXED / 2]
        self.parts = np.append(self.parts, new)
        self._missed = np.append(self._missed, np.zeros(len(new), int))

    def _watch_candidates(self, view: View, points: Array, unexplained: Array) -> None:
        """Take the ``unexplained`` points for parts once they have stayed fixed for long enough."""
        fixed = distances_to(self._candidates, points[unexplained]) < _FIXED
        self._candidates = self._candidates[fixed]
        if self._since is None or not fixed.any():
            self._candidates = points[unexplained]
            self._since = view
        elif abs(wrapped(np.array(view.heading - self._since.heading))) > _TURN:
            self._add(self._candidates)
        elif abs(view.position - self._since.position) > _DRIVE:
            slim = points[view.blobs.width[view.blobs.label] < _SLIM]
            self._add(self._candidates[distances_to(self._candidates, slim) < _FIXED])
