"""Finds robots that something else drives.

A sensor that reports motion backwards, or none, shows no motion while its robot stands. So a robot
that does not obey, and then moves although it is told to stand, is truly where its sensor says.
"""

import numpy as np

from decomp_lqr_ros.estimation.estimator import FILTERED, Estimator
from decomp_lqr_ros.estimation.faults import Fault, gated
from decomp_lqr_ros.estimation.motion import P_
from decomp_lqr_ros.lqr.matrices import Array, lengths

_AT_REST = 0.02  # m/s and rad/s
_SETTLED = 2.0  # lags, after which a robot has little of its way left


class Takeover:
    """``held`` marks the robots that are left to whatever drives them, until it is cleared."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, count = estimator, len(estimator.seen)
        self.held, self._moves = np.zeros(count, bool), np.zeros(count, int)
        self._anchor, self._idle = np.zeros_like(estimator.unexplained), np.zeros(count)

    def look(self, u: Array, seconds: float) -> None:
        """Look at the filter after ``seconds`` under the input ``u``.

        Once a robot is found out, its filter follows the sensor again.
        """
        estimator, monitor, motion = (
            self._estimator,
            self._estimator.monitor,
            self._estimator.motion,
        )
        self._idle = np.where(lengths(u) < _AT_REST, self._idle + seconds, 0)
        watched = monitor.confirmed & (monitor.first != Fault.JUMP)
        # A robot that coasts may move with no command, and with no driver.
        if motion.coasts or not (watched.any() or self._moves.any()):
            return
        watched &= self._idle > motion.delay[:, 0] + _SETTLED / motion.damping[:, 0]
        place, noise = estimator.x[P_, FILTERED], estimator.noise.variance[P_]
        moved = gated(place - self._anchor, noise, estimator.corrections.small) | (self._moves == 0)
        self._anchor[moved], self._moves = place[moved], np.where(watched, self._moves + moved, 0)
        taken = self._moves > 2  # the first is where it stood, and the second may be a correction
        estimator.accept(taken)
        self.held |= taken
