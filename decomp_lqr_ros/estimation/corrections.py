"""A localiser's corrections: what is no motion in a pose, and what that says about its error."""

import numpy as np

from decomp_lqr_ros.estimation.faults import BRIDGED, LARGE_CORRECTION, SMALL_CORRECTION
from decomp_lqr_ros.estimation.motion import Motion, integrals
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.lqr.matrices import Array, lengths

_FORGOTTEN = 5.0  # m of travel in which the size of a correction fades
_STATED = 0.8  # of a stated standard deviation: two poses that keep to it then pass the gate


class Corrections:
    """``found (R, dimensions)`` sums those that only the filter's innovations have shown.

    ``scatter`` is the standard deviation of a position that corrections of the sizes seen suggest.
    Whoever knows more sets ``stated``, which is the sensor's own, and ``wander``, which is the
    part that changes even without corrections.
    """

    def __init__(self, count: int, dimensions: int) -> None:
        self.found = np.zeros((count, dimensions))
        self.scatter, self.stated, self.wander = np.zeros((3, count))

    @property
    def small(self) -> Array:
        """The standard deviation of what may part two poses of a robot that has not moved."""
        return np.hypot(SMALL_CORRECTION, np.maximum(self.scatter / 2, self.wander))

    @property
    def large(self) -> Array:
        """That of an honest correction."""
        return np.maximum(LARGE_CORRECTION, _STATED * self.stated)

    def note(self, rows: Array, sizes: Array, travel: Array | float = 0.0) -> None:
        """Take in the ``sizes`` of corrections that came after so much ``travel``."""
        self.scatter[rows] = np.maximum(
            self.scatter[rows] * np.exp(-travel / _FORGOTTEN), sizes / 2
        )

    def beyond_motion(
        self, rows: Array, motion: Motion, steps: Array, travel: Array, seconds: Array
    ) -> Array:
        """The part of ``steps`` outside the gate that no robot could have moved.

        A robot may go against its predicted ``travel``, and with a gust.
        """
        if not steps.any():
            return steps
        speed = motion.gain * motion.gust * integrals(motion.damping, BRIDGED)[0]
        most = 2 * travel + speed[:, 0] * seconds
        beyond = lengths(steps) > most
        self.found[rows[beyond]] += steps[beyond]
        return steps - limited(steps, most[:, None])
