"""A localiser's corrections: what is no motion in a pose, and what that says about its error."""

import numpy as np

from decomp_lqr_ros.estimation.filter import Prediction
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.lqr.matrices import Array, lengths

_FORGOTTEN = 5.0  # m of travel in which the size of a correction fades


class Corrections:
    """``found (R, dimensions)`` sums those that only the filter's innovations have shown.

    ``scatter`` is the standard deviation of a position that corrections of the sizes seen suggest.
    """

    def __init__(self, count: int, dimensions: int) -> None:
        self.found = np.zeros((count, dimensions))
        self.scatter = np.zeros(count)

    def note(self, rows: Array, sizes: Array, travel: Array | float = 0.0) -> None:
        """Take in the ``sizes`` of corrections that came after so much ``travel``."""
        faded = self.scatter[rows] * np.exp(-travel / _FORGOTTEN)
        self.scatter[rows] = np.maximum(faded, sizes / 2)

    def beyond_motion(self, prediction: Prediction, steps: Array, travel: Array) -> Array:
        """The part of ``steps`` outside the filter's gate that no robot could have moved.

        A robot may go against its predicted ``travel``, and with a gust.
        """
        if not steps.any():
            return steps
        most = 2 * travel + prediction.motion.gust_speed[:, 0] * prediction.seconds
        beyond = lengths(steps) > most
        self.found[prediction.rows[beyond]] += steps[beyond]
        return steps - limited(steps, most[:, None])
