"""When the stamps of a path's poses are its timetable, in a message or in a file."""

import numpy as np

from decomp_lqr_ros.lqr.matrices import Array

_DAY = 86400.0  # s between stamps, which shows that one was left at zero
_LEAST_STEP = 0.005  # s between stamps; less is only the time that it took to fill the message


def timetable_of(stamps: Array) -> Array | None:
    """Return the ``stamps`` in seconds if each is later than the one before, or else None."""
    steps = np.diff(stamps)
    if len(steps) and steps.min() >= _LEAST_STEP and steps.max() < _DAY:
        return stamps
    return None
