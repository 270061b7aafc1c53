"""Leader and followers: the first robot tracks its reference, and the others keep to the first."""

import numpy as np

from decomp_lqr_ros import View


def leader_follower(view: View, kp: float = 2.0, kd: float = 1.0) -> np.ndarray:
    """The inputs ``(N, dimensions)`` that hold each follower at its offset from the leader."""
    error = view.states - view.reference
    error[1:] -= error[0]
    position, velocity = np.hsplit(error, 2)
    return view.feed_forward - kp * position - kd * velocity
