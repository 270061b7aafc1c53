"""Warns of errors in odometry scales and lidar mounts, once their estimates have settled."""

import math

import numpy as np

from decomp_lqr_ros.estimation.cooperative import DISTANCE, LAG, TURN
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.lqr.matrices import Array

_MISCOUNT = 0.08  # share of a miscount that is named
_SIGNIFICANT = 4.0  # standard deviations that this must be
_MOUNT_ERRORS = np.array([0.1, 0.1, 0.1, 0.15])  # m, m, rad and s of a mount's error that is named
_PERIOD = 2.0  # s between checks
_MISCOUNTED = ("distance", "turn")  # the columns of the miscounts that are checked
_SETTLED = 0.05  # of an estimate, by which it may have changed since the last check


class DriftRemarks:
    """Warns once of each kind of error, for each of the robots ``names``."""

    def __init__(self, names: tuple[str, ...], events: EventLog) -> None:
        self._names = names
        self._events = events
        self._waited = 0.0
        self._miscounts = np.zeros((len(names), 2))
        self._mounts = np.zeros((len(names), len(_MOUNT_ERRORS)))
        self._miscounts_named = np.zeros((len(names), 2), bool)
        self._mounts_named = np.zeros(len(names), bool)

    def update(self, seconds: float, miscounts: Array, deviations: Array, mounts: Array) -> None:
        """Take in the filter's ``miscounts`` with their ``deviations``, and its ``mounts``."""
        self._waited += seconds
        if self._waited >= _PERIOD:
            self._waited = 0.0
            self._name_miscounts(miscounts[:, [DISTANCE, TURN]], deviations[:, [DISTANCE, TURN]])
            self._name_mounts(mounts)

    def _name_miscounts(self, miscounts: Array, deviations: Array) -> None:
        significant = (np.abs(miscounts) > _MISCOUNT) & (_SIGNIFICANT * deviations < _MISCOUNT)
        significant &= _has_settled(miscounts, self._miscounts)
        for robot, axis in np.argwhere(significant & ~self._miscounts_named):
            self._events.warn(
                f"The scans show that {self._names[robot]}'s odometry counts "
                f"{1 / (1 + miscounts[robot, axis]):.2f} times its {_MISCOUNTED[axis]}. "
                "That is corrected"
            )
        self._miscounts_named |= significant
        self._miscounts = miscounts

    def _name_mounts(self, mounts: Array) -> None:
        misaligned = (np.abs(mounts) > _MOUNT_ERRORS) & _has_settled(mounts, self._mounts)
        for robot in np.flatnonzero(misaligned.any(1) & ~self._mounts_named):
            x, y, yaw, lag = mounts[robot]
            if misaligned[robot, LAG]:
                found = f"they are {lag:.2f} s older than their stamps"
                cause = "the driver or its clock"
            else:
                found = f"its lidar is {math.hypot(x, y):.2f} m and {math.degrees(yaw):.0f}° off"
                cause = "the mount in tf"
            self._events.warn(
                f"The scans of {self._names[robot]} fit its teammates' poses only if {found}. "
                f"That is allowed for. The likely cause is {cause}"
            )
        self._mounts_named |= misaligned.any(1)
        self._mounts = mounts


def _has_settled(now: Array, before: Array) -> Array:
    return np.abs(now - before) < _SETTLED * np.abs(now)
