"""Each robot corrects its own error, and knows of no other.

Run it with ``decomp-lqr simulate controller:=decomp_lqr_ros.examples:pd``.
"""

import numpy as np

from decomp_lqr_ros import View


def pd(view: View, kp: float = 2.0, kd: float = 1.0) -> np.ndarray:
    """Return the inputs ``(N, dimensions)`` of a PD controller on each robot's own error.

    An input is in the world frame. It is a velocity for a robot that takes velocities, and else a
    force. ``view.states`` and ``view.reference`` hold each robot's position and then its velocity,
    and ``view.feed_forward`` is the input that keeps a robot on its reference.

    With ``kd=0`` it is the P controller that robots which take velocities usually have.
    """
    position_error, velocity_error = np.hsplit(view.states - view.reference, 2)
    return view.feed_forward - kp * position_error - kd * velocity_error
