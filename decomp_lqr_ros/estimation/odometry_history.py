"""Where all robots were lately, each in its own odometry frame. Places are complex numbers."""

import numpy as np

from decomp_lqr_ros.formation.transforms import wrapped
from decomp_lqr_ros.lqr.matrices import Array

_KEPT = 2.5  # s
_SAME_TIME = 1e-3  # s


class OdometryHistory:
    """The last seconds of the poses of ``count`` robots.

    Times between two entries are interpolated, and those after the last are extrapolated.
    """

    def __init__(self, count: int) -> None:
        self._times = np.zeros(0)
        self._places = np.zeros((0, count), complex)
        self._headings = np.zeros((0, count))

    def add(self, time: float, places: Array, headings: Array) -> None:
        """Note every robot's pose. An entry replaces any that are not earlier."""
        kept = (self._times > time - _KEPT) & (self._times < time - _SAME_TIME)
        if kept.any():
            before = self._headings[kept][-1]
            headings = before + wrapped(headings - before)
        self._times = np.append(self._times[kept], time)
        self._places = np.vstack([self._places[kept], places])
        self._headings = np.vstack([self._headings[kept], headings])

    def at(self, times: Array | float) -> tuple[Array, Array]:
        """Return the places (m) and headings (rad), ``(..., count)``, at ``times (...)``."""
        later = np.minimum(np.searchsorted(self._times, times), len(self._times) - 1)
        earlier = np.maximum(later - 1, 0)
        span = np.maximum(self._times[later] - self._times[earlier], _SAME_TIME)
        share = np.asarray((times - self._times[earlier]) / span)[..., None]
        places = self._places[earlier] + share * (self._places[later] - self._places[earlier])
        turns = self._headings[later] - self._headings[earlier]
        return places, self._headings[earlier] + share * turns
