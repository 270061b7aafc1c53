"""A smooth curve through timed waypoints of the formation's pose."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from decomp_lqr_ros.lqr.matrices import Array

MAX_HEADING = 7
"""Radians. A larger heading that states no unit is likely in degrees, and is refused."""


class Path:
    """Poses ``(x, y, z, heading)`` at increasing ``times``, counted from the first.

    Two equal poses in a row are a pause, during which the curve stays still.
    """

    def __init__(self, times: Array, poses: Array) -> None:
        self.times = times - times[0]
        self.poses = np.column_stack([poses[:, :3], np.unwrap(poses[:, 3])])
        slopes = CubicSpline(self.times, self.poses, bc_type="natural")(self.times, 1)
        paused = np.flatnonzero((self.poses[1:] == self.poses[:-1]).all(1))
        slopes[paused] = slopes[paused + 1] = 0
        self._curve = CubicHermiteSpline(self.times, self.poses, slopes)

    @property
    def seconds(self) -> float:
        """The time of the last waypoint."""
        return float(self.times[-1])

    def at(self, progress: float | Array) -> tuple[Array, Array]:
        """The pose and its rate, ``progress`` seconds along."""
        return self._curve(progress), self._curve(progress, 1)

    def peaks(self, radius: float) -> tuple[float, float]:
        """Bounds on the speed and acceleration of a slot ``radius`` from the shape's origin."""
        count = len(self.times)
        times = np.interp(np.arange(8 * count) / 8, np.arange(count), self.times)
        rate, change = self._curve(times, 1), self._curve(times, 2)
        speed = np.linalg.norm(rate[:, :3], axis=1) + radius * np.abs(rate[:, 3])
        turning = radius * (np.abs(change[:, 3]) + rate[:, 3] ** 2)
        return float(speed.max()), float((np.linalg.norm(change[:, :3], axis=1) + turning).max())
