"""Tracks a localiser's corrections: the changes of a pose that are not motion."""

import numpy as np

from decomp_lqr_ros.estimation.filter import Prediction
from decomp_lqr_ros.formation.transforms import limited
from decomp_lqr_ros.lqr.matrices import Array, lengths

_FORGOTTEN = 5.0  # m of travel in which the size of a correction fades


class Corrections:
    """The corrections that R robots' localisers have made.

    Attributes:
        found: ``(R, dimensions)`` sums of those that only the filter's innovations have shown, in
            m.
        scatter: ``(R,)`` standard deviations of the positions that their sizes suggest, in m.
    """

    def __init__(self, count: int, dimensions: int) -> None:
        self.found = np.zeros((count, dimensions))
        self.scatter = np.zeros(count)

    def update(self, rows: Array, sizes: Array, travel: Array | float = 0.0) -> None:
        """Take in the ``sizes (k,)`` of corrections that came after so much ``travel``, in m."""
        faded = self.scatter[rows] * np.exp(-travel / _FORGOTTEN)
        self.scatter[rows] = np.maximum(faded, sizes / 2)

    def beyond_motion(self, prediction: Prediction, steps: Array, travel: Array) -> Array:
        """Return the part of the ``steps (k, dimensions)`` that no robot could have moved.

        A robot may go against its predicted ``travel (k,)``, and with a gust. A step that is longer
        than that is added to ``found``.
        """
        if not steps.any():
            return steps
        most = 2 * travel + prediction.motion.gust_speed[:, 0] * prediction.seconds
        beyond = lengths(steps) > most
        self.found[prediction.rows[beyond]] += steps[beyond]
        return steps - limited(steps, most[:, None])
