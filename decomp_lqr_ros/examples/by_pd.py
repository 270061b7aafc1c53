"""Each robot corrects its own error, and knows of no other."""

import numpy as np

from decomp_lqr_ros import View


def pd(view: View, kp: float = 2.0, kd: float = 1.0) -> np.ndarray:
    """The inputs ``(N, dimensions)`` of a PD controller on each robot's own error.

    With ``kd=0`` it is the P controller that robots which take velocities usually have.
    """
    position, velocity = np.hsplit(view.states - view.reference, 2)
    return view.feed_forward - kp * position - kd * velocity
