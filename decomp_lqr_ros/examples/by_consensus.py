"""Formation by consensus (Ren and Atkins, 2007): each robot agrees with its neighbours' errors."""

import numpy as np

from decomp_lqr_ros import View


def consensus(view: View, kp: float = 1.5, kd: float = 1.0, anchor: float = 0.5) -> np.ndarray:
    """The inputs ``(N, dimensions)`` that bring each robot's error to its neighbours' mean.

    The ``anchor`` weighs a robot's own error. With none, the shape is kept but not its place.
    """
    error = view.states - view.reference
    degrees = view.links @ np.ones((len(error), 1))
    neighbours_mean = view.links @ error / np.maximum(degrees, 1e-9)
    disagreement = error - neighbours_mean
    position, velocity = np.hsplit(disagreement + anchor * error, 2)
    return view.feed_forward - kp * position - kd * velocity
