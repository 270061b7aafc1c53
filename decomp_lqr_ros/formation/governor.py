"""A reference governor: the reference advances only as fast as the slowest robot follows."""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array, dots, halves, lengths

_BEHIND = (0.07, 0.19)  # m that a robot lags when the reference begins to slow, and when it crawls
_CRAWL = 0.1  # of its speed, which takes the reference past an obstacle that a robot goes round


def throttle_for(states: Array, positions: Array, slack: Array) -> float:
    """The share of its speed for references at ``states``, given where their robots are.

    Only a lag along the reference's own way counts, beyond each robot's ``slack``.
    """
    wanted, velocities = halves(states)
    lags = dots(wanted - positions, velocities) / np.maximum(lengths(velocities), 1e-9) - slack
    return float(np.interp(lags.max(initial=0), _BEHIND, (1, _CRAWL)))
