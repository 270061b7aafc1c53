"""A path: the poses that the formation is to pass in turn, with or without a timetable."""

from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from decomp_lqr_ros.lqr.matrices import Array, lengths

MAX_HEADING = 7
"""Radians. A larger heading that states no unit is likely in degrees, and is refused."""

BEFORE_START = -1.0
"""The station of a formation that is still on its way to a path's first waypoint."""


class Path:
    """Waypoints ``poses (k, 4)``, each ``(x, y, z, heading)``. A goal is a path of one.

    A place on the path is a *station*: 2.5 is halfway from waypoint 2 to waypoint 3.

    A path with ``times``, which increase and count from the first, is a smooth curve. Two equal
    poses in a row are a pause, during which the curve stays still.
    """

    def __init__(self, poses: Array, times: Array | None = None) -> None:
        self.poses = np.column_stack([poses[:, :3], np.unwrap(poses[:, 3])])
        self.times = None if times is None or len(poses) < 2 else times - times[0]

    def same_as(self, other: "Path") -> bool:
        """Whether ``other`` has the same poses and times."""
        if self.times is None or other.times is None:
            return self.times is other.times and np.array_equal(self.poses, other.poses)
        return np.array_equal(self.poses, other.poses) and np.allclose(self.times, other.times)

    def next_waypoint(self, station: float) -> int:
        """The index of the first waypoint beyond ``station``, or of the last."""
        return min(int(np.floor(station)) + 1, len(self.poses) - 1)

    def metres_from(self, waypoint: int) -> float:
        """The length of the straight lines from this waypoint to the last."""
        return float(self._metres[-1] - self._metres[waypoint])

    @cached_property
    def _metres(self) -> Array:
        return np.append(0, np.cumsum(lengths(np.diff(self.poses[:, :3], axis=0))))


class Timetable:
    """The smooth curve through ``poses`` at ``times``."""

    def __init__(self, poses: Array, times: Array) -> None:
        self._times = times
        slopes = CubicSpline(times, poses, bc_type="natural")(times, 1)
        pauses = np.flatnonzero((poses[1:] == poses[:-1]).all(1))
        slopes[pauses] = 0
        slopes[pauses + 1] = 0
        self.pose_at = CubicHermiteSpline(times, poses, slopes)

    def time_at(self, stations: Array) -> Array:
        """When the path is at these stations."""
        return np.asarray(np.interp(stations, np.arange(len(self._times)), self._times))

    def station_at(self, times: Array) -> Array:
        """The inverse of ``time_at``."""
        return np.interp(times, self._times, np.arange(len(self._times)))

    def peaks(self, radius: float) -> tuple[float, float]:
        """Bounds on the speed and acceleration of a slot ``radius`` from the shape's origin."""
        times = self.time_at(np.arange(8 * len(self._times)) / 8)
        rate = self.pose_at(times, 1)
        change = self.pose_at(times, 2)
        speed = lengths(rate[:, :3]) + radius * np.abs(rate[:, 3])
        turning = radius * (np.abs(change[:, 3]) + rate[:, 3] ** 2)
        return float(speed.max()), float((lengths(change[:, :3]) + turning).max())
