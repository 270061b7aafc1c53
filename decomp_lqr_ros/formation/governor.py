"""A reference governor: the reference advances only as fast as the slowest robot follows."""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, dots, halves, lengths

_SLOWING_LAG = 0.07  # m that a robot lags when the reference begins to slow
_CRAWLING_LAG = 0.19  # m that a robot lags when the reference is at its slowest
# The least share of its speed that the reference keeps. It is above zero, so that the reference
# still gets past an obstacle that a robot has to go round.
_CRAWL = 0.1


def throttle_for(states: Array, positions: Array, slack: Array) -> float:
    """The share of its usual speed, up to 1, at which the reference may advance.

    ``states (N, 2·dimensions)`` are the reference positions and velocities of the robots to wait
    for, and ``positions`` are where those are. ``slack (N,)`` allows for their localisers' errors.
    Only a lag in the reference's direction of travel counts, beyond each robot's ``slack`` metres.
    """
    wanted, velocities = halves(states)
    speeds = np.maximum(lengths(velocities), 1e-9)  # a reference at rest gives no lag
    lags = dots(wanted - positions, velocities) / speeds - slack
    return float(np.interp(lags.max(initial=0), (_SLOWING_LAG, _CRAWLING_LAG), (1, _CRAWL)))
